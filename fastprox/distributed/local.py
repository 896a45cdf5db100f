"""A block's side of consensus ADMM: its copy of x, its multiplier and its solver.

A *source* is a `Loss`, or anything with its `_smooth` and `_profile`.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from fastprox.distributed.derivatives import Frame
from fastprox.distributed.survey import Block
from fastprox.jit import Compiled, Vector, handle, kernel
from fastprox.kernels.interfaces import Operator
from fastprox.kernels.linalg.vectors import dot, total
from fastprox.kernels.methods import smooth
from fastprox.kernels.methods.base import Smooth, Subproblem
from fastprox.linear.design import Design
from fastprox.losses.glm import GeneralizedLinearLoss
from fastprox.losses.profile import Profile, newton_solver

# Over-relaxation, within the range that Boyd and others (2011) advise.
_RELAXATION = 1.6
# Each local solve starts from the last, so the error that this leaves shrinks with the steps.
_REDUCTION = 1e-3


class _WithLevel(Compiled):
    """[level, Z + shift] in each output, as an `Operator`; `level` is 1, or 0 for no intercept."""

    design: Operator
    shift: Vector
    level: float
    outputs: int

    def multiply(self, x: Vector, out: Vector) -> None:
        coefs, rows = np.empty(len(self.shift)), len(out) // self.outputs
        for k in range(self.outputs):
            for j in range(len(coefs)):
                coefs[j] = x[(j + 1) * self.outputs + k]
            part, constant = (
                out[k * rows : (k + 1) * rows],
                self.level * x[k] + dot(self.shift, coefs),
            )
            self.design.multiply(coefs, part)
            for i in range(rows):
                part[i] += constant

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        products, rows = np.empty(len(self.shift)), len(r) // self.outputs
        for k in range(self.outputs):
            part = r[k * rows : (k + 1) * rows]
            self.design.multiply_transposed(part, products)
            summed = total(part)
            out[k] = self.level * summed
            for j in range(len(products)):
                out[(j + 1) * self.outputs + k] = products[j] + summed * self.shift[j]


class _RowsLoss(smooth.GlmLoss):
    """Its likelihood may couple the outputs of a row."""

    def multiply_rows(self, slot: int, v: Vector) -> None:
        move = np.empty(len(self.rows))
        self.design.multiply(v, move)
        self.likelihood.hessian_product(self.curvatures[slot], move, self.rows)


@dataclasses.dataclass(eq=False, repr=False)
class BlockLoss:
    """A block's share of an estimator's mean loss, as a source."""

    block: Block
    frame: Frame
    level: float  # as in `_WithLevel`
    curvature: float  # of a typical row
    design: Design | None = None

    def _centered(self) -> tuple[Design, Vector]:
        self.design = self.design or Design(self.block.X, self.block.response.weights, center=True)
        return self.design, self.design.means - self.frame.center

    def _smooth(self, size: int) -> Smooth:
        (design, shift), response = self._centered(), self.frame.response(self.block)
        count, outputs = response.offset.size, response.n_outputs
        loss = _RowsLoss(
            *smooth.empty_memory(size, count),
            handle(_WithLevel(design.operator(), shift, self.level, outputs), Operator),
            response.likelihood(),
            response.offset.T.flatten(),
            abs(response.least_loss),
            np.empty((smooth.SLOTS, count)),
            np.empty((smooth.SLOTS, count * min(outputs, 2))),
            np.empty(count),
        )
        return handle(loss, Smooth)

    def _profile(self, x: Vector) -> Profile:
        (design, shift), response = self._centered(), self.frame.response(self.block)
        squares = np.concatenate([[self.level], design.norms**2 + shift**2])
        diagonal = self.curvature * response.weights.sum() * squares.repeat(response.n_outputs)
        count, quadratic = response.offset.size, response.family.quadratic
        entries = self.block.X.size * response.n_outputs + count
        return Profile(diagonal, len(x) - 1, entries, count, quadratic)


@kernel
def _minimize(solver: Subproblem, rho: float, z: Vector, dual: Vector, x: Vector) -> None:
    solver.weigh(0.0, rho)
    solver.minimize(z, z, dual, x, _REDUCTION)


class Report(NamedTuple):
    """Sums over blocks."""

    gradient: Any = 0.0  # of the augmented Lagrangian, in the consensus
    disagreement: float = 0.0  # the last round's squared distance from copies to consensus
    dual_size: float = 0.0


@dataclasses.dataclass(eq=False)
class State:
    """A block after a round. It is never changed, but for handing its solver on.

    The solver, with its factorisation, is only a cache: a state that has been moved,
    spilled or recomputed after its worker died makes a new one.
    """

    metric: Vector  # the Hessian's typical diagonal, in which distances are measured
    x: Vector
    dual: Vector
    relaxed: Vector
    rho: float = 0.0
    report: Report = Report()  # noqa: RUF009
    solver: Subproblem | None = None

    def __sizeof__(self) -> int:
        return 5 * self.x.nbytes  # so that Dask can spill it

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"solver": None}


def begin(source: Any, z: Vector) -> State:
    """Return the state in which the block is content with z."""
    z, gradient = np.array(z), np.zeros(len(z))
    if isinstance(source, BlockLoss) and not len(source.block.response.y):
        return State(np.zeros(len(z)), z, gradient, z)
    loss, profile = source._smooth(len(z)), source._profile(z)
    if np.isfinite(smooth.evaluate(loss, z)):
        smooth.gradient_into(loss, z, gradient)
    # A GLM has no say in a column of zeros, but another loss may be flat only for now.
    tabular = isinstance(source, BlockLoss | GeneralizedLinearLoss)
    return State(profile.diagonal if tabular else profile.positive_diagonal, z, -gradient, z)


def advance(source: Any, state: State, z: Vector, rho: float, keep_solver: bool) -> State:
    """Settle the last round's multiplier against the new consensus z, and solve again."""
    z, x, metric = np.array(z), np.array(state.x), np.array(state.metric)
    if not metric.any():
        return state
    dual = state.dual + state.rho * metric * (state.relaxed - z)
    disagreement = float(metric @ (x - z) ** 2)
    # Popping is atomic, so a task that runs twice at once never shares a solver.
    solver = vars(state).pop("solver", None)
    if solver is None:
        solver = newton_solver(source._smooth(len(z)), source._profile(x), weights=metric)
    _minimize(solver, rho, z, dual, x)
    move = _RELAXATION * (x - z)
    dual_size = float(dual @ (dual / np.where(metric > 0, metric, np.inf)))
    report = Report(-rho * metric * move - dual, disagreement, dual_size)
    return State(metric, x, dual, z + move, rho, report, solver if keep_solver else None)
