"""Rows for cross-validation: X stays with Dask, and all else about a row comes to the client.

Splitters and scorers need that much in memory. They work on a `LocalDataset` whose one column is
the rows' numbers, and whatever selection of it is fitted or scored is then sent to the blocks.
"""

import contextlib
import dataclasses
import functools
import itertools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import dask
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from fastprox.checks import as_matrix
from fastprox.distributed.datasets import DaskData
from fastprox.distributed.row_blocks import Rows, Source
from fastprox.distributed.survey import Block, stored_bytes, weighted_block
from fastprox.families.base import Family
from fastprox.families.response import Response
from fastprox.fitting.blocks.alignment import stack_rows
from fastprox.fitting.blocks.lockstep import together
from fastprox.fitting.blocks.pairing import row_labels
from fastprox.fitting.blocks.shards import Shards
from fastprox.fitting.datasets import LocalDataset
from fastprox.fitting.prediction import linear_predictor
from fastprox.fitting.problem import Fits, Fitter, Specification
from fastprox.fitting.progress import Progress
from fastprox.jit import Indices, Vector, watching

# This many rows of a block show whether it has come back in the same order.
_FINGERPRINTED_ROWS = 32


def _fingerprint(X: Any) -> int:
    sample = X[:: max(X.shape[0] // _FINGERPRINTED_ROWS, 1)]
    parts = [sample.indices, sample.data] if scipy.sparse.issparse(X) else [sample]
    return zlib.crc32(b"".join(part.tobytes() for part in parts) + str(X.shape).encode())


def _hold(X: Any, *companions: Any) -> tuple[Any, tuple[Any, ...]]:
    return as_matrix("X", X, check_finite=False), companions


def _describe(held: Any) -> tuple[Any, ...]:
    X, companions = held
    return X.shape[0], stored_bytes(X), _fingerprint(X), *companions


class _Outline(NamedTuple):
    rows: int
    nbytes: int
    edges: Indices  # where each block starts, and the last ends
    fingerprints: Sequence[int]
    companions: list[Any]


def _outline(blocks: Shards) -> _Outline:
    sizes, nbytes, fingerprints, *columns = zip(*blocks.map(_describe).gather(), strict=True)
    companions = [stack_rows(list(pieces)) for pieces in columns]
    return _Outline(sum(sizes), sum(nbytes), np.cumsum([0, *sizes]), fingerprints, companions)


def _packed(values: NDArray[Any]) -> Any:
    return values[:1].copy() if (values == values[:1]).all() else values


class _Share(NamedTuple):
    """The part of a selection that lies in one block. A constant travels as one row."""

    fingerprint: int
    rows: Any
    responses: list[tuple[Family, Any, Any, Any]]

    def of(self, held: Any) -> LocalDataset:
        X = held[0]
        if _fingerprint(X) != self.fingerprint:
            raise ValueError(
                "X gave other rows, or another order, when it was read again, so its folds "
                "cannot be told apart. After a shuffle or a random draw, persist or store X."
            )
        X = (
            X
            if isinstance(self.rows, slice) and self.rows == slice(0, X.shape[0])
            else X[self.rows]
        )
        X, count = as_matrix("X", X, check_finite=False), X.shape[0]
        responses = [
            Response(family, *(a if len(a) == count else a.repeat(count, 0) for a in arrays))
            for family, *arrays in self.responses
        ]
        return LocalDataset(X, responses)


def _training_block(held: Any, share: _Share) -> Block:
    data = share.of(held)
    return weighted_block(data.X, data.responses[0])


def _summed_errors(held: Any, share: _Share, measure: Callable[..., Vector], fits: Fits) -> Any:
    data = share.of(held)
    weight, rows = data.weights.sum(), np.arange(len(data.weights))
    return weight * measure(data, fits, rows) if weight > 0 else 0.0


def _predict(held: Any, share: _Share, coefs: NDArray[Any], intercepts: Any) -> NDArray[Any]:
    data = share.of(held)
    # A constant column at the end may have become the intercept.
    X = data.X if data.n_features == coefs.shape[-1] else data.X[:, :-1]
    return linear_predictor(X, coefs, intercepts, data.offset)


@dataclasses.dataclass(frozen=True, eq=False)
class SplitRows(LocalDataset):
    """Some rows of a Dask X, whose numbers are the `X` here."""

    source: Source
    outline: _Outline

    in_memory = False

    @property
    def n_features(self) -> int:
        return self.source.n_features

    @property
    def dtype(self) -> Any:
        return self.source.dtype

    @functools.cached_property
    def _order(self) -> Indices:
        return np.argsort(self.X[:, 0], kind="stable")

    def _shares(self, responses: Sequence[Response]) -> Shards:
        numbers, edges, shares = self.X[self._order, 0].astype(np.int64), self.outline.edges, []
        for block, (start, stop) in enumerate(itertools.pairwise(numbers.searchsorted(edges))):
            own = self._order[start:stop]
            rows: Any = numbers[start:stop] - edges[block]
            if len(rows) and (np.diff(rows) == 1).all():
                rows = slice(int(rows[0]), int(rows[-1]) + 1)
            packed = [
                (
                    one.family,
                    _packed(one.y[own]),
                    _packed(one.weights[own]),
                    _packed(one.offset[own]),
                )
                for one in responses
            ]
            shares.append(_Share(self.outline.fingerprints[block], rows, packed))
        return Shards.of_values(shares)

    @property
    def _remote(self) -> DaskData:
        # Python 3.11's cached_property would hold a lock for all folds while this one waits.
        if "_sent" not in vars(self):
            parts = [
                Rows(self.source, one.family).viewed(_training_block, self._shares([one]).keep())
                for one in self.responses
            ]
            vars(self)["_sent"] = DaskData(parts, self.output_shape)
        return cast(DaskData, vars(self)["_sent"])

    def fitter(self, specification: Specification) -> Fitter:
        return self._remote.fitter(specification)

    def mean_curvature(self, points: NDArray[Any], steps: NDArray[Any]) -> NDArray[Any]:
        return self._remote.mean_curvature(points, steps)

    def mean_of(self, measure: Callable[..., Vector], fits: Fits) -> Vector:
        """Return a measure that is a weighted mean over rows, taken where the rows are."""
        sums = self.source.blocks.map(_summed_errors, self._shares(self.responses), measure, fits)
        return np.asarray(sums.reduce(np.add) / self.weights.sum())

    def linear_predictor(self, coefs: NDArray[Any], intercepts: Any) -> NDArray[Any]:
        etas = self.source.blocks.map(_predict, self._shares(self.responses), coefs, intercepts)
        return np.asarray(np.concatenate(etas.gather())[np.argsort(self._order)])

    def run_jobs(self, jobs: Sequence[Callable[[], Any]], cores: int, bar: Progress) -> list[Any]:
        def run(index: int) -> Any:
            with watching(functools.partial(bar.update, index)):
                return jobs[index]()

        with contextlib.closing(bar):
            return together([functools.partial(run, index) for index in range(len(jobs))])


class HeldRows:
    """A Dask X after its first pass, which brings back its `companions`."""

    def __init__(self, X: Any, companions: dict[str, Any]) -> None:
        paired = {
            name: item
            for name, item in companions.items()
            if (dask.is_dask_collection(item) and item.ndim) or row_labels(item) is not None
        }
        self._source = Source(X, paired, _hold)
        outline = self._source.read(_outline)
        self._source.keep_if_small()
        self._outline = outline._replace(companions=[])
        self.companions = companions | dict(zip(paired, outline.companions, strict=True))
        self.numbers = np.arange(outline.rows, dtype=np.float64)[:, None]

    def attach(self, data: LocalDataset) -> SplitRows:
        """Turn a dataset that was loaded with `numbers` in place of X into one of X."""
        return SplitRows(data.X, data.responses, self._source, self._outline)
