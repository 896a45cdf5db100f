"""The least alpha at which every penalised term is zero.

The *flat* fit has them all zero. It is optimal at alpha exactly when no point x gains more to
first order than alpha times its penalty's slope, so each x gives a lower bound, and the fit at a
lower bound gives a better one (Dinkelbach 1967). Once that fit is on the path's first segment,
the bound is the answer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastprox.fitting.structured.method_choice import Solution, Solver
from fastprox.fitting.structured.row_form import Penalization
from fastprox.jit import Vector
from fastprox.kernels import status

# Near the threshold the fits differ from the flat one by very little.
_FINE_TOL, _GAIN_ROUNDING, _STILL = 1e-11, 1e-13, 1 + 1e-10
# A first guess whose fit is flat is cut by this factor, at most so many times.
_RETREAT, _RETREATS, _ROUNDS = 20, 7, 60
# The bounds come from below, and a fit a rounding error below the threshold is not flat.
_MARGIN = 1 + 1e-8


def rough_threshold(solver: Solver, flat: Vector) -> float:
    """Return the alpha at which a unit weight on the rows balances the gradient's steepest pull."""
    form = solver.form
    support = form.finite_factors[form.labels] @ form.magnitudes[: form.count]
    return float((np.abs(solver.gradient(flat)) / support).max(initial=0.0, where=support > 0))


def raise_bound(
    fit: Callable[[float, Vector], Vector],
    bound: Callable[[Vector], float],
    alpha: float,
    x: Vector,
) -> float:
    """Return the fixed point of alpha = bound(fit(alpha)), from a first guess."""
    best = 0.0
    for count in range(_ROUNDS):
        x = fit(best or alpha / _RETREAT**count, x)
        previous, best = best, max(best, bound(x))
        if best <= previous * _STILL and (best or count >= _RETREATS):
            break
    return best * _MARGIN


def convex_threshold(
    solver: Solver,
    flat: Vector,
    at: Callable[[float], Penalization],
    slope: Callable[[Vector], Any],
) -> float:
    """Return the threshold of convex problems whose penalty rises from zero at this `slope`."""
    form, rest, loss_slope = solver.form, solver.form.at(0.0), solver.slope_from(flat)
    base, has_gap = rest.value(solver.residuals(flat)), form.splits or form.function.has_conjugate

    def bound(x: Vector) -> float:
        t = solver.residuals(x)
        rise, gain = slope(t[: form.count]), base - rest.value(t) - loss_slope(x - flat)
        gain -= _GAIN_ROUNDING * (base + solver.scale)
        return gain / rise if 0 < rise < np.inf and gain > 0 else 0.0

    def fit(alpha: float, x: Vector) -> Vector:
        return solver.solve(at(alpha), x, _FINE_TOL, has_gap=has_gap).x

    guess = rough_threshold(solver, flat) or solver.problem.specification.sparsity
    unit = slope(np.ones(form.count)) / form.finite_factors.sum()
    return raise_bound(fit, bound, guess / unit if unit > 0 else guess, flat) if guess else 0.0


def lasso_threshold(solver: Solver, flat: Solution) -> float:
    """Return the threshold of the sum of the terms' sizes times their factors."""
    form, held, factors = solver.form, solver.form.at(np.inf), solver.form.finite_factors
    zero = (solver.residuals(flat.x) == 0) & (held.low < held.high)
    if flat.status == status.CONVERGED and form.lengths[zero].all():
        # Rows that each start in a column of their own are independent, with unique multipliers.
        leads = form.matrix.indices[form.matrix.indptr[:-1][zero]]
        # So are the loss's, if it has no more kinks than there are unknowns left.
        if len(np.unique(leads)) == len(leads) <= solver.size - solver.kinks(flat.x):
            return float((form.sizes(flat.multipliers) / factors).max(initial=0, where=factors > 0))
    return convex_threshold(
        solver,
        flat.x,
        lambda alpha: form.lasso(form.levels(alpha)),
        lambda t: factors @ form.sizes(t),
    )
