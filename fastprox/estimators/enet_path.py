"""Lasso and elastic-net paths with scikit-learn's signatures."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.utils import check_scalar

from fastprox import penalties
from fastprox.checks import as_array, as_choice, as_count, as_matrix, as_number
from fastprox.checks.arrays import as_real
from fastprox.estimators.docstrings import documented
from fastprox.estimators.loading import load_data
from fastprox.families import Family, Gaussian, MultiTask
from fastprox.fitting.datasets import output_shape, require_room_for_path
from fastprox.fitting.jobs import solve_with_progress
from fastprox.fitting.options import specify
from fastprox.fitting.rounding import in_precision_of_data
from fastprox.fitting.solving import Stopping, alpha_grid, check_convergence
from fastprox.fitting.tables import is_dask
from fastprox.jit import Vector

ENET_TOL, ENET_TOL_POWER = 1e-4, 2.0  # scikit-learn's default; see `Stopping`
_DEFAULT_COUNT = 100
_SOLVER_DEFAULTS = {
    "sample_weight": None,
    "tol": ENET_TOL,
    "max_iter": 1000,
    "selection": "cyclic",
    "random_state": None,
    "do_screening": True,
    "early_stopping": True,
}


def requested_alphas(alphas: Any, n_alphas: Any) -> Any:
    """Return a count or the alphas, from the spellings and placeholders of any scikit-learn."""
    unset = alphas is None or (np.isscalar(alphas) and alphas in ("warn", _DEFAULT_COUNT))
    if not unset:
        return alphas
    return _DEFAULT_COUNT if n_alphas in (None, "deprecated") else as_count("n_alphas", n_alphas)


def enet_grid(alphas: Any, eps: float, l1_ratio: float, alpha_max: Callable[[], float]) -> Vector:
    """Return an `alpha_grid`, with the errors that scikit-learn raises."""
    if isinstance(alphas, numbers.Integral) and l1_ratio == 0:
        raise ValueError(
            "Automatic alpha grid generation is not supported for l1_ratio=0. Please supply "
            "a grid by providing your estimator with the appropriate `alphas=` argument. "
            "PenalizedRegressorCV and regularization_path make one for any penalty."
        )
    if isinstance(alphas, list | tuple):
        for index, alpha in enumerate(alphas):
            check_scalar(alpha, f"alphas[{index}]", numbers.Real, min_val=0.0)
    return alpha_grid(alphas, eps, alpha_max)


@functools.lru_cache(16)
def _mixture(l1_ratio: float) -> penalties.ElasticNet:
    return penalties.ElasticNet(1.0, l1_ratio)


def elastic_net(l1_ratio: float, family: Family) -> penalties.Penalty:
    """Return the penalty, which for targets fitted together is on the norm of each feature."""
    penalty = _mixture(as_number("l1_ratio", l1_ratio, at_least=0, at_most=1))
    return penalties.Group(penalty) if family._joins_targets and l1_ratio else penalty


@documented
def enet_path(
    X: Any,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: int | ArrayLike | None = 100,
    precompute: Any = "auto",
    Xy: ArrayLike | None = None,
    copy_X: bool = True,
    coef_init: ArrayLike | None = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[Any, ...]:
    """Minimise ``mean((y - X w)^2) / 2 + alpha * elastic net(w)`` at many alphas.

    The elastic net is ``sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``, and there is no
    intercept. With several targets their losses add, and ``|w|`` is the Euclidean norm of
    a feature's coefficients. `regularization_path` has more options.

    Parameters
    ----------
    X : array, sparse matrix or data frame of shape (n_samples, n_features)
    y : array of shape (n_samples,) or (n_samples, n_targets)
    l1_ratio : float, default 0.5
        From 0 (ridge) to 1 (lasso).
    {grid}
    n_alphas : int, optional
        The older spelling of a count in `alphas`.
    coef_init : array of shape (n_features,) or (n_targets, n_features), optional
        Where the first fit starts.
    verbose : bool or int, default False
        Always show a progress bar.
    return_n_iter : bool, default False
    positive : bool, default False
        Keep the coefficients at or above zero; for one target only.
    precompute, Xy, copy_X, check_input
        Accepted for scikit-learn's sake. They have no effect.
    **params
        `tol` (1e-4), `max_iter` (1000) and `sample_weight`, as for `ElasticNet`.
        `selection`, `random_state`, `do_screening` and `early_stopping` have no effect.

    Returns
    -------
    alphas : ndarray of shape (n_alphas,)
    coefs : ndarray of shape (n_features, n_alphas) or (n_targets, n_features, n_alphas)
    dual_gaps : ndarray of shape (n_alphas,)
    n_iters : list of int
        Only with `return_n_iter`.
    """
    if unexpected := sorted(params.keys() - _SOLVER_DEFAULTS.keys()):
        raise ValueError(f"Unexpected parameters in params: {', '.join(unexpected)}")
    options: dict[str, Any] = _SOLVER_DEFAULTS | params
    as_choice("selection", options["selection"], ("cyclic", "random"))
    stopping = Stopping(options["tol"], options["max_iter"], ENET_TOL_POWER)
    target: Any = y
    if scipy.sparse.issparse(target):
        target = (as_matrix("y", target) if target.ndim == 2 else target).toarray()
    shape = np.shape(target) if is_dask(target) or target is None else as_real("y", target).shape
    family = MultiTask() if len(shape) == 2 and shape[1] > 1 else Gaussian()
    if positive and family._joins_targets:
        raise ValueError("positive=True is not allowed with more than one target")
    data: Any = load_data(X, target, family=family, sample_weight=options["sample_weight"])
    shape, outputs = (*shape[1:], data.n_features), output_shape(data)
    penalty = elastic_net(l1_ratio, family)
    specification = specify(shape[-1], penalty, fit_intercept=False, positive=positive)
    fitter, start = data.fitter(specification), None
    if coef_init is not None:
        coefs = as_array("coef_init", coef_init)
        if coefs.size != np.prod(shape):
            raise ValueError(f"coef_init must have shape {shape}, got {coefs.shape}")
        start = coefs.reshape(*outputs, -1), np.zeros(outputs)
    grid = enet_grid(requested_alphas(alphas, n_alphas), eps, l1_ratio, fitter.alpha_max)
    require_room_for_path(data, len(grid))
    fits = solve_with_progress(stopping, fitter, grid, True if verbose else None, start)
    check_convergence(fits)
    fits = in_precision_of_data(fits, data, specification, fitter, stopping.tol)
    coefs = fits.coefs.reshape(len(grid), *shape)
    results = (grid, np.moveaxis(coefs, 0, -1), fits.gaps)
    return (*results, fits.n_iters.tolist()) if return_n_iter else results


def lasso_path(
    X: Any,
    y: ArrayLike,
    *,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: int | ArrayLike | None = 100,
    precompute: Any = "auto",
    Xy: ArrayLike | None = None,
    copy_X: bool = True,
    coef_init: ArrayLike | None = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    **params: Any,
) -> tuple[Any, ...]:
    """Minimise ``mean((y - X w)^2) / 2 + alpha * sum(|w|)`` at many alphas.

    This is `enet_path` with ``l1_ratio=1``; the parameters and results are described there.
    """
    return enet_path(
        X,
        y,
        l1_ratio=1.0,
        eps=eps,
        n_alphas=n_alphas,
        alphas=alphas,
        coef_init=coef_init,
        verbose=verbose,
        return_n_iter=return_n_iter,
        positive=positive,
        **params,
    )
