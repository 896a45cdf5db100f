"""The toolbox's problems, handed to the estimators' solvers."""

import math

import numpy as np
import scipy.sparse

from fastprox.fitting.driver import PathDriver
from fastprox.fitting.problem import GlmData, Specification
from fastprox.jit import Vector
from fastprox.linear.operators import Difference
from fastprox.losses.linear_maps import check_operator
from fastprox.penalties.calculus import Scaled
from fastprox.penalties.elastic import L1
from fastprox.penalties.groups import Group
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.result import Result
from fastprox.toolbox.runner import conclude
from fastprox.toolbox.settings import Settings

_DEFAULT_LIMIT = 10_000


def _specify(problem: Problem, total_weight: float) -> tuple[Specification, float]:
    """Return the model and the alpha at which its objective is ours over the total weight."""
    penalty, B, alpha = problem.penalty, problem.B, 1 / total_weight
    if problem.chain is not None:
        penalty, B, factors = L1(), Difference(problem.size), problem.chain
    else:
        B = problem.given_B if hasattr(problem.given_B, "to_sparse") else B
        factors = np.ones_like(penalty.default_factors(len(problem.b)))
    if penalty.alpha_scales_threshold:  # here it is the height that must shrink
        if isinstance(penalty, Group):
            penalty = penalty.with_params(penalty=Scaled(penalty.penalty, alpha))
        else:
            penalty = Scaled(penalty, alpha)
        alpha = 1.0
    free, b = np.full(problem.size, np.inf), problem.b if problem.b.any() else None
    return Specification(penalty, factors, -free, free, B, b, fit_intercept=False), alpha


def _objective(problem: Problem, x: Vector) -> float:
    """Return the objective, with what rounding leaves of a zero or a constraint taken as exact."""
    penalty, B = problem.penalty, problem.B
    image = (x if B is None else B @ x) - problem.b
    if B is not None and not penalty.convex:
        image[np.abs(image) <= 1e-9 * (abs(B) @ np.abs(x) + np.abs(problem.b))] = 0.0
    value = penalty(image)
    return problem.losses[0](x) + (
        value if value < math.inf else penalty(penalty.prox(image, 1e-12))
    )


def run_fitter(problem: Problem, name: str, settings: Settings) -> Result:
    """Solve a penalised GLM, which has no intercept here, with `PathDriver`."""
    loss = problem.glm
    assert loss is not None
    total_weight = float(loss.response.weights.sum())
    specification, alpha = _specify(problem, total_weight or 1.0)
    A = check_operator("A", scipy.sparse.eye_array(problem.size)) if loss.A is None else loss.A
    fits = PathDriver(GlmData(A, loss.response), specification).solve(
        np.array([alpha]),
        tol=settings.tol,
        max_iter=settings.max_iter or _DEFAULT_LIMIT,
        start=None if problem.x0 is None else (problem.x0.copy(), 0.0),
    )
    x, gap = fits.coefs[0].copy(), float(fits.gaps[0]) * total_weight
    start = np.zeros(problem.size) if problem.x0 is None else problem.x0
    history = np.array([_objective(problem, start), _objective(problem, x)])
    converged, message = conclude(problem, x, int(fits.statuses[0]))
    return Result(
        x=x,
        objective=float(history[-1]),
        converged=converged,
        gap=None if math.isnan(gap) else gap,
        n_iter=int(fits.n_iters[0]),
        message=message,
        history=history,
        method=name,
    )
