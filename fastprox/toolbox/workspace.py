"""A problem in the variables that a method works in, with the state of one solve."""

import dataclasses
import functools
import math

import numpy as np

from fastprox.jit import Vector, handle
from fastprox.kernels.interfaces import Operator, Proximable
from fastprox.kernels.methods import smooth
from fastprox.kernels.methods.base import Smooth
from fastprox.kernels.methods.views import RescaledLoss
from fastprox.kernels.prox import apply
from fastprox.losses.linear_maps import as_operator, gram_diagonal, largest_eigenvalue
from fastprox.losses.profile import Profile
from fastprox.penalties.base import Penalty, SeparablePenalty
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.scaling import (
    NonNegative,
    can_rescale,
    powers_of_two,
    rescale_matrix,
    rescale_penalty,
)

State = tuple[Smooth, Proximable, Operator, Vector, Vector, Vector, Vector]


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
        self, problem: Problem, precondition: bool, twin: "Workspace | None" = None
    ) -> None:
        self.problem, size, B = problem, problem.size, problem.B
        self.function: Penalty = problem.penalty
        if problem.nonnegative and isinstance(self.function, SeparablePenalty):
            self.function = (
                self.function if self.function.domain[0] >= 0 else NonNegative(self.function)
            )
        rows = len(problem.b)
        flexible = precondition and can_rescale(self.function, rows)
        self.scales, self.row_scales = np.ones(size), np.ones(rows)
        if flexible or (precondition and B is not None):
            self.scales = 1 / powers_of_two(np.sqrt(np.abs(problem.profile.diagonal)))
        if B is None:
            self.origin, self.row_scales, self.offset = problem.b, self.scales, np.zeros(size)
        else:
            if flexible:
                self.row_scales = powers_of_two(np.sqrt(gram_diagonal("B", B.T, self.scales**2)))
            self.origin, self.offset = np.zeros(size), problem.b / self.row_scales
        self.B = None if B is None else rescale_matrix(B, 1 / self.row_scales, self.scales)
        self.coupling = as_operator(self.B)
        self.penalty = rescale_penalty(self.function, self.row_scales)
        self.loss: Smooth = twin.loss if twin else self.view(problem.smooth())
        self.profile = self.view_profile(problem.profile)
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

    @property
    def state(self) -> State:
        """The fields of an `Iteration`."""
        return self.loss, self.penalty, self.coupling, self.offset, self.x, self.w, self.z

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
        return _typical(self.profile.positive_diagonal[squares > 0] / squares[squares > 0])

    @functools.cached_property
    def norm(self) -> float:
        """An upper bound on the norm of B, within about a percent."""
        B = self.B
        if B is None:
            return 1.0
        return math.sqrt(largest_eigenvalue(lambda v: B.T @ (B @ v), B.shape[1], 2e-2)) or 1.0

    def largest_curvature(self) -> float:
        """Return the norm of the Hessian at the start."""

        def product(v: Vector) -> Vector:
            out = np.empty(len(v))
            smooth.hessian_vector_into(self.loss, self.x, np.array(v), out)
            return out

        largest = largest_eigenvalue(product, len(self.x), 2e-2)
        return largest if 0 < largest < math.inf else self.curvature
