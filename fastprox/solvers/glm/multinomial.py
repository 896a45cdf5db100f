"""Multinomial regression with an elastic net, in the symmetric form that scikit-learn uses.

    minimise  mean_i [log sum_k exp(eta_ik) - eta_i,label] + alpha * sum_jk factor_j g(w_kj)

with eta_ik = offset_ik + intercept_k + x_i'w_k. The mean is weighted, and the intercepts sum to 0.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr

from fastprox.checks import AnyMatrix, require_some_weight
from fastprox.jit import Indices, Matrix, Vector, handle
from fastprox.kernels import status
from fastprox.kernels.multinomial.certificate import Certificate, CorrectedDual
from fastprox.kernels.multinomial.newton import compute_scores, minimize, publish_progress
from fastprox.kernels.multinomial.products import BlockOperator
from fastprox.kernels.multinomial.softmax import ClassLoss, Softmax
from fastprox.kernels.multinomial.system import ConjugateGradients, NewtonSystem
from fastprox.kernels.multinomial.terms import BlockPenalty, ElasticTerms
from fastprox.linear.blocks import ScaledColumns
from fastprox.linear.design import Design
from fastprox.penalties.elastic import ElasticPenalty
from fastprox.solvers.glm.problem import Fits, Specification

_FEWEST_NEW_COLUMNS = 50
# While columns still wait to enter, a working set is solved to this share of the last gap.
_ROUGH_SHARE = 1e-3
# A ridge counts as null where a lasso of this share of its weight is.
_RIDGE_AS_LASSO = 1e-3
# A penalty this heavy on a scaled column holds it at zero, and more would overflow.
_HEAVIEST = 1e100
# The intercept of a class without weight, whose best value is minus infinity.
_ABSENT = -700.0


@dataclasses.dataclass(frozen=True, eq=False)
class MultinomialData:
    """Rows in memory. `X` is from `as_matrix`, and `labels` are in ``range(n_classes)``."""

    X: AnyMatrix
    labels: Indices
    weights: Vector
    n_classes: int
    offset: Matrix | None = None

    def subset(self, rows: NDArray[Any]) -> Self:
        """Return the data of some rows."""
        X, offset = self.X[rows], None if self.offset is None else self.offset[rows]
        return type(self)(X, self.labels[rows], self.weights[rows], self.n_classes, offset)


class _Outcome(NamedTuple):
    status: int
    n_iter: int
    loss: float
    gap: float
    gradient: Matrix
    slopes: Matrix


class MultinomialFitter:
    """A `Fitter` whose coefficients and intercepts have a leading axis of classes.

    Inside, all columns are scaled to unit spread, and `coefs` has a row for each
    feature and a last one for the intercepts. `terms` has the rows l1, l2, lower, upper.
    """

    def __init__(self, data: MultinomialData, specification: Specification) -> None:
        penalty = specification.penalty
        composite = specification.B is not None or specification.b is not None
        if not isinstance(penalty, ElasticPenalty) or composite or specification.sparsity:
            raise ValueError(
                "With more than two classes the penalty must be L1, SquaredL2 or ElasticNet, "
                "without B or b. For any other, wrap the estimator in OneVsRestClassifier."
            )
        require_some_weight(data.weights)
        self._specification, self._penalty = specification, penalty
        self._weights = data.weights / data.weights.max()
        self._weights /= self._weights.sum()
        shares = np.bincount(data.labels, self._weights, data.n_classes)
        # An intercept can give a class without weight no probability, so the solve leaves it out.
        self._present = (shares > 0) | (not specification.fit_intercept)
        self._shares = shares[self._present]
        self._labels = np.maximum(np.cumsum(self._present) - 1, 0)[data.labels]
        design = Design(data.X, self._weights, center=specification.fit_intercept, standardize=True)
        self._columns = ScaledColumns(data.X, design.means, design.scales)
        self._units = np.ones_like(design.scales) if specification.standardize else design.scales
        self._constant = design.norms == 0
        self._offset = None if data.offset is None else data.offset[:, self._present]
        null = self._shares if specification.fit_intercept else np.ones(data.n_classes)
        self.null_loss = float(entr(null / null.sum()).sum())
        if data.offset is not None:
            terms = self._terms(0.0)
            terms[:, :-1] = 0.0
            self.null_loss = self._fit(self._cold_start(), terms, 1e-12, 200).loss

    def alpha_max(self) -> float:
        """Return the least alpha at which all penalised coefficients are zero."""
        coefs, terms = self._cold_start(), self._terms(np.inf)
        outcome = self._fit(coefs, terms, 1e-13 * self.null_loss, 200)
        gradient, held = outcome.gradient[:-1], coefs[:-1]
        lower, upper = self._terms(0.0)[2:, :-1, None]
        pulls = np.maximum(-gradient * (held < upper), gradient * (held > lower)).max(axis=1)
        weight = self._penalty.l1 or _RIDGE_AS_LASSO * self._penalty.l2
        factors = weight * self._specification.factors
        pulls = np.where(pulls > 1e-14, pulls, 0.0) * self._units
        return float((pulls[factors > 0] / factors[factors > 0]).max(initial=0.0))

    def solve(
        self,
        alphas: Vector,
        *,
        tol: float,
        max_iter: int,
        start: tuple[Matrix, Vector] | None = None,
    ) -> Fits:
        """Fit the alphas in order, each from the last; `start` is (coefficients, intercepts)."""
        means, scales = self._columns.means, self._columns.scales
        fits = dataclasses.replace(
            Fits.empty(alphas, 0),
            coefs=np.empty((len(alphas), len(self._present), len(scales))),
            intercepts=np.empty((len(alphas), len(self._present))),
        )
        coefs = self._cold_start() if start is None else self._warm_start(*start)
        lower, upper = self._specification.lower, self._specification.upper
        # Where one class has all the weight, the null loss is zero and gives no scale.
        target = tol * (self.null_loss or 1.0)
        every_class = np.zeros((len(coefs), len(self._present)))
        every_class[-1] = _ABSENT
        for index, alpha in enumerate(alphas):
            outcome = self._fit(coefs, self._terms(alpha), target, max_iter)
            every_class[:, self._present] = coefs
            fits.coefs[index] = np.clip(every_class[:-1].T / scales, lower, upper)
            intercepts = every_class[-1] - fits.coefs[index] @ means
            fits.intercepts[index] = intercepts - intercepts.mean()
            fits.losses[index], fits.gaps[index] = outcome.loss, outcome.gap
            fits.n_iters[index], fits.statuses[index] = outcome.n_iter, outcome.status
            publish_progress(index + 1)
        return fits

    def _cold_start(self) -> Matrix:
        coefs = np.zeros((len(self._units) + 1, len(self._shares)))
        if self._specification.fit_intercept:
            coefs[-1] = np.log(self._shares)
        return coefs

    def _warm_start(self, weights: Matrix, intercepts: Vector) -> Matrix:
        columns, cold = self._columns, self._cold_start()
        shape = len(self._present), len(self._units)
        if (weights.shape, np.shape(intercepts)) != (shape, shape[:1]):
            raise ValueError(f"start must have coefficients of shape {shape}, got {weights.shape}")
        weights, intercepts = weights[self._present], intercepts[self._present]
        coefs = np.empty_like(cold)
        coefs[:-1] = (weights * columns.scales).T
        coefs[-1] = (intercepts + weights @ columns.means) * self._specification.fit_intercept
        coefs[-1] -= coefs[-1].mean()
        scores = self._scores(columns.operator(), coefs)
        losses = np.logaddexp.reduce(scores, axis=1) - scores[np.arange(len(scores)), self._labels]
        # A start from other data can saturate the softmax, where Newton's method is blind.
        return coefs if losses @ self._weights <= self.null_loss else cold

    def _scores(self, operator: BlockOperator, coefs: Matrix) -> Matrix:
        scores = np.tile(coefs[-1], (len(self._labels), 1))
        if coefs[:-1].any():
            compute_scores(operator, coefs, scores)
        return scores if self._offset is None else scores + self._offset

    def _terms(self, alpha: float) -> Matrix:
        specification, scales = self._specification, self._columns.scales
        factors = specification.factors
        terms = np.zeros((4, len(scales) + 1))
        l1, l2, lower, upper = terms[:, :-1]
        with np.errstate(over="ignore", invalid="ignore"):
            strengths = np.nan_to_num(alpha * factors, nan=0.0, posinf=np.inf) / self._units
            if self._penalty.l1:
                l1[:] = self._penalty.l1 * strengths
            if self._penalty.l2:
                l2[:] = self._penalty.l2 * strengths / self._units
        lower[:], upper[:] = specification.lower * scales, specification.upper * scales
        held = (np.maximum(l1, l2) > _HEAVIEST) | np.isinf(factors) | self._constant
        lower[held] = upper[held] = np.clip(0.0, lower[held], upper[held])
        l1[held] = l2[held] = 0.0
        if specification.fit_intercept:
            terms[2:, -1] = -np.inf, np.inf
        return terms

    def _fit(self, coefs: Matrix, terms: Matrix, target: float, max_iter: int) -> _Outcome:
        """Solve in place, on growing copies of the columns that matter while those are few."""
        l1, _, lower, upper = terms
        np.clip(coefs, lower[:, None], upper[:, None], out=coefs)
        operator = self._columns.operator()
        work = np.zeros((5, len(self._labels), len(self._shares)))
        work[0] = self._scores(operator, coefs)
        needed = (l1 == 0) & (lower < upper)
        needed[-1] = True
        n_iter, ending, settled = 0, status.CONVERGED, np.zeros(len(l1), bool)
        while np.count_nonzero(~needed) > 2 * _FEWEST_NEW_COLUMNS:
            check = self._run(operator, coefs, terms, work, target, 0)
            kept = needed | coefs.any(axis=1)
            pulls = np.where(kept, 0.0, np.abs(check.slopes).max(axis=1))
            waiting = np.flatnonzero(pulls)
            if check.status != status.ITERATION_LIMIT or n_iter >= max_iter:
                return check._replace(n_iter=n_iter)
            if ending != status.CONVERGED and settled[waiting].all():
                return check._replace(n_iter=n_iter, status=ending)
            room = max(_FEWEST_NEW_COLUMNS, int(np.count_nonzero(kept)))
            kept[waiting[np.argsort(-pulls[waiting], kind="stable")[:room]]] = True
            rows = np.flatnonzero(kept)
            if 2 * len(rows) > len(kept) or not self._columns.is_cheap_to_take(rows[:-1]):
                break
            goal = max(target / 2, _ROUGH_SHARE * check.gap * (len(waiting) > room / 4))
            part, subset = coefs[rows], self._columns.take(rows[:-1]).operator()
            inner = self._run(subset, part, terms.take(rows, axis=1), work, goal, max_iter - n_iter)
            coefs[rows], ending, settled = part, inner.status, kept
            n_iter += max(inner.n_iter, 1)
        outcome = self._run(operator, coefs, terms, work, target, max_iter - n_iter)
        return outcome._replace(n_iter=n_iter + outcome.n_iter)

    def _run(
        self,
        operator: BlockOperator,
        coefs: Matrix,
        terms: Matrix,
        work: NDArray[np.float64],
        target: float,
        max_iter: int,
    ) -> _Outcome:
        l1, l2, lower, upper = terms
        gradient, slopes, *blocks = np.zeros((9, *coefs.shape))
        loss = handle(Softmax(operator, self._labels, self._weights, *work), ClassLoss)
        penalty = handle(ElasticTerms(l1, l2, lower, upper), BlockPenalty)
        system = handle(ConjugateGradients(loss, l2, *blocks[:4]), NewtonSystem)
        certificate = handle(CorrectedDual(loss, penalty, system, l2, *blocks[4:]), Certificate)
        may_separate = bool(((l1 == 0) & (l2 == 0) & np.isinf(upper - lower))[:-1].any())
        scale = self.null_loss or 1.0
        parts = loss, penalty, system, certificate
        result = minimize(*parts, coefs, gradient, slopes, scale, target, max_iter, may_separate)
        return _Outcome(*result, gradient, slopes)
