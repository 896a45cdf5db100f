"""The baseline for fused fits, which no library makes: FISTA in NumPy over prox_tv's prox."""

import numpy as np
from problem import Answer, Array, Problem
from scipy.special import expit

_MEANS = {"gaussian": lambda eta: eta, "binomial": expit, "poisson": np.exp}


def fista(problem: Problem, tol: float) -> Answer | None:
    """Solve a fused regression on a chain, by FISTA with backtracking and restarts."""
    from prox_tv import tv1_1d

    if problem.penalty != "fused" or problem.X is None or problem.order or problem.image:
        return None
    y, means = problem.y, problem.X.mean(axis=0)
    design = np.c_[problem.X - means, np.ones(len(y))]

    def loss(eta: Array) -> float:
        if problem.family == "gaussian":
            return np.mean((eta - y) ** 2) / 2
        cumulant = np.exp(eta) if problem.family == "poisson" else np.logaddexp(0, eta)
        return np.mean(cumulant - y * eta)

    point = ahead = np.zeros(design.shape[1])
    eta = eta_ahead = design @ point
    momentum = step = 1.0
    for _ in range(200_000):
        value = loss(eta_ahead)
        gradient = design.T @ (_MEANS[problem.family](eta_ahead) - y) / len(y)
        for _ in range(60):
            trial = ahead - step * gradient
            trial[:-1] = tv1_1d(trial[:-1], step * problem.alpha)
            if threshold := step * problem.sparsity:
                trial[:-1] -= trial[:-1].clip(-threshold, threshold)
            move, eta_trial = trial - ahead, design @ trial
            bound = value + gradient @ move + move @ move / (2 * step)
            if loss(eta_trial) <= bound + 1e-12 * abs(value):
                break
            step /= 2
        if np.abs(move).max() / step < tol:
            break
        previous = 1.0 if move @ (trial - point) < 0 else momentum
        momentum = (1 + np.sqrt(1 + 4 * previous**2)) / 2
        push = (previous - 1) / momentum
        ahead, eta_ahead = trial + push * (trial - point), eta_trial + push * (eta_trial - eta)
        point, eta = trial, eta_trial
    return Answer(trial[:-1], trial[-1] - means @ trial[:-1])
