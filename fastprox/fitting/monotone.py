"""Whether a partial likelihood rises for ever, so that a fit has no finite minimiser.

It does along a direction that puts each event at the top of its risk set, and some row below one
(Bryson and Johnson, 1981). That is a linear programme with a constraint for each pair of rows, of
which only the violated ones are ever written down.
"""

from typing import Any

import numpy as np
import scipy.sparse

from fastprox.fitting.problem import Problem
from fastprox.jit import Vector
from fastprox.kernels import calls
from fastprox.kernels.linalg.gram import upper_gram
from fastprox.linear.design import Design

# A fit that is running away has by its end spread its predictors at least this far.
_WIDE_SPREAD = 8.0
# In units where a direction moves the predictor by about 1: the least gain in loss that counts,
# relative to the events' weight, and the violation that is rounding.
_LEAST_GAIN, _ROUNDING = 1e-7, 1e-10
# A curvature below the first may be rounding. The second bounds the columns that are formed.
_FLAT, _MOST_CELLS = 1e-9, 2**21
_MOST_ROUNDS, _LEAST_CUTS = 60, 100


def _predictor(problem: Problem, coef: Vector) -> Vector:
    eta = np.empty(problem.design.shape[0])
    calls.multiply(problem.design.operator(), np.array(coef), eta)
    return eta


def has_spread(problem: Problem, coef: Vector) -> bool:
    """Say whether a fit has gone far enough for `is_monotone` to be worth asking."""
    return bool(np.ptp(_predictor(problem, coef)[problem.null.response.weights > 0]) > _WIDE_SPREAD)


def _is_in_a_bowl(problem: Problem, coef: Vector, columns: Any) -> bool:
    """Say whether a fit's slope is too small, for its curvature, to be on a tail.

    Along a tail that moves the predictors over a range r, the slope is at least curvature / r.
    """
    null, (size, count) = problem.null, (problem.design.shape[0], columns.shape[1])
    used = np.flatnonzero(np.diff(columns.indptr))
    if size * max(count, len(used)) > _MOST_CELLS or count >= size:
        return False
    moves = problem.design.X[:, used] @ columns[used].toarray()
    moves -= null.response.weights @ moves
    theta, curvature, hessian = (
        np.empty(size),
        np.empty_like(null.curvature),
        np.zeros((count, count)),
    )
    calls.differentiate(null.likelihood, _predictor(problem, coef) + null.offset, theta, curvature)
    builder = null.response.gram_builder(Design(np.asfortranarray(moves)).uncached_columns())  # type: ignore[attr-defined]
    upper_gram(builder, np.arange(count), curvature, hessian)
    reach = 2 * np.linalg.norm(moves, axis=1).max()
    return bool(np.linalg.eigvalsh(hessian, "U")[0] > reach * np.linalg.norm(theta @ moves) + _FLAT)


def is_monotone(
    problem: Problem, coef: Vector, basis: Any, moves: Any, lower: Vector, upper: Vector
) -> bool:
    """Look from a fit along the directions ``basis @ d`` with ``lower <= moves @ d <= upper``."""
    design, response, size = problem.design, problem.null.response, problem.design.shape[0]
    lengths = np.sqrt(basis.power(2).T @ design.norms**2)
    units = scipy.sparse.diags_array(np.divide(1, lengths, out=0 * lengths, where=lengths > 0))
    basis, moves = scipy.sparse.csr_array(basis @ units), scipy.sparse.csr_array(moves @ units)
    columns = scipy.sparse.diags_array((design.norms > 0) / design.scales) @ basis
    if _is_in_a_bowl(problem, coef, scipy.sparse.csr_array(columns)):
        return False
    from scipy.optimize import milp  # slow to import, and seldom needed

    sizes = abs(moves).sum(axis=1)
    moves = scipy.sparse.diags_array(1 / np.where(sizes > 0, sizes, 1.0)) @ moves
    # Along such a direction the loss falls from any point, so it does from the origin.
    theta, gradient = np.empty(size), np.empty(design.shape[1])
    likelihood, curvature = problem.null.likelihood, np.empty(response.n_curvatures)
    calls.differentiate(likelihood, np.zeros(size), theta, curvature)
    calls.multiply_transposed(design.operator(), theta / curvature[:size].sum(), gradient)
    cost, known = basis.T @ gradient, np.empty(0, np.int64)
    constraints: list[Any] = [(moves, lower, upper)]
    for _ in range(_MOST_ROUNDS):
        found = milp(cost, constraints=constraints, bounds=(-1.0, 1.0))
        if not (found.success and found.fun < -_LEAST_GAIN):
            return False
        eta = _predictor(problem, basis @ found.x)
        failed, rivals = response.riskiest_rivals(eta)  # type: ignore[attr-defined]
        excess, pairs = eta[rivals] - eta[failed], failed * size + rivals
        # What the solver leaves of a constraint that it knows is its own tolerance.
        violated = np.flatnonzero((excess > _ROUNDING) & ~np.isin(pairs, known))
        if not len(violated):
            return True
        cuts = violated[np.argsort(-excess[violated])]
        cuts = cuts[:: 1 + len(cuts) // max(_LEAST_CUTS, 4 * len(cost))]
        above, below = (design.X[rows[cuts]].astype(float) for rows in (failed, rivals))
        constraints.append((scipy.sparse.csr_array((above - below) @ columns), 0.0, np.inf))
        known = np.append(known, pairs[cuts])
    return False
