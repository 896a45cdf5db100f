"""The judge of elastic nets of any size: Newton steps until the optimality conditions hold.

The steps start from the answer as it was returned. What they gain is its true error.
"""

import dataclasses

import numpy as np
import scipy.sparse as sp

from scripts.stress_cases.case import UnjudgedError
from scripts.stress_cases.data import Data
from scripts.stress_cases.families import MULTINOMIAL

_MOST_STEPS, _MOST_ENTERING = 500, 20
_DAMPING = 1e-12  # of a Hessian with a unit diagonal, which dependent columns make singular
_ARMIJO = 1e-4  # the share of its promised gain that a step must make
_SETTLED = 1e-14  # the gain that a last step may promise, as a share of the objective


def _hessian(data: Data, eta: np.ndarray, columns: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    Z, curvature = data.Z[:, columns], data.family.curvature(data.y, eta)
    if sp.issparse(Z) and data.family is not MULTINOMIAL:
        return (Z.T @ (Z * (data.shares * curvature))).toarray()
    Z = Z.toarray() if sp.issparse(Z) else Z
    weighted = Z * curvature[:, outputs]
    hessian = (data.shares * weighted).T @ Z * (outputs[:, None] == outputs)
    if data.family is MULTINOMIAL:
        hessian -= (data.shares * weighted).T @ weighted
    return hessian


@dataclasses.dataclass(frozen=True)
class ElasticNet:
    """The mean loss + sum(l1 |w| + l2 w^2 / 2) within bounds. Each array is a column."""

    data: Data
    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def objective(self, point: np.ndarray) -> float:
        penalty = (self.l1 * np.abs(point) + self.l2 * point**2 / 2).sum()
        return self.data.loss(self.data.predictor(point)) + penalty

    def _violations(self, point: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return the subgradient of least size, which is zero at the optimum alone."""
        smooth = self.data.gradient(eta) + self.l2 * point
        right = np.where(point < self.upper, smooth + np.where(point < 0, -1, 1) * self.l1, np.inf)
        left = np.where(point > self.lower, smooth + np.where(point > 0, 1, -1) * self.l1, -np.inf)
        return np.minimum(right, 0) + np.maximum(left, 0)

    def _direction(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Return a Newton step on the support and the worst violators, and its promised gain."""
        eta = self.data.predictor(point)
        slopes = self._violations(point, eta)
        stuck = ((point == 0) & (self.l1 > 0)) | (point == self.lower) | (point == self.upper)
        urgency = np.where(stuck, np.abs(slopes), 0)
        entering = (urgency > 0) & (urgency >= np.sort(urgency, axis=None)[-_MOST_ENTERING:][0])
        where = np.nonzero(~stuck | entering)
        hessian = _hessian(self.data, eta, *where) + np.diag(self.l2[where[0], 0])
        units = np.sqrt(np.where(hessian.diagonal() > 0, hessian.diagonal(), 1))
        hessian = hessian / units / units[:, None] + _DAMPING * np.eye(len(units))
        slope, kept = slopes[where] / units, np.ones(len(units), bool)
        for _ in range(_MOST_ENTERING + len(units)):
            step = np.zeros(len(units))
            step[kept] = -np.linalg.solve(hessian[np.ix_(kept, kept)], slope[kept])
            if not (backwards := stuck[where] & (step * slope > 0)).any():
                break
            kept &= ~backwards
        direction = np.zeros_like(point)
        direction[where] = step / units
        return direction, -step @ slope

    def minimum(self, point: np.ndarray) -> float:
        """Return the least objective, searching from a feasible point."""
        value = self.objective(point)
        for _ in range(_MOST_STEPS):
            direction, gain = self._direction(point)
            if gain <= _SETTLED * max(value, 1):
                return value
            # A step ends where a coefficient first reaches zero or a bound.
            ends = np.where(direction > 0, self.upper, self.lower)
            ends = np.where((point * direction < 0) & (self.l1 > 0), 0.0, ends)
            reach = np.where(direction != 0, (ends - point) / direction, np.inf)
            for length in min(reach.min(), 1) * 0.5 ** np.arange(60):
                trial = np.where(reach <= length, ends, point + length * direction)
                reached = self.objective(trial)
                if reached <= value - _ARMIJO * length * gain + _SETTLED * value:
                    break
            else:
                break
            point, value = trial, reached
        raise UnjudgedError(f"Newton's method still promises {gain:.1e}")


def null_loss(data: Data) -> float:
    """Return the loss of the intercept alone, or of the offset without one."""
    zero, no_columns = np.zeros((1, 1)), dataclasses.replace(data, X=np.empty((len(data.y), 0)))
    problem = ElasticNet(no_columns, zero, zero, zero - np.inf, zero + np.inf)
    return problem.minimum(np.zeros((1, data.y.shape[1])))
