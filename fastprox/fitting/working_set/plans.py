"""Which quadratic models suit a design, and how the working-set solver runs with each."""

import dataclasses
import math

import numpy as np

from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Vector
from fastprox.linear.design import Design

# A sparse design this small, or this full, is better served by a Gram matrix.
_SMALL_SPARSE_CELLS, _FULL_SPARSE_SHARE = 1_000_000, 0.2
# The Gram matrix and its factor may each take this many bytes, or this share of X.
_LEAST_GRAM_BYTES, _GRAM_SHARE = 2**26, 1 / 20
# With more columns for each row than this, a sweep over the columns themselves is the cheaper
# one, unless the Gram matrix is small anyway.
_GRAM_COLUMNS_PER_ROW, _SMALL_GRAM = 3, 500
# Groups that outnumber the rows are ill-conditioned, and need a factor up to a larger size.
_SMALL_GROUP_GRAM = 1800
# Targets share one Gram matrix and its factor, but would each need a residual.
_SMALL_SHARED_GRAM = 2000
# Beyond this many coefficients, a wide ridge, or one with several outputs, tries conjugate
# gradients first.
_SMALL_RIDGE = 300
# A factor of the rows' products is worth its two extra sweeps from this many columns a row.
_ROW_SPACE_COLUMNS_PER_ROW = 1.25
# Up to this many rows of a sparse X, their dense products are no great cost.
_MOST_SPARSE_ROWS = 400
# A ridge whose slope is below this share of the lasso's leaves faces that only pivots can find.
_WEAK_RIDGE = 0.4
# Costs in sweeps: of starting a Gram matrix, of a dense column's products, of storing an entry
# and of an operation in the factor. The last two are divided by the entries in a column.
_GRAM_OVERHEAD, _DENSE_PRODUCT_SWEEPS, _ENTRY_SWEEPS, _FACTOR_SWEEPS = 6.0, 1 / 40, 1.0, 1 / 400
# A sparse Gram matrix of all columns that costs fewer sweeps than this is used from the start.
_CHEAP_SPARSE_GRAM = 30
# Up to this many sparse columns cost less as dense ones in a Gram matrix than in sweeps.
_FEW_SPARSE_COLUMNS = 200
# From this size on, the products in a Gram matrix take long enough to do in single precision,
# provided that the columns' squares stay well within its range.
_LARGE_CELLS, _LARGE_SIDE, _SINGLE_RANGE = 1_000_000, 200, 1e12
# With more rows than this, a working set is too large for the cache, and its sweeps are slow.
_MOST_ROWS_FOR_SWEEPS = 2000
# A sketch pays once X outgrows the cache, and is not allowed more memory than this.
_LEAST_SKETCHED_BYTES, _LEAST_SKETCHED_COLUMNS, _MOST_SKETCH_BYTES = 2**24, 1000, 2**25
# With more candidates for a trend's knots than this, an interior point is faster.
_KNOTS_PER_ROW, _KNOTS_PER_COLUMN = 1.3, 0.8
# From this many alphas on, they are close together, and repay what is prepared once.
PATH_LENGTH = 10


@dataclasses.dataclass(frozen=True)
class Plan:
    """The gradient is always exact, so a plan affects only how fast a fit converges."""

    precision: type | None  # of the Gram matrix, or None for a residual
    damping: float = 0.0  # above the rounding error of the products
    forcing: float = 0.1  # how much a solve of the model shrinks its error
    rough_forcing: float = 0.1  # the same while columns are still coming in
    budget_per_sweep: float = 0.5  # for Newton steps, in sweeps
    kept_budget: float = 1.0  # the share of it that outlives a solve on groups
    small_growth: float = 1 / 6  # a working set that grows by at most this share is solved well
    most_steps: int = 50  # of Newton's method, on one working set
    on_trial: bool = False  # it hands over as soon as a Gram matrix would be cheaper
    patience: float = 0.0  # in sweeps, beyond that point
    packed: bool = False  # the residual is on a copy of the columns in single precision
    by_rows: bool = False  # Newton steps may factorise the products of the rows
    by_columns: bool = False  # the residual is the gradient, and a sparse Gram matrix moves it


