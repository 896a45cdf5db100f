"""Any penalty, with alpha chosen by cross-validation."""

import functools
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from fastprox.checks import as_choice
from fastprox.estimators.classification import Classification, fits_classes_jointly, load_labels
from fastprox.estimators.docstrings import documented
from fastprox.estimators.regression import Regression
from fastprox.estimators.scoring import negated_scores, weights_for
from fastprox.estimators.selection import CrossValidated, routing_is_enabled
from fastprox.models.cross_validation import Measure, choose, held_out_deviances, summarize
from fastprox.models.datasets import LocalDataset, SingleOutput
from fastprox.models.path import RegularizationPath
from fastprox.models.solving import (
    TIGHT_TOL,
    grid_for,
    report_shortfalls,
)
from fastprox.naming import public
from fastprox.penalties.base import Penalty


class _PenalizedCV(CrossValidated):
    _splitter_parameters: ClassVar[tuple[str, ...]] = ("groups",)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the router that sends the metadata of `fit` on to the splitter and the scorer."""
        router, scorer = super().get_metadata_routing(), self._scorer()
        if scorer is None:
            return router
        return router.add(
            scorer=scorer, method_mapping=MethodMapping().add(caller="fit", callee="score")
        )

    def _scorer(self) -> Any:
        if self.scoring is None or (isinstance(self.scoring, str) and self.scoring == "deviance"):
            return None
        return get_scorer(self.scoring)

    def _measure(self, data: LocalDataset, y: NDArray[Any], routed: dict[str, Any]) -> Measure:
        scorer = self._scorer()
        if scorer is None:
            return held_out_deviances
        if "sample_weight" in routed or not routing_is_enabled():
            routed = routed | weights_for(scorer, data.weights)  # with trials and class weights
        return negated_scores(self, scorer, y, routed)

    def _select(
        self, data: LocalDataset, y: NDArray[Any], sample_weight: Any, params: dict[str, Any]
    ) -> None:
        """Trace the path on all rows and on each fold, and store the fit at the chosen alpha."""
        rule = as_choice("rule", self.rule, ("min", "1se"))
        for_splitter, for_scorer = self._route(sample_weight, params)
        splits, measure = self._split(data, y, for_splitter), self._measure(data, y, for_scorer)
        specification = self._specify(self.penalty, B=self.B, b=self.b, sparsity=self.sparsity)
        fitter = data.fitter(specification)
        alphas = grid_for(specification, fitter, self.alphas, self.eps)
        whole = functools.partial(self._stopping(data).solve, fitter, alphas)
        errors, fits = self._run_folds(
            data, [(specification, alphas)], splits, measure, self.progress, [whole]
        )
        report_shortfalls(*fits)
        self.alphas_, self.cv_errors_ = alphas.copy(), errors[0]
        self.cv_mean_, self.cv_standard_error_ = summarize(self.cv_errors_)
        least, simplest = choose(self.cv_mean_, self.cv_standard_error_)
        index = least if rule == "min" else simplest
        self.alpha_, self.alpha_min_, self.alpha_1se_ = alphas[[index, least, simplest]].tolist()
        self._store(data, fits[0], index)
        self.path_ = RegularizationPath._from_fits(
            fits[0],
            fitter.null_loss,
            self.family_ if isinstance(self, Classification) else self.family,
            specification.penalty.convex,
            getattr(self, "feature_names_in_", None),
        )


@public
@documented
class PenalizedRegressorCV(Regression, _PenalizedCV):
    """Minimise ``mean loss + alpha * penalty(B w - b) + sparsity * sum(|w|)``.

    Cross-validation picks alpha.

    {loss}

    Parameters
    ----------
    {penalty}
    {grid}
    {folds}
    {choice}
    {family}
    {structure}
    {sparsity}
    {options}
    {progress}

    Attributes
    ----------
    {chosen}
    {fitted}
    {diagnostics}
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        *,
        alphas: int | ArrayLike = 100,
        eps: float | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        scoring: Any = None,
        rule: str = "min",
        family: str = "gaussian",
        B: Any = None,
        b: ArrayLike | None = None,
        sparsity: float = 0.0,
        fit_intercept: bool = True,
        penalty_factor: ArrayLike | None = None,
        standardize: bool = False,
        positive: bool = False,
        bounds: Any = None,
        tol: float = TIGHT_TOL,
        max_iter: int = 1000,
        progress: bool | None = None,
    ) -> None:
        self.penalty = penalty
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.n_jobs = n_jobs
        self.scoring = scoring
        self.rule = rule
        self.family = family
        self.B = B
        self.b = b
        self.sparsity = sparsity
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.positive = positive
        self.bounds = bounds
        self.tol = tol
        self.max_iter = max_iter
        self.progress = progress

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Score every alpha on every fold, and keep the fit to all rows at the chosen one.

        The arguments are those of `PenalizedRegressor.fit`, for one target in memory, and
        `groups` for the splitter. With metadata routing on, `params` go wherever they are
        requested. With `trials`, a scorer sees proportions, weighted by their trials.
        """
        with self._all_or_nothing():
            target, data = self._load_response(
                X, y, sample_weight=sample_weight, offset=offset, trials=trials
            )
            observed = target if trials is None else cast(SingleOutput, data).response.y
            self._select(data, observed, sample_weight, params)
        return self


@public
@documented
class PenalizedClassifierCV(Classification, _PenalizedCV):
    """Minimise ``mean log loss + alpha * penalty(B w - b) + sparsity * sum(|w|)``.

    Cross-validation picks one alpha for all classes, by default on stratified folds. More than
    two classes are treated as in `PenalizedClassifier`, and against the rest if `sparsity > 0`.

    Parameters
    ----------
    {penalty}
    {grid}
    {folds}
    {choice}
    {class_weight}
    {structure}
    {sparsity}
    {options}
    {progress}

    Attributes
    ----------
    {chosen}
    {classes}
    {diagnostics}
    """

    def __init__(
        self,
        penalty: Penalty | None = None,
        *,
        alphas: int | ArrayLike = 100,
        eps: float | None = None,
        cv: Any = None,
        n_jobs: int | None = None,
        scoring: Any = None,
        rule: str = "min",
        class_weight: Any = None,
        B: Any = None,
        b: ArrayLike | None = None,
        sparsity: float = 0.0,
        fit_intercept: bool = True,
        penalty_factor: ArrayLike | None = None,
        standardize: bool = False,
        positive: bool = False,
        bounds: Any = None,
        tol: float = TIGHT_TOL,
        max_iter: int = 1000,
        progress: bool | None = None,
    ) -> None:
        self.penalty = penalty
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.n_jobs = n_jobs
        self.scoring = scoring
        self.rule = rule
        self.class_weight = class_weight
        self.B = B
        self.b = b
        self.sparsity = sparsity
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.standardize = standardize
        self.positive = positive
        self.bounds = bounds
        self.tol = tol
        self.max_iter = max_iter
        self.progress = progress

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Score every alpha on every fold, and keep the fit to all rows at the chosen one.

        The arguments are those of `PenalizedClassifier.fit`, in memory, and `groups` for the
        splitter. With metadata routing on, `params` go wherever they are requested.
        """
        with self._all_or_nothing():
            self._refuse_dask(X)
            self.classes_, data = load_labels(
                X,
                y,
                sample_weight=sample_weight,
                offset=offset,
                class_weight=self.class_weight,
                joint=fits_classes_jointly(self.penalty, self.B, self.b) and not self.sparsity,
            )
            self._record_features(X, data)
            labels = np.asarray(y, self.classes_.dtype).ravel()
            self._select(cast(LocalDataset, data), labels, sample_weight, params)
        return self
