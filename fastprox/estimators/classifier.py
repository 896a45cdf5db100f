"""Penalised classification at one alpha."""

from typing import Any, Self

from numpy.typing import ArrayLike

from fastprox.estimators.classification import Classification, fits_classes_jointly, load_labels
from fastprox.estimators.docstrings import documented
from fastprox.fitting.solving import TIGHT_TOL
from fastprox.naming import public
from fastprox.penalties.base import Penalty


@public
@documented
class PenalizedClassifier(Classification):
    """Minimise ``mean log loss + alpha * penalty(B w - b)``.

    The mean is weighted, and the intercept is not penalised. More than two classes get a
    multinomial model under `L1`, `SquaredL2` or `ElasticNet` without B and b. Otherwise each
    class is fitted against the rest, and the probabilities are scaled to sum to one.

    Parameters
    ----------
    {penalty}
    alpha : float, default 1.0
        The strength of the penalty, from 0 to inf. On standardised columns the lasso
        keeps no feature above 0.5, so choose it, or use `PenalizedClassifierCV`.
    {structure}
    {class_weight}
    {options}
    {warm_start}

    Attributes
    ----------
    {classes}
    {diagnostics}
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        *,
        alpha: float = 1.0,
        B: Any = None,
        b: ArrayLike | None = None,
        class_weight: Any = None,
        fit_intercept: bool = True,
        penalty_factor: ArrayLike | None = None,
        standardize: bool = False,
        positive: bool = False,
        bounds: Any = None,
        tol: float = TIGHT_TOL,
        max_iter: int = 1000,
        warm_start: bool = False,
    ) -> None:
        self.penalty = penalty
        self.alpha = alpha
        self.B = B
        self.b = b
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.positive = positive
        self.bounds = bounds
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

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
        y : array of shape (n_samples,)
            Labels of any type.
        sample_weight : array of shape (n_samples,), optional
        offset : array of shape (n_samples,) or (n_samples, n_classes), optional
            Added to the log-odds. With more than two classes it has a column for each.

        Returns
        -------
        self
        """
        with self._all_or_nothing():
            self.classes_, data = load_labels(
                X,
                y,
                sample_weight=sample_weight,
                offset=offset,
                class_weight=self.class_weight,
                joint=fits_classes_jointly(self.penalty, self.B, self.b),
            )
            self._record_features(X, data)
            self._fit_alpha(data, self._specify(self.penalty, B=self.B, b=self.b), self.alpha)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # the default alpha leaves only the intercept
        return tags
