"""A problem in the variables that a method works in, with the state of one solve."""

import dataclasses
import functools
import math
from typing import Any, cast

import numpy as np

from fastprox.jit import Vector, handle
from fastprox.kernels.methods import smooth
from fastprox.kernels.methods.base import LikeX, LikeZ, Smooth, Subproblem
from fastprox.kernels.methods.views import RescaledLoss
from fastprox.kernels.prox import apply
from fastprox.losses.linear_maps import ROUGH, as_operator, gram_diagonal, largest_eigenvalue
from fastprox.losses.profile import Profile, newton_solver
from fastprox.toolbox import scaling
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.nonnegative import NonNegative
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.weighted import WeightedSeparable


def _typical(values: Vector) -> float:
    """Return the geometric mean of the positive values, or 1 if there are none."""
    positive = values[values > 0]
    return float(np.exp(np.log(positive).mean())) if len(positive) else 1.0


class Workspace:
    """The problem in u, where x = origin + scales * u and Bx - b = row_scales * w.

    With `precondition`, the scales make the Hessian's diagonal, and the lengths of B's
    rows, equal to within a factor of two. Without B, the origin takes care of b.
    """

    def __init__(
        self, problem: Problem, settings: Settings, precondition: bool, twin: Any = None
    ) -> None:
        self.problem, self.settings, size, B = problem, settings, problem.size, problem.B
        self.function, plain = cast(Any, problem.penalty), cast(Any, problem.unweighted)
        self.convex = plain.convex
        if problem.nonnegative and plain.structure == "separable":
            self.function = NonNegative(plain) if plain.domain[0] < 0 else plain
            if plain is not problem.penalty:
                self.function = WeightedSeparable(self.function, problem.factors, 0.0)
        rows = len(problem.b)
        flexible = precondition and scaling.rescaling(self.function, rows) is not None
        self.scales, self.row_scales = np.ones(size), np.ones(rows)
        if flexible or (precondition and B is not None):
            self.scales = 1 / scaling.powers_of_two(np.sqrt(np.abs(problem.profile.diagonal)))
        if B is None:
            self.origin, self.row_scales, self.offset = problem.b, self.scales, np.zeros(size)
        else:
            if flexible:
                lengths = np.sqrt(gram_diagonal("B", B.T, self.scales**2))
                self.row_scales = scaling.powers_of_two(lengths)
            self.origin, self.offset = np.zeros(size), problem.b / self.row_scales
        self.B = None if B is None else scaling.rescale_matrix(B, 1 / self.row_scales, self.scales)
        self.coupling = as_operator(self.B)
        self.penalty = scaling.rescale_penalty(self.function, self.row_scales)
        self.loss: Smooth = twin.loss if twin else self.view(problem.smooth())
        self.profile = self.view_profile(problem.profile)
        self.diagonal = self.profile.positive_diagonal
        self.x: Vector = twin.x if twin else self._start()
        self.w: Vector = self.x.copy() if self.B is None else self.B @ self.x - self.offset
        self.z: Vector = np.zeros(rows)
        if not math.isfinite(apply.evaluate(self.penalty, self.w)):
            apply.prox_into(self.penalty, self.w, 1 / self.rho, self.w)

    def view(self, loss: Smooth) -> Smooth:
        """Return a loss as a function of u."""
        if (self.scales == 1).all() and not self.origin.any():
            return loss
        scratch = np.empty((2, len(self.scales)))
        return handle(RescaledLoss(loss, self.origin, self.scales, *scratch), Smooth)

    def view_profile(self, profile: Profile) -> Profile:
        """Return the profile of a loss as a function of u."""
        return dataclasses.replace(profile, diagonal=profile.diagonal * self.scales**2)

    def to_inner(self, x: Vector) -> Vector:
        """Return u for an x."""
        return (x - self.origin) / self.scales

    def _start(self) -> Vector:
        problem = self.problem
        start = self.to_inner(problem.origin if problem.x0 is None else problem.x0)
        if self.B is None and not math.isfinite(apply.evaluate(self.penalty, start)):
            apply.prox_into(self.penalty, start, 1 / self.rho, start)
        if not math.isfinite(smooth.evaluate(self.loss, start)):
            raise ValueError(
                "the loss is not finite at the start; pass another x0, or scale the data"
            )
        return start

    def build(self, kind: Any, **given: Any) -> Any:
        """Make an `Iteration`. A field that is not given is scratch, a setting, or ours by name."""
        for field in dataclasses.fields(kind):
            if field.type is LikeX or field.type is LikeZ:
                given[field.name] = np.zeros(len(self.x if field.type is LikeX else self.z))
            elif field.name not in given and field.default is dataclasses.MISSING:
                owner = self.settings if field.name in ("backtrack", "restart") else self
                given[field.name] = getattr(owner, field.name)
        return kind(**given)

    @property
    def subproblem(self) -> Subproblem:
        """A new solver for the loss's prox."""
        return newton_solver(self.loss, self.profile)

    @functools.cached_property
    def curvature(self) -> float:
        """A typical entry of the Hessian's diagonal."""
        return _typical(self.profile.diagonal)

    @functools.cached_property
    def rho(self) -> float:
        """The weight at which |Bx|^2 / 2 curves as much as the loss."""
        if self.B is None:
            return self.curvature
        squares = gram_diagonal("B", self.B, np.ones(self.B.shape[0]))
        return _typical(self.diagonal[squares > 0] / squares[squares > 0])

    @functools.cached_property
    def norm(self) -> float:
        """An upper bound on the norm of B, within about a percent."""
        B = self.B
        if B is None:
            return 1.0
        return math.sqrt(largest_eigenvalue(lambda v: B.T @ (B @ v), B.shape[1], ROUGH)) or 1.0

    def largest_curvature(self) -> float:
        """Return the norm of the Hessian at the start."""
        product = functools.partial(smooth.hessian_vector, self.loss, self.x)
        largest = largest_eigenvalue(product, len(self.x), ROUGH)
        return largest if 0 < largest < math.inf else self.curvature
