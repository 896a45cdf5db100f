"""Structured regressions, stated once for the fitter and again, independently, for Clarabel."""

import dataclasses
import warnings
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fastprox import penalties
from fastprox.checks import as_matrix
from fastprox.families.response import check_response
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.options import specify
from fastprox.fitting.problem import GlmData
from fastprox.fitting.structured import StructuredBackend
from tests.support.glm import mean_loss


def conic_penalty(penalty, t, factors):
    """Return a convex penalty's expression and constraints."""
    match penalty:
        case penalties.L1():
            return penalty.weight * factors @ cp.abs(t), []
        case penalties.ElasticNet() | penalties.SquaredL2():
            return factors @ (penalty.l1 * cp.abs(t) + penalty.l2 * cp.square(t) / 2), []
        case penalties.Power():
            return penalty.weight * factors @ cp.abs(t) ** penalty.p, []
        case penalties.Huber():
            return penalty.tau * factors @ cp.huber(t, penalty.omega / (2 * penalty.tau) ** 0.5), []
        case penalties.TotalVariation():
            return penalty.weight * factors @ cp.abs(cp.diff(t)), []
        case penalties.Group() | penalties.SparseGroup():
            norms = cp.norm(cp.reshape(t, (-1, penalty.groups), order="C"), axis=1)
            return penalty.radial.weight * factors @ norms + penalty.l1 * cp.norm1(t), []
        case penalties.L1Ball():
            return 0, [cp.norm1(cp.multiply(factors, t)) <= penalty.radius]
        case penalties.L2Ball():
            return 0, [cp.norm2(cp.multiply(factors, t)) <= penalty.radius]
        case penalties.Simplex():
            return 0, [t >= 0, cp.sum(t) == 1]
        case penalties.Box():
            return 0, [t >= penalty.lo] + [t <= penalty.hi] * bool(penalty.hi < np.inf)
    raise NotImplementedError(penalty)


@dataclasses.dataclass
class Case:
    X: Any
    y: Any
    family: str = "gaussian"
    penalty: Any = dataclasses.field(default_factory=penalties.L1)
    options: dict = dataclasses.field(default_factory=dict)
    weights: Any = None
    offset: Any = 0.0

    def __post_init__(self):
        self.specification = specify(self.X.shape[1], self.penalty, **self.options)
        B, b = self.specification.B, self.specification.b
        B = sp.eye_array(self.X.shape[1]) if B is None else B
        self.B = sp.csr_array(B.to_sparse() if hasattr(B, "to_sparse") else B)
        self.b = np.zeros(self.B.shape[0]) if b is None else b
        self.scales = np.ones(self.X.shape[1])
        if self.specification.standardize:
            X = self.X.toarray() if sp.issparse(self.X) else self.X
            centred = X - np.average(X, axis=0, weights=self.weights)
            self.scales = np.sqrt(np.average(centred**2, axis=0, weights=self.weights))
            self.scales[self.scales < 1e-12] = 1.0

    def fitter(self):
        response = check_response(self.family, self.y, weights=self.weights, offset=self.offset)
        with mock.patch("fastprox.fitting.driver.choose_backend", StructuredBackend):
            return PathDriver(GlmData(as_matrix("X", self.X), response), self.specification)

    def fit(self, alpha, tol=1e-8, max_iter=1000, **more):
        alphas = np.atleast_1d(np.asarray(alpha, float))
        return self.fitter().solve(alphas, tol=tol, max_iter=max_iter, **more)

    def rows(self, coef):
        return self.B @ (coef * self.scales) - self.b

    def loss(self, coef, intercept):
        return mean_loss(self.family, self.y, self.X @ coef + intercept + self.offset, self.weights)

    def _penalty(self, alpha, scaled):
        t, factors = self.B @ scaled - self.b, self.specification.factors
        held = np.isinf(factors) | ((factors > 0) & (alpha == np.inf))
        value, constraints = 0, []
        if 0 < alpha < np.inf:
            value, constraints = conic_penalty(self.penalty, t, np.where(held, 0.0, factors))
            value = alpha * value
        if held.any():
            terms = cp.diff(t) if isinstance(self.penalty, penalties.TotalVariation) else t
            constraints.append(terms[np.repeat(held, terms.size // len(held))] == 0)
        return value + self.specification.sparsity * cp.norm1(scaled), constraints

    def objective(self, alpha, coef, intercept, slack=1e-9):
        """Evaluate a convex objective; inf if a constraint is broken by more than `slack`."""
        value, constraints = self._penalty(alpha, cp.Constant(coef * self.scales))
        if any(np.max(constraint.violation()) > slack for constraint in constraints):
            return np.inf
        return self.loss(coef, intercept) + float(value.value)

    def reference(self, alpha):
        """Return the objective at Clarabel's solution."""
        (n, p), model = self.X.shape, self.specification
        w, c, eta = cp.Variable(p), cp.Variable(), cp.Variable(n)
        weights = np.ones(n) if self.weights is None else self.weights / self.weights.mean()
        if self.family == "gaussian":
            losses = cp.square(eta - self.y) / 2
        else:
            cumulant = cp.logistic if self.family == "binomial" else cp.exp
            losses = cumulant(eta) - cp.multiply(self.y, eta)
        value, constraints = self._penalty(alpha, cp.multiply(self.scales, w))
        constraints += [eta == self.X @ w + c + self.offset] + [c == 0] * (not model.fit_intercept)
        for side, limit in ((1, model.lower), (-1, model.upper)):
            if (finite := np.isfinite(limit)).any():
                constraints.append(side * w[finite] >= side * limit[finite])
        problem = cp.Problem(cp.Minimize(weights @ losses + n * value), constraints)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        if w.value is None:
            return np.inf
        intercept = float(c.value) * model.fit_intercept
        return self.objective(alpha, np.clip(w.value, model.lower, model.upper), intercept, 1e-7)
