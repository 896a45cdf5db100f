"""The least alpha at which every penalised term is zero.

The *flat* fit has them all zero. It is optimal at alpha exactly when no point x gains
more to first order than alpha times its penalty's slope, so each x gives a lower bound,
and the fit at a lower bound gives a better one (Dinkelbach 1967). Once that fit is on the
path's first segment, the bound is the answer.
"""

from collections.abc import Callable

import numpy as np

from fastprox.jit import Vector
from fastprox.solvers.glm.structured.convex import solve_problem
from fastprox.solvers.glm.structured.faces import minimize_on_face
from fastprox.solvers.glm.structured.model import Model
from fastprox.solvers.glm.structured.newton import MATRIX_FREE, choose_route, is_echelon
from fastprox.solvers.glm.structured.problem import Problem

TOL, ITERATIONS = 1e-9, 500
# Near the threshold the fits differ from the flat one by very little.
_FINE_TOL = 1e-11
_ROUNDS, _RETREATS = 60, 7
# The bounds come from below, and a fit a rounding error below the threshold is not flat.
_MARGIN = 1 + 1e-8


def rough_threshold(model: Model, flat: Vector) -> float:
    """Return the alpha at which a unit weight on the rows balances the gradient's steepest pull."""
    regression, terms = model.regression, model.terms
    gradient = regression.adjoint(regression.differentiate(regression.predict(flat))[1])
    weights = terms.spread(np.where(np.isinf(terms.factors), 0.0, terms.factors))
    support = weights @ abs(terms.matrix)
    return float((np.abs(gradient[support > 0]) / support[support > 0]).max(initial=0.0))


def _from_multipliers(model: Model, flat: Vector) -> float | None:
    """Read the lasso's threshold from the flat fit's multipliers, if they are unique."""
    terms, problem = model.terms, model.at(np.inf)
    zero = problem.residuals(flat) == 0
    held, route = problem.rows.matrix[zero], choose_route(problem)
    if route == MATRIX_FREE or not (np.diff(held.indptr).all() and is_echelon(held)):
        return None
    dual = minimize_on_face(problem, route, flat, np.zeros(len(zero)), zero)[1]
    if dual is None:
        return None
    penalised, z = terms.spread(terms.factors > 0), np.zeros(len(terms.shift))
    z[penalised] = dual.z[: penalised.sum()]
    live = terms.factors > 0
    return float((terms.sizes(z)[live] / terms.factors[live]).max(initial=0.0))


def raise_bound(
    fit: Callable[[float, Vector], Vector],
    bound: Callable[[Vector], float],
    alpha: float,
    x: Vector,
) -> float:
    """Return the fixed point of alpha = bound(fit(alpha)), from a first guess."""
    best = 0.0
    for _ in range(_RETREATS):
        x = fit(alpha, x)
        best = bound(x)
        if best > 0:
            break
        alpha /= 20
    for _ in range(_ROUNDS if best > 0 else 0):
        x = fit(best, x)
        previous, best = best, max(best, bound(x))
        if best <= previous * (1 + 1e-10):
            break
    return best * _MARGIN


def convex_threshold(
    model: Model, flat: Vector, at: Callable[[float], Problem], slope: Callable[[Vector], float]
) -> float:
    """Return the threshold of convex problems whose penalty rises from zero at this `slope`."""
    regression, rest = model.regression, model.at(0.0)
    gradient = regression.adjoint(regression.differentiate(regression.predict(flat))[1])
    base = rest.penalty(rest.residuals(flat))

    def bound(x: Vector) -> float:
        rise = slope(model.residuals(x))
        gain = base - rest.penalty(rest.residuals(x)) - float(gradient @ (x - flat))
        gain -= 1e-13 * (base + regression.scale)
        return gain / rise if 0 < rise < np.inf and gain > 0 else 0.0

    def fit(alpha: float, x: Vector) -> Vector:
        return solve_problem(at(alpha), x, _FINE_TOL, ITERATIONS).x

    guess = rough_threshold(model, flat) or model.terms.fixed.high.min(initial=np.inf)
    if not 0 < guess < np.inf:
        return 0.0
    unit = slope(np.ones(len(model.terms.shift)))
    weight = model.terms.factors[np.isfinite(model.terms.factors)].sum()
    return raise_bound(fit, bound, guess * weight / unit if 0 < unit < np.inf else guess, flat)


def lasso_threshold(model: Model, flat: Vector) -> float:
    """Return the threshold of the sum of the terms' sizes times their factors."""
    terms = model.terms
    exact = _from_multipliers(model, flat)
    if exact is not None:
        return exact
    factors = np.where(np.isinf(terms.factors), 0.0, terms.factors)
    return convex_threshold(
        model,
        flat,
        lambda alpha: model.lasso(terms.levels(alpha)),
        lambda t: float(factors @ terms.sizes(t)),
    )
