"""Methods that step along the gradient."""

from typing import Any

import numpy as np

from fastprox.jit import Compiled, handle
from fastprox.kernels.methods import bregman_gradient as geometry
from fastprox.kernels.methods.envelope_descent import DouglasRachfordDescent, ForwardBackwardDescent
from fastprox.kernels.methods.frank_wolfe import FrankWolfe
from fastprox.kernels.methods.proximal_gradient import ProximalGradient
from fastprox.kernels.prox.sets import CompactSet
from fastprox.losses.profile import newton_solver
from fastprox.penalties.elastic import L1
from fastprox.penalties.priors import Exponential
from fastprox.penalties.sets import Simplex
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.workspace import Workspace

_QUASI_NEWTON_MEMORY = 20
_MOST_ATOMS = 500
_ATOM_ENTRIES = 2**24


def _proximal_gradient(space: Workspace, settings: Settings, momentum: bool) -> Compiled:
    return ProximalGradient(
        *space.state,
        base=np.empty_like(space.x),
        previous=np.empty_like(space.x),
        # The automatic step starts too long, because a few halvings cost less than finding L.
        step=settings.step or 1 / space.curvature,
        momentum=momentum,
        restart=settings.restart,
        backtrack=settings.backtrack,
        grows=settings.automatic and (settings.restart or not momentum),
        convex=space.function.convex,
    )


def ista(space: Workspace, settings: Settings) -> Compiled:
    return _proximal_gradient(space, settings, momentum=False)


def fista(space: Workspace, settings: Settings) -> Compiled:
    return _proximal_gradient(space, settings, momentum=True)


def _envelope_fields(space: Workspace, settings: Settings) -> dict[str, Any]:
    size, step = len(space.x), settings.step or 0.9 / space.largest_curvature()
    vectors = {name: np.empty(size) for name in ("point", "trial", "near", "direction")}
    memory = {name: np.empty((_QUASI_NEWTON_MEMORY, size)) for name in ("moves", "changes")}
    counters = {"value": 0.0, "ceiling": np.inf, "stored": 0}
    return vectors | memory | counters | {"step": step, "backtrack": settings.backtrack}


def forward_backward_envelope(space: Workspace, settings: Settings) -> Compiled:
    return ForwardBackwardDescent(*space.state, **_envelope_fields(space, settings))


def douglas_rachford_envelope(space: Workspace, settings: Settings) -> Compiled:
    subproblem = newton_solver(space.loss, space.profile)
    return DouglasRachfordDescent(
        *space.state, **_envelope_fields(space, settings), subproblem=subproblem
    )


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
        geometry=kernel,
        slope=slope,
        diagonal=diagonal,
        floor=1e-20 * typical,
        gradient=np.empty_like(x),
        weights=np.ones_like(x),
        trial=np.empty_like(x),
        step=settings.step or 1.0,
        short_step=1 / space.curvature,
        adaptive=settings.automatic,
        backtrack=settings.backtrack,
    )


def frank_wolfe(space: Workspace, settings: Settings) -> Compiled:
    size = len(space.x)
    capacity = max(min(size + 2, _MOST_ATOMS, _ATOM_ENTRIES // size), 3)
    return FrankWolfe(
        *space.state,
        region=handle(space.function, CompactSet),
        atoms=np.empty((capacity, size)),
        shares=np.empty(capacity),
        direction=np.empty(size),
        trial=np.empty(size),
        short_step=1 / space.curvature,
    )
