"""Entry points to a family's loss: row by row, and along a line."""

from fastprox.jit import Interface, Vector, kernel
from fastprox.kernels.structured.loss_search import StepFinder


class RowLosses(Interface):
    def row_losses(self, eta: Vector, out: Vector) -> None:
        """Write each row's loss, without its weight and up to a constant of its own."""


@kernel
def find_row_losses(rows: RowLosses, eta: Vector, out: Vector) -> None:
    rows.row_losses(eta, out)


@kernel
def shorten_step(search: StepFinder, eta: Vector, step: Vector, loss: float, slope: float) -> float:
    """Return a length t below 1 with loss(eta + t step) <= loss + t slope, or 0 on failure."""
    return search.find(eta, step, 0.5, loss, slope, 0.0)