RESIDUAL = Plan(None)
_TRIAL = Plan(None, on_trial=True)
_PACKED_TRIAL = dataclasses.replace(_TRIAL, packed=True)
_EXACT_PACKED_TRIAL = dataclasses.replace(_PACKED_TRIAL, forcing=0.03, patience=60.0)
COVARIANCES = Plan(None, on_trial=True, patience=200.0, by_columns=True)
ROW_SPACE = Plan(None, forcing=0.01, budget_per_sweep=3.0, by_rows=True)
DOUBLE_GRAM = Plan(
    np.float64, damping=1e-12, forcing=1e-3, rough_forcing=0.03, budget_per_sweep=1.5
)
SINGLE_GRAM = dataclasses.replace(
    DOUBLE_GRAM, precision=np.float32, damping=1e-6, budget_per_sweep=0.7
)
# The Gram matrix of many classes is kept until it is rough, and then a fine solve is wasted.
_CLASS_GRAM = dataclasses.replace(SINGLE_GRAM, forcing=0.03, rough_forcing=0.1)
# Neighbouring tail sums are nearly alike, so sweeps achieve little there.
_CHAIN_GRAM = dataclasses.replace(DOUBLE_GRAM, rough_forcing=1e-4, budget_per_sweep=1e3)
_CHAIN_RESIDUAL = dataclasses.replace(_CHAIN_GRAM, precision=None, forcing=0.02)
# The face of a group penalty is curved, so no factor lasts and no Newton step is the last.
# Many more groups come near to entering than do, so a growing set is no sign of a poor one.
_GROUP_RESIDUAL = Plan(None, forcing=5e-3, kept_budget=0.5, small_growth=1.0)
_GROUP_PACKED = dataclasses.replace(_GROUP_RESIDUAL, packed=True, damping=SINGLE_GRAM.damping)
# Each Newton step takes a new factor, so a Gram matrix pays only where sweeps crawl.
_GROUP_TRIAL = dataclasses.replace(_GROUP_PACKED, on_trial=True, patience=200.0)


def is_scattered(columns: SolverColumns) -> bool:
    """Say whether X is too large and too empty for its columns to be gathered as dense ones."""
    design, cells = columns.design, math.prod(columns.design.shape)
    large = cells * columns.n_outputs > _SMALL_SPARSE_CELLS and not columns.chained
    return large and design.is_sparse and design.X.nnz < _FULL_SPARSE_SHARE * cells


