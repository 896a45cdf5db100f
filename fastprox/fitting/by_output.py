"""A `Backend` for several targets whose penalty does not couple them: one problem for each."""

import copy
import functools
from collections.abc import Callable

import numpy as np

from fastprox.families.response import Response
from fastprox.fitting.null_model import fit_null_model
from fastprox.fitting.problem import Backend, Fits, Point, Problem
from fastprox.fitting.working_set.backend import WorkingSetBackend
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Matrix, Vector


class ByOutput:
    """The outputs share one design. Each is solved in turn, so that workspaces do not add up."""

    def __init__(
        self,
        problem: Problem,
        choose: Callable[[Problem], Backend],
        columns: SolverColumns | None = None,
    ) -> None:
        self._problem, self._choose = problem, choose
        self._columns = columns or SolverColumns(problem)
        self._outputs = range(problem.null.response.n_outputs)

    @functools.cached_property
    def _gradients(self) -> Matrix:
        gradient = self._columns.null_gradient
        return np.ascontiguousarray(gradient.reshape(-1, len(self._outputs)).T)

    def _backend(self, output: int) -> Backend:
        design, joint = copy.copy(self._problem.design), self._problem.null.response
        design.probe_products = self._gradients[output]
        y = joint.y[:, output].copy()  # already less its offset and its mean
        response = Response(joint.family, y, joint.weights, np.zeros(len(y)))
        null = fit_null_model(response, fit_intercept=False)
        return self._choose(Problem(design, null, self._problem.specification))

    def alpha_max(self) -> float:
        return max(self._backend(output).alpha_max() for output in self._outputs)

    def solve(self, alphas: Vector, start: Point | None, tol: float, max_iter: int) -> Fits:
        count = len(self._outputs)
        fits = Fits.empty(alphas, self._problem.design.shape[1] * count, (count,))
        for k in self._outputs:
            # The design and y are centred, so each best intercept is zero.
            point = start and Point(start.coef[k::count].copy(), 0.0)
            own = self._backend(k).solve(alphas, point, tol, max_iter)
            fits.coefs[:, k::count], fits.intercepts[:, k] = own.coefs, own.intercepts
            fits.losses[:] += own.losses
            fits.gaps[:] += own.gaps
            np.maximum(fits.n_iters, own.n_iters, out=fits.n_iters)
            np.maximum(fits.statuses, own.statuses, out=fits.statuses)
        return fits


class ElasticByOutput(WorkingSetBackend):
    """An elastic net. A tall problem is compressed once for all outputs, and then split."""

    def _alike(self, problem: Problem) -> WorkingSetBackend:
        return ElasticByOutput(problem)

    def _solve_directly(
        self, alphas: Vector, start: Point | None, tol: float, max_iter: int
    ) -> Fits:
        apart = ByOutput(self._problem, WorkingSetBackend, self._columns)
        return apart.solve(alphas, start, tol, max_iter)
