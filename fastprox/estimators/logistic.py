"""scikit-learn's LogisticRegression."""

import copy
import dataclasses
import functools
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.special import logit
from sklearn.utils.validation import check_is_fitted

from fastprox.checks import as_choice, as_flag, as_number, as_weights
from fastprox.estimators.base import parameters
from fastprox.estimators.base_classifier import Classification
from fastprox.estimators.constant_column import with_constant_column, with_constant_term
from fastprox.estimators.docstrings import documented
from fastprox.estimators.glm_regressors import GLM_SOLVERS, GLM_TOL_POWER
from fastprox.estimators.loading import gather, in_memory
from fastprox.estimators.logistic_spellings import UNSET, alpha_and_ratio, given
from fastprox.fitting.datasets import Dataset, LocalDataset
from fastprox.fitting.problem import Specification
from fastprox.fitting.solving import Stopping
from fastprox.fitting.tables import is_dask
from fastprox.naming import public
from fastprox.penalties.elastic import ElasticNet

_SOLVERS = (*GLM_SOLVERS, "liblinear", "sag", "saga")


def _remote_total_weight(y: Any, sample_weight: Any) -> float:
    def total(values: Any) -> float:
        return float(np.asarray(values.sum().compute() if is_dask(values) else values).sum())

    if is_dask(sample_weight) or np.ndim(sample_weight):
        return total(sample_weight)
    n_samples = total(y == y) if is_dask(y) else len(y)  # the chunks' sizes may be unknown
    return n_samples * (1.0 if sample_weight is None else float(sample_weight))


