"""A loss's size and shape, and the Newton solver that suits them."""

import dataclasses
import math

import numpy as np

from fastprox.checks import AnyMatrix
from fastprox.jit import Vector, handle
from fastprox.kernels.methods.base import Smooth, Subproblem
from fastprox.kernels.methods.subproblem import NewtonSolver
from fastprox.losses.linear_maps import as_operator, gram_bandwidth, stored_entries

# A factor takes at most 128 MB, and about a second to make.
_FACTOR_ENTRIES = 2**24
_FACTOR_FLOPS = 2.7e10
# Past this many products' worth of work for one solve with it, a factor pays only if it is small.
_PRODUCTS_PER_SOLVE, _SMALL_FACTOR = 40, 500**2
# Factorising runs this many times faster, per multiplication, than a product does.
_BLOCKED_SPEEDUP = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """What a solver needs to know of a loss in order to plan."""

    diagonal: Vector  # a typical diagonal of the Hessian
    bandwidth: int  # of the Hessian
    entries: int  # multiplications in one pass over the data
    rank: int  # an upper bound on the Hessian's
    quadratic: bool = False
    constant: float = 0.0  # what the compiled loss leaves out
    null_loss: float = math.nan  # NaN where the loss has no duality gap

    @property
    def positive_diagonal(self) -> Vector:
        """The diagonal, with a typical value where the loss is flat."""
        curved = self.diagonal > 0
        typical = np.median(self.diagonal[curved]) if curved.any() else 1
        return np.where(curved, self.diagonal, typical)

    def factor_price(self, B: AnyMatrix | None = None) -> float:
        """Return the cost of factorising Hessian + B'B in products, or inf if it is ruled out."""
        size, width = len(self.diagonal), max(self.bandwidth, gram_bandwidth(B)) + 1
        product = self.entries + stored_entries(B) + 5 * size
        entries = min(_FACTOR_ENTRIES, max(_PRODUCTS_PER_SOLVE * product, _SMALL_FACTOR))
        if size * width > entries or size * width**2 > _FACTOR_FLOPS:
            return math.inf
        return min(size, 2 * width - 1) + size * width**2 / (3 * _BLOCKED_SPEEDUP * product)


def newton_solver(
    loss: Smooth,
    profile: Profile,
    B: AnyMatrix | None = None,
    weights: Vector | None = None,
    *,
    ridge: float = 0.0,
) -> Subproblem:
    """Return a solver for the loss plus quadratic terms; it shares `weights` with its caller."""
    size = len(profile.diagonal)
    rows = size if B is None else B.shape[0]
    price = profile.factor_price(B)
    width = max(profile.bandwidth, gram_bandwidth(B)) + 1
    solver = NewtonSolver(
        loss,
        as_operator(B),
        as_operator(None if B is None else B**2),
        np.ones(rows) if weights is None else weights,
        profile.positive_diagonal,
        np.zeros((size if price < math.inf else 1, width)),
        price,
        profile.quadratic,
        ridge,
        np.empty(size),
        np.empty(rows),
        *np.empty((3, size)),
    )
    return handle(solver, Subproblem)
