"""The two loops of a fused regression: finding the groups, and moving them."""

import math

from fastprox.jit import Compiled, Indices, Interface, Matrix, Vector, interrupted, kernel
from fastprox.kernels.interfaces import Likelihood, Operator
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill, total, zeros
from fastprox.kernels.prox.chain import chain_prox
from fastprox.kernels.prox.graph import GraphProx
from fastprox.kernels.prox.scalar import soft_threshold

_MOST_BACKTRACKS = 200
# The curvature that matters falls as the groups form, so the step keeps trying to grow.
_RELAXATION = 0.95


class Fuser(Interface):
    """The prox of total variation, with its multipliers."""

    def fuse(self, y: Vector, mass: float, flows: Vector, out: Vector) -> None:
        """Set `out` to the prox, and `flows` so that mass (out - y) + D'flows = 0."""


class ChainFuser(Compiled):
    limits: Vector

    def fuse(self, y: Vector, mass: float, flows: Vector, out: Vector) -> None:
        chain_prox(y, mass, self.limits, out)
        flow = 0.0
        for i in range(len(flows)):
            flow += mass * (out[i] - y[i])
            if out[i + 1] != out[i]:
                flow = math.copysign(self.limits[i], out[i + 1] - out[i])
            flows[i] = flow


class GraphFuser(Compiled):
    prox: GraphProx
    limits: Vector
    masses: Vector

    def fuse(self, y: Vector, mass: float, flows: Vector, out: Vector) -> None:
        fill(self.masses, mass)
        self.prox.solve(y, self.masses, self.limits, flows, out)


@kernel
def accelerate(
    design: Operator,
    likelihood: Likelihood,
    fuser: Fuser,
    offset: Vector,
    limits: Matrix,
    intercept_mass: float,
    mass: float,
    steps: int,
    x: Vector,
    eta: Vector,
    fused: Vector,
    flows: Vector,
) -> float:
    """Take restarted FISTA steps from `x`, whose predictor is `eta`; return the last 1 / step.

    The rows of `limits` are the sparsity and the two bounds, which act after fusion. `x` ends
    with the intercept if it is longer than `fused`, the last point before those three.
    """
    size, width, samples = len(x), len(fused), len(eta)
    ahead, trial, gradient, target = zeros(size), zeros(size), zeros(width), zeros(width)
    eta_ahead, eta_trial = zeros(samples), zeros(samples)
    theta, theta_trial, unused = zeros(samples), zeros(samples), zeros(samples)
    assign(ahead, x)
    assign(eta_ahead, eta)
    streak = 0
    for _ in range(steps):
        if interrupted():
            break
        likelihood.differentiate(eta_ahead, theta, unused)
        design.multiply_transposed(theta, gradient)
        mass *= _RELAXATION
        accepted = False
        for _ in range(_MOST_BACKTRACKS):
            for j in range(width):
                target[j] = ahead[j] - gradient[j] / mass
            fuser.fuse(target, mass, flows, fused)
            distance, length, intercept = 0.0, 0.0, 0.0
            for j in range(width):
                shrunk = soft_threshold(fused[j], limits[0, j] / mass)
                trial[j] = min(max(shrunk, limits[1, j]), limits[2, j])
                distance += (trial[j] - ahead[j]) ** 2
                length += ahead[j] ** 2
            if size > width:
                trial[width] = intercept = ahead[width] - total(theta) / (mass * intercept_mass)
                distance += intercept_mass * (intercept - ahead[width]) ** 2
            design.multiply(trial[:width], eta_trial)
            for i in range(samples):
                eta_trial[i] += intercept + offset[i]
            # Gradients still tell the curvature where differences of the loss are all rounding.
            likelihood.differentiate(eta_trial, theta_trial, unused)
            bend = 0.0
            for i in range(samples):
                bend += (theta_trial[i] - theta[i]) * (eta_trial[i] - eta_ahead[i])
            accepted = bend <= mass * distance or distance <= 1e-28 * length
            if accepted or interrupted():
                break
            mass *= 1.5 if bend < 4 * mass * distance else 4.0
        if not accepted:
            break
        uphill = 0.0
        for j in range(width):
            uphill += (ahead[j] - trial[j]) * (trial[j] - x[j])
        streak = 0 if uphill > 0 else streak + 1
        momentum = max(streak - 1, 0) / (streak + 2)
        for j in range(size):
            ahead[j], x[j] = trial[j] + momentum * (trial[j] - x[j]), trial[j]
        for i in range(samples):
            eta_ahead[i], eta[i] = eta_trial[i] + momentum * (eta_trial[i] - eta[i]), eta_trial[i]
    return mass


@kernel
def descend_faces(
    inverse: Matrix,
    direction: Vector,
    starts: Indices,
    columns: Indices,
    entries: Vector,
    t: Vector,
    updates: Matrix,
    step: Vector,
) -> int:
    """Follow a Newton direction, holding at zero each row that gets there; return their count.

    The rows are a CSR matrix with values `t`. Each one held turns the direction to the
    minimum of the same quadratic on the smaller face, by a rank-one change of the Hessian's
    `inverse` that goes into a row of `updates`. The whole move is added to `step`.
    """
    rates, held = zeros(len(t)), 0
    for rank in range(len(t) + 1):
        reach, blocker = 1.0, -1
        for row in range(len(t)):
            rates[row] = 0.0
            if t[row] != 0:
                for k in range(starts[row], starts[row + 1]):
                    rates[row] += entries[k] * direction[columns[k]]
                if rates[row] * t[row] < 0 and -t[row] / rates[row] < reach:
                    reach, blocker = -t[row] / rates[row], row
        add_scaled(step, reach, direction)
        for row in range(len(t)):
            moved = t[row] + reach * rates[row]
            # Parallel rows arrive together, and one update serves them all.
            arrived = row == blocker or moved * t[row] <= 1e-12 * t[row] ** 2
            held += arrived and t[row] != 0
            t[row] = 0.0 if arrived else moved
        if blocker < 0 or rank == len(updates) or interrupted():
            break
        update = updates[rank]
        fill(update, 0.0)
        for k in range(starts[blocker], starts[blocker + 1]):
            add_scaled(update, entries[k], inverse[columns[k]])
            for earlier in range(rank):
                add_scaled(update, -entries[k] * updates[earlier, columns[k]], updates[earlier])
        pivot = 0.0
        for k in range(starts[blocker], starts[blocker + 1]):
            pivot += entries[k] * update[columns[k]]
        if not pivot > 0:
            break
        for j in range(len(direction)):
            direction[j] = (1 - reach) * (direction[j] - update[j] * rates[blocker] / pivot)
            update[j] /= math.sqrt(pivot)
    return held
