"""The first pass over the rows: it checks them and takes their moments."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from fastprox.checks import as_matrix, require_finite
from fastprox.distributed.tiles import tiles, with_heavy_columns_full
from fastprox.families.base import Family
from fastprox.families.response import Response, check_response
from fastprox.fitting.null_model import fit_null_model
from fastprox.jit import Vector

# The median of this many rows is near the mean, whatever outliers there are.
_PILOT_ROWS = 15
# The square of anything smaller is lost to underflow.
_LEAST_DEVIATION = 1e-140


def _stored(X: Any) -> Any:
    return X.data if scipy.sparse.issparse(X) else X


@dataclasses.dataclass(frozen=True, eq=False)
class Block:
    """Checked rows, all of positive weight. NaN in X is left for `survey` to find."""

    X: Any
    response: Response
    rows_given: int

    def __sizeof__(self) -> int:
        return stored_bytes(self.X) + 2 * self.response.y.nbytes + self.response.offset.nbytes


def stored_bytes(X: Any) -> int:
    """Return the size of a dense or a sparse matrix."""
    return int(X.data.nbytes + X.indices.nbytes if scipy.sparse.issparse(X) else X.nbytes)


def check_block(family: Family, X: Any, y: Any, weights: Any, offset: Any, trials: Any) -> Block:
    """Check one block as a fit in memory checks all its rows."""
    X = as_matrix("X", X, check_finite=False)
    companions = {"weights": weights, "offset": offset, "trials": trials}
    response = check_response(family, y, X.shape[0], **companions, weights_name="sample_weight")
    return weighted_block(X, response)


def weighted_block(X: Any, response: Response) -> Block:
    """Return the rows that have weight. A quadratic loss takes its offset off y."""
    count = X.shape[0]
    if not response.weights.all():
        require_finite("X", _stored(X))
        kept = np.flatnonzero(response.weights)
        X, response = X[kept], response.subset(kept)
    if response.family.quadratic and response.offset.any():
        y, offset = response.y - response.offset, np.zeros(len(response.y))
        response = dataclasses.replace(response, y=y, offset=offset)
    return Block(with_heavy_columns_full(X, response.weights), response, count)


class Moments(NamedTuple):
    """Means over some rows. With classes, `y` is their shares and the null fit takes passes."""

    columns: Vector
    cross: Vector  # each column's covariance with y
    covariance: Any  # the matrix, or only its diagonal
    offset_share: float  # of rows that have an offset
    y: Any
    separable_share: float = 1.0  # of rows whose loss falls for ever in one direction
    side: float = 0.0  # the mean of those directions: 1 or -1 if the intercept is infinite
    null_loss: float = 0.0  # with an intercept; exact for a loss linear in y, with no offset
    intercept_shift: float = 0.0  # of the blocks' own intercepts from the link of their mean y
    least_loss: float = 0.0  # the size of the constant that the likelihood takes off


class Survey(NamedTuple):
    """Totals over some rows, and their moments if they have any weight."""

    family: Family
    rows: int
    nbytes: int
    weight: float
    moments: Any = None
    least_offset: float = np.inf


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
    X, response, family = block.X, block.response, block.response.family
    totals = family, block.rows_given, block.__sizeof__(), float(response.weights.sum())
    if not len(response.y):
        return Survey(*totals)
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
    moments = Moments(
        columns=pilot + shift,
        cross=cross - shift * weighted_y.sum(),
        covariance=second - (np.outer(shift, shift) if complete else shift**2),
        offset_share=np.mean(response.offset != 0),
        y=mean_y,
    )
    if family.has_classes:
        shares = np.bincount(response.y.astype(np.int64), weights, response.n_outputs)
        return Survey(*totals, moments._replace(y=shares))
    null = fit_null_model(response, fit_intercept=True)
    link = np.nan_to_num(family._link(np.array([mean_y]))[0], posinf=0.0, neginf=0.0)
    best = response.best_predictors if response.may_separate else np.zeros(1)
    moments = moments._replace(
        null_loss=0.0 if null.unbounded else null.loss,
        intercept_shift=0.0 if null.unbounded else null.intercept + null.removed_mean - link,
        least_loss=abs(null.response.least_loss),
        separable_share=np.isinf(best).mean(),
        side=np.mean(np.sign(best) * np.isinf(best)),
    )
    return Survey(*totals, moments, float(response.offset.min()))


@np.errstate(over="ignore", invalid="ignore")
def _pool(family: Family, heavy: Any, light: Any, share: float) -> Moments:
    """Pool without cancellation (Chan, Golub and LeVeque, 1983); `share` is the light part's."""
    within = Moments(*(a + share * (b - a) for a, b in zip(heavy, light, strict=True)))
    apart, loss = light.columns - heavy.columns, within.null_loss
    between = share * (1 - share) * apart
    spread = np.outer(between, apart) if within.covariance.ndim == 2 else between * apart
    within = within._replace(covariance=within.covariance + spread)
    if family.has_classes or heavy.y == light.y:
        return within
    if family._well_curved:
        # Like a variance, a deviance is that within the parts plus that of their means.
        means, shares = np.array([[heavy.y, light.y], [1 - share, share]])
        loss += fit_null_model(Response(family, means, shares, np.zeros(2)), True).loss
    return within._replace(null_loss=loss, cross=within.cross + between * (light.y - heavy.y))


def merge_surveys(first: Survey, second: Survey) -> Survey:
    """Return the survey of the rows of both."""
    light, heavy = sorted((first, second), key=lambda part: part.weight)
    weight, moments = light.weight + heavy.weight, heavy.moments
    if light.weight > 0 and weight < np.inf:
        moments = _pool(heavy.family, moments, light.moments, light.weight / weight)
    rows, nbytes = first.rows + second.rows, first.nbytes + second.nbytes
    least_offset = min(first.least_offset, second.least_offset)
    return Survey(heavy.family, rows, nbytes, weight, moments, least_offset)
