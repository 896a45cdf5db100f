"""Survival data, and the partial likelihood written out risk set by risk set."""

import numpy as np
from scipy.special import logsumexp, softmax

from scripts.stress_cases.risk_sets import risk_sets


def survival_data(seed, n=60, p=5, *, late=False, ties=True, n_strata=1, weighted=False):
    """Return X, y, and the keyword arguments of a fit."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + rng.standard_normal(p)
    lasts = rng.exponential(np.exp(-(X - X.mean(axis=0))[:, :3] @ [0.8, -0.6, 0.4][:p]))
    lasts = np.ceil(4 * lasts) if ties else lasts
    starts = rng.integers(0, 8, n) * (1.0 if ties else rng.random(n)) * late
    y = np.column_stack([starts, starts + lasts, rng.random(n) < 0.7])[:, (not late) :]
    y[0, -1] = 1
    rows = {"strata": rng.integers(0, n_strata, n)} if n_strata > 1 else {}
    if weighted:
        rows["sample_weight"] = rng.random(n) * (rng.random(n) < 0.9) + (np.arange(n) == 0)
        rows["offset"] = rng.standard_normal(n) / 2
    return X, y, rows


def partial_loss(eta, y, ties="efron", sample_weight=None, strata=None, offset=0.0):
    """Return minus the mean log partial likelihood, its gradient and its Hessian in eta."""
    weights, eta = np.ones(len(y)) if sample_weight is None else sample_weight, eta + offset
    gradient = -weights * y[:, -1] / weights.sum()
    loss, hessian = gradient @ eta, np.zeros((len(y), len(y)))
    for mass, present in risk_sets(y, ties, weights, strata):
        rows = np.flatnonzero(present)
        logs = eta[rows] + np.log(present[rows])
        shares = softmax(logs)
        loss += mass * logsumexp(logs)
        gradient[rows] += mass * shares
        hessian[np.ix_(rows, rows)] += mass * (np.diag(shares) - np.outer(shares, shares))
    return loss, gradient, hessian
