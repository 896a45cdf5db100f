"""scikit-learn's LogisticRegression."""

import copy
import math
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fastprox.checks import as_choice, as_flag, as_number
from fastprox.estimators.classification import Classification, load_labels
from fastprox.estimators.docstrings import documented
from fastprox.models.tables import is_dask
from fastprox.naming import public
from fastprox.penalties.elastic import ElasticNet

_SOLVERS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")
_NAMED_RATIOS = {"l1": 1.0, "l2": 0.0}
# scikit-learn's default, which leaves the choice to l1_ratio.
_UNNAMED = "deprecated"


def _remote_total_weight(y: Any, sample_weight: Any) -> float:
    def total(values: Any) -> float:
        return float(values.sum().compute() if is_dask(values) else np.sum(values))

    if is_dask(sample_weight) or np.ndim(sample_weight):
        return total(sample_weight)
    n_samples = total(y == y) if is_dask(y) else len(y)  # the chunks' sizes may be unknown
    return n_samples * (1.0 if sample_weight is None else float(sample_weight))


@public
@documented
class LogisticRegression(Classification):
    """Minimise ``C * sum(log loss) + sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``.

    The sum is weighted by `sample_weight` and `class_weight`, and intercepts are not
    penalised. More than two classes share one softmax, with coefficients for each.
    The solve aims at a gap of ``tol**2.5``, to be as accurate as
    scikit-learn, whose `tol` bounds a gradient.

    Parameters
    ----------
    penalty : {"l1", "l2", "elasticnet", None}, optional
        The older spelling: "l1" and "l2" override `l1_ratio`, and None overrides `C`.
    C : float, default 1.0
        The inverse of the penalty's strength; inf for none.
    l1_ratio : float, default 0.0
        From 0 (ridge) to 1 (lasso).
    class_weight : dict or "balanced", optional
        A weight for each label, or weights that give all classes the same total.
    {options}
    {warm_start}
    solver, dual, intercept_scaling, random_state, verbose, n_jobs
        Accepted for scikit-learn's sake, where they pick or tune an algorithm. They have
        no effect, and every penalty goes with every `solver`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        In the precision of X. With two classes, the log-odds are those of ``classes_[1]``.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        Zero without `fit_intercept`.
    dual_gap_ : float
        A bound on the error of the objective, divided by `C` and the total weight.
    n_iter_ : ndarray of shape (1,)
        The number of outer iterations.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X was a data frame.
    """

    _tol_power = 2.5

    def __init__(
        self,
        penalty: str | None = _UNNAMED,
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        penalty_factor: ArrayLike | None = None,
        standardize: bool = False,
        positive: bool = False,
        bounds: Any = None,
    ) -> None:
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.max_iter = max_iter
        self.verbose = verbose
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.positive = positive
        self.bounds = bounds

    def _checked_penalty(self) -> tuple[float, float]:
        """Return C and l1_ratio, as `penalty` leaves them."""
        C = as_number("C", self.C, above=0, allow_inf=True)
        ratio = 0.0 if self.l1_ratio is None else self.l1_ratio
        ratio = as_number("l1_ratio", ratio, at_least=0, at_most=1)
        if self.penalty is None:
            if C not in (1, math.inf):
                message = "Setting penalty=None will ignore the C and l1_ratio parameters"
                warnings.warn(message, stacklevel=3)
            return math.inf, 0.0
        name = as_choice("penalty", self.penalty, (*_NAMED_RATIOS, "elasticnet", _UNNAMED))
        if name == "elasticnet" and self.l1_ratio is None:
            raise ValueError("l1_ratio must be specified when penalty is elasticnet.")
        if ratio not in (0, _NAMED_RATIOS.get(name, ratio)):
            message = f"l1_ratio={ratio} is ignored, because penalty is {name!r}"
            warnings.warn(message, stacklevel=3)
        return C, _NAMED_RATIOS.get(name, ratio)

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. If that fails or is interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : array, sparse matrix, data frame or Dask collection of shape (n_samples, n_features)
            It is never changed. Dask input takes two classes.
        y : array of shape (n_samples,)
            Labels of any type.
        sample_weight : array of shape (n_samples,), optional
            Not negative. A weight of 2 counts a row twice against the penalty.
        offset : array of shape (n_samples,), optional
            Added to the log-odds of two classes.

        Returns
        -------
        self
        """
        C, l1_ratio = self._checked_penalty()
        as_choice("solver", self.solver, _SOLVERS)
        as_flag("dual", self.dual)
        as_number("intercept_scaling", self.intercept_scaling, above=0)
        with self._all_or_nothing():
            data: Any
            self.classes_, data = load_labels(
                X, y, sample_weight=sample_weight, offset=offset, class_weight=self.class_weight
            )
            self._record_features(X, data)
            if hasattr(self, "coef_"):
                self.densify()
            weight = _remote_total_weight(y, sample_weight) if is_dask(X) else data.weights.sum()
            self._fit_alpha(data, self._specify(ElasticNet(1.0, l1_ratio)), 1 / C / float(weight))
            self.n_iter_ = np.array([self.n_iter_], np.int32)
        return self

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
