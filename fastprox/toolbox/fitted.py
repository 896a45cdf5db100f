"""The toolbox's problems, handed to the estimators' solvers."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.checks import AnyMatrix
from fastprox.families.gaussian import Gaussian
from fastprox.families.response import check_response
from fastprox.fitting import problem as fitting
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.options import specify
from fastprox.fitting.working_set.assembly import Assembly
from fastprox.fitting.working_set.layout import lay_out
from fastprox.fitting.working_set.plans import plans_for
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Vector
from fastprox.kernels import status
from fastprox.kernels.methods.bregman_iteration import FIRST_WEIGHT, GAP, RESIDUAL, BregmanIteration
from fastprox.kernels.newton.parts import UNSUITED
from fastprox.linear.design import Design
from fastprox.linear.operators import Difference
from fastprox.losses.linear_maps import check_operator
from fastprox.penalties.calculus import Scaled
from fastprox.penalties.elastic import L1
from fastprox.toolbox.composite_problem import PROJECTING_STEP, Problem
from fastprox.toolbox.result import Result
from fastprox.toolbox.runner import check_separation, conclude, iterate
from fastprox.toolbox.settings import Settings

_DEFAULT_LIMIT = 10_000
_ROUNDING = 1e-9  # an entry of Bx - b this far below its terms is a zero


def _specify(problem: Problem, total_weight: float) -> tuple[fitting.Specification, float]:
    """Return the model and the alpha at which its objective is ours over the total weight."""
    penalty: Any = problem.unweighted
    B, alpha = problem.B, 1 / total_weight
    if problem.chain is not None:
        penalty, B, factors = L1(), Difference(problem.size), problem.chain
    else:
        B = problem.given_B if hasattr(problem.given_B, "to_sparse") else B
        factors = problem.factors
    if penalty.alpha_scales_threshold:  # here it is the height that must shrink
        if penalty.structure == "grouped":
            penalty = penalty.with_params(penalty=Scaled(penalty.penalty, alpha))
        else:
            penalty = Scaled(penalty, alpha)
        alpha = 1.0
    free, b = np.full(problem.size, np.inf), problem.b if problem.b.any() else None
    return fitting.Specification(penalty, factors, -free, free, B, b, fit_intercept=False), alpha


def _objective(problem: Problem, x: Vector) -> float:
    """Return the objective, with what rounding leaves of a zero or a constraint taken as exact."""
    penalty, B = problem.penalty, problem.B
    image = (x if B is None else B @ x) - problem.b
    if B is not None and not penalty.convex:
        image[np.abs(image) <= _ROUNDING * (abs(B) @ np.abs(x) + np.abs(problem.b))] = 0.0
    value = penalty(image)
    value = value if value < math.inf else penalty(penalty.prox(image, PROJECTING_STEP))
    return problem.losses[0](x) + value


def run_fitter(problem: Problem, name: str, settings: Settings) -> Result:
    """Solve a penalised GLM, which has no intercept here, with `PathDriver`."""
    loss = problem.glm
    assert loss is not None
    total_weight = float(loss.response.weights.sum())
    specification, alpha = _specify(problem, total_weight or 1.0)
    A = check_operator("A", scipy.sparse.eye_array(problem.size)) if loss.A is None else loss.A
    fits = PathDriver(fitting.GlmData(A, loss.response), specification).solve(
        np.array([alpha]),
        tol=settings.tol,
        max_iter=settings.max_iter or _DEFAULT_LIMIT,
        start=None if problem.x0 is None else (problem.x0.copy(), 0.0),
    )
    x = fits.coefs[0].copy()
    gap = None if math.isnan(fits.gaps[0]) else float(fits.gaps[0]) * total_weight
    start = np.zeros(problem.size) if problem.x0 is None else problem.x0
    history = np.array([_objective(problem, start), _objective(problem, x)])
    outcome = check_separation(problem, x, int(fits.statuses[0]))
    return conclude(outcome, history, x=x, gap=gap, n_iter=int(fits.n_iters[0]), method=name)


def run_bregman_iteration(
    A: AnyMatrix, y: Vector, weight: float | None, settings: Settings
) -> tuple[Vector, Vector, Vector, int, float, float]:
    """Solve basis pursuit; return x, the multiplier, the history, status, residual and gap."""
    null = fit_null_model(check_response(Gaussian(), y), fit_intercept=False)
    design, lasso = Design(A, probe=null.gradient), specify(A.shape[1], fit_intercept=False)
    columns = SolverColumns(fitting.Problem(design, null, lasso))
    layout = lay_out(lasso.penalty, lasso.factors, lasso.lower, lasso.upper, n_outputs=1)
    solver, dual, history = Assembly(columns, layout, sketched=False), np.zeros(len(y)), np.zeros(1)
    largest = len(y) * float(np.abs(design.probe_products).max())
    report = np.array([weight or FIRST_WEIGHT * largest, y.any(), 0.0])
    outcome = status.ITERATION_LIMIT if y.any() else status.CONVERGED
    # As in any fit, a plan that proves unsuited hands over to the next.
    limit = settings.max_iter or _DEFAULT_LIMIT
    for plan in plans_for(columns, layout, n_alphas=limit) if largest else ():
        solver.adopt(plan)
        fields = solver._solver, solver.coef, null.offset, design.operator(), y, dual, report
        solve = BregmanIteration(*fields, largest, settings.tol, adaptive=not weight)
        later, outcome = iterate(solve, limit + 1 - len(history))
        history = np.append(history, later[1 : -1 if outcome == UNSUITED else None])
        if outcome != UNSUITED:
            break
    return solver.coef, dual, history, outcome, float(report[RESIDUAL]), float(report[GAP])
