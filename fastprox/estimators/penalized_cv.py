"""Any penalty, with alpha chosen by cross-validation."""

import dataclasses
import functools
import numbers
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from fastprox.checks import as_choice, as_weights
from fastprox.estimators.base import parameters
from fastprox.estimators.base_cv import CrossValidated, CrossValidatedRegression, routing_is_enabled
from fastprox.estimators.base_own import OwnModel, OwnRegression
from fastprox.estimators.classifier import PenalizedClassification
from fastprox.estimators.docstrings import documented
from fastprox.estimators.scoring import (
    needs_classifier,
    negated_scores,
    negated_scores_of_trials,
    weights_for,
)
from fastprox.estimators.translations import refuse_glmnet_measure
from fastprox.fitting.choice import choose, still_falling, summarize, unscored_folds
from fastprox.fitting.cross_validation import Measure, held_out_deviances
from fastprox.fitting.datasets import LocalDataset
from fastprox.fitting.folds import Fold, screen_classes
from fastprox.fitting.notices import warn
from fastprox.fitting.path import RegularizationPath
from fastprox.fitting.problem import Fits
from fastprox.fitting.relaxed import as_gammas, refit, require_relaxable
from fastprox.fitting.rounding import in_precision_of_data
from fastprox.fitting.separation import fitted_count
from fastprox.fitting.solving import check_convergence, extended, grid_for
from fastprox.jit import Vector
from fastprox.naming import public
from fastprox.penalties.base import Penalty

_MOST_EXTENSIONS = 6
# In standard errors. A longer grid costs only time, so it takes less evidence than a warning.
_EVIDENCE_TO_EXTEND, _EVIDENCE_TO_WARN = 1.0, 2.0


def _report_unscored(data: LocalDataset, folds: list[Fold], errors: NDArray[Any]) -> None:
    for number in np.flatnonzero(unscored_folds(errors)):
        if data.weights[folds[number].test].any():
            warn(
                f"The score is undefined on the held-out rows of fold {number}, as when they "
                "lack a class, so the fold is left out of the errors."
            )


def _best_curve(errors: NDArray[Any]) -> NDArray[Any]:
    """Return, of errors by gamma, alpha and fold, those of the gamma that has the least mean."""
    return np.asarray(errors[np.argmin(summarize(errors)[0].min(axis=1))])


@parameters
class _PenalizedCV(OwnModel, CrossValidated):
    penalty: Penalty | None = dataclasses.field(default=None, kw_only=False)
    alphas: int | ArrayLike = 100
    eps: float | None = None
    scoring: Any = None
    rule: str = "min"
    B: Any = None
    b: ArrayLike | None = None
    sparsity: float = 0.0
    relax: bool | ArrayLike = False
    progress: bool | None = None

    _splitter_parameters: ClassVar[tuple[str, ...]] = ("groups",)
    _negligible_gain: ClassVar[float] = 1e-6  # see `still_falling`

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
        refuse_glmnet_measure(self.scoring)
        return get_scorer(self.scoring)

    def _measure(
        self, y: NDArray[Any], sample_weight: Any, trials: Any, routed: dict[str, Any]
    ) -> Measure:
        scorer = self._scorer()
        if scorer is None:
            return held_out_deviances
        # Trials count observations, so they always weigh. Class weights belong to the model.
        given = routed.get("sample_weight") if routing_is_enabled() else sample_weight
        weights = as_weights("sample_weight", given, len(y)) * as_weights("trials", trials, len(y))
        if is_classifier(self) or not needs_classifier(scorer):
            return negated_scores(self, scorer, y, dict(routed) | weights_for(scorer, weights))
        if not self._family.takes_trials:
            raise ValueError(
                f"scoring={self.scoring!r} judges a classifier, but the family is "
                f"{self._family.name}: use family='binomial', or PenalizedClassifierCV"
            )
        return negated_scores_of_trials(self._n_coefs, scorer, y, weights, dict(routed))

    def _needs_extending(self, errors: NDArray[Any], path: Fits) -> bool:
        if fitted_count(path) < len(path.alphas):
            return False
        means, _ = summarize(errors)
        if means[0] == means[-1] == means.min():
            # A score such as accuracy has not yet moved, but the training loss shows if it may.
            errors = path.losses.reshape(len(means), -1).sum(axis=1, keepdims=True)
        return still_falling(path.alphas, errors, _EVIDENCE_TO_EXTEND, self._negligible_gain)

    def _choose(
        self, rule: str, alphas: Vector, gammas: Vector | None, errors: NDArray[Any], count: int
    ) -> tuple[int, float]:
        """Store the errors and both choices, and return the index of alpha, and gamma.

        As in glmnet, a rule takes the largest alpha that it allows, and then the largest gamma.
        Only the first `count` alphas have a fit of their own.
        """
        means, spreads = summarize(errors)
        least, simplest = choose(means.T[:count].ravel(), spreads.T[:count].ravel())
        cells = [least if rule == "min" else simplest, least, simplest]
        rows, curves = np.divmod(cells, len(errors))
        self.alphas_, self.cv_errors_ = alphas.copy(), errors[curves[0]]
        self.cv_mean_, self.cv_standard_error_ = means[curves[0]], spreads[curves[0]]
        self.alpha_, self.alpha_min_, self.alpha_1se_ = alphas[rows].tolist()
        if gammas is None:
            for name in ("gamma_", "gamma_min_", "gamma_1se_", "gammas_", "relaxed_errors_"):
                self.__dict__.pop(name, None)
            return rows[0], 1.0
        self.gammas_, self.relaxed_errors_ = gammas.copy(), errors
        self.gamma_, self.gamma_min_, self.gamma_1se_ = gammas[curves].tolist()
        return rows[0], self.gamma_

    def _select(
        self, data: LocalDataset, y: NDArray[Any], params: Any, sample_weight: Any, trials: Any
    ) -> None:
        """Trace the path on all rows and on each fold, and store the fit at the chosen alpha."""
        rule = as_choice("rule", self.rule, ("min", "1se"))
        y = y if trials is None else data.responses[0].y
        for_splitter, for_scorer = self._route(sample_weight, params)
        folds = self._split(data, y, for_splitter)
        measure = self._measure(y, sample_weight, trials, for_scorer)
        specification = self._specify(self.penalty, B=self.B, b=self.b, sparsity=self.sparsity)
        if (gammas := as_gammas(self.relax)) is not None:
            require_relaxable(data, specification)
        fitter = data.fitter(specification)
        alphas = grid_for(specification, fitter, self.alphas, self.eps)
        automatic = isinstance(self.alphas, numbers.Integral) and self.eps is None
        for extensions_left in range(_MOST_EXTENSIONS if automatic else 0, -1, -1):
            # Each round starts at the top, since a fit that is not convex depends on its path.
            whole = functools.partial(self._stopping().solve, fitter, alphas)
            (errors,), fits = self._run_folds(
                data, [(specification, alphas)], folds, measure, self.progress, [whole], gammas
            )
            errors = errors.reshape(-1, len(alphas), len(folds))
            if not (extensions_left and self._needs_extending(_best_curve(errors), fits[0])):
                break
            alphas = extended(alphas)
        refits = None
        if gammas is not None:
            refits = refit(data, specification, self._stopping(), fits[0])
            errors, fits = refits.masked(errors, gammas), [*fits, refits.fits]
        check_convergence(*fits)
        _report_unscored(data, folds, errors)
        if still_falling(alphas, _best_curve(errors), _EVIDENCE_TO_WARN, self._negligible_gain):
            warn(
                f"The best alpha, {alphas[-1]:.3g}, is the last of the grid, and the error is "
                "still falling there. Lower eps, or give smaller alphas."
            )
        index, gamma = self._choose(rule, alphas, gammas, errors, fitted_count(fits[0]))
        if refits and gamma < 1:
            self._store(data, refits.blend(fits[0], gamma), index)
        else:
            one = fits[0].take([index])
            self._store(data, in_precision_of_data(one, data, specification, fitter, self.tol), 0)
        names, classes = getattr(self, "feature_names_in_", None), getattr(self, "classes_", None)
        family = self.family if classes is None else self.family_
        self.path_ = RegularizationPath._from_fits(
            fits[0], fitter.null_loss, family, specification.penalty, names, classes
        )._with(self._encoding, refits)


