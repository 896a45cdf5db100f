"""The first pass over the rows: it checks them and takes their moments."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import kl_div

from fastprox.checks import as_matrix, require_finite
from fastprox.distributed.shards import Sized
from fastprox.distributed.tiles import tiles
from fastprox.families.response import Response, check_response
from fastprox.jit import Vector

_PILOT_ROWS = 15
# The square of anything smaller is lost to underflow.
_LEAST_DEVIATION = 1e-140


@dataclasses.dataclass(frozen=True, eq=False)
class Block(Sized):
    """Checked rows, all of positive weight. NaN in X is left for `survey` to find."""

    X: Any
    response: Response
    rows_given: int

    def __sizeof__(self) -> int:
        parts = [self.X.data, self.X.indices] if scipy.sparse.issparse(self.X) else [self.X]
        return int(sum(part.nbytes for part in parts) + 3 * self.response.y.nbytes)


def _stored(X: Any) -> Any:
    return X.data if scipy.sparse.issparse(X) else X


def check_block(X: Any, y: Any, weights: Any, offset: Any, trials: Any, family: str) -> Block:
    """Check one block as a fit in memory checks all its rows."""
    X = as_matrix("X", X, check_finite=False)
    count = X.shape[0]
    response = check_response(
        family,
        y,
        count,
        weights=weights,
        offset=offset,
        trials=trials,
        weights_name="sample_weight",
    )
    if not response.weights.all():
        require_finite("X", _stored(X))
        kept = np.flatnonzero(response.weights)
        X, response = X[kept], response.subset(kept)
    if family == "gaussian" and offset is not None:
        y, offset = response.y - response.offset, np.zeros(len(response.y))
        response = dataclasses.replace(response, y=y, offset=offset)
    return Block(X, response, count)


def divergence(family: str, y: Any, mean: Any) -> Any:
    """Return half the deviance of observations of unit weight from a mean."""
    if family == "gaussian":
        return np.square(y - mean) / 2
    return kl_div(y, mean) + (kl_div(1 - y, 1 - mean) if family == "binomial" else 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Survey(Sized):
    """Weighted moments of some rows. All but `weight` are means, not sums."""

    family: str
    rows: int
    nbytes: int
    weight: float = 0.0
    has_offset: bool = False
    mean_y: float = 0.0
    constant_loss: float = 0.0  # of predicting `mean_y` throughout
    means: Any = None
    cross: Any = None  # each column's covariance with y
    covariance: Any = None  # the matrix, or only its diagonal

    @property
    def variances(self) -> Vector:
        """Each column's variance."""
        return np.maximum(self.covariance.diagonal() if self.complete else self.covariance, 0.0)

    @property
    def complete(self) -> bool:
        """Whether `covariance` is the whole matrix."""
        return bool(self.covariance.ndim == 2)


def _pilot(values: Any, weights: Vector) -> Any:
    """Return a value near each column's mean, and equal to it if the column is constant."""
    rows = np.searchsorted(np.cumsum(weights), (np.arange(_PILOT_ROWS) + 0.5) / _PILOT_ROWS)
    sample = values[rows].toarray() if scipy.sparse.issparse(values) else values[rows]
    return np.sort(sample, axis=0)[_PILOT_ROWS // 2].astype(np.float64)


def _require_usable(X: Any, pilot: Vector, squares: Vector) -> None:
    if not (squares + pilot**2).max() < _LEAST_DEVIATION**-2:
        require_finite("X", _stored(X))
        raise ValueError("X has values too large to square in floating point; rescale it")
    suspects = np.flatnonzero(squares < _LEAST_DEVIATION**2)
    for tile in tiles(X[:, suspects], pilot[suspects]) if len(suspects) else ():
        deviations = np.abs(_stored(tile.values))
        if ((deviations > 0) & (deviations < _LEAST_DEVIATION)).any():
            raise ValueError("X has a column too small to square in floating point; rescale it")


@np.errstate(over="ignore", invalid="ignore")
def survey(block: Block, complete: bool) -> Survey:
    """Take the moments of one block, reading X once."""
    X, response = block.X, block.response
    empty = Survey(response.family, block.rows_given, block.__sizeof__())
    if not len(response.y):
        return empty
    weights, width = response.normalized().weights, X.shape[1]
    pilot, pilot_y = _pilot(X, weights), _pilot(response.y, weights)
    mean_y = float(pilot_y + weights @ (response.y - pilot_y))
    weighted_y = weights * (response.y - mean_y)
    shift, cross = np.zeros((2, width))
    second = np.zeros((width, width) if complete else width)
    for tile in tiles(X, pilot, width if complete else 0):
        cross += tile.multiply_transposed(weighted_y[tile.rows])[1:]
        if complete:
            gram = tile.gram(weights[tile.rows], np.arange(width))
            shift += gram[0, 1:]
            second += gram[1:, 1:]
        else:
            shift += tile.multiply_transposed(weights[tile.rows])[1:]
            second += tile.squares(weights[tile.rows])
    _require_usable(X, pilot, second.diagonal() if complete else second)
    return dataclasses.replace(
        empty,
        weight=float(response.weights.sum()),
        has_offset=bool(response.offset.any()),
        mean_y=mean_y,
        constant_loss=float(weights @ divergence(response.family, response.y, mean_y)),
        means=pilot + shift,
        cross=cross - shift * weighted_y.sum(),
        covariance=second - (np.outer(shift, shift) if complete else shift**2),
    )


@np.errstate(over="ignore", invalid="ignore")
def merge_surveys(first: Survey, second: Survey) -> Survey:
    """Pool the moments of two sets of rows, without cancellation."""
    rows, nbytes = first.rows + second.rows, first.nbytes + second.nbytes
    light, heavy = sorted((first, second), key=lambda part: part.weight)
    if light.weight == 0:
        return dataclasses.replace(heavy, rows=rows, nbytes=nbytes)
    share = light.weight / (light.weight + heavy.weight)

    def pool(of_heavy: Any, of_light: Any) -> Any:
        return of_heavy + share * (of_light - of_heavy)

    mean_y, apart = pool(heavy.mean_y, light.mean_y), light.means - heavy.means
    losses = (
        part.constant_loss + divergence(part.family, part.mean_y, mean_y) for part in (heavy, light)
    )
    between = share * (1 - share) * apart
    return Survey(
        heavy.family,
        rows,
        nbytes,
        weight=light.weight + heavy.weight,
        has_offset=light.has_offset or heavy.has_offset,
        mean_y=mean_y,
        constant_loss=float(pool(*losses)),
        means=pool(heavy.means, light.means),
        cross=pool(heavy.cross, light.cross) + between * (light.mean_y - heavy.mean_y),
        covariance=pool(heavy.covariance, light.covariance)
        + (np.outer(between, apart) if heavy.complete else between * apart),
    )
