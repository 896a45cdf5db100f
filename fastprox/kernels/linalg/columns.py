"""What solvers may ask of a design matrix Z = (X - centers) * multipliers, by column."""

from fastprox.jit import Indices, Interface, Matrix, Vector, kernel


class Scannable(Interface):
    """A matrix X that can describe its raw columns in one pass."""

    def scan(self, weights: Vector, r: Vector, moments: Matrix) -> None:
        """Fill the rows of `moments` with sum(w d), sum(w d^2) and sum(r d), for d = x - center."""


class Columns(Interface):
    """The columns of Z. Short vectors line up with `columns`."""

    def multiply_transposed(self, r: Vector, out: Vector) -> None:
        """Set out = Z' r."""

    def prepare(self, columns: Indices) -> None:
        """Get ready for the calls below, which may name these columns and no others."""

    def combine(self, columns: Indices, coefs: Vector, out: Vector) -> None:
        """Set out = Z[:, columns] coefs."""

    def correlate(self, columns: Indices, r: Vector, out: Vector) -> None:
        """Set out = Z[:, columns]' r."""

    def gather(self, columns: Indices, start: int, stop: int, out: Matrix) -> None:
        """Copy Z[start:stop, columns[k]] to the front of out[k]."""


class SingleColumns(Columns):
    """Steps along one column z. It may be off-centre, which keeps a sparse column sparse."""

    def dot(self, column: int, r: Vector) -> float:
        """Return z' r."""

    def add_to(self, column: int, scale: float, weights: Vector, r: Vector) -> None:
        """Set r += scale * weights * z."""

    def weighted_moments(self, column: int, weights: Vector) -> tuple[float, float]:
        """Return sum(weights z) and sum(weights z^2)."""


class CoupledColumns(SingleColumns):
    """What a sweep needs besides, where the loss couples several outputs."""

    def weighted_dot(self, column: int, weights: Vector, r: Vector) -> float:
        """Return sum(weights z r)."""


@kernel
def correlate_all(design: Columns, r: Vector, out: Vector) -> None:
    design.multiply_transposed(r, out)


@kernel
def scan(matrix: Scannable, weights: Vector, r: Vector, moments: Matrix) -> None:
    matrix.scan(weights, r, moments)
