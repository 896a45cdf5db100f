"""scikit-learn's LogisticRegressionCV: a warm-started path on each fold."""

import copy
import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping, process_routing

from fastprox.checks import as_flag, as_weights
from fastprox.estimators.base import parameters
from fastprox.estimators.base_cv import CrossValidated, routing_is_enabled
from fastprox.estimators.docstrings import documented
from fastprox.estimators.logistic import LogisticRegression
from fastprox.estimators.logistic_spellings import (
    DEFAULT_COUNT,
    RELEASE,
    UNSET,
    averages_alphas,
    candidate_grid,
    candidate_ratios,
    given,
)
from fastprox.estimators.scoring import logistic_errors, negated_scores, weights_for
from fastprox.families import Binomial
from fastprox.families.response import Response
from fastprox.fitting.choice import level_ties, summarize
from fastprox.fitting.cross_validation import Measure, training_part
from fastprox.fitting.datasets import LocalDataset, require_room_for_path
from fastprox.fitting.folds import Fold
from fastprox.fitting.jobs import usable_cores
from fastprox.fitting.prediction import check_offset
from fastprox.fitting.problem import Fits
from fastprox.fitting.progress import Progress
from fastprox.fitting.row_span import rotate
from fastprox.fitting.tables import is_dask
from fastprox.jit import Indices, Vector
from fastprox.naming import public

# A fold's fit is only scored, so it aims less far beyond `tol` than the refit does.
_FOLD_TOL_POWER = 2.0


