"""Small GLM problems, and judges of a fit that share no code with the solver."""

import contextlib

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import expit, xlogy

FAMILIES = ("gaussian", "binomial", "poisson")
FORMATS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "csr": sp.csr_array,
    "csc": sp.csc_array,
}


def simulate(family, n=60, p=25, seed=0, correlation=0.6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    eta = X[:, : min(p, 6)] @ np.array([1, 1, 1, 0, -1, -1.0])[:p] / 2
    draws = {
        "gaussian": lambda: 3 + eta + rng.normal(size=n) / 2,
        "binomial": lambda: rng.binomial(1, expit(2 * eta)),
        "poisson": lambda: rng.poisson(np.exp(eta / 2)),
    }
    return X, draws[family]().astype(float)


def mean_of(family, eta):
    return eta if family == "gaussian" else expit(eta) if family == "binomial" else np.exp(eta)


def mean_loss(family, y, eta, weights=None):
    """Half the mean deviance."""
    if family == "gaussian":
        losses = (y - eta) ** 2 / 2
    elif family == "binomial":
        losses = np.logaddexp(0, eta) - y * eta + xlogy(y, y) + xlogy(1 - y, 1 - y)
    else:
        losses = np.exp(eta) - y * eta - y + xlogy(y, y)
    return np.average(losses, weights=weights)


def conic_fit(
    family, X, y, penalty, *, weights=None, offset=0.0, intercept=True, lower=None, upper=None
):
    """Return Clarabel's coefficients and intercept; `penalty` maps a variable to an expression."""
    weights = np.ones(len(y)) if weights is None else weights / weights.mean()
    w, b, eta = cp.Variable(X.shape[1]), cp.Variable(), cp.Variable(len(y))
    losses = {
        "gaussian": lambda: cp.square(eta - y) / 2,
        "binomial": lambda: cp.logistic(eta) - cp.multiply(y, eta),
        "poisson": lambda: cp.exp(eta) - cp.multiply(y, eta),
    }[family]()
    constraints = [eta == X @ w + b + offset] + ([] if intercept else [b == 0])
    for side, limit in ((1, lower), (-1, upper)):
        if limit is not None and (finite := np.flatnonzero(np.isfinite(limit))).size:
            constraints.append(side * w[finite] >= side * limit[finite])
    problem = cp.Problem(cp.Minimize(weights @ losses + len(y) * penalty(w)), constraints)
    # Clarabel can stall on exponential cones, and then gets through with shorter steps.
    for step in (0.99, 0.8, 0.5):
        with contextlib.suppress(cp.SolverError):
            tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
            problem.solve("CLARABEL", max_step_fraction=step, max_iter=500, **tolerances)
        if problem.status == cp.OPTIMAL:
            break
    return np.clip(w.value, lower, upper) if lower is not None else w.value, float(
        b.value
    ) * intercept
