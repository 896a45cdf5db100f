"""Newton's equations on some of the coefficients, by preconditioned conjugate gradients."""

from fastprox.jit import Compiled, Interface, Matrix, Vector, interrupted, vectorized
from fastprox.kernels.multinomial.softmax import ClassLoss

_MOST_STEPS = 1000
# Columns are scaled, so a smaller curvature is as good as none.
_LEAST_CURVATURE = 1e-15


class NewtonSystem(Interface):
    """(H + ridge + damping * diag(H)) direction = -slopes, where `free` is 1."""

    def prepare(self, columns: bool) -> None:
        """Take the loss's present curvature; without `columns`, the intercepts' only."""

    def measure(self, slopes: Matrix, free: Matrix) -> float:
        """Return the squared size of the slopes, in the preconditioner's norm."""

    def solve(
        self,
        slopes: Matrix,
        free: Matrix,
        damping: float,
        target: float,
        radius: float,
        direction: Matrix,
    ) -> bool:
        """Improve the free entries of `direction`; say whether the residual reached `target`.

        A singular system sends the direction far off, so no step is longer than `radius`.
        """


class ConjugateGradients(Compiled):
    """A `NewtonSystem`. `ridge` has an entry for each row of the other arrays."""

    loss: ClassLoss
    ridge: Vector
    diagonal: Matrix
    residual: Matrix
    search: Matrix
    product: Matrix
    columns: bool = True

    mutable_fields = ("columns",)

    def prepare(self, columns: bool) -> None:
        self.columns = columns
        self.loss.hessian_diagonal(columns, self.diagonal)
        for j in range(len(self.diagonal)):
            for k in range(self.diagonal.shape[1]):
                self.diagonal[j, k] = max(self.diagonal[j, k], _LEAST_CURVATURE) + self.ridge[j]

    @vectorized
    def _precondition(self, residual: Matrix, free: Matrix, out: Matrix) -> float:
        # The loss is flat along a row's constant shift, which `recenter` settles exactly.
        # Rows that could drift that way are projected off it, before and after the scaling.
        classes, size = residual.shape[1], 0.0
        for j in range(len(residual)):
            count, before, after = 0.0, 0.0, 0.0
            for k in range(classes):
                count += free[j, k]
                before += residual[j, k]
            share = 1 / classes if count == classes else 0.0
            for k in range(classes):
                centered = free[j, k] * (residual[j, k] - share * before)
                out[j, k] = centered / self.diagonal[j, k]
                after += out[j, k]
                size += centered * out[j, k]
            for k in range(classes):
                out[j, k] -= share * after
        return size

    @vectorized
    def _apply(self, direction: Matrix, damping: float) -> float:
        self.loss.hessian_product(direction, self.columns, self.product)
        curvature = 0.0
        for j in range(len(direction)):
            for k in range(direction.shape[1]):
                extra = self.ridge[j] + damping * self.diagonal[j, k]
                self.product[j, k] += extra * direction[j, k]
                curvature += self.product[j, k] * direction[j, k]
        return curvature

    def measure(self, slopes: Matrix, free: Matrix) -> float:
        return self._precondition(slopes, free, self.product)

    def solve(
        self,
        slopes: Matrix,
        free: Matrix,
        damping: float,
        target: float,
        radius: float,
        direction: Matrix,
    ) -> bool:
        residual, search, product = self.residual, self.search, self.product
        rows, classes = slopes.shape
        started, unknowns = False, 0.0
        for j in range(rows):
            for k in range(classes):
                started |= direction[j, k] != 0
                unknowns += free[j, k]
        if started:
            self._apply(direction, damping)
        for j in range(rows):
            for k in range(classes):
                residual[j, k] = -slopes[j, k] - (product[j, k] if started else 0.0)
        size = self._precondition(residual, free, search)
        for _ in range(min(_MOST_STEPS, 20 + 10 * int(unknowns))):
            if size <= target or interrupted():
                break
            curvature = self._apply(search, damping)
            longest = 0.0
            for j in range(rows):
                for k in range(classes):
                    longest = max(longest, abs(search[j, k]))
            runs_off = not curvature * radius > size * longest
            step = radius / longest if runs_off else size / curvature
            for j in range(rows):
                for k in range(classes):
                    direction[j, k] += step * search[j, k]
                    residual[j, k] -= step * product[j, k]
            if runs_off:
                return False
            previous, size = size, self._precondition(residual, free, product)
            memory = size / previous
            for j in range(rows):
                for k in range(classes):
                    search[j, k] = product[j, k] + memory * search[j, k]
        return size <= target
