"""The Hessian and the residual model of a loss that couples its rows, and has no intercept.

Its first curvatures are a diagonal that is above its Hessian, and it ignores a shift of all rows.
"""

from fastprox.jit import Compiled, Vector
from fastprox.kernels.inner.residual_model import ResidualModel
from fastprox.kernels.inner.row_space_model import RowSpaceModel
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.linalg.vectors import add_scaled, assign, fill, total


class ProductHessian(Compiled):
    """A `Hessian` that is known through the likelihood's product."""

    likelihood: Likelihood
    curvature: Vector
    n_rows: int

    def factorize(self) -> float:
        return total(self.curvature[: self.n_rows])

    def solve_intercepts(self, sums: Vector) -> None:
        fill(sums, 0.0)

    def balance(self, v: Vector, shifts: Vector) -> float:
        fill(shifts, 0.0)
        return 0.0

    def multiply(self, v: Vector, out: Vector, shifts: Vector) -> None:
        fill(shifts, 0.0)
        self.likelihood.hessian_product(self.curvature, v, out)


class MajorizedResidualModel(ResidualModel):
    """A sweep descends on the diagonal bound, and one product then makes the residual exact."""

    all_curvatures: Vector  # `curvature` is their diagonal
    exact: Vector  # the residual before the moves
    moves: Vector  # by slot
    moved: bool
    mutable_fields = (*ResidualModel.mutable_fields, "moved")

    _move_on_diagonal = ResidualModel.move

    def take_curvature(self, curvature: Vector) -> None:
        assign(self.all_curvatures, curvature)
        self.share = 1 / total(self.curvature)

    def start(self, theta: Vector, gradient: Vector) -> None:
        assign(self.exact, theta)
        self.resume()

    def resume(self) -> None:
        assign(self.residual, self.exact)
        fill(self.moves[: self.size], 0.0)
        self.residual_total, self.moved = 0.0, False

    def move(self, slot: int, change: float) -> None:
        self._move_on_diagonal(slot, change)
        self.moves[slot] += change
        self.moved = True

    def settle(self) -> int:
        self.balance()
        return self.version

    def balance(self) -> None:
        if self.moved:
            self.lift(self.moves[: self.size])
            self.advance()

    def advance(self) -> None:
        add_scaled(self.exact, 1.0, self.probed)
        self.resume()


class MajorizedRowSpaceModel(MajorizedResidualModel, RowSpaceModel):
    """Its preconditioner inverts the diagonal bound, which few modes of the Hessian leave."""

    mutable_fields = (*RowSpaceModel.mutable_fields, "moved")

    def is_diagonal(self) -> bool:
        return False
