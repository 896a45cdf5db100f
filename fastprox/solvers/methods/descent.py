"""Methods that step along the gradient."""

import numpy as np

from fastprox.jit import Compiled, handle
from fastprox.kernels.loops import bregman as geometry
from fastprox.kernels.loops.envelope import DouglasRachfordDescent, ForwardBackwardDescent
from fastprox.kernels.loops.frank_wolfe import FrankWolfe
from fastprox.kernels.loops.gradient import ProximalGradient
from fastprox.kernels.prox.sets import CompactSet
from fastprox.losses.profile import newton_solver
from fastprox.penalties.elastic import L1
from fastprox.penalties.priors import Exponential
from fastprox.penalties.sets import Simplex
from fastprox.solvers.problem import Problem
from fastprox.solvers.settings import Settings
from fastprox.solvers.workspace import Workspace

_QUASI_NEWTON_MEMORY = 20
_MOST_ATOMS = 500
_ATOM_ENTRIES = 2**24


def _proximal_gradient(space: Workspace, settings: Settings, momentum: bool) -> Compiled:
    return ProximalGradient(
        *space.state,
        *np.empty((2, len(space.x))),
        # The automatic step starts too long, because a few halvings cost less than finding L.
        settings.step or 1 / space.curvature,
        momentum,
        settings.restart,
        settings.backtrack,
        grows=settings.automatic and (settings.restart or not momentum),
        convex=space.function.convex,
    )


def ista(space: Workspace, settings: Settings) -> Compiled:
    return _proximal_gradient(space, settings, momentum=False)


def fista(space: Workspace, settings: Settings) -> Compiled:
    return _proximal_gradient(space, settings, momentum=True)


def _envelope_fields(space: Workspace, settings: Settings) -> tuple[object, ...]:
    size, step = len(space.x), settings.step or 0.9 / space.largest_curvature()
    memory = np.empty((2, _QUASI_NEWTON_MEMORY, size))
    return *space.state, *np.empty((4, size)), *memory, step, settings.backtrack


def forward_backward_envelope(space: Workspace, settings: Settings) -> Compiled:
    return ForwardBackwardDescent(*_envelope_fields(space, settings))  # type: ignore[arg-type]


def douglas_rachford_envelope(space: Workspace, settings: Settings) -> Compiled:
    subproblem = newton_solver(space.loss, space.profile)
    return DouglasRachfordDescent(*_envelope_fields(space, settings), subproblem=subproblem)  # type: ignore[arg-type,misc]


def bregman_geometry(problem: Problem) -> tuple[int, float] | None:
    """Return the kernel in which the step has a closed form, and the penalty's slope."""
    penalty = problem.penalty
    if isinstance(penalty, Simplex):
        return geometry.SIMPLEX, 0.0
    if isinstance(penalty, Exponential):
        return geometry.BURG if problem.nonnegative else geometry.ORTHANT, float(penalty.omega)
    if isinstance(penalty, L1) and problem.nonnegative:
        return geometry.BURG, float(penalty.weight)
    return None


def bregman(space: Workspace, settings: Settings) -> Compiled:
    kernel, slope = bregman_geometry(space.problem) or (0, 0.0)
    x, diagonal = space.x, space.profile.positive_diagonal
    # The steps multiply, so no coordinate may start at zero.
    reach = np.sqrt(max(np.nan_to_num(space.profile.null_loss), 0.0) or 1.0) / len(x)
    typical = np.full(len(x), 1 / len(x)) if kernel == geometry.SIMPLEX else reach / diagonal**0.5
    x[x <= 0] = 1e-3 * typical[x <= 0]
    if kernel == geometry.SIMPLEX:
        x /= x.sum()
    return geometry.BregmanGradient(
        *space.state,
        kernel,
        slope,
        diagonal,
        1e-20 * typical,
        *np.ones((3, len(x))),
        settings.step or 1.0,
        1 / space.curvature,
        settings.automatic,
        settings.backtrack,
    )


def frank_wolfe(space: Workspace, settings: Settings) -> Compiled:
    size = len(space.x)
    capacity = max(min(size + 2, _MOST_ATOMS, _ATOM_ENTRIES // size), 3)
    return FrankWolfe(
        *space.state,
        handle(space.function, CompactSet),
        np.empty((capacity, size)),
        np.empty(capacity),
        *np.empty((2, size)),
        1 / space.curvature,
    )