@public
@documented
@parameters
class LogisticRegressionCV(LogisticRegression, CrossValidated):
    """Minimise ``sum(log loss) + alpha * sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``.

    Cross-validation picks the alpha and the l1_ratio with the best mean score, by default on
    stratified folds. The model is that of `LogisticRegression`. Where the default of a parameter
    differs between releases of scikit-learn, that of the installed release holds.

    Parameters
    ----------
    alphas : int or array, default 10
        The alphas, or how many to space geometrically from 1e4 to 1e-4.
    Cs : int or array, default 10
        The older spelling, ``1 / alphas``. Set only one of the two.
    l1_ratios : list of float, optional
        Each from 0 (ridge, the default) to 1 (lasso).
    penalty : {"l1", "l2", "elasticnet"}, optional
        The older spelling: "l1" and "l2" override `l1_ratios`.
    {folds}
    scoring : str or callable, optional
        A scikit-learn scorer, which `score` uses too; the accuracy by default.
    refit : bool, default True
        Fit all rows at the best candidate. If False, average each fold's own best fit.
    use_legacy_attributes : bool, optional
        Give the attributes the shapes that were the default up to scikit-learn 1.9: `scores_` and
        `coefs_paths_` are dicts by class, and the choice is an array with an entry for each.
        Classes fitted against the rest each make their own choice, and always have these shapes.
    solver, intercept_scaling, multi_class
        As for `LogisticRegression`.
    {class_weight}
    verbose : int, default 0
        Always show a progress bar.
    {options}
    dual, random_state
        Accepted for scikit-learn's sake, where they tune an algorithm. They have no effect.

    Attributes
    ----------
    alpha_, C_, l1_ratio_ : float
        The choice.
    alphas_, Cs_, l1_ratios_ : ndarray
        The candidates, in the order given.
    scores_, n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas)
        The held-out score and the outer iterations of each fit.
    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas, n_classes, n_features + 1)
        Each fit, with its intercept last if it has one. Two classes count as one.
    {classes}
    dual_gap_ : float, ndarray or None
        As for `LogisticRegression`; None without `refit`.
    solver_ : str
        The value of `solver`.
    {features}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> model = fp.LogisticRegressionCV(Cs=[0.001, 10], use_legacy_attributes=False).fit(X, y)
    >>> model.C_, round(model.score(X, y), 2)
    (10.0, 0.98)
    """

    __metadata_request__score: ClassVar[dict[str, str]] = {"sample_weight": UNUSED}

    alphas: int | ArrayLike = DEFAULT_COUNT
    Cs: int | ArrayLike = DEFAULT_COUNT
    l1_ratios: ArrayLike | None = "warn"
    penalty: str | None = UNSET
    scoring: Any = "warn"
    refit: bool = True
    use_legacy_attributes: bool | str = "warn"

    alpha: float = dataclasses.field(default=1.0, init=False)
    C: float | str = dataclasses.field(default=1.0, init=False)
    l1_ratio: float | None = dataclasses.field(default=0.0, init=False)
    warm_start: bool = dataclasses.field(default=True, init=False)  # the refit, from the folds

    @property
    def _scoring(self) -> Any:
        scoring = given(self.scoring, "neg_log_loss" if RELEASE >= (1, 11) else None)
        if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
            raise TypeError(f"scoring must be None, a name or a callable, got {scoring!r}")
        return scoring or "accuracy"

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the router that sends metadata on to the splitter and the scorer."""
        mapping = MethodMapping().add(caller="fit", callee="score")
        mapping.add(caller="score", callee="score")
        scorer = get_scorer(self._scoring)
        return super().get_metadata_routing().add(scorer=scorer, method_mapping=mapping)

    def _screen(self, fold: Fold, number: int, data: LocalDataset, y: NDArray[Any]) -> Fold:
        return fold

    def _measure(self, data: LocalDataset, y: Any, sample_weight: Any, routed: Any) -> Measure:
        if routing_is_enabled() and given(self.scoring, None) is not None:
            sample_weight = routed.get("sample_weight")
        weighed = self.class_weight is not None and RELEASE >= (1, 10)
        weights = data.weights if weighed else as_weights("sample_weight", sample_weight, len(y))
        if self._scoring in ("accuracy", "neg_log_loss"):
            return logistic_errors(self._log_odds_scale, self._scoring == "accuracy", weights)
        scorer = get_scorer(self._scoring)
        model: Any = LogisticRegression(solver=self.solver, multi_class=self.multi_class)
        vars(model).update(classes_=self.classes_, n_features_in_=self._n_coefs, _columns=None)
        metadata = {key: value for key, value in routed.items() if key != "sample_weight"}
        return negated_scores(model, scorer, y, metadata | weights_for(scorer, weights))

    def _fit_fold(
        self, data: LocalDataset, measure: Measure, fold: Fold, model: Any
    ) -> tuple[Fits, Vector]:
        """Return the fits in the order of `alphas_`, and their errors."""
        (rows, specification, back), order = model, np.argsort(-self.alphas_, kind="stable")
        train = training_part(rows, fold.train)
        stopping = dataclasses.replace(self._stopping(), power=_FOLD_TOL_POWER)
        alphas = self.alphas_[order] / train.weights.sum()
        fits = back(stopping.solve(train.fitter(specification), alphas)).take(np.argsort(order))
        coefs, intercepts = self._as_reported(fits.coefs, fits.intercepts)
        fits = dataclasses.replace(fits, alphas=self.alphas_, coefs=coefs, intercepts=intercepts)
        if not data.weights[fold.test].any():
            return fits, np.full(len(order), np.nan)
        X = data.X[fold.test]
        X = X[:, :-1] if self._penalizes_intercept and data.in_memory else X
        return fits, measure(data.select(X, fold.test), fits, fold.test)

    def _search(self, data: LocalDataset, measure: Measure, folds: list[Fold], ratios: Any) -> None:
        """Set the attributes in their newer shapes."""
        require_room_for_path(data, len(self.alphas_) * len(folds) * len(ratios))
        models = [rotate(data, self._specification(ratio)) for ratio in ratios]
        run = functools.partial(self._fit_fold, data, measure)
        jobs = [functools.partial(run, fold, model) for fold in folds for model in models]
        lengths = [len(self.alphas_)] * len(jobs)
        bar = Progress("cross-validation", lengths, True if self.verbose else None)
        paths, errors = zip(*data.run_jobs(jobs, usable_cores(self.n_jobs), bar), strict=True)
        fits = Fits(*map(np.concatenate, zip(*(vars(p).values() for p in paths), strict=True)))
        self._report(fits)
        shape = len(folds), len(ratios), len(self.alphas_)
        coefs = fits.coefs.reshape(*shape, -1, self.n_features_in_)
        points = np.concatenate([coefs, fits.intercepts.reshape(*shape, -1, 1)], axis=-1)
        self.coefs_paths_: Any = points if self.fit_intercept else coefs
        self.scores_: Any = -np.reshape(errors, shape)
        self._keep_best(data, points, ratios)
        self.n_iter_ = np.maximum(fits.n_iters, 1).astype(np.int32).reshape(shape)

    def _keep_best(self, data: LocalDataset, points: NDArray[Any], ratios: list[float]) -> None:
        """Choose by `scores_`, and refit or average the folds' coefficients and intercepts."""
        # Of equal scores, the first alpha wins, and then the first ratio.
        means, _ = summarize(-self.scores_.T)
        if self.refit:
            best = np.full(len(points), means.argmin())
        else:
            own = np.where(np.isnan(self.scores_), -means.T, self.scores_)
            best = np.array([level_ties(-scores.T).argmin() for scores in own])
        at_alpha, at_ratio = np.unravel_index(best, means.shape)
        point = points[np.arange(len(points)), at_ratio, at_alpha].mean(axis=0)
        self.coef_, self.intercept_ = point[:, :-1].copy(), point[:, -1].copy()
        self.dual_gap_ = None
        if self.refit:
            self.alpha_, self.C_ = float(self.alphas_[at_alpha[0]]), float(self.Cs_[at_alpha[0]])
            self.l1_ratio_ = ratios[at_ratio[0]]
            self._fit_jointly(data, self.alpha_ / data.weights.sum(), self.l1_ratio_)
        else:
            self._average_choices(at_alpha)
            self.l1_ratio_ = float(np.take(ratios, at_ratio).mean())

    @np.errstate(divide="ignore")
    def _average_choices(self, indices: Indices) -> None:
        """Set `alpha_` and `C_` from a mean in whichever spelling scikit-learn would use."""
        if averages_alphas(self.alphas, self.Cs):
            alpha = self.alphas_[indices].mean()
            self.alpha_, self.C_ = float(alpha), float(1 / alpha)
        else:
            C = self.Cs_[indices].mean()
            self.alpha_, self.C_ = float(1 / C), float(C)

    def _take_legacy_shapes(self, models: list[Self]) -> None:
        """Set the attributes by class, from one search or from a search for each class."""
        labels = self.classes_[len(self.classes_) == 2 :]
        each = models if len(models) > 1 else models * len(labels)
        ratios = 0 if self.l1_ratios_[0] is None else slice(None)

        def reordered(values: NDArray[Any]) -> NDArray[Any]:
            return values.swapaxes(1, 2)[:, :, ratios]

        paths = np.concatenate([reordered(model.coefs_paths_) for model in models], axis=-2)
        self.coefs_paths_ = dict(zip(labels, np.moveaxis(paths, -2, 0), strict=True))
        self.scores_ = dict(zip(labels, [reordered(one.scores_) for one in each], strict=True))
        self.n_iter_ = np.array([reordered(model.n_iter_) for model in models])
        for name in ("alpha_", "C_", "l1_ratio_"):
            setattr(self, name, np.array([getattr(model, name) for model in each]))
        if ratios == 0 and self.refit:
            self.l1_ratio_ = self.l1_ratios_.repeat(len(labels))

    def _search_each_class(
        self, data: LocalDataset, folds: list[Fold], ratios: Any, sample_weight: Any, routed: Any
    ) -> None:
        joint, models = data.responses[0], [copy.copy(self) for _ in self.classes_]
        for code, model in enumerate(models):
            y = (joint.y == code).astype(float)
            response = Response(Binomial(), y, joint.weights, joint.offset[:, code].copy())
            own, model.classes_ = dataclasses.replace(data, responses=[response]), np.arange(2)
            model._search(own, model._measure(own, y, sample_weight, routed), folds, ratios)
        self._take_legacy_shapes(models)
        self._join_classes(models)
        self.dual_gap_ = np.array([model.dual_gap_ for model in models]) if self.refit else None

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Score every candidate on every fold, and keep the best.

        The arguments are those of `LogisticRegression.fit`. With metadata routing on,
        `params` such as `groups` go wherever they are requested.
        """
        with self._all_or_nothing():
            self.l1_ratios_, ratios = candidate_ratios(self.l1_ratios, self.penalty)
            self.alphas_, self.Cs_ = candidate_grid(self.alphas, self.Cs)
            as_flag("refit", self.refit)
            legacy = given(self.use_legacy_attributes, RELEASE < (1, 10))
            legacy = as_flag("use_legacy_attributes", legacy)
            table = self._with_constant(X) if is_dask(X) else X
            held, params, (y, sample_weight, offset) = self._gather(
                table, params, y=y, sample_weight=sample_weight, offset=offset
            )
            data = self._load_classes(X, y, sample_weight, offset, held)
            labels = np.asarray(y, self.classes_.dtype).ravel()
            for_splitter, routed = self._route(sample_weight, params)
            folds = self._split(data, labels, for_splitter)
            if self._is_one_vs_rest() and len(self.classes_) > 2:
                self._search_each_class(data, folds, ratios, sample_weight, routed)
            else:
                measure = self._measure(data, labels, sample_weight, routed)
                self._search(data, measure, folds, ratios)
                if legacy:
                    self._take_legacy_shapes([self])
        return self

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        **score_params: Any,
    ) -> float:
        """Return the score that `scoring` names. `score_params` need metadata routing."""
        if score_params and not routing_is_enabled():
            raise ValueError(
                f"Passing {', '.join(score_params)} to {type(self).__name__}.score is only "
                "supported if enable_metadata_routing=True, which sklearn.set_config sets."
            )
        if sample_weight is not None:
            score_params["sample_weight"] = sample_weight
        if routing_is_enabled():
            score_params = process_routing(self, "score", **score_params)["scorer"]["score"]
        if self._scoring == "accuracy":
            return super().score(X, y, score_params.get("sample_weight"), offset=offset)
        model = copy.copy(self)
        if offset is not None:  # a scorer passes none on, so each row gets its own intercept
            shifts = check_offset(offset, len(np.asarray(y)), len(self.intercept_))
            model.intercept_ = self.intercept_ + shifts.reshape(len(shifts), -1)
        return float(get_scorer(self._scoring)(model, X, y, **score_params))
