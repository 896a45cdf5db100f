"""Signal problems stated afresh, for CVXPY with Clarabel to solve."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.special import expit, xlogy

FAMILIES = ["gaussian", "binomial", "poisson"]


def divided_differences(x, order):
    D = scipy.sparse.eye_array(len(x), format="csr")
    for k in range(order + 1):
        if k:
            D = scipy.sparse.diags_array(k / (x[k:] - x[:-k])) @ D
        D = D[1:] - D[:-1]
    return D


def incidence(edges, size, strengths=1.0):
    identity = scipy.sparse.eye_array(size, format="csr")
    scale = scipy.sparse.diags_array(np.broadcast_to(strengths, len(edges)).astype(float))
    return scale @ (identity[edges[:, 1]] - identity[edges[:, 0]])


def grid_edges(shape):
    cells = np.arange(np.prod(shape)).reshape(shape)
    sides = [(np.delete(cells, -1, axis), np.delete(cells, 0, axis)) for axis in range(len(shape))]
    return np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in sides])


def forward_differences(shape, channel_axis=None, strengths=None):
    """Return a matrix for each axis and channel, with a row for each cell."""
    index = np.arange(np.prod(shape)).reshape(shape)
    channels = [index] if channel_axis is None else np.moveaxis(index, channel_axis, 0)
    parts = []
    for cells in channels:
        left = iter(np.ones(cells.size * cells.ndim) if strengths is None else strengths)
        for axis, length in enumerate(cells.shape):
            after = cells.take(np.minimum(np.arange(length) + 1, length - 1), axis)
            edges = np.column_stack([cells.ravel(), after.ravel()])
            parts.append(incidence(edges, index.size, [i != j and next(left) for i, j in edges]))
    return parts


def draw(rng, eta, family, *, offset=False, weights=False, missing=False):
    """Return observations around `eta`, and the keywords that describe them."""
    given = {"family": family}
    if offset:
        given["offset"] = rng.normal(scale=0.5, size=eta.shape)
        eta = eta + given["offset"]
    if weights:
        given["weights"] = rng.choice([0.0, 0.5, 1.0, 1.0, 3.0], eta.shape)
    if family == "binomial":
        given["trials"] = rng.integers(1, 8, eta.shape)
        y = rng.binomial(given["trials"], expit(eta)).astype(float)
    elif family == "poisson":
        y = rng.poisson(np.exp(eta)).astype(float)
    elif family == "gamma":
        y = rng.gamma(2.0, np.exp(eta) / 2)
    elif family == "tweedie":
        y = rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)
    elif family == "huber":
        y = eta + 0.4 * rng.standard_t(2, eta.shape)
    else:
        y = eta + 0.4 * rng.normal(size=eta.shape)
    if missing:
        y[rng.random(y.shape) < 0.15] = np.nan
    return y, given


class Reference:
    """Half the deviance of eta[nodes] + offset, plus alpha |D eta|_1.

    A list of matrices gives the components of one gradient in each row, whose lengths are summed.
    """

    def __init__(self, y, alpha, D, nodes=None, *, family="gaussian", **given):
        y = np.ravel(y)
        weights, offset, trials = (
            np.broadcast_to(np.ravel(given.get(name, default)), y.shape)
            for name, default in (("weights", 1.0), ("offset", 0.0), ("trials", 1.0))
        )
        self.nodes = np.arange(len(y)) if nodes is None else nodes
        used = ~np.isnan(y) & (weights > 0)
        y, weights, trials = y[used], weights[used], trials[used]
        self.eta = cp.Variable((D[0] if isinstance(D, list) else D).shape[1])
        t = self.eta[self.nodes[used]] + offset[used]
        if family == "gaussian":
            terms = cp.square(t - y) / 2
        elif family == "poisson":
            terms = cp.exp(t) - cp.multiply(y, t) + xlogy(y, y) - y
        elif family == "gamma":
            terms = cp.exp(np.log(y) - t) + t - 1 - np.log(y)
        elif family == "tweedie":
            terms = 2 * cp.exp(t / 2) + 2 * cp.multiply(y, cp.exp(-t / 2)) - 4 * np.sqrt(y)
        elif family == "huber":
            terms = cp.huber(t - y) / 2
        else:
            perfect = xlogy(y, y / trials) + xlogy(trials - y, 1 - y / trials)
            terms = cp.multiply(trials, cp.logistic(t)) - cp.multiply(y, t) + perfect
        if isinstance(D, list):
            penalty = cp.sum(cp.norm(cp.vstack([part @ self.eta for part in D]), axis=0))
        else:
            penalty = cp.norm1(D @ self.eta)
        self.cost = weights @ terms + alpha * penalty
        if "sparsity" in given:
            self.cost += given["sparsity"] * cp.norm1(self.eta)

    def at(self, eta):
        values = np.empty(self.eta.size)
        values[self.nodes] = np.ravel(eta)
        self.eta.value = values
        return self.cost.value

    def minimum(self):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem = cp.Problem(cp.Minimize(self.cost))
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        return self.cost.value

    def check(self, fit):
        """Assert that `fit` is optimal, and that its objective and gap are honest."""
        reached, best = self.at(fit.eta), self.minimum()
        assert fit.converged
        assert abs(reached - best) <= 1e-6 * best + 1e-9
        assert abs(fit.objective - reached) <= 1e-8 * reached + 1e-10
        assert fit.objective - best <= fit.gap + 1e-11 * (1 + best)
