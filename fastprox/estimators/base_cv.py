"""What the cross-validated estimators share: splits, metadata routing and the run of the folds."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.exceptions import DataConversionWarning
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from fastprox.checks.arrays import require_some_weight
from fastprox.estimators.base import LinearModel, parameters
from fastprox.estimators.base_regressor import Regression
from fastprox.estimators.loading import gather, load_data, require_fit_on_dask, require_target
from fastprox.estimators.translations import as_target, refuse_glmnet_arguments
from fastprox.families.survival import as_survival_target
from fastprox.fitting.cross_validation import Measure, evaluate_fold
from fastprox.fitting.datasets import LocalDataset, require_room_for_path
from fastprox.fitting.folds import Fold, as_rows, screen_events
from fastprox.fitting.jobs import usable_cores
from fastprox.fitting.notices import warn
from fastprox.fitting.problem import Fits, Specification
from fastprox.fitting.progress import Progress
from fastprox.fitting.tables import is_dask
from fastprox.jit import Vector


def routing_is_enabled() -> bool:
    """Say whether scikit-learn's metadata routing is on."""
    return bool(get_config()["enable_metadata_routing"])


@parameters
class CrossValidated(LinearModel):
    """A `LinearModel` with `cv` and `n_jobs`, which scores paths on held-out rows.

    A subclass's `_screen` takes from a fold the held-out rows that its fits cannot be judged on.
    """

    cv: Any = None
    n_jobs: int | None = None

    # What `fit` passes to the splitter while metadata routing is off.
    _splitter_parameters: ClassVar[tuple[str, ...]] = ()

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the router that sends the metadata of `fit` on to the splitter."""
        # check_cv would use up a generator of splits, which takes no metadata anyway.
        splitter = self.cv if hasattr(self.cv, "split") else check_cv()
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=splitter, method_mapping=mapping)

    def _gather(self, X: Any, params: dict[str, Any], **rows: Any) -> tuple[Any, Any, list[Any]]:
        """Refuse stray metadata. Return what `gather` does, with the metadata in the middle."""
        unknown = sorted(params.keys() - set(self._splitter_parameters))
        if unknown and not routing_is_enabled():
            refuse_glmnet_arguments(f"{type(self).__name__}.fit()", unknown)
            raise ValueError(
                f"Passing {', '.join(unknown)} to {type(self).__name__}.fit is only supported if "
                "enable_metadata_routing=True, which sklearn.set_config sets."
            )
        require_target(rows["y"])
        if is_dask(X):
            self._encode(X)  # it refuses factors
        held, values = gather(X, **rows, **params)
        return held, dict(zip(params, values[len(rows) :], strict=True)), values[: len(rows)]

    def _route(self, sample_weight: Any, params: dict[str, Any]) -> tuple[Any, Any]:
        """Return the metadata for the splitter, and those for the scorer."""
        metadata = params if sample_weight is None else {"sample_weight": sample_weight, **params}
        if routing_is_enabled():
            routed = process_routing(self, "fit", **metadata)
            scores = "scorer" in dict(self.get_metadata_routing())
            return routed["splitter"]["split"], routed["scorer"]["score"] if scores else {}
        return params, {}

    def _split(self, data: LocalDataset, y: NDArray[Any], metadata: Any) -> list[Fold]:
        require_some_weight(data.weights)
        splitter, folds = check_cv(self.cv, y, classifier=is_classifier(self)), []
        for number, (train, test) in enumerate(splitter.split(data.X, y, **metadata)):
            fold = Fold(as_rows(train, len(y)), as_rows(test, len(y)))
            if not data.weights[fold.train].any():
                raise ValueError(
                    f"cv gave a split whose training rows have no weight: fold {number}"
                )
            folds.append(self._screen(fold, number, data, y))
        if not folds:
            raise ValueError("cv gave no splits; if it is a generator, it may be used up")
        return folds

    def _run_folds(
        self,
        data: LocalDataset,
        candidates: Sequence[tuple[Specification, Vector]],
        splits: list[Fold],
        measure: Measure,
        progress: bool | None,
        alongside: Sequence[Callable[[], Fits]] = (),
        gammas: Vector | None = None,
    ) -> tuple[NDArray[np.float64], list[Fits]]:
        """Return errors of shape (candidate, alpha, fold), and all fits, `alongside` first.

        With `gammas`, the axis of alphas has those of each gamma in turn.
        """
        require_room_for_path(data, len(candidates[0][1]))
        stopping = self._stopping()
        folds = [
            functools.partial(
                evaluate_fold, data, specification, alphas, stopping, measure, split, gammas
            )
            for specification, alphas in candidates
            for split in splits
        ]
        jobs: list[Callable[[], Any]] = [*alongside, *folds]
        bar = Progress("cross-validation", [len(candidates[0][1])] * len(jobs), progress)
        outcomes = data.run_jobs(jobs, usable_cores(self.n_jobs), bar)
        errors, fits = zip(*outcomes[len(alongside) :], strict=True)
        by_candidate = np.reshape(errors, (len(candidates), len(splits), -1))
        return by_candidate.transpose(0, 2, 1), [*outcomes[: len(alongside)], *fits]


class CrossValidatedRegression(Regression, CrossValidated):
    """A `Regression` whose subclass writes `_select`, which chooses alpha and stores the fit."""

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Score every alpha on every fold, and keep the fit to all rows at the chosen one.

        The arguments are those of `PenalizedRegressor.fit`; only the multitask family takes
        several targets. Of Dask input, all but X is brought into memory. With metadata routing
        on, `params` such as `groups` go wherever they are requested; `PenalizedRegressorCV` also
        passes `groups` to the splitter without it. With `trials`, a scorer sees proportions,
        weighted by their trials.
        """
        with self._all_or_nothing():
            if is_dask(X):
                require_fit_on_dask(self._family)
            held, params, (target, sample_weight, offset, trials) = self._gather(
                X, params, y=y, sample_weight=sample_weight, offset=offset, trials=trials
            )
            timed, table = self._family._has_risk_sets, held.numbers if held else X
            target = (
                as_survival_target(target) if timed else as_target(self._family, target, trials)
            )
            rows: Any = {"sample_weight": sample_weight, "offset": offset, "trials": trials}
            data: Any = self._load(
                load_data, table, target, family=self._family, strata=strata, **rows
            )
            data = held.attach(data) if held else data
            if target.ndim == 2 and not (self._family._joins_targets or timed):
                target = target.ravel()
                message = "A column-vector y was passed when a 1d array was expected."
                warn(message, DataConversionWarning)
            self._record_features(X, data)
            self._select(data, target, params, sample_weight, trials)
            self._record_baseline(data)
        return self

    def _screen(self, fold: Fold, number: int, data: LocalDataset, y: NDArray[Any]) -> Fold:
        return screen_events(fold, number, data.responses[0])