@public
@documented
@parameters
class PenalizedRegressorCV(OwnRegression, _PenalizedCV, CrossValidatedRegression):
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
    {categorical}
    {options}
    {progress}

    Attributes
    ----------
    {chosen}
    {fitted}
    {diagnostics}
    {levels}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> model = fp.PenalizedRegressorCV(standardize=True, rule="1se").fit(X, y)
    >>> print(round(model.alpha_, 1), model.coef_names_[model.coef_ != 0])
    3.9 ['sex' 'bmi' 'bp' 's3' 's5' 's6']
    """


@public
@documented
@parameters
class PenalizedClassifierCV(PenalizedClassification, _PenalizedCV):
    """Minimise ``mean log loss + alpha * penalty(B w - b) + sparsity * sum(|w|)``.

    Cross-validation picks one alpha for all classes, by default on stratified folds.

    Parameters
    ----------
    {penalty}
    {grid}
    {folds}
    {choice}
    {multiclass}
    {class_weight}
    {structure}
    {sparsity}
    {categorical}
    {options}
    {progress}

    Attributes
    ----------
    {chosen}
    {classes}
    {diagnostics}
    {levels}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = fp.PenalizedClassifierCV(alphas=20, scoring="roc_auc", standardize=True).fit(X, y)
    >>> print(round(-model.cv_mean_.min(), 2))  # the best held-out AUC
    0.99
    """

    # Once the classes are all but separated, a smaller alpha only inflates the coefficients.
    _negligible_gain = 1e-2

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

        The arguments are those of `PenalizedClassifier.fit`, and `groups` for the
        splitter. With metadata routing on, `params` go wherever they are requested.
        """
        with self._all_or_nothing():
            held, params, (y, sample_weight, offset) = self._gather(
                X, params, y=y, sample_weight=sample_weight, offset=offset
            )
            table = held.numbers if held else X
            joint = self._is_joint(self.sparsity)
            data = self._load_labels(table, y, joint, sample_weight=sample_weight, offset=offset)
            data = held.attach(data) if held else data
            self._record_features(X, data)
            labels = np.asarray(y, self.classes_.dtype).ravel()
            self._select(cast(LocalDataset, data), labels, params, sample_weight, None)
        return self

    def _screen(self, fold: Fold, number: int, data: LocalDataset, y: NDArray[Any]) -> Fold:
        codes, balanced = np.searchsorted(self.classes_, y), self.class_weight == "balanced"
        return screen_classes(fold, number, self.classes_, codes, data.weights, balanced)
