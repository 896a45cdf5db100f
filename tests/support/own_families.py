"""Families as a user would write them, and their losses stated afresh in NumPy."""

import math

import numpy as np

from fastprox import families


class LogCosh(families.Family):
    scale: float = 1.0

    def value_at(self, y, eta):
        size = abs(eta - y) / self.scale
        return self.scale**2 * (size + math.log1p(math.exp(-2 * size)) - math.log(2))

    def derivatives_at(self, y, eta):
        slope = math.tanh((eta - y) / self.scale)
        return self.scale * slope, 1 - slope * slope


class Huber(families.Family):
    scale: float = 1.0

    def value_at(self, y, eta):
        size = abs(eta - y)
        return size * size / 2 if size <= self.scale else self.scale * (size - self.scale / 2)

    def derivatives_at(self, y, eta):
        return min(max(eta - y, -self.scale), self.scale), 1.0 * (abs(eta - y) <= self.scale)


class CertifiedHuber(Huber):
    def conjugate_at(self, y, u):
        return u * (y + u / 2) if abs(u) <= self.scale else math.inf


class Counts(families.Family):
    def value_at(self, y, eta):
        return math.exp(eta) - y * eta

    def derivatives_at(self, y, eta):
        return math.exp(eta) - y, math.exp(eta)

    def mean_at(self, eta):
        return math.exp(eta)

    def check_y(self, y):
        if y.min() < 0:
            raise ValueError("y must hold counts")


class CertifiedCounts(Counts):
    def conjugate_at(self, y, u):
        mean = y + u
        return mean * math.log(mean) - mean if mean > 0 else 0.0 if mean == 0 else math.inf


class Logistic(families.Family):
    def value_at(self, y, eta):
        return max(eta, 0.0) + math.log1p(math.exp(-abs(eta))) - y * eta

    def derivatives_at(self, y, eta):
        chance = self.mean_at(eta)
        return chance - y, chance * (1 - chance)

    def mean_at(self, eta):
        return 1 / (1 + math.exp(-eta))


def simulate_amounts(power, n=80, p=6, seed=0):
    """Return X and positive amounts, with zeros where the power allows them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = rng.gamma(3, np.exp(1 + 0.5 * X[:, 0] - 0.4 * X[:, 1]) / 3)
    return X, y * (rng.random(n) > 0.3 * (power < 2))


def assert_lasso_optimal(X, slopes, coef, alpha, tol=1e-4):
    """`slopes` are the derivatives of each row's loss at the fit."""
    gradient = X.T @ slopes / len(slopes)
    excess = np.where(coef == 0, np.abs(gradient) - alpha, np.abs(gradient + alpha * np.sign(coef)))
    assert max(excess.max(), np.abs(slopes.mean(axis=0)).max()) <= tol * alpha