@public
@documented
@parameters
class LogisticRegression(Classification):
    """Minimise ``sum(log loss) + alpha * sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``.

    The sum is weighted by `sample_weight` and `class_weight`, so a weight of 2 counts a row twice
    against the penalty. By default intercepts are not penalised, and more than two classes share
    one softmax. The solve aims at a gap of ``tol**2.5``, to be as accurate as scikit-learn, whose
    `tol` bounds a gradient.

    Parameters
    ----------
    penalty : {"l1", "l2", "elasticnet", None}, optional
        The older spelling: "l1" and "l2" override `l1_ratio`, and None means ``alpha=0``.
    {alpha}
    C : float, default 1.0
        The older spelling, ``1 / alpha``. Set only one of the two.
    l1_ratio : float, default 0.0
        From 0 (ridge) to 1 (lasso).
    solver : str, default "lbfgs"
        Any of scikit-learn's, with any penalty. Only "liblinear" has an effect, since it is
        another model: the intercept is penalised unless `standardize` is set, and more than
        two classes are each fitted against the rest.
    intercept_scaling : float, default 1
        With "liblinear", the penalty sees the intercept divided by this.
    multi_class : {"auto", "ovr", "multinomial"}, optional
        "ovr" fits each class against the rest. "multinomial" fits a softmax even to two
        classes, whose log-odds are then twice `decision_function`.
    {class_weight}
    {options}
    {warm_start}
    dual, random_state, verbose, n_jobs
        Accepted for scikit-learn's sake, where they tune an algorithm. They have no effect.

    Attributes
    ----------
    {classes}
    dual_gap_ : float or ndarray of shape (n_classes,)
        A bound on the error of the objective, divided by the total weight.
    n_iter_ : ndarray of shape (1,) or (n_classes,)
        The number of outer iterations; for each class if it is fitted against the rest.
    solver_ : str
        The value of `solver`.
    {features}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> model = fp.LogisticRegression(l1_ratio=1).fit(X, y)
    >>> print(model.predict(X[::50]), model.predict_proba(X[:1]).round(1))
    [0 1 2] [[1. 0. 0.]]
    """

    penalty: str | None = dataclasses.field(default=UNSET, kw_only=False)
    alpha: float = 1.0
    C: float | str = 1.0
    l1_ratio: float | None = 0.0
    dual: bool | str = False
    tol: float = 1e-4
    intercept_scaling: float | str = 1
    class_weight: Any = None
    random_state: Any = None
    solver: str = "lbfgs"
    max_iter: int = 100
    multi_class: str = UNSET
    verbose: int = 0
    warm_start: bool = False
    n_jobs: int | None = None

    _tol_power = GLM_TOL_POWER

    def _is_one_vs_rest(self) -> bool:
        scheme = given(self.multi_class, "auto")
        as_choice("multi_class", scheme, ("auto", "ovr", "multinomial"))
        liblinear = as_choice("solver", self.solver, _SOLVERS) == "liblinear"
        if liblinear and scheme == "multinomial":
            raise ValueError("solver='liblinear' does not support multi_class='multinomial'")
        return liblinear or scheme == "ovr"

    @functools.cached_property
    def family_(self) -> str:  # type: ignore[override]
        """The model that was fitted, or that coefficients set by hand are taken to be."""
        if len(self.classes_) == 2:
            return "binomial"
        return "one_vs_rest" if self._is_one_vs_rest() else "multinomial"

    @property
    def _penalizes_intercept(self) -> bool:
        if self.solver != "liblinear" or as_flag("standardize", self.standardize):
            return False
        return as_flag("fit_intercept", self.fit_intercept)

    @property
    def _log_odds_scale(self) -> int:
        """A softmax of two classes gives them the scores -s and s, and reports only s."""
        return 2 if self.multi_class == "multinomial" and len(self.classes_) == 2 else 1

    def _stopping(self) -> Stopping:
        return Stopping(self.tol, self.max_iter, self._tol_power, least_max_iter=0)

    def _warm_start(self, outputs: tuple[int, ...]) -> tuple[Any, Any] | None:
        start = None if self._penalizes_intercept else super()._warm_start(outputs)
        if start is None and self.max_iter == 0:  # the fit is then its start, as in scikit-learn
            width = self._n_coefs + self._penalizes_intercept
            return np.zeros((*outputs, width)), np.zeros(outputs)[()]
        return start and (self._log_odds_scale * start[0], self._log_odds_scale * start[1])

    @property
    def _scaling(self) -> float:
        return as_number("intercept_scaling", given(self.intercept_scaling, 1.0), above=0)

    def _with_constant(self, X: Any) -> Any:
        """Return X, with a constant column if the intercept is penalised."""
        scaling = self._scaling
        return with_constant_column(X, scaling) if self._penalizes_intercept else X

    def _load_classes(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, held: Any = None
    ) -> Any:
        """Return the data of `_with_constant`, whose `HeldRows` may be given."""
        self._is_one_vs_rest()
        as_flag("dual", given(self.dual, False))
        design = held.numbers if held else self._with_constant(X)
        data: Any = self._load_labels(design, y, True, sample_weight=sample_weight, offset=offset)
        data = held.attach(data) if held else data
        if offset is not None and self._log_odds_scale != 1:
            raise ValueError("With two classes, offset needs multi_class='auto' or 'ovr'")
        self._record_features(X, data)
        self.n_features_in_ -= self._penalizes_intercept
        self.solver_ = self.solver
        return data

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> None:
        alpha, l1_ratio = alpha_and_ratio(self.alpha, self.C, self.l1_ratio, self.penalty)
        if not is_dask(X):  # the copy with a constant column has no row labels to pair by
            y, sample_weight, offset = in_memory(X, y=y, sample_weight=sample_weight, offset=offset)
        data = self._load_classes(X, y, sample_weight, offset)
        if hasattr(self, "coef_"):
            self.densify()
        if self._is_one_vs_rest() and len(self.classes_) > 2:
            if is_dask(X):  # each class weighs the rows in its own way
                held, (y, sample_weight, offset) = gather(
                    self._with_constant(X), y=y, sample_weight=sample_weight, offset=offset
                )
                data = self._load_classes(X, y, sample_weight, offset, held)
            self._fit_each_class(X, sample_weight, data)
        else:
            remote = is_dask(X) and (data.total_weight or _remote_total_weight(y, sample_weight))
            weight = remote if is_dask(X) else data.weights.sum()
            self._fit_jointly(data, alpha / float(weight), l1_ratio)

    def _specification(self, l1_ratio: float) -> Specification:
        # For a softmax of two, w is half the log-odds' coefficients, and is penalised twice.
        scale = self._log_odds_scale
        weight = 1.0 if scale == 1 else (1 + l1_ratio) / 2
        model = self._specify(ElasticNet(weight, l1_ratio / weight))
        model = dataclasses.replace(model, lower=scale * model.lower, upper=scale * model.upper)
        return with_constant_term(model) if self._penalizes_intercept else model

    def _as_reported(self, coefs: Any, intercepts: Any) -> tuple[Any, Any]:
        """Turn the fits of `_specification` into scikit-learn's coefficients and intercepts."""
        if self._penalizes_intercept:
            coefs, intercepts = coefs[..., :-1], self._scaling * coefs[..., -1]
        return coefs / self._log_odds_scale, intercepts / self._log_odds_scale

    def _null_guess(self, data: Any) -> tuple[Any, float] | None:
        """Start a penalised intercept where a free one would, since zero makes all columns pull."""
        if not (self._penalizes_intercept and isinstance(data, LocalDataset)) or data.offset.any():
            return None
        share = np.average(data.responses[0].y, weights=data.weights)
        coefs = np.zeros(self._n_coefs)
        return (np.append(coefs, logit(share) / self._scaling), 0.0) if 0 < share < 1 else None

    def _fit_jointly(self, data: Dataset, alpha: float, l1_ratio: float) -> None:
        self._fit_alpha(data, self._specification(l1_ratio), alpha, self._null_guess(data))
        kind = np.float64 if self.solver == "liblinear" else self.coef_.dtype
        fit = self.coef_.astype(kind), self.intercept_.astype(kind)
        self.coef_, self.intercept_ = self._as_reported(*fit)
        self.n_iter_: Any = np.array([min(self.n_iter_, self.max_iter)], np.int32)

    def _fit_each_class(self, X: Any, sample_weight: Any, data: LocalDataset) -> None:
        codes = data.responses[0].y
        plain = as_weights("sample_weight", sample_weight, len(codes))
        start = self._warm_start(self.classes_.shape)
        models = [copy.copy(self) for _ in self.classes_]
        for code, model in enumerate(models):
            # liblinear leaves the rest unweighted. Other solvers balance each problem afresh.
            if self.solver == "liblinear":
                weights, model.class_weight = np.where(codes == code, data.weights, plain), None
            elif self.class_weight == "balanced":
                weights = plain
            else:
                weights, model.class_weight = data.weights, None
            if start is not None:
                model.coef_, model.intercept_ = start[0][code], start[1][code]
            LogisticRegression.fit(model, X, codes == code, weights, offset=data.offset[:, code])
        self._join_classes(models)
        self.n_iter_ = np.concatenate([model.n_iter_ for model in models])
        self.dual_gap_ = np.array([model.dual_gap_ for model in models], float)

    def _join_classes(self, models: list[Self]) -> None:
        """Take the coefficients of a model for each class against the rest."""
        self.coef_ = np.concatenate([model.coef_ for model in models])
        self.intercept_ = np.concatenate([model.intercept_ for model in models])
        self.family_ = "one_vs_rest"

    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix, which saves memory if most of it is zero."""
        check_is_fitted(self)
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self)
        coefs: Any = self.coef_
        self.coef_ = coefs.toarray() if scipy.sparse.issparse(coefs) else coefs
        return self

    def _linear_predictor(self, X: Any, offset: ArrayLike | None = None) -> Any:
        if scipy.sparse.issparse(getattr(self, "coef_", None)):
            return copy.copy(self).densify()._linear_predictor(X, offset)
        return super()._linear_predictor(X, offset)
