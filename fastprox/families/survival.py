"""Survival times, checked: the response of a family with risk sets."""

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_array, as_vector, as_weights
from fastprox.checks.arrays import require_some_weight, require_unmasked
from fastprox.families.base import Family
from fastprox.families.response import Response
from fastprox.jit import Indices, Matrix, Vector, handle
from fastprox.kernels.linalg.gram import GramColumns
from fastprox.kernels.linalg.product_gram import ProductGramBuilder
from fastprox.kernels.survival.concordance import (
    ENTERS_CENSORED,
    ENTERS_FAILED,
    IS_COMPARED,
    LEAVES,
    count_pairs,
)
from fastprox.kernels.survival.partial_likelihood import RiskSums, find_riskiest, log_sums

START, STOP, EVENT, STRATUM = range(4)
# The start of a row that has none, so that it is at risk for an event at time 0.
_ALWAYS = -1.0
_FORMS = "the columns (time, event) or (start, stop, event)"


@dataclasses.dataclass(frozen=True, eq=False)
class SurvivalResponse(Response):
    """`y` has the columns start, stop, event and the stratum's place in `strata`."""

    strata: list[Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.family, self.y, self.weights, self.offset, self.strata)

    @property
    def n_curvatures(self) -> int:
        return len(self.y) + len(self.terms.sources)

    @property
    def may_separate(self) -> bool:
        return True

    @property
    def events(self) -> Vector:
        """The weight of each row's event, or 0."""
        return self.weights * self.y[:, EVENT]

    def subset(self, rows: Any, multiplicity: Any = 1.0) -> Self:
        return dataclasses.replace(super().subset(rows, multiplicity), strata=self.strata)

    def gram_builder(self, columns: Any) -> GramColumns:
        """Return a handle to the Gram matrices, under the loss's Hessian, of gatherable columns."""
        return handle(ProductGramBuilder(self.likelihood(), columns, len(self.y)), GramColumns)

    def riskiest_rivals(self, eta: Vector) -> tuple[Indices, Indices]:
        """Return the rows with an event, and the riskiest row in the risk set of each."""
        rivals = np.empty(len(self.terms.node_events), np.int64)
        find_riskiest(handle(self.terms, RiskSums), eta, rivals)
        return self.terms.event_rows.astype(np.int64), rivals[self.terms.event_nodes]

    def log_cumulative_hazards(self, eta: Vector) -> list[Matrix]:
        """Return for each stratum its event times, and below them Breslow's estimate there."""
        terms, sums = self.terms, np.empty(len(self.terms.node_events))
        log_sums(handle(terms, RiskSums), eta, sums)
        nodes, some, places = np.unique(terms.event_nodes, return_index=True, return_inverse=True)
        jumps = np.log(np.bincount(places, terms.events[terms.event_rows])) - sums[nodes]
        times, strata = self.y[terms.event_rows[some]][:, [STOP, STRATUM]].T
        order = np.lexsort((times, strata))
        cuts = np.searchsorted(strata[order], np.arange(1, len(self.strata or [None])))
        return [
            np.array([times[k], np.logaddexp.accumulate(jumps[k])]) for k in np.split(order, cuts)
        ]

    def concordance(self, eta: Vector) -> float:
        """Return Harrell's C, or NaN if no event has another row at risk beyond it."""
        kept = self.weights > 0
        y, ranks = self.y[kept], np.unique(eta[kept], return_inverse=True)[1]
        everyone, failed = np.arange(len(y)), np.flatnonzero(y[:, EVENT])
        rows = np.concatenate([everyone, everyone, failed])
        times = np.concatenate([y[:, START], y[:, STOP], y[failed, STOP]])
        entries = np.where(y[:, EVENT], ENTERS_FAILED, ENTERS_CENSORED)
        actions = np.concatenate(
            [np.full(len(y), LEAVES), entries, np.full(len(failed), IS_COMPARED)]
        )
        order = np.lexsort((actions, -times, y[rows, STRATUM]))
        weights = self.weights[kept] / self.weights.max()
        concordant, comparable = count_pairs(rows[order], actions[order], ranks, weights)
        return concordant / comparable if comparable > 0 else np.nan


