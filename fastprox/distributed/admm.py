"""An estimator's fit by consensus ADMM, for more columns than a Gram matrix can hold."""

import functools
import math

import numpy as np

from fastprox.distributed.consensus import Consensus
from fastprox.distributed.local import BlockLoss
from fastprox.distributed.problem import Problem, Solution
from fastprox.distributed.quadratic import LeastSquares
from fastprox.distributed.sketch import Sketch
from fastprox.jit import Vector


class Admm:
    """The state that a path carries from one alpha to the next."""

    def __init__(self, problem: Problem, start: Vector | None) -> None:
        self._problem, self._rho = problem, 1.0
        self.x, self._gradient = problem.null.x, problem.null.gradient
        if start is not None and problem.evaluate(start).loss <= 2 * problem.null.loss:
            self.x = start
        self._curvature = float(problem.null_hessian[0, 0])
        blocks, frame, specification = problem.rows.blocks, problem.frame, problem.specification
        self._sources = blocks.map(BlockLoss, frame, specification.fit_intercept, self._curvature)
        self._sketch = Sketch(blocks, frame, specification, problem.scales)

    def solve(self, alpha: float, tol: float, max_iter: int) -> Solution:
        """Iterate from the last solution until the gap is within `tol`."""
        problem, null_loss = self._problem, self._problem.null.loss
        consensus = Consensus(
            self._sources,
            problem.specification,
            problem.scales,
            self.x,
            rho=self._rho,
            keep_solvers=problem.rows.is_kept,  # a solver would pin its block in memory
        )
        find_gap = functools.partial(self._sketch.gap, alpha, 1e-2 * tol * null_loss)
        outcome = consensus.run(
            alpha, tol=tol, max_iter=max_iter, null_loss=null_loss, find_gap=find_gap
        )
        sums = problem.evaluate(outcome.x)
        self.x, self._gradient = outcome.x, sums.gradient
        self._rho = consensus.rho if alpha < math.inf else 1.0
        return Solution(outcome.x, sums.loss, outcome.gap, outcome.n_iter, outcome.status)

    def alpha_max(self) -> float:
        """Return the least alpha that zeroes the penalised terms, after a solve at alpha = inf."""
        problem = self._problem
        curvatures = self._curvature * problem.squares
        centre = self.x[1:] - self._gradient[1:] / np.where(curvatures > 0, curvatures, np.inf)
        model = LeastSquares.diagonal(curvatures, centre, problem.specification, problem.scales)
        return model.fitter.alpha_max()
