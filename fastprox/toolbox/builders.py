"""From a workspace to each compiled method, ready to iterate."""

import copy
import dataclasses
import math
from functools import partial
from typing import Any, cast

import numpy as np

from fastprox.jit import Compiled, Vector, handle
from fastprox.kernels.methods import splitting, surrogate
from fastprox.kernels.methods.base import BELOW_ONE, LossProx, MeasuredMethod, Method, Smooth
from fastprox.kernels.methods.bregman_gradient import BURG, ORTHANT, SIMPLEX, BregmanGradient
from fastprox.kernels.methods.dual_gradient import DualAscent, solve_with_hessian
from fastprox.kernels.methods.envelope_descent import DouglasRachfordDescent, ForwardBackwardDescent
from fastprox.kernels.methods.frank_wolfe import FrankWolfe
from fastprox.kernels.methods.monitor import Residual
from fastprox.kernels.methods.proximal_gradient import ProximalGradient
from fastprox.kernels.methods.smooth import empty_memory
from fastprox.kernels.prox.half_quadratic_weights import HalfQuadraticFunction
from fastprox.kernels.prox.projections import CompactSet
from fastprox.losses.base import Loss
from fastprox.losses.glm import GeneralizedLinearLoss
from fastprox.losses.linear_maps import ROUGH, largest_eigenvalue
from fastprox.losses.profile import newton_solver
from fastprox.penalties.half_quadratic import additive_curvature
from fastprox.penalties.sets import Simplex
from fastprox.toolbox.composite_problem import Problem, pair_up
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.workspace import Workspace

_QUASI_NEWTON_MEMORY = 20
_ENVELOPE_STEP = 0.9  # times 1 / L, below which an envelope keeps the minimisers
# Bregman steps multiply, so a coordinate starts at, and stays above, these shares of its scale.
_INTERIOR_START, _INTERIOR_FLOOR = 1e-3, 1e-20
_MOST_ATOMS, _ATOM_ENTRIES = 500, 2**24  # a correction's cost is cubic; 128 MB
_RHO_RANGE = 1e-10, 1e6  # how far rho may adapt; a large one magnifies the rounding of Bx in z
# Dual steps times L are stable below 2. Plain ascent keeps clear of it, as its L may change.
_PICARD_STEP, _PICARD_AVERAGING, _ASCENT_STEP = 1.95, 0.1, 1.5
_DEFAULT_BLOCKS = 4
_SMALL_SIZE = 100  # a factor this small pays even if the Hessian is singular
# Relative to the loss's curvature. The least keeps a singular model bounded below.
_FIRST_POINT_DAMPING, _FIRST_NEWTON_DAMPING, _LEAST_DAMPING = 0.1, 1e-8, 1e-14
# The share of its residual that an inner solve may leave; a textbook step is all but exact.
_FORCING, _EXACT_FORCING = 1e-3, 1e-8
# Relative to rho. A heavier row of B would drown the loss in the factorisation's rounding.
_HEAVIEST_COORDINATE, _HEAVIEST_ROW = 1e30, 1e9


def _gradient(space: Workspace, momentum: bool) -> Compiled:
    # The automatic step starts too long, because a few halvings cost less than finding L.
    step = space.settings.step or 1 / space.curvature
    grows = space.settings.automatic and (space.settings.restart or not momentum)
    return space.build(ProximalGradient, step=step, momentum=momentum, grows=grows)


def _envelope_descent(space: Workspace, kind: type) -> Compiled:
    step = space.settings.step or _ENVELOPE_STEP / space.largest_curvature()
    moves, changes = np.empty((2, _QUASI_NEWTON_MEMORY, len(space.x)))
    return space.build(kind, step=step, moves=moves, changes=changes)


def bregman_geometry(problem: Problem) -> tuple[int, float] | None:
    """Return the kernel in which the step has a closed form, and the penalty's slope."""
    if isinstance(problem.penalty, Simplex):
        return SIMPLEX, 0.0
    slope = problem.unweighted._orthant_slope
    if slope and (problem.nonnegative or problem.factors.all()):
        return BURG if problem.nonnegative else ORTHANT, slope
    weight = problem.l1_weight
    return (BURG, weight) if problem.nonnegative and weight is not None else None


