"""Methods that alternate between the loss and the penalty, or work on the dual."""

import dataclasses
from typing import Any

import numpy as np

from fastprox.jit import Compiled, Vector, handle
from fastprox.kernels.methods import splitting
from fastprox.kernels.methods.dual_gradient import DualAscent, solve_with_hessian
from fastprox.losses.base import Loss
from fastprox.losses.glm import GeneralizedLinearLoss
from fastprox.losses.linear_maps import largest_eigenvalue
from fastprox.losses.profile import newton_solver
from fastprox.toolbox.composite_problem import Problem, pair_up
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.workspace import State, Workspace

# How far rho may adapt. A large one magnifies the rounding error of Bx in z.
_RHO_RANGE = 1e-10, 1e6
_DEFAULT_BLOCKS = 4
_PICARD_AVERAGING = 0.1


def _balanced(
    space: Workspace, rho: float | None, primal: Vector, dual: Vector, first: float | None = None
) -> tuple[*State, float, float, float, Vector, Vector, int, int]:
    """Return the fields of a `Balanced`; a rho that is given stays."""
    limits = (rho, rho) if rho else (space.rho * _RHO_RANGE[0], space.rho * _RHO_RANGE[1])
    return *space.state, rho or first or space.rho, *limits, primal.copy(), dual.copy(), 0, 0


def _given_rho(settings: Settings) -> float | None:
    if settings.step and settings.rho:
        raise ValueError("pass step or rho, not both: for this method rho is 1 / step")
    return 1 / settings.step if settings.step else settings.rho


def admm(space: Workspace, settings: Settings) -> Compiled:
    subproblem = newton_solver(space.loss, space.profile, space.B)
    return splitting.Admm(*_balanced(space, settings.rho, space.w, space.z), subproblem)


def douglas_rachford(space: Workspace, settings: Settings) -> Compiled:
    fields = _balanced(space, _given_rho(settings), space.w, space.z)
    return splitting.DouglasRachford(*fields, newton_solver(space.loss, space.profile))


def _linearized(space: Workspace, settings: Settings) -> tuple[Any, ...]:
    product, rho = 0.99 / space.norm**2, settings.rho
    if settings.step and rho:
        product = settings.step * rho
        if product * space.norm**2 > 1.03:  # the norm is a slight overestimate
            raise ValueError(f"step * rho must be below 1 / |B|^2, about {space.norm**-2:.3g}")
    elif settings.step:
        rho = product / settings.step
    subproblem = newton_solver(space.loss, space.profile)
    return *_balanced(space, rho, space.x, space.z), subproblem, space.norm, product


def linearized_admm(space: Workspace, settings: Settings) -> Compiled:
    return splitting.LinearizedAdmm(*_linearized(space, settings))


def primal_dual(space: Workspace, settings: Settings) -> Compiled:
    return splitting.PrimalDual(*_linearized(space, settings))


def primal_dual_fixed_point(space: Workspace, settings: Settings) -> Compiled:
    square = space.norm**2
    rho = 1 / (settings.step * square) if settings.step else None
    return splitting.PrimalDualFixedPoint(
        *_balanced(space, rho, space.x, space.z, space.curvature / square),
        space.norm,
        settings.backtrack,
        np.empty(len(space.x)),
        np.empty(len(space.z)),
    )


def _dual(
    space: Workspace, settings: Settings, length: float, averaging: float, momentum: bool
) -> Compiled:
    subproblem, B = newton_solver(space.loss, space.profile, space.B), space.B

    def dual_hessian(z: Vector) -> Vector:
        out = np.empty(len(space.x))
        solve_with_hessian(subproblem, space.x, np.array(z if B is None else B.T @ z), out)
        return out if B is None else B @ out

    quadratic = space.profile.quadratic
    step = settings.step or length / (largest_eigenvalue(dual_hessian, len(space.z), 2e-2) or 1.0)
    return DualAscent(
        *space.state,
        subproblem,
        base=np.empty_like(space.z),
        next_base=np.empty_like(space.z),
        previous=np.empty_like(space.z),
        image=np.empty_like(space.z),
        next_image=np.empty_like(space.z),
        trial=np.empty_like(space.x),
        step=step,
        reduction=splitting.WARM_REDUCTION if quadratic else 1e-8,
        averaging=averaging,
        momentum=momentum,
        restart=settings.restart,
        safe_step=step if not settings.backtrack or (quadratic and settings.automatic) else 0.0,
        grows=quadratic and settings.automatic and not momentum,
    )


def dual_forward_backward(space: Workspace, settings: Settings) -> Compiled:
    return _dual(space, settings, 1.0, 0.0, momentum=True)


def picard_opial(space: Workspace, settings: Settings) -> Compiled:
    return _dual(space, settings, 1.95, _PICARD_AVERAGING, momentum=False)


def dual_ascent(space: Workspace, settings: Settings) -> Compiled:
    return _dual(space, settings, 1.5, 0.0, momentum=False)


def _blocks(problem: Problem, count: int | None) -> tuple[Loss, ...]:
    loss, *others = problem.losses
    if others or not isinstance(loss, GeneralizedLinearLoss) or loss.A is None:
        if count is not None:
            raise ValueError("blocks splits the rows of one loss with a matrix A; omit it here")
        return problem.losses
    rows = len(loss.response.y)
    per_row = {k: value for k, value in loss.__getstate__().items() if k == "A" or np.ndim(value)}
    edges = np.linspace(0, rows, min(count or _DEFAULT_BLOCKS, rows) + 1).astype(int)
    return tuple(
        dataclasses.replace(loss, **{name: value[part] for name, value in per_row.items()})
        for part in map(slice, edges[:-1], edges[1:])
    )


def divide_and_concur(space: Workspace, settings: Settings) -> Compiled:
    problem, members = space.problem, []
    for row, loss in enumerate(_blocks(problem, settings.blocks)):
        profile = space.view_profile(loss._profile(problem.origin))
        subproblem = newton_solver(space.view(loss._smooth(problem.size)), profile)
        members.append(handle(splitting.Member(subproblem, row), splitting.Team))
    team = pair_up(members, lambda a, b: handle(splitting.Pair(a, b), splitting.Team))
    opinions = np.tile(space.x, (len(members) + 1, 1))
    multipliers = np.zeros_like(opinions)
    flat = multipliers.reshape(-1)
    fields = _balanced(space, _given_rho(settings), space.x, flat, space.rho / len(members))
    return splitting.DivideAndConcur(*fields, team, opinions.copy(), opinions, multipliers, flat)
