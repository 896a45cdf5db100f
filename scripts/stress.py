"""Fit random convex problems, and hold each claim of convergence against Clarabel.

    python scripts/stress.py [--problems 3000] [--first-seed 0]

Clarabel's point is feasible, so its objective bounds the optimum from above. A fit
that did not warn is wrong if it lies above that bound by more than the gap that it
reported, or if that gap exceeds the tolerance.
"""

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from sklearn.exceptions import ConvergenceWarning

import fastprox as fp
from fastprox import penalties

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.glm import FAMILIES, FORMATS, conic_fit, mean_loss, simulate

KINDS = ("lasso", "elastic", "ridge", "power", "group", "sparse-group", "fused", "generalized")
ROUNDING = 1e-10


def random_design(rng: np.random.Generator, family: str) -> tuple[np.ndarray, np.ndarray]:
    """Draw data with some of the awkward columns that real data has."""
    n, p = int(rng.integers(8, 90)), 3 * int(rng.integers(1, 25))
    X, y = simulate(family, n, p, int(rng.integers(2**31)), rng.choice([0, 0.6, 0.99]))
    y[:2] = y[:2] if family == "gaussian" else (0, 1)
    if rng.random() < 0.3:
        X *= rng.random(X.shape) < 0.3
    if rng.random() < 0.3:
        X *= 10 ** rng.uniform(-2, 2, p)
    if rng.random() < 0.2:
        X += rng.normal(size=p) * 10
    if rng.random() < 0.2:
        X[:, 1] = X[:, 0]
    if rng.random() < 0.2:
        X[:, -1] = rng.choice([0, 2.5])
    return X, y


def random_penalty(
    rng: np.random.Generator, kind: str, p: int
) -> tuple[dict[str, Any], Callable[[Any], Any]]:
    """Return an estimator's options, and the same penalty as a CVXPY expression."""
    B = rng.normal(size=(p + 2, p)) * (rng.random((p + 2, p)) < 3 / p)
    terms = {"group": p // 3, "sparse-group": p // 3, "fused": p - 1, "generalized": len(B)}
    f = rng.uniform(0.3, 3, terms.get(kind, p))
    f[0] *= rng.random() < 0.7

    def groups(w: Any) -> Any:
        return f @ cp.norm(cp.reshape(w, (p // 3, 3), order="C"), axis=1)

    options, expression = {
        "lasso": ({}, lambda w: f @ cp.abs(w)),
        "elastic": ({"penalty": penalties.ElasticNet()}, lambda w: f @ (cp.abs(w) / 2 + w**2 / 4)),
        "ridge": ({"penalty": penalties.SquaredL2()}, lambda w: f @ w**2),
        "power": ({"penalty": penalties.Lq(1, 1.5)}, lambda w: f @ cp.abs(w) ** 1.5),
        "group": ({"penalty": penalties.Group(penalties.L1(), 3)}, groups),
        "sparse-group": (
            {"penalty": penalties.SparseGroup(1, 3, 0.5)},
            lambda w: (groups(w) + cp.norm1(w)) / 2,
        ),
        "fused": ({"B": fp.linear.Difference(p)}, lambda w: f @ cp.abs(cp.diff(w))),
        "generalized": ({"B": B}, lambda w: f @ cp.abs(B @ w)),
    }[kind]
    return options | {"penalty_factor": f}, expression


def judge(seed: int, kinds: tuple[str, ...] = KINDS) -> str:
    """Return "right", "warned", "no reference", or a line that starts with "WRONG"."""
    rng = np.random.default_rng(seed)
    family, kind = str(rng.choice(FAMILIES)), str(rng.choice(kinds))
    X, y = random_design(rng, family)
    n, p = X.shape
    options, expression = random_penalty(rng, kind, p)
    weights = rng.integers(0, 4, n) + (np.arange(n) < 2.0) if rng.random() < 0.4 else np.ones(n)
    offset = rng.normal(size=n) * rng.choice([0, 0.3])
    intercept, tol = bool(rng.random() < 0.8), 10.0 ** -rng.integers(2, 10)
    lower, upper = np.full(p, -np.inf), np.full(p, np.inf)
    if rng.random() < 0.3:
        lower, upper = rng.choice([-np.inf, -0.1, 0], p), rng.choice([np.inf, 0.2], p)
    alpha = np.abs(X.T @ (y - y.mean())).max() / n * 10 ** rng.uniform(-3.5, 0)
    model = fp.PenalizedRegressor(
        alpha=alpha,
        family=family,
        fit_intercept=intercept,
        bounds=(lower, upper),
        tol=tol,
        **options,
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(FORMATS[rng.choice(list(FORMATS))](X), y, weights, offset=offset)
    for warning in caught:
        if issubclass(warning.category, ConvergenceWarning):
            return "warned of separation" if "separation" in str(warning.message) else "warned"

    def objective(coef: np.ndarray, level: float) -> float:
        loss = mean_loss(family, y, X @ coef + level + offset, weights)
        return float(loss + alpha * expression(cp.Constant(coef)).value)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            given = {"weights": weights, "offset": offset, "lower": lower, "upper": upper}
            reference = conic_fit(
                family, X, y, lambda w: alpha * expression(w), intercept=intercept, **given
            )
        except (cp.SolverError, TypeError):
            return "no reference"
        error = objective(model.coef_, model.intercept_) - objective(*reference)
    at_zero = objective(np.zeros(p), 0.0)  # never below the null loss
    feasible = ((lower <= model.coef_) & (model.coef_ <= upper)).all()
    if (
        feasible
        and error <= model.dual_gap_ + ROUNDING * at_zero
        and model.dual_gap_ <= tol * at_zero
    ):
        return "right"
    return f"WRONG: seed {seed}, {family} {kind}, error {error:.1e}, gap {model.dual_gap_:.1e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=3000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    verdicts = {seed: judge(seed, tuple(arguments.kinds)) for seed in seeds}
    for verdict, count in Counter(verdicts.values()).most_common():
        print(f"{count:6d}  {verdict}")
    print("Seeds that warned:", [seed for seed in seeds if verdicts[seed] == "warned"])
    sys.exit(any(verdict.startswith("WRONG") for verdict in verdicts.values()))


if __name__ == "__main__":
    main()