def bregman(space: Workspace) -> Compiled:
    (geometry, slope), x = bregman_geometry(space.problem) or (0, 0.0), space.x
    length = math.sqrt(space.profile.null_loss) if space.profile.null_loss > 0 else 1.0
    typical = (np.ones(len(x)) if geometry == SIMPLEX else length / space.diagonal**0.5) / len(x)
    x[x <= 0] = _INTERIOR_START * typical[x <= 0]
    if geometry == SIMPLEX:
        x /= x.sum()
    return space.build(
        BregmanGradient,
        geometry=geometry,
        slopes=slope * space.problem.factors,
        floor=_INTERIOR_FLOOR * typical,
        weights=np.ones(len(x)),
        step=space.settings.step or 1.0,
        adaptive=space.settings.automatic,
    )


def frank_wolfe(space: Workspace) -> Compiled:
    size, region = len(space.x), handle(space.function, CompactSet)
    atoms = np.empty((max(min(size + 2, _MOST_ATOMS, _ATOM_ENTRIES // size), 3), size))
    return space.build(FrankWolfe, region=region, atoms=atoms, shares=np.empty(len(atoms)))


def _balanced(
    space: Workspace, rho: float | None, primal: Vector, dual: Vector, first: float | None = None
) -> dict[str, Any]:
    """Return the fields of a `Balanced`; a rho that is given stays."""
    lowest, highest = (rho or space.rho * limit for limit in _RHO_RANGE)
    marks = {"primal_mark": primal.copy(), "dual_mark": dual.copy()}
    return {"rho": rho or first or space.rho, "lowest_rho": lowest, "highest_rho": highest, **marks}


def _given_rho(settings: Settings) -> float | None:
    if settings.step and settings.rho:
        raise ValueError("pass step or rho, not both: for this method rho is 1 / step")
    return 1 / settings.step if settings.step else settings.rho


def admm(space: Workspace, kind: type = splitting.Admm) -> Compiled:
    fields = _balanced(space, _given_rho(space.settings), space.w, space.z)
    return space.build(kind, **fields, subproblem=newton_solver(space.loss, space.profile, space.B))


def _linearized(space: Workspace, kind: type) -> Compiled:
    product, step, rho = BELOW_ONE / space.norm**2, space.settings.step, space.settings.rho
    if step and rho:
        product = step * rho
        if product * space.norm**2 > (1 + ROUGH) / BELOW_ONE:  # the norm is an overestimate
            raise ValueError(f"step * rho must be below 1 / |B|^2, about {space.norm**-2:.3g}")
    elif step:
        rho = product / step
    return space.build(kind, **_balanced(space, rho, space.x, space.z), product=product)


def primal_dual_fixed_point(space: Workspace) -> Compiled:
    square, step = space.norm**2, space.settings.step
    rho = 1 / (step * square) if step else None
    fields = _balanced(space, rho, space.x, space.z, space.curvature / square)
    return space.build(splitting.PrimalDualFixedPoint, **fields)


def _dual(
    space: Workspace, length: float, averaging: float = 0.0, momentum: bool = False
) -> Compiled:
    B, settings = space.B, space.settings
    subproblem = newton_solver(space.loss, space.profile, B)

    def dual_hessian(z: Vector) -> Vector:
        out = np.empty(len(space.x))
        solve_with_hessian(subproblem, space.x, np.array(z if B is None else B.T @ z), out)
        return out if B is None else B @ out

    step = settings.step or length / (largest_eigenvalue(dual_hessian, len(space.z), ROUGH) or 1.0)
    known = space.profile.quadratic and settings.automatic  # then L holds everywhere
    return space.build(
        DualAscent,
        subproblem=subproblem,
        step=step,
        reduction=splitting.WARM_REDUCTION if space.profile.quadratic else _EXACT_FORCING,
        averaging=averaging,
        momentum=momentum,
        safe_step=step if known or not settings.backtrack else 0.0,
        grows=known and not momentum,
    )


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


def divide_and_concur(space: Workspace) -> Compiled:
    problem, parts = space.problem, []
    for loss in _blocks(problem, space.settings.blocks):
        profile = space.view_profile(loss._profile(problem.origin))
        solver = newton_solver(space.view(loss._smooth(problem.size)), profile)
        parts.append(LossProx(solver.address, solver))
    losses = pair_up(
        parts,
        lambda a, b, count: handle(splitting.SeparableSum(a, b, count * problem.size), LossProx),
    )
    copies = np.tile(space.x, len(parts) + 1)
    dual = np.zeros(len(copies))
    fields = _balanced(space, _given_rho(space.settings), space.x, dual, space.rho / len(parts))
    return space.build(
        splitting.DivideAndConcur, **fields, losses=losses, copies=copies, multipliers=dual
    )


def _inner_solve(space: Workspace, model: Any, quadratic: bool) -> dict[str, Any]:
    """Return the fields of a `ProximalPoint` that hold a method for the model."""
    inner = copy.copy(space)
    inner.loss, inner.x, inner.settings = handle(model, Smooth), space.x.copy(), Settings()
    inner.profile = profile = dataclasses.replace(space.profile, quadratic=quadratic)
    # With a factor, ADMM is far less troubled by correlated columns than FISTA is.
    factors = len(inner.x) <= max(profile.rank, _SMALL_SIZE) and profile.factor_price() < math.inf
    method = handle((admm if factors or space.B is not None else fista)(inner), Method)
    answer = inner.w if space.B is None else inner.x
    measured = handle(inner.build(Residual, method=method, x=answer), MeasuredMethod)
    shared = {"model": inner.loss, "center": model.center, "damping": model.damping}
    return {"inner": measured, "inner_x": inner.x, "candidate": answer, **shared}


def proximal_point(space: Workspace) -> Compiled:
    step = space.settings.step
    first = 1 / step if step else _FIRST_POINT_DAMPING * space.curvature
    model = surrogate.AnchoredLoss(space.loss, space.x.copy(), np.array([first]))
    fields = _inner_solve(space, model, space.profile.quadratic)
    least = first if step else _LEAST_DAMPING * space.curvature
    forcing = _EXACT_FORCING if step else _FORCING
    return space.build(surrogate.ProximalPoint, **fields, least_damping=least, forcing=forcing)


def proximal_newton(space: Workspace, curved_like: Smooth | None = None) -> Compiled:
    size, damping = len(space.x), np.array([_FIRST_NEWTON_DAMPING * space.curvature])
    fields = space.coupling, np.empty(size), curved_like or space.loss, space.x.copy(), damping
    model = surrogate.TaylorModel(*empty_memory(size, size), *fields)
    return space.build(
        surrogate.ProximalNewton,
        **_inner_solve(space, model, quadratic=True),
        least_damping=_LEAST_DAMPING * space.curvature,
        forcing=_FORCING,
        model_gradient=model.linear,
        model_points=model.points.reshape(-1),
    )


def quadratic_envelope(space: Workspace) -> Compiled:
    loss: Any = space.problem.glm
    return proximal_newton(space, space.view(loss._smooth(loss.size, loss._majorizer)))


def half_quadratic(space: Workspace) -> Compiled:
    penalty, factors = cast(Any, space.problem.unweighted), space.problem.factors
    additive = space.settings.form == "additive"
    weights = factors * (additive_curvature(penalty, None) if additive else 1.0)
    return space.build(
        surrogate.HalfQuadraticIteration,
        function=handle(penalty, HalfQuadraticFunction),
        subproblem=newton_solver(space.loss, space.profile, space.B, weights),
        weights=weights,
        factors=factors,
        additive=additive,
        heaviest=space.rho * (_HEAVIEST_COORDINATE if space.B is None else _HEAVIEST_ROW),
    )


ista, fista = partial(_gradient, momentum=False), partial(_gradient, momentum=True)
forward_backward_envelope = partial(_envelope_descent, kind=ForwardBackwardDescent)
douglas_rachford_envelope = partial(_envelope_descent, kind=DouglasRachfordDescent)
douglas_rachford = partial(admm, kind=splitting.DouglasRachford)
linearized_admm = partial(_linearized, kind=splitting.LinearizedAdmm)
primal_dual = partial(_linearized, kind=splitting.PrimalDual)
dual_forward_backward = partial(_dual, length=1.0, momentum=True)
picard_opial = partial(_dual, length=_PICARD_STEP, averaging=_PICARD_AVERAGING)
dual_ascent = partial(_dual, length=_ASCENT_STEP)
