"""Runs any compiled method under the one stopping test, and wraps what comes back."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastprox.fitting.notices import warn
from fastprox.fitting.outcome import MESSAGES, warn_if_unconverged
from fastprox.jit import Compiled, Vector, handle
from fastprox.kernels import calls, status
from fastprox.kernels.methods import monitor, smooth
from fastprox.kernels.methods.base import Method, Solve
from fastprox.kernels.methods.views import ChainView
from fastprox.losses.gradient_check import gradient_complaint
from fastprox.losses.linear_maps import stored_entries
from fastprox.losses.profile import newton_solver
from fastprox.penalties.total_variation import TotalVariation
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.result import Result
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.table import PROX, Entry
from fastprox.toolbox.workspace import Workspace

_FIRST_HISTORY = 1024  # iterations; the room doubles whenever it is full
# By default a run may make this many multiplications in passes over the data, within these caps.
_DEFAULT_WORK, _LEAST_LIMIT, _GREATEST_LIMIT = 10**10, 20_000, 2_000_000
_INNER_COST, _LEAST_NESTED_LIMIT = 200, 1000  # an inner solve counts as so many iterations
_LIMIT_AFTER_FAULT = 10  # the default for a run whose gradient is known to be wrong
_LEAST_RESIDUAL = 1e-5  # relative to x, lest a start at the minimiser ask for less than rounding
# The gap's correction wants a small rho, but without a factor that makes its system too hard.
_RHO_WITH_FACTOR, _RHO_IF_TALL, _CORRECTION_RIDGE = 1e-6, 1e-2, 1e-14
# A separated fit leaves this share of the null loss, and its penalty is flat this far out.
_NEARLY_PERFECT, _FAR = 1e-3, 1e6


def _default_limit(problem: Problem, entry: Entry) -> int:
    entries = problem.profile.entries + stored_entries(problem.B) + problem.size
    limit = min(max(_DEFAULT_WORK // entries, _LEAST_LIMIT), _GREATEST_LIMIT)
    return max(limit // _INNER_COST, _LEAST_NESTED_LIMIT) if entry.nested else limit


def _least_penalty(space: Workspace) -> float:
    """Return a lower bound on the penalty."""
    penalty = space.problem.unweighted
    if space.problem.l1_weight == 0 or penalty._box or penalty._orthant_slope:
        return 0.0
    if space.function.has_conjugate:
        return -calls.conjugate(space.penalty, np.zeros(len(space.w)))
    return -math.inf


def _first_residual(space: Workspace) -> float:
    """Return the size of the gradient at the default start."""
    origin, lengths = space.to_inner(space.problem.origin), space.diagonal**0.5
    gradient = np.empty(len(origin))
    smooth.gradient_into(space.loss, origin, gradient)
    least = _LEAST_RESIDUAL * np.linalg.norm(origin * lengths)
    return float(max(np.linalg.norm(gradient / lengths), least))


def _monitor(space: Workspace, method: Compiled, answer: Vector, entry: Entry) -> Any:
    profile, penalty, B = space.profile, space.function, space.B
    shrinks, tall = penalty.has_conjugate, profile.rank >= len(answer)
    has_gap = penalty.convex and (shrinks or tall) and 0 < profile.null_loss < math.inf
    direct, factors = shrinks and B is None, profile.factor_price(B) < math.inf
    correction_rho = (
        shrinks * space.rho * (_RHO_WITH_FACTOR if factors else _RHO_IF_TALL if tall else 1.0)
    )
    return space.build(
        monitor.Monitor,
        method=handle(method, Method),
        x=answer,
        tol=space.settings.tol,
        null_loss=profile.null_loss if has_gap else 0.0,
        shrinks=shrinks,
        direct=direct,
        least_penalty=_least_penalty(space),
        corrects=not direct or (tall and factors),
        corrector=newton_solver(
            space.loss, profile, B if shrinks else None, ridge=_CORRECTION_RIDGE
        ),
        correction_rho=correction_rho,
        by_moves=B is not None and not penalty.convex and not entry.rescales,
        nested=entry.nested,
        previous=answer.copy(),
        report=np.full(2, math.inf),
        reference=_first_residual(space),
    )


def _prepare(problem: Problem, entry: Entry, settings: Settings) -> tuple[Workspace, Any]:
    """Return the workspace in which the solve is checked, and its `Monitor`."""
    assert entry.build is not None
    precondition, chain = settings.automatic and entry.rescales, problem.chain
    exact_chain = chain is not None and (PROX in entry.needs or entry.nested)
    posed = problem.as_differences()
    if exact_chain:
        variation = TotalVariation(chain)
        posed = dataclasses.replace(problem, penalty=variation, B=None, b=np.zeros(problem.size))
    space = Workspace(posed, settings, precondition)
    method = entry.build(space)
    exact_zeros = entry.splits or not (entry.rescales or problem.penalty.convex)
    answer = space.w if space.B is None and exact_zeros else space.x
    if chain is not None and exact_chain:
        # A given B keeps the rows whose factor is zero.
        subgradient, pairs = space.z, np.flatnonzero((chain > 0) | (problem.B is not None))
        space = Workspace(problem.as_differences(), settings, precondition, space)
        assert space.B is not None
        # Entry (row, pair + 1) of the rescaled B says what each running sum is divided by.
        heights = np.asarray(space.B[np.arange(len(pairs)), pairs + 1]) / space.scales[pairs + 1]
        method = space.build(
            ChainView,
            method=handle(method, Method),
            x=answer,
            subgradient=subgradient,
            pairs=pairs,
            row_factors=1 / heights,
            limits=chain[pairs] / np.abs(heights),
        )
    return space, _monitor(space, method, answer, entry)


def iterate(solve: Compiled, limit: int) -> tuple[Vector, int]:
    """Run a `Solve`, and return the history of its objective and its status."""
    compiled, history, done, outcome = handle(solve, Solve), np.empty(1), 0, status.ITERATION_LIMIT
    while outcome == status.ITERATION_LIMIT and done < limit:
        history = np.append(history, np.empty(min(max(done, _FIRST_HISTORY), limit - done)))
        done, outcome = monitor.iterate(compiled, history, done, limit)
    return history[: done + 1], outcome


def check_separation(problem: Problem, x: Vector, outcome: int) -> int:
    """Return UNBOUNDED if a GLM fits all but perfectly, and still gains by doubling x."""
    glm = None if outcome == status.NOT_FINITE else problem.glm
    if not (glm and glm.response.may_separate and np.isinf(glm.response.best_predictors).all()):
        return outcome
    loss, image = problem.smooth(), x if problem.B is None else problem.B @ x
    near, far = smooth.evaluate(loss, x), smooth.evaluate(loss, 2 * x)
    if not (near <= _NEARLY_PERFECT * glm._null_loss() and far <= near / 2):
        return outcome
    values = [problem.penalty(factor * image - problem.b) for factor in (1, 2, _FAR)]
    return status.UNBOUNDED if max(values) <= values[0] < math.inf else outcome


def _fault(problem: Problem, x: Vector) -> str:
    return next(filter(None, (gradient_complaint(loss, x) for loss in problem.losses)), "")


def conclude(
    outcome: int, history: Vector, hint: str = "", fault: str = "", **fields: Any
) -> Result:
    """Warn if a run fell short, with the hint, and return its result. A `fault` is all it says."""
    converged = outcome == status.CONVERGED and not fault
    message = MESSAGES[outcome] if converged else f"{MESSAGES[outcome]} {hint}".rstrip()
    if fault:
        from sklearn.exceptions import ConvergenceWarning  # it is slow to import

        warn(message := f"Objective did not converge. {fault}", ConvergenceWarning)
    else:
        warn_if_unconverged([outcome], hint)
    fields = {"objective": float(history[-1]), "n_iter": len(history) - 1} | fields
    return Result(converged=converged, message=message, history=history, **fields)


def run(problem: Problem, name: str, entry: Entry, settings: Settings, hint: str = "") -> Result:
    """Solve a problem by a method that suits it; `hint` joins the warning if it falls short."""
    space, solve = _prepare(problem, entry, settings)
    fault = _fault(problem, space.origin + space.scales * space.x)
    limit = _LIMIT_AFTER_FAULT if fault else _default_limit(problem, entry)
    history, outcome = iterate(solve, settings.max_iter or limit)
    history, answer = history + space.profile.constant, solve.x
    with np.errstate(all="ignore"):
        split, dual = space.row_scales * space.w, space.z / space.row_scales
    (gap, residual), objective = map(float, solve.report), float(history[-1])
    if outcome == status.NOT_FINITE:
        answer, gap, objective = solve.previous, math.inf, math.inf
    x = space.origin + space.scales * answer
    if problem.B is None and space.B is not None:
        split, dual = x.copy(), space.problem.B.T @ dual  # type: ignore[union-attr]
    outcome = check_separation(problem, x, outcome)
    has_gap = solve.null_loss > 0 and (gap < math.inf or outcome != status.CONVERGED)
    figures = {"objective": objective, "gap": gap if has_gap else None, "residual": residual}
    fault = fault or _fault(problem, x)
    return conclude(
        outcome, history, hint, fault, x=x, method=name, split=split, dual=dual, **figures
    )
