"""The regularisation path of any penalty, in any family."""

from typing import Any

from numpy.typing import ArrayLike

from fastprox.checks import as_flag
from fastprox.estimators.docstrings import documented
from fastprox.estimators.loading import load_data
from fastprox.estimators.translations import holds_two_labels, translating
from fastprox.families.base import Family, as_family
from fastprox.families.response import require_trials_allowed
from fastprox.families.survival import require_strata_allowed
from fastprox.fitting.datasets import Dataset, require_room_for_path
from fastprox.fitting.encoding import find_factors
from fastprox.fitting.jobs import solve_with_progress
from fastprox.fitting.options import specify
from fastprox.fitting.path import RegularizationPath
from fastprox.fitting.relaxed import refit, require_relaxable
from fastprox.fitting.solving import TIGHT_TOL, Stopping, check_convergence, grid_for
from fastprox.fitting.tables import column_names, is_dask
from fastprox.penalties.base import Penalty


def _load(
    X: Any, y: Any, family: Family, trials: Any, strata: Any, **rows: Any
) -> tuple[Any, Dataset]:
    """Return the classes, if the family has any, and the data."""
    two = family.takes_trials and trials is None and not is_dask(y) and holds_two_labels(y)
    if not (family.has_classes or two):
        return None, load_data(X, y, family=family, trials=trials, strata=strata, **rows)
    from fastprox.estimators.class_labels import load_labels  # scikit-learn is slow to import

    require_trials_allowed(family, trials)
    require_strata_allowed(family, strata)
    classes, data = load_labels(X, y, binomial=two, **rows)
    if two and len(classes) > 2:
        raise ValueError(f"y has {len(classes)} classes: use family='multinomial'")
    return classes, data


@translating
@documented
def regularization_path(
    X: Any,
    y: ArrayLike,
    penalty: Penalty | None = None,
    *,
    family: str | Family = "gaussian",
    alphas: int | ArrayLike = 100,
    eps: float | None = None,
    B: Any = None,
    b: ArrayLike | None = None,
    sparsity: float = 0.0,
    relax: bool = False,
    categorical: Any = None,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    fit_intercept: bool = True,
    penalty_factor: ArrayLike | None = None,
    standardize: bool = False,
    positive: bool = False,
    bounds: Any = None,
    tol: float = TIGHT_TOL,
    max_iter: int = 1000,
    progress: bool | None = None,
) -> RegularizationPath:
    """Minimise ``mean loss + alpha * penalty(B w - b) + sparsity * sum(|w|)`` at many alphas.

    {loss}

    Each fit starts from the one before, from the largest alpha down.

    Parameters
    ----------
    X : array, sparse matrix, data frame or Dask collection of shape (n_samples, n_features)
    y : array of shape (n_samples,)
        Binomial `y` counts successes out of `trials`, or holds two labels as text.
        With ``family="multinomial"`` it
        holds labels of any type, and each class, even of two, has its own coefficients.
        With ``family="cox"`` it has the columns (time, event) or (start, stop, event).
    {penalty}
    {family}
    {grid}
    {structure}
    {sparsity}
    relax : bool, default False
        Also refit the features in use at each alpha without a penalty, for the `gamma` of the
        path's methods. It warns if some have no refit. Not with B, b or Dask input.
    {categorical}
    sample_weight, offset, trials, strata : array of shape (n_samples,), optional
        As for `PenalizedRegressor.fit`. A multinomial offset has a column for each class.
    {options}
    {progress}

    Returns
    -------
    RegularizationPath

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> path = fp.regularization_path(X, y, alphas=[40, 20, 10], standardize=True, relax=True)
    >>> print(path.n_nonzero, path.feature_names[path.coefs[0] != 0])
    [2 3 4] ['bmi' 's5']
    >>> path.predict(X, alpha=[40, 10], gamma=0.0).shape
    (442, 2)
    """
    checked = as_family(family)
    stopping = Stopping(tol, max_iter, has_gap=checked._has_gap)
    encoding = find_factors(X, categorical)
    rows = {"sample_weight": sample_weight, "offset": offset}
    classes, data = _load(
        X, y, checked, trials, strata, design=encoding and encoding.design(X), **rows
    )
    specification = specify(
        data.n_features,
        penalty,
        feature_names=encoding.names() if encoding else getattr(X, "columns", None),
        B=B,
        b=b,
        sparsity=sparsity,
        fit_intercept=fit_intercept,
        penalty_factor=penalty_factor,
        standardize=standardize,
        positive=positive,
        bounds=bounds,
    )
    if as_flag("relax", relax):
        require_relaxable(data, specification)
    fitter = data.fitter(specification)
    grid = grid_for(specification, fitter, alphas, eps)
    require_room_for_path(data, len(grid))
    fits = solve_with_progress(stopping, fitter, grid, progress)
    refits = refit(data, specification, stopping, fits) if relax else None
    check_convergence(fits, *([refits.fits] if refits else []))
    penalty, names = specification.penalty, column_names(X)
    path = RegularizationPath._from_fits(fits, fitter.null_loss, family, penalty, names, classes)
    path = path._with(encoding, refits)
    path._report_missing_refits(slice(None))
    return path
