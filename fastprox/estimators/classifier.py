"""Penalised classification at one alpha."""

import dataclasses
from typing import Any

from numpy.typing import ArrayLike

from fastprox.checks import as_choice
from fastprox.estimators.base import parameters
from fastprox.estimators.base_classifier import Classification
from fastprox.estimators.base_own import OwnModel
from fastprox.estimators.docstrings import documented
from fastprox.fitting.solving import Stopping
from fastprox.naming import public
from fastprox.penalties.base import Penalty

# A softmax's solver has no exact last step, so it aims at a lower gap for the same digits.
_SOFTMAX_TOL_POWER = 1.5


@parameters
class PenalizedClassification(OwnModel, Classification):
    """A `Classification` under any penalty, which decides what "auto" does with many classes."""

    penalty: Penalty | None = dataclasses.field(default=None, kw_only=False)
    multiclass: str = "auto"
    class_weight: Any = None
    B: Any = None
    b: ArrayLike | None = None

    @property
    def _is_elastic(self) -> bool:
        return self.penalty is None or getattr(self.penalty, "elastic_weights", None) is not None

    def _stopping(self) -> Stopping:
        softmax = self._is_elastic and self._family.has_classes and self._family._joint
        return Stopping(self.tol, self.max_iter, _SOFTMAX_TOL_POWER if softmax else 1.0)

    def _is_joint(self, sparsity: float = 0.0) -> bool:
        choices = {"multinomial": True, "one_vs_rest": False}
        if as_choice("multiclass", self.multiclass, ("auto", *choices)) in choices:
            return choices[self.multiclass]
        plain = self.B is None and self.b is None and not sparsity
        by_feature = getattr(self.penalty, "groups", ()) is None
        joins = getattr(self.penalty, "_joins_outputs", False)
        return plain and (self._is_elastic or by_feature or joins)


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
    {categorical}
    {options}
    {warm_start}

    Attributes
    ----------
    {classes}
    {diagnostics}
    {levels}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True, as_frame=True)
    >>> by_feature = fp.penalties.Group(fp.penalties.L1())
    >>> model = fp.PenalizedClassifier(by_feature, alpha=0.05).fit(X, y)
    >>> print(model.coef_names_[model.coef_.any(axis=0)], round(model.score(X, y), 2))
    ['petal length (cm)'] 0.95
    """

    alpha: float = 1.0
    warm_start: bool = False

    def _fit(self, X: Any, y: Any, sample_weight: Any, offset: Any) -> None:
        data = self._load_labels(X, y, self._is_joint(), sample_weight=sample_weight, offset=offset)
        self._record_features(X, data)
        self._fit_alpha(data, self._specify(self.penalty, B=self.B, b=self.b), self.alpha)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # the default alpha leaves only the intercept
        return tags
