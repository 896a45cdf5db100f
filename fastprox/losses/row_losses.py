"""A family's loss as a penalty. Each row's prox is a root, found by safeguarded Newton steps."""

import math

import numpy as np

from fastprox.jit import Vector
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill
from fastprox.kernels.methods.arithmetic import combine
from fastprox.kernels.prox.roots import MAX_ROOT_STEPS
from fastprox.penalties.base import Penalty

_LAST_MOVE = 1e-9  # after a Newton step this short, the error is its square
# Steps that turn back, or creep on for so long as on an exponential, must shrink or else bisect.
_PLAIN_STEPS, _CONTRACTION = 10, 0.75
_FARTHEST = 1e300  # stands for an infinite end of a bracket


class RowLosses(Penalty):
    """A GLM loss whose A is the identity; `best` holds each row's own minimiser."""

    likelihood: Likelihood
    best: Vector
    weights: Vector
    offset: Vector
    constant: float
    quadratic: bool

    def check_size(self, size: int) -> None:
        if size != len(self.best):
            raise ValueError(f"the loss given as penalty has {len(self.best)} rows, not {size}")

    def evaluate(self, z: Vector) -> float:
        eta = np.empty(len(z))
        combine(z, 1.0, self.offset, eta)
        return self.likelihood.evaluate(eta) + self.constant

    def find_roots(self, eta: Vector, step: float) -> None:
        """Overwrite each v in `eta` with the root of eta - v + step * l'(eta)."""
        work = np.empty((6, len(eta)))
        v, low, high, moves, first, second = work[0], work[1], work[2], work[3], work[4], work[5]
        assign(v, eta)
        fill(moves, math.inf)
        for i in range(len(v)):
            low[i] = min(v[i], max(self.best[i], -_FARTHEST))
            high[i] = max(v[i], min(self.best[i], _FARTHEST))
        for count in range(MAX_ROOT_STEPS):
            self.likelihood.differentiate(eta, first, second)
            unsolved = 0
            for i in range(len(v)):
                if moves[i] == 0:
                    continue
                # The root lies between any point and its explicit gradient step from v.
                point, explicit, slope = eta[i], v[i] - step * first[i], 1 + step * second[i]
                low[i] = max(low[i], min(point, explicit))
                high[i] = min(high[i], max(point, explicit))
                move = (explicit - point) / slope if slope < math.inf else math.nan
                trial, solved = point + move, abs(move) <= _LAST_MOVE
                onward = count == 0 or (count < _PLAIN_STEPS and move * moves[i] > 0)
                shrinks = low[i] <= trial <= high[i] and abs(move) < _CONTRACTION * abs(moves[i])
                if not (solved or ((onward or shrinks) and 0 < abs(trial - point) < math.inf)):
                    trial = math.sinh((math.asinh(low[i]) + math.asinh(high[i])) / 2)
                eta[i] = min(max(trial, low[i]), high[i])
                moves[i] = 0.0 if solved else eta[i] - point
                unsolved += moves[i] != 0
            if not unsolved:
                break

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        combine(v, 1.0, self.offset, out)
        if self.quadratic:
            for i in range(len(out)):
                strength = step * self.weights[i]
                out[i] = (out[i] + strength * self.best[i]) / (1 + strength)
        else:
            self.find_roots(out, step)
        add_scaled(out, -1.0, self.offset)
