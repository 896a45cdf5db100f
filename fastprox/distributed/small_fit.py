"""A quadratic plus the penalty is a small Gaussian fit, which the in-memory solvers do."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self, cast

import numpy as np
import scipy.linalg
import scipy.sparse

from fastprox.families import Gaussian
from fastprox.families.response import Response
from fastprox.fitting.backends import acts_on_columns
from fastprox.fitting.driver import PathDriver
from fastprox.fitting.problem import GlmData, Specification
from fastprox.fitting.structured import penalty_value
from fastprox.jit import Flags, Indices, Matrix, Vector
from fastprox.kernels import status

# Each pass is dear and the small fit is cheap, so it is always solved well.
_TIGHTEST, _LOOSEST, _MOST_ITERATIONS = 1e-15, 1e-9, 2000
# A small fit's error takes at most this share of the gap that `tol` allows.
INNER_SHARE = 1e-2
# A summed Gram matrix has the first as its relative error. The least of them that makes it
# definite is added to its diagonal.
_DAMPINGS = 1e-13 * 100.0 ** np.arange(10)


class Solution(NamedTuple):
    """The end of a solve at one alpha."""

    x: Vector
    gap: float  # NaN where the problem has none
    status: int
    n_iter: int = 0
    loss: float = math.nan

    @property
    def settled(self) -> bool:
        """Whether more iterations would change nothing."""
        return self.status in (status.CONVERGED, status.STALLED)


@dataclasses.dataclass(frozen=True, eq=False)
class ScaledPenalty:
    """A specification's penalty on `scales * w`, with its bounds on w."""

    specification: Specification
    scales: Vector
    outputs: int = 1  # a point has this many intercepts ahead of its coefficients

    @classmethod
    def for_variances(cls, specification: Specification, variances: Vector) -> Self:
        """Scale by the columns' deviations if the model standardises, but never a constant one."""
        scaled = specification.standardize & (variances > 0)
        return cls(specification, np.sqrt(np.where(scaled, variances, 1.0)))

    def on_scaled_columns(self, *, fit_intercept: bool) -> Specification:
        """Return the model of `scales * w`, for columns that are already divided by `scales`."""
        given = self.specification
        lower, upper = given.lower * self.scales, given.upper * self.scales
        return dataclasses.replace(
            given, lower=lower, upper=upper, fit_intercept=fit_intercept, standardize=False
        )

    def unscaled(self, coefs: Any) -> Any:
        """Return w from `scales * w`, within the bounds that rounding may have crossed."""
        return np.clip(coefs / self.scales, self.specification.lower, self.specification.upper)

    @property
    def free_levels(self) -> int:
        """How many intercepts can move. The softmax ignores their sum, so its last is held."""
        return max(self.outputs - 1, 1) * self.specification.fit_intercept

    def for_outputs(self, count: int, n_classes: int) -> Self:
        """Return the penalty on a coefficient for each column in `count` of the classes."""
        given, penalty = self.specification, cast(Any, self.specification.penalty)
        plain = given.B is None and given.b is None and not given.sparsity
        if not (acts_on_columns(given) or (penalty._joins_outputs and plain)):
            raise ValueError(
                f"The multinomial family cannot be fitted with {penalty!r} on Dask input: it "
                "takes a separable or a group penalty, or a norm, with no B, b or sparsity. A "
                "classifier can fit one class against the rest, with multiclass='one_vs_rest'."
            )
        if grouped := penalty.structure == "grouped":
            penalty = penalty.with_params(groups=self.labels.repeat(count))
        elif penalty._joins_outputs:
            penalty = penalty._for_outputs(n_classes, len(self.scales), count)
        repeated = dataclasses.replace(
            given,
            penalty=penalty,
            factors=given.factors.repeat(1 if grouped else count),
            lower=given.lower.repeat(count),
            upper=given.upper.repeat(count),
        )
        return type(self)(repeated, self.scales.repeat(count), count)

    def __call__(self, alpha: float, coefs: Vector) -> float:
        return penalty_value(self.specification, alpha, coefs * self.scales)

    @functools.cached_property
    def labels(self) -> Indices:
        """The term to which each column belongs, for a separable or a grouped penalty."""
        penalty: Any = self.specification.penalty
        labels = np.arange(len(self.scales))
        if penalty.structure == "grouped":
            members, starts = penalty.partition(len(labels))
            labels[members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return labels

    def unpenalized(self, alpha: float) -> Flags:
        """Mark the coefficients that are known to cost nothing, however large."""
        given, penalty = self.specification, cast(Any, self.specification.penalty)
        free = np.full(len(self.scales), alpha == 0)
        termwise = penalty.structure in ("separable", "grouped") or penalty._joins_outputs
        if termwise and given.B is None and not (penalty.structure == "grouped" and penalty.l1):
            free |= given.factors[self.labels] == 0
        return free & (given.sparsity == 0)

    def restrict(self, columns: Indices) -> Self:
        """Return the penalty of some whole terms."""
        if len(columns) == len(self.scales):
            return self
        given, labels = self.specification, self.labels[columns]
        groups = {"groups": labels} if given.penalty.structure == "grouped" else {}
        restricted = dataclasses.replace(
            given,
            penalty=given.penalty.with_params(**groups) if groups else given.penalty,
            factors=given.factors[np.unique(labels)],
            lower=given.lower[columns],
            upper=given.upper[columns],
        )
        return type(self)(restricted, self.scales[columns], self.outputs)

    def diagonal(self, curvatures: Vector, point: Vector, gradient: Any = 0.0) -> "LeastSquares":
        """Add the quadratic with a diagonal Hessian and this gradient at a point."""
        roots = np.sqrt(curvatures)
        target = roots * point - gradient / np.where(roots > 0, roots, np.inf)
        return LeastSquares(scipy.sparse.diags_array(roots), target, self)


class LeastSquares:
    """|R w - target|^2 / 2 plus a penalty."""

    def __init__(self, R: Any, target: Vector, penalty: ScaledPenalty) -> None:
        self._penalty, count = penalty, len(target)
        root = math.sqrt(count)  # since a fitter takes the mean over its rows
        design = R * (root / penalty.scales)
        design = design.tocsc() if scipy.sparse.issparse(R) else np.asfortranarray(design)
        response = Response(Gaussian(), root * target, np.ones(count), np.zeros(count))
        self.fitter = PathDriver(
            GlmData(design, response), penalty.on_scaled_columns(fit_intercept=False)
        )

    def minimize(self, alpha: float, accuracy: float, start: Vector | None) -> Solution:
        """Solve to a gap of `accuracy` or better."""
        tol = min(max(accuracy / (self.fitter.null_loss or 1.0), _TIGHTEST), _LOOSEST)
        # From zero, a non-convex fit finds its own way down to alpha.
        warm = (start * self._penalty.scales, 0.0) if start is not None and start.any() else None
        fits = self.fitter.solve(np.array([alpha]), tol=tol, max_iter=_MOST_ITERATIONS, start=warm)
        coefs = self._penalty.unscaled(fits.coefs[0])
        return Solution(coefs, float(fits.gaps[0]), fits.statuses[0])


class Quadratic:
    """|R x - target|^2 / 2 over the intercepts and some columns, plus a penalty.

    Only the first rows of R see the intercepts, which can therefore always make them zero.
    """

    def __init__(self, R: Matrix, target: Vector, columns: Indices, penalty: ScaledPenalty) -> None:
        self._outputs, skipped = penalty.outputs, penalty.free_levels
        self._positions, self._size = self._outputs + columns, self._outputs + len(penalty.scales)
        self._first_rows = R[:skipped], target[:skipped]
        R, target = R[skipped:, self._outputs :], target[skipped:]
        if not len(target):
            R, target = np.zeros((1, len(columns))), np.zeros(1)
        self.rest = LeastSquares(R, target, penalty.restrict(columns)) if len(columns) else None

    def minimize(self, alpha: float, accuracy: float, start: Vector | None) -> Solution:
        """Return the minimiser over all coefficients, with zeros outside the columns."""
        x, found = np.zeros(self._size), Solution(np.empty(0), 0.0, status.CONVERGED)
        if self.rest is not None:
            warm = None if start is None else start[self._positions]
            found = self.rest.minimize(alpha, accuracy, warm)
        x[self._positions], (rows, target) = found.x, self._first_rows
        rest = target - rows[:, self._outputs :] @ found.x
        for k in reversed(range(len(rows))):
            x[k] = (rest[k] - rows[k, : len(rows)] @ x[: len(rows)]) / rows[k, k]
        return found._replace(x=x)


class Factor:
    """The Cholesky factor of a Hessian, less the rows of columns that do not vary."""

    def __init__(self, columns: Indices, hessian: Matrix, penalty: ScaledPenalty) -> None:
        self.columns, self._penalty, levels = columns, penalty, np.arange(penalty.outputs)
        self._positions = np.append(levels, len(levels) + columns)
        diagonal = np.maximum(hessian.diagonal(), 0.0)
        self.curvature, free = float(diagonal[levels].mean()), levels < penalty.free_levels
        diagonal[levels] = np.maximum(diagonal[levels], np.finfo(float).tiny) * free
        self._live = live = np.flatnonzero(diagonal)
        roots = np.sqrt(diagonal[live])
        unit = hessian[np.ix_(live, live)] / roots / roots[:, None]
        for damping in _DAMPINGS:
            np.fill_diagonal(unit, 1 + damping)
            upper, failed = scipy.linalg.lapack.dpotrf(unit) if len(live) else (unit, 0)
            if not failed:
                break
        self._errors, self._R = damping * diagonal, np.zeros((len(live), len(hessian)))
        self._R[:, live] = upper * roots

    def squared_length(self, step: Vector) -> float:
        """Return step' H step."""
        return float(np.square(self._R @ step[self._positions]).sum())

    def rounding(self, step: Vector) -> float:
        """Return how far rounding in H may have moved the model's value after a step."""
        return float(self._errors @ step[self._positions] ** 2)

    def quadratic(self, x: Vector, gradient: Vector, inflation: float) -> Quadratic:
        """Return Newton's model about a point, with H multiplied by `inflation`."""
        R, positions = math.sqrt(inflation) * self._R, self._positions
        residual = gradient[positions][self._live]
        if len(residual):
            residual = scipy.linalg.solve_triangular(R[:, self._live], residual, trans="T")
        return Quadratic(R, R @ x[positions] - residual, self.columns, self._penalty)
