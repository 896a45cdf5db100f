"""Relaxed paths. A refit must be stationary on its support, and exist exactly when it can."""

import warnings

import numpy as np
import scipy.sparse

import fastprox as fp
from scripts.stress_cases.case import Answer, Case, require
from scripts.stress_cases.families import FAMILIES, pick

# The most that a Newton step on the support may gain, as a share of the loss at the start.
_GAIN = 1e-8
_SINGULAR = 1e-12  # a relative eigenvalue of the Hessian that is rounding error


def relaxed(rng: np.random.Generator) -> Case:
    """Draw correlated columns of mixed scales, with a factor that has rare levels."""
    family, n, p = pick(rng, FAMILIES.values()), pick(rng, [20, 60, 200]), pick(rng, [3, 10, 40])
    X = rng.normal(size=(n, p)) + pick(rng, [0, 2]) * rng.normal(size=(n, 1))
    y = family.draw(rng, X[:, :3] @ rng.normal(size=3) / X.std())
    levels = np.eye(5)[rng.choice(5, n, p=[0.5, 0.3, 0.1, 0.05, 0.05])]
    X = np.column_stack([X * 10.0 ** rng.integers(-2, 3, p), levels])
    design = pick(rng, [np.asarray, scipy.sparse.csr_array])(X)

    def solve() -> list[Answer]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is no refit")  # `check` judges that claim
            options = {"alphas": 8, "eps": 0.01, "standardize": True} | family.options
            path = fp.regularization_path(design, y, relax=True, **options)
        return [Answer(path.relaxed_coefs, path.relaxed_intercepts, fit=path)]

    def check(answers: list[Answer]) -> None:
        values, intercepts, _, path = answers[0]
        start = family.loss(y, np.full(n, path.intercepts[0])).sum()
        for row, support in enumerate(path.coefs != 0):
            columns = np.column_stack([np.ones(n), X[:, support] / X[:, support].std(axis=0)])
            exists = columns.shape[1] < n and not family.is_separated(y, columns)
            require(exists == path.refitted[row], f"refit {row} exists: {exists}")
            require(not values[row, ~support].any(), f"refit {row} leaves its support")
            if exists:
                eta = intercepts[row] + X @ values[row]
                gradient = columns.T @ family.slope(y, eta)
                hessian = columns.T * family.curvature(y, eta) @ columns
                gain = gradient @ np.linalg.lstsq(hessian, gradient, _SINGULAR)[0] / 2
                require(gain <= _GAIN * start, f"refit {row} can gain {gain / start:.1e}")

    return Case(f"{family}, {n} x {p + 5}", solve, check)
