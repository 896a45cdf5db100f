"""Class labels on Dask: all classes at once, or each against the rest."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_matrix, as_weights, require_some_weight
from fastprox.checks.arrays import require_unmasked
from fastprox.distributed.datasets import DaskData
from fastprox.distributed.row_blocks import Rows, Source
from fastprox.distributed.survey import Block, check_block, weighted_block
from fastprox.families import Binomial, Multinomial
from fastprox.families.response import Response
from fastprox.fitting.blocks import alignment
from fastprox.fitting.blocks.shards import add_fields
from fastprox.fitting.prediction import check_offset
from fastprox.jit import Vector

# More distinct values than this are not class labels, and must not travel.
_MOST_LABELS = 1000


def _labels(piece: Any) -> NDArray[Any]:
    require_unmasked("y", piece)
    values = np.asarray(piece)
    if values.dtype.kind == "O":
        if any(value is None or (value != value) is not False for value in set(values.flat)):
            raise ValueError("y contains NaN")
    elif values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"y contains {'NaN' if np.isnan(values).any() else 'infinity'}")
    return np.unique(values)[: _MOST_LABELS + 1]


def _merge_labels(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.union1d(first, second)[: _MOST_LABELS + 1]


def unique_labels(y: Any) -> NDArray[Any]:
    """Return the sorted distinct values of a response."""
    lazy = dask.is_dask_collection(y)
    found = alignment.lazy_pieces(y).map(_labels).reduce(_merge_labels) if lazy else _labels(y)
    if len(found) > _MOST_LABELS:
        raise ValueError(
            f"With Dask input y may have at most {_MOST_LABELS} classes: merge some, "
            "or use a regressor if y is a quantity"
        )
    return np.asarray(found)


def _check_labeled(
    classes: NDArray[Any], binomial: bool, X: Any, y: Any, weights: Any, offset: Any
) -> Block:
    labels = np.asarray(y)
    if labels.shape[1:] not in ((), (1,)):
        raise ValueError(f"y must be one-dimensional, but has {labels.shape[1]} columns")
    codes = np.searchsorted(classes, labels.ravel()).astype(np.float64)
    if binomial:
        return check_block(Binomial(), X, codes, weights, offset, None)
    shifts = np.zeros((len(codes), len(classes)))
    if offset is not None and len(codes):
        shifts += check_offset(offset, *shifts.shape).reshape(len(codes), -1)
    weights = as_weights("sample_weight", weights, len(codes))
    X = as_matrix("X", X, check_finite=False)
    return weighted_block(X, Response(Multinomial(), codes, weights, shifts))


class _Totals(NamedTuple):
    rows: int
    nbytes: int
    weights: Vector  # of each class


def _totals(block: Block, count: int) -> _Totals:
    weights = np.bincount(block.response.y.astype(np.int64), block.response.weights, count)
    return _Totals(block.rows_given, block.__sizeof__(), weights.astype(np.float64))


def _reweighted(block: Block, factors: Vector) -> Block:
    response = block.response
    return weighted_block(block.X, response.subset(slice(None), factors[response.y.astype(int)]))


def _against_the_rest(block: Block, code: int) -> Block:
    given = block.response
    response = Response(Binomial(), 1.0 * (given.y == code), given.weights, given.offset[:, code])
    return dataclasses.replace(block, response=response)


def load_classes(
    X: Any,
    companions: dict[str, Any],
    classes: NDArray[Any],
    weigh: Callable[[Vector], Vector] | None,
    *,
    joint: bool,
    binomial: bool,
) -> DaskData:
    """Take y, sample_weight and offset. `weigh` turns the classes' totals into their weights."""
    count, total = len(classes), None
    source = Source(X, companions, functools.partial(_check_labeled, classes, binomial))
    rows = Rows(source, Binomial() if binomial else Multinomial())
    # Fits that share their rounds need the rows paired beforehand.
    if weigh is not None or not (joint or binomial):
        totals = source.read(lambda blocks: blocks.map(_totals, count).reduce(add_fields)).weights
        factors = np.ones(count) if weigh is None else weigh(totals)
        require_some_weight(total := float(factors @ totals))
        rows = rows if weigh is None else rows.viewed(_reweighted, factors)
        source.keep_if_small()
    if joint or binomial:
        return DaskData([rows], () if binomial else (count,), total)
    parts = [rows.viewed(_against_the_rest, code, family=Binomial()) for code in range(count)]
    return DaskData(parts, (count,), total)
