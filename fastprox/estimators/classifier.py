"""Penalised classification at one alpha."""

import dataclasses
from typing import Any, Self

from numpy.typing import ArrayLike

from fastprox.checks import as_choice
from fastprox.estimators.base import parameters
from fastprox.estimators.base_classifier import Classification
from fastprox.estimators.docstrings import documented
from fastprox.naming import public
from fastprox.penalties.base import Penalty


@parameters
class PenalizedClassification(Classification):
    """A `Classification` under any penalty, which decides what "auto" does with many classes."""

    penalty: Penalty | None = dataclasses.field(default=None, kw_only=False)
    multiclass: str = "auto"
    class_weight: Any = None
    B: Any = None
    b: ArrayLike | None = None

    def _is_joint(self, sparsity: float = 0.0) -> bool:
        choices = {"multinomial": True, "one_vs_rest": False}
        if as_choice("multiclass", self.multiclass, ("auto", *choices)) in choices:
            return choices[self.multiclass]
        elastic = self.penalty is None or getattr(self.penalty, "elastic_weights", None) is not None
        by_feature = getattr(self.penalty, "groups", ()) is None
        return (elastic or by_feature) and self.B is None and self.b is None and not sparsity


@public
@documented
@parameters
class PenalizedClassifier(PenalizedClassification):
    """Minimise ``mean log loss + alpha * penalty(B w - b)``.

    The mean is weighted, and the intercept is not penalised.

    Parameters
    ----------
    {penalty}
    alpha : float, default 1.0
        The strength of the penalty, from 0 to inf. On standardised columns the lasso
        keeps no feature above 0.5, so choose it, or use `PenalizedClassifierCV`.
    {multiclass}
    {structure}
    {class_weight}
    {options}
    {warm_start}

    Attributes
    ----------
    {classes}
    {diagnostics}
    """

    alpha: float = 1.0
    warm_start: bool = False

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
            data = self._load_labels(
                X, y, self._is_joint(), sample_weight=sample_weight, offset=offset
            )
            self._record_features(X, data)
            self._fit_alpha(data, self._specify(self.penalty, B=self.B, b=self.b), self.alpha)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # the default alpha leaves only the intercept
        return tags
