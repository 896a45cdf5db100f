"""Methods that replace the loss or the penalty with something simpler at each iteration."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from fastprox.jit import Compiled, Vector, handle
from fastprox.kernels.methods.base import Measure, Method, Smooth
from fastprox.kernels.methods.half_quadratic import HalfQuadraticIteration
from fastprox.kernels.methods.monitor import Gauge
from fastprox.kernels.methods.smooth import empty_memory
from fastprox.kernels.methods.surrogate import (
    AnchoredLoss,
    ProximalNewton,
    ProximalPoint,
    TaylorModel,
)
from fastprox.kernels.prox.half_quadratic import HalfQuadraticFunction
from fastprox.losses.profile import newton_solver
from fastprox.penalties.half_quadratic import additive_curvature
from fastprox.toolbox.methods.descent import fista
from fastprox.toolbox.methods.splitting import admm
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.workspace import State, Workspace

# Relative to the loss's curvature; it keeps a model with a singular Hessian bounded below.
_LEAST_DAMPING = 1e-14


def gauge_fields(space: Workspace, answer: Vector) -> tuple[*State, Vector, float, Vector, Vector]:
    """Return the fields of a `Gauge`."""
    state = space.loss, space.penalty, space.coupling, space.offset, answer, space.w, space.z
    scratch = np.empty_like(space.w), np.empty_like(answer)
    return *state, space.profile.positive_diagonal, space.rho, *scratch


def _nested(
    space: Workspace, model: Smooth, quadratic: bool
) -> tuple[*State, Method, Measure, Vector, Vector]:
    """Return the first fields of a `ProximalPoint`: the state, and a method for the model."""
    inner = copy.copy(space)
    inner.loss, inner.x = model, space.x.copy()
    inner.profile = profile = dataclasses.replace(space.profile, quadratic=quadratic)
    # With a factor, ADMM is far less troubled by correlated columns than FISTA is.
    factors = len(inner.x) <= max(profile.rank, 100) and profile.factor_price() < math.inf
    method = (admm if factors or space.B is not None else fista)(inner, Settings())
    answer = inner.w if space.B is None else inner.x
    gauge = Gauge(*gauge_fields(inner, answer))
    return *space.state, handle(method, Method), handle(gauge, Measure), inner.x, answer


def proximal_point(space: Workspace, settings: Settings) -> Compiled:
    first = 1 / settings.step if settings.step else 0.1 * space.curvature
    least = first if settings.step else _LEAST_DAMPING * space.curvature
    center, damping = space.x.copy(), np.array([first])
    model = handle(AnchoredLoss(space.loss, center, damping), Smooth)
    nested = _nested(space, model, space.profile.quadratic)
    return ProximalPoint(
        *nested, center, damping, least, forcing=1e-8 if settings.step else 1e-3, first_residual=0.0
    )


def _newton(space: Workspace, curvature: Smooth) -> Compiled:
    size, center, damping = len(space.x), space.x.copy(), np.array([1e-8 * space.curvature])
    memory, gradient = empty_memory(size, size), np.empty(size)
    taylor = TaylorModel(*memory, space.coupling, gradient, curvature, center, damping)
    model = handle(taylor, Smooth)
    return ProximalNewton(
        *_nested(space, model, quadratic=True),
        center,
        damping,
        _LEAST_DAMPING * space.curvature,
        forcing=1e-3,
        first_residual=0.0,
        model=model,
        model_gradient=gradient,
        model_points=taylor.points,
    )


def proximal_newton(space: Workspace, settings: Settings) -> Compiled:
    return _newton(space, space.loss)


def quadratic_envelope(space: Workspace, settings: Settings) -> Compiled:
    binomial: Any = space.problem.glm
    return _newton(space, space.view(binomial._bounded_smooth()))


def half_quadratic(space: Workspace, settings: Settings) -> Compiled:
    penalty: Any = space.function
    additive = settings.form == "additive"
    weights = np.full(len(space.w), additive_curvature(penalty, None) if additive else 1.0)
    return HalfQuadraticIteration(
        *space.state,
        handle(penalty, HalfQuadraticFunction),
        newton_solver(space.loss, space.profile, space.B, weights),
        weights,
        additive,
        space.rho,
        # A heavier weight on a row of B would drown the loss in the factorisation's rounding.
        heaviest=space.rho * (1e30 if space.B is None else 1e9),
    )