def _affordable_side(design: Design) -> int:
    return math.isqrt(max(_LEAST_GRAM_BYTES, int(design.nbytes * _GRAM_SHARE)) // 8)


def _is_nearly_lasso(columns: SolverColumns, layout: Layout) -> bool:
    """Say whether any ridge is too weak to hold many more coefficients than there are rows."""
    weights, null, norms = layout.elastic_weights, columns.null, columns.norms
    if not (weights and weights[0] and weights[1] and norms.any() and null.total_curvature):
        return bool(weights and not weights[1])
    # A typical coefficient, where a column for each row shares the fit.
    share = math.sqrt(2 * null.loss_scale / null.total_curvature / columns.design.shape[0])
    return bool(weights[1] * share < _WEAK_RIDGE * weights[0] * np.median(norms[norms > 0]))


def _most_columns_before_rows(columns: SolverColumns, layout: Layout) -> int | None:
    """Return the size of working set beyond which `ROW_SPACE` is the best plan, if there is one."""
    design, weights = columns.design, layout.elastic_weights
    plain = columns.n_outputs == 1 and not (
        design.is_sparse and design.shape[0] > _MOST_SPARSE_ROWS
    )
    most = max(int(_ROW_SPACE_COLUMNS_PER_ROW * design.shape[0]), _SMALL_RIDGE)
    wide = design.shape[1] > most and design.shape[0] <= _affordable_side(design)
    return most if plain and wide and weights and not _is_nearly_lasso(columns, layout) else None


def largest_gram(columns: SolverColumns, layout: Layout) -> int:
    """Return the size of the largest working set that is worth a Gram matrix."""
    affordable = _affordable_side(columns.design)
    if most := _most_columns_before_rows(columns, layout):
        return min(affordable, most)
    # A lasso's support has about a column for each row at most, and SLOPE's a cluster.
    if _is_nearly_lasso(columns, layout) or not (layout.splits or layout.is_ridge):
        return affordable * columns.copies
    n_rows = len(columns.null.offset) // columns.copies
    small = _SMALL_GRAM if layout.widths.max() <= columns.copies else _SMALL_GROUP_GRAM
    small = _SMALL_SHARED_GRAM if columns.copies > 1 else small
    return min(affordable, max(_GRAM_COLUMNS_PER_ROW * n_rows, small)) * columns.copies


def largest_set(columns: SolverColumns, layout: Layout, plan: Plan) -> int:
    """Return the size of the largest working set that a plan takes."""
    size, design = len(columns.norms), columns.design
    if plan.packed:  # it may take as much memory as a Gram matrix and its factor
        return min(size, 4 * _affordable_side(design) ** 2 // design.shape[0])
    if columns.depth > 1:
        most = min(_KNOTS_PER_ROW * design.shape[0], _KNOTS_PER_COLUMN * design.shape[1])
        return min(int(most), largest_gram(columns, layout))
    return largest_gram(columns, layout) if plan.precision else size


def gram_cost(columns: SolverColumns, patience: float = 0.0) -> Vector:
    """Return the sweeps that a Gram matrix and its factor cost, as a quadratic in their size."""
    design, shares = columns.design, columns.copies ** np.arange(1.0, 4.0)
    entries = design.X.size / design.shape[1] + 1
    pairs = min(entries / design.shape[0] / 2 + _ENTRY_SWEEPS / entries, 1.0)
    products = pairs if design.is_sparse else _DENSE_PRODUCT_SWEEPS
    return np.array([_GRAM_OVERHEAD + patience, products, _FACTOR_SWEEPS / entries]) / shares


def _sparse_plans(columns: SolverColumns) -> list[Plan]:
    if columns.null.response.family._has_risk_sets:  # its Gram matrix is made from dense columns
        return [DOUBLE_GRAM, RESIDUAL][len(columns.norms) > _FEW_SPARSE_COLUMNS :]
    whole = np.polynomial.polynomial.polyval(len(columns.norms), gram_cost(columns))
    return [_TRIAL, DOUBLE_GRAM, RESIDUAL][int(whole < _CHEAP_SPARSE_GRAM) :]


def plans_for(columns: SolverColumns, layout: Layout, n_alphas: int) -> list[Plan]:
    """List the plans to try in turn."""
    if columns.chained:
        return [_CHAIN_GRAM, _CHAIN_RESIDUAL][: 1 if columns.depth > 1 else 2]
    by_rows = _most_columns_before_rows(columns, layout) is not None
    if is_scattered(columns) and not by_rows:
        return _sparse_plans(columns)
    if columns.copies > 1:
        return [DOUBLE_GRAM, RESIDUAL]
    n_rows, n_columns = columns.design.shape[0], len(columns.norms)
    if by_rows and layout.is_ridge:
        return [ROW_SPACE]
    if (
        layout.is_ridge
        and n_columns > _SMALL_RIDGE
        and (n_columns > n_rows or columns.n_outputs > 1)
    ):
        return [_TRIAL, DOUBLE_GRAM, RESIDUAL][2 * (n_columns > largest_gram(columns, layout)) :]
    plans = [DOUBLE_GRAM, ROW_SPACE if by_rows else RESIDUAL]
    if n_rows * n_columns >= _LARGE_CELLS and min(n_rows, n_columns) >= _LARGE_SIDE:
        norms = columns.norms[columns.norms > 0]
        if ((norms > 1 / _SINGLE_RANGE) & (norms < _SINGLE_RANGE)).all():
            grouped_classes = columns.coupled and not layout.widths.all()
            plans.insert(0, _CLASS_GRAM if grouped_classes else SINGLE_GRAM)
        short = n_rows <= min(n_columns, _MOST_ROWS_FOR_SWEEPS)
        family = columns.null.response.family
        plain = columns.n_outputs == 1 and not family._has_risk_sets
        if short and layout.function.convex and not layout.widths.all():
            return [_GROUP_TRIAL, DOUBLE_GRAM, _GROUP_PACKED] * plain + [_GROUP_RESIDUAL]
        # A packed copy would be large beside bytes or a sparse matrix.
        packs = plain and layout.elastic_weights and not columns.design.is_sparse
        packs = packs and columns.design.X.itemsize > 1
        if short and n_alphas == 1 and packs and plans[0] is SINGLE_GRAM:
            plans.insert(0, _EXACT_PACKED_TRIAL if family.quadratic else _PACKED_TRIAL)
        elif short and n_alphas == 1 and not family.quadratic:
            plans.insert(0, _TRIAL)
    return plans


def is_worth_sketching(design: Design, n_alphas: int) -> bool:
    """Say whether passes over X should read a `ByteSketch` instead."""
    # It takes a quarter of a single-precision X, and only a path repays that.
    if design.X.dtype.itemsize < (4 if n_alphas >= PATH_LENGTH else 8):
        return False
    large = design.nbytes >= _LEAST_SKETCHED_BYTES and design.shape[1] >= _LEAST_SKETCHED_COLUMNS
    return large and not design.is_sparse and math.prod(design.shape) <= _MOST_SKETCH_BYTES
