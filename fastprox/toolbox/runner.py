"""Runs any compiled method under the one stopping test, and wraps what comes back."""

import dataclasses
import math

import numpy as np

from fastprox.fitting.outcome import MESSAGES, warn_if_unconverged
from fastprox.jit import Vector, handle
from fastprox.kernels import status
from fastprox.kernels.methods import monitor, smooth
from fastprox.kernels.methods.base import Judge, Method
from fastprox.kernels.methods.views import ChainView
from fastprox.losses.linear_maps import stored_entries
from fastprox.losses.profile import newton_solver
from fastprox.penalties.box import Box
from fastprox.penalties.priors import Exponential
from fastprox.penalties.total_variation import TotalVariation
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.methods.surrogate import gauge_fields
from fastprox.toolbox.result import Result
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.table import PROX, Entry
from fastprox.toolbox.workspace import Workspace

_FIRST_HISTORY = 1024
# By default a run may make this many multiplications in passes over the data.
_DEFAULT_WORK = 10**10


def _default_limit(problem: Problem, entry: Entry) -> int:
    entries = problem.profile.entries + stored_entries(problem.B) + problem.size
    limit = min(max(_DEFAULT_WORK // entries, 20_000), 2_000_000)
    return max(limit // 200, 1000) if entry.nested else limit


def _least_penalty(space: Workspace) -> float:
    """Return a lower bound on the penalty."""
    penalty = space.problem.penalty
    if space.problem.unpenalized or isinstance(penalty, Box | Exponential):
        return 0.0
    if space.function.has_conjugate:
        return -monitor.conjugate(space.penalty, np.zeros(len(space.w)))
    return -math.inf


def _first_residual(space: Workspace) -> float:
    """Return the size of the gradient at the default start."""
    origin, lengths = space.to_inner(space.problem.origin), space.profile.positive_diagonal**0.5
    gradient = np.empty(len(origin))
    smooth.gradient_into(space.loss, origin, gradient)
    # The second term keeps a start at the minimiser from asking for less than rounding.
    return float(max(np.linalg.norm(gradient / lengths), 1e-5 * np.linalg.norm(origin * lengths)))


def _monitor(space: Workspace, answer: Vector, entry: Entry, tol: float) -> monitor.Monitor:
    profile, penalty, B = space.profile, space.function, space.B
    shrinks, tall = penalty.has_conjugate, profile.rank >= len(answer)
    has_gap = penalty.convex and (shrinks or tall) and 0 < profile.null_loss < math.inf
    direct, factors = shrinks and B is None, profile.factor_price(B) < math.inf
    # Without a factor, a small rho would make the correction's system too hard.
    correction_rho = shrinks * space.rho * (1e-6 if factors else 1e-2 if tall else 1.0)
    return monitor.Monitor(
        *gauge_fields(space, answer),
        tol=tol,
        convex=penalty.convex,
        null_loss=profile.null_loss if has_gap else 0.0,
        shrinks=shrinks,
        direct=direct,
        least_penalty=_least_penalty(space),
        corrects=not direct or (tall and factors),
        corrector=newton_solver(space.loss, profile, B if shrinks else None, ridge=1e-14),
        correction_rho=correction_rho,
        by_moves=B is not None and not penalty.convex and not entry.rescales,
        eager=entry.nested,
        previous=answer.copy(),
        report=np.full(2, math.inf),
        reference=_first_residual(space),
    )


def _prepare(
    problem: Problem, entry: Entry, settings: Settings
) -> tuple[Workspace, Method, Vector]:
    """Return the workspace that is judged, the method, and the array that holds its answer."""
    assert entry.build is not None
    precondition, chain = settings.automatic and entry.rescales, problem.chain
    exact_chain = chain is not None and (PROX in entry.needs or entry.nested)
    posed = problem.as_differences()
    if exact_chain:
        variation = TotalVariation(chain)
        posed = dataclasses.replace(problem, penalty=variation, B=None, b=np.zeros(problem.size))
    space = Workspace(posed, precondition)
    method = handle(entry.build(space, settings), Method)
    exact_zeros = entry.splits or not (entry.rescales or problem.penalty.convex)
    answer = space.w if space.B is None and exact_zeros else space.x
    if chain is None or not exact_chain:
        return space, method, answer
    judged = Workspace(problem.as_differences(), precondition, twin=space)
    assert judged.B is not None
    pairs = np.flatnonzero(chain)
    # Entry (row, pair + 1) of the rescaled B says what each running sum is divided by.
    heights = np.asarray(judged.B[np.arange(len(pairs)), pairs + 1]) / space.scales[pairs + 1]
    view = ChainView(
        method,
        answer,
        space.z,
        space.scales,
        judged.coupling,
        pairs,
        1 / heights,
        chain[pairs] / np.abs(heights),
        judged.w,
        judged.z,
    )
    return judged, handle(view, Method), answer


def _iterate(method: Method, judge: Judge, limit: int) -> tuple[Vector, int]:
    history, done, outcome = np.empty(0), 0, status.ITERATION_LIMIT
    while outcome == status.ITERATION_LIMIT and done < limit:
        history = np.concatenate(
            [history, np.empty(min(max(done, _FIRST_HISTORY), limit - done) + (done == 0))]
        )
        done, outcome = monitor.iterate(method, judge, history, done, limit)
    return history[: done + 1], outcome


def is_separated(problem: Problem, x: Vector) -> bool:
    """Say whether a GLM fits all but perfectly, and still gains by doubling its coefficients."""
    glm = problem.glm
    if glm is None or glm.family == "gaussian":
        return False
    loss, null = problem.smooth(), glm._null_loss()
    near, far = smooth.evaluate(loss, x), smooth.evaluate(loss, 2 * x)
    if not (near <= 1e-3 * null and far <= near / 2 and np.isin(glm.response.y, (0, 1)).all()):
        return False
    image = x if problem.B is None else problem.B @ x
    values = [problem.penalty(reach * image - problem.b) for reach in (1, 2, 1e6)]
    return max(values) <= values[0] < math.inf and (
        glm.family == "binomial" or not glm.response.y.any()
    )


def conclude(problem: Problem, x: Vector, outcome: int, hint: str = "") -> tuple[bool, str]:
    """Warn if a run fell short, and return whether it converged and its message."""
    if outcome != status.NOT_FINITE and is_separated(problem, x):
        outcome = status.UNBOUNDED
    if outcome == status.CONVERGED:
        return True, MESSAGES[outcome]
    warn_if_unconverged([outcome], hint)
    return False, f"{MESSAGES[outcome]} {hint}".rstrip()


def run(problem: Problem, name: str, entry: Entry, settings: Settings, hint: str = "") -> Result:
    """Solve a problem by a method that suits it; `hint` joins the warning if it falls short."""
    space, method, answer = _prepare(problem, entry, settings)
    watch = _monitor(space, answer, entry, settings.tol)
    limit = settings.max_iter or _default_limit(problem, entry)
    history, outcome = _iterate(method, handle(watch, Judge), limit)
    history = history + space.profile.constant
    with np.errstate(all="ignore"):
        split, dual = space.row_scales * space.w, space.z / space.row_scales
    gap, residual = map(float, watch.report)
    objective = float(history[-1])
    if outcome == status.NOT_FINITE:
        answer, gap, objective = watch.previous, math.inf, math.inf
    x = space.origin + space.scales * answer
    if problem.B is None and space.B is not None:
        split, dual = x.copy(), space.problem.B.T @ dual  # type: ignore[union-attr]
    converged, message = conclude(problem, x, outcome, hint)
    return Result(
        x=x,
        objective=objective,
        converged=converged,
        gap=gap if watch.null_loss > 0 and (gap < math.inf or not converged) else None,
        n_iter=len(history) - 1,
        message=message,
        history=history,
        method=name,
        residual=residual,
        split=split,
        dual=dual,
    )
