"""A loss with its terms: the family of problems along a path."""

import dataclasses
import functools

import numpy as np

from fastprox.jit import Vector
from fastprox.penalties.elastic import L1
from fastprox.solvers.glm.structured.curved import Curved
from fastprox.solvers.glm.structured.problem import Problem, Rows
from fastprox.solvers.glm.structured.regression import Regression
from fastprox.solvers.glm.structured.terms import Terms


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """It holds handles, so each call of a fitter makes its own."""

    regression: Regression
    terms: Terms

    def _assemble(self, parts: list[Rows], curved: Curved | None) -> Problem:
        problem = Problem(self.regression, Rows.stack(*parts, self.terms.fixed), curved)
        # A hinge far below rounding changes nothing, but would overflow the interior method.
        felt = ~(problem.worth < 1e-20)
        return problem if felt.all() else Problem(self.regression, problem.rows[felt], curved)

    def at(self, alpha: float) -> Problem:
        """Return the problem at one alpha."""
        return self._assemble(*self.terms.at(alpha))

    def lasso(self, weights: Vector) -> Problem:
        """Return the problem with each term replaced by its size times a weight."""
        return self._assemble(*self.terms.weighted(L1(), weights))

    @functools.cached_property
    def _unweighted(self) -> Problem:
        zeros = np.zeros(len(self.terms.shift))
        return Problem(self.regression, Rows(self.terms.matrix, self.terms.shift, zeros, zeros))

    def residuals(self, x: Vector) -> Vector:
        """Return B w - b, with exact zeros where it is zero to rounding."""
        return self._unweighted.residuals(x)

    def sizes(self, x: Vector) -> Vector:
        """Return the size of each term."""
        return self.terms.sizes(self.residuals(x))