def survival_columns(y: Any) -> Matrix:
    """Return y as numbers, with the event last. Fields and frames may also lead with a boolean."""
    fields = getattr(getattr(y, "dtype", None), "names", None)
    if fields or hasattr(y, "columns"):
        columns = [np.asarray(y[name]) for name in fields or y.columns]
        if columns and columns[0].dtype == bool and columns[-1].dtype != bool:
            columns = [*columns[1:], columns[0]]
        y = np.column_stack([as_array("y", column) for column in columns] or [np.empty(0)])
    return as_array("y", y)


def as_survival_target(y: Any) -> NDArray[Any]:
    """Return y for a splitter and a scorer: as numbers, unless it is a structured array."""
    return y if isinstance(y, np.ndarray) and y.dtype.names else survival_columns(y)


def _check_times(family: Family, y: Matrix, size: int) -> None:
    if y.ndim != 2 or y.shape[1] not in (2, 3):
        raise ValueError(f"y must have {_FORMS} for the {family.name} family, got shape {y.shape}")
    if len(y) != size:
        raise ValueError(f"y must have {size} rows, got {len(y)}")
    if (odd := (y[:, -1] != 0) & (y[:, -1] != 1)).any():
        raise ValueError(
            f"y must have {_FORMS}, with 1 for an event and 0 for censoring, but row "
            f"{odd.argmax()} has the event code {y[odd.argmax(), -1]:g}"
        )
    if y.min() < 0:
        row = y.min(axis=1).argmin()
        raise ValueError(f"y must not hold a negative time, but row {row} has {y.min():g}")
    if y.shape[1] == 3 and (empty := y[:, STOP] <= y[:, START]).any():
        start, stop, _ = y[empty.argmax()]
        raise ValueError(
            f"y must have each stop after its start, but row {empty.argmax()} starts at "
            f"{start:g} and stops at {stop:g}"
        )


def number_strata(strata: Any, size: int) -> tuple[list[Any], NDArray[Any]]:
    """Return the distinct labels, and each row's place among them."""
    require_unmasked("strata", strata)
    labels = np.asarray(strata, None if hasattr(strata, "dtype") else object)
    if labels.shape not in ((size,), (size, 1)):
        raise ValueError(f"strata must have one label for each of {size} rows, got {labels.shape}")
    if labels.dtype.kind in "biuf":
        distinct, codes = np.unique(labels.ravel(), return_inverse=True)
        found = distinct.tolist()
    else:
        places: dict[Any, int] = {}
        codes = np.array(
            [places.setdefault(label, len(places)) for label in labels.ravel().tolist()]
        )
        found = list(places)
    if any(label is None or type(label).__name__ == "NAType" or label != label for label in found):
        raise ValueError("strata has missing labels")
    return found, codes


def check_survival(
    family: Family, y: Any, size: int, weights: Any = None, offset: Any = None, strata: Any = None
) -> SurvivalResponse:
    """Check survival times against each other and their companions."""
    given, table = survival_columns(y), np.zeros((size, 4))
    _check_times(family, given, size)
    table[:, START] = _ALWAYS
    table[:, STRATUM - given.shape[1] : STRATUM] = given
    labels = None
    if strata is not None:
        labels, table[:, STRATUM] = number_strata(strata, size)
    shift = np.zeros(size) if offset is None else as_vector("offset", offset, size, broadcast=True)
    weights = as_weights("sample_weight", weights, size)
    require_some_weight(weights)
    return SurvivalResponse(family, table, weights, shift, labels)


def require_strata_allowed(family: Family, strata: Any) -> None:
    """Refuse `strata` for a family that has none."""
    if strata is not None and not family._has_risk_sets:
        raise ValueError(f"strata applies to the cox family only, but family is {family.name!r}")


def require_some_event(response: SurvivalResponse) -> None:
    """Refuse training data that are all censored."""
    if not response.events.any():
        which = " with a positive sample_weight" if response.y[:, EVENT].any() else ""
        raise ValueError(f"y has no event{which}: all times are censored, so nothing can be fitted")
