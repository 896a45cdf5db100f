"""The shared line search, applied to the loss along a line of predictors."""

from fastprox.jit import Interface, Vector
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.line_search import Backtracking
from fastprox.kernels.structured.composite import copied, moved

_SHORTEST_STEP = 1e-18


class StepFinder(Interface):
    def find(self, eta: Vector, change: Vector, step: float, a: float, b: float, c: float) -> float:
        """Halve `step` until loss(eta + step change) <= a + b step + c step^2; 0 on failure."""


class LossSearch(Backtracking):
    likelihood: Likelihood
    eta: Vector
    change: Vector
    a: float
    b: float
    c: float
    mutable_fields = ("eta", "change", "a", "b", "c")

    def accepts(self, step: float) -> bool:
        loss = self.likelihood.evaluate(moved(self.eta, step, self.change))
        return loss <= self.a + step * (self.b + step * self.c)

    def find(self, eta: Vector, change: Vector, step: float, a: float, b: float, c: float) -> float:
        self.eta, self.change, self.a, self.b, self.c = copied(eta), copied(change), a, b, c
        return self.search(step, _SHORTEST_STEP)
