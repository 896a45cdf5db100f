"""A model at many alphas."""

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_number
from fastprox.families.base import Family
from fastprox.families.one_vs_rest import stored_family
from fastprox.fitting.encoding import Encoding
from fastprox.fitting.prediction import check_offset, linear_predictor, predict_mean
from fastprox.fitting.problem import Fits
from fastprox.fitting.tables import as_design, column_names, is_dask, require_finite_design
from fastprox.jit import Indices, Vector
from fastprox.kernels.status import CONVERGED
from fastprox.naming import public

_MOST_ROWS_PRINTED = 12


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RegularizationPath:
    """The minimisers of ``mean loss + alpha * penalty`` at falling alphas.

    It comes from `regularization_path`, or as the `path_` of a cross-validated estimator.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
        In falling order.
    coefs : ndarray of shape (n_alphas, n_features)
        With several classes, (n_alphas, n_classes, n_features).
    intercepts : ndarray of shape (n_alphas,) or (n_alphas, n_classes)
    family : str or Family
        As it was given. A classifier's is "binomial", "multinomial" or "one_vs_rest".
    deviance_explained : ndarray of shape (n_alphas,)
        ``1 - deviance / null deviance`` on the training data. The null model has the
        intercept, if there is one, and the offset.
    dual_gaps : ndarray of shape (n_alphas,) or None
        Bounds on the error of each objective; None where the problem has no duality gap.
    n_iters : ndarray of shape (n_alphas,)
        Outer iterations.
    converged : ndarray of bool, of shape (n_alphas,)
    convex : bool
        Whether the penalty is convex. If not, the path may jump.
    feature_names : ndarray of str, or None
        The columns of X, if it was a data frame. A factor has ``column[level]`` for each level.
    classes : ndarray of shape (n_classes,), or None
        The sorted labels, if y held labels.
    columns, categories : list and dict, or None
        If X had factors: its columns, and the levels of each factor.
    """

    alphas: Vector
    coefs: NDArray[np.float64]
    intercepts: NDArray[np.float64]
    family: str | Family
    deviance_explained: Vector
    dual_gaps: Vector | None
    n_iters: Indices
    converged: NDArray[np.bool_]
    convex: bool
    feature_names: NDArray[np.object_] | None
    classes: NDArray[Any] | None = None
    columns: list[Any] | None = None
    categories: dict[Any, NDArray[Any]] | None = None

    @classmethod
    def _from_fits(
        cls, fits: Fits, null_loss: float, family: Any, convex: bool, names: Any, classes: Any
    ) -> Self:
        def by_alpha(values: NDArray[Any]) -> NDArray[Any]:
            return values.reshape(len(fits.alphas), -1)

        null_loss = float(np.sum(null_loss))
        losses, gaps = by_alpha(fits.losses).sum(axis=1), by_alpha(fits.gaps).sum(axis=1)
        return cls(
            alphas=fits.alphas,
            coefs=fits.coefs,
            intercepts=fits.intercepts,
            family=family,
            deviance_explained=1 - losses / null_loss if null_loss > 0 else np.zeros(len(losses)),
            dual_gaps=None if np.isnan(gaps).all() else gaps,
            n_iters=by_alpha(fits.n_iters).max(axis=1),
            converged=(by_alpha(fits.statuses) == CONVERGED).all(axis=1),
            convex=bool(convex),
            feature_names=names,
            classes=classes,
        )

    def _with_factors(self, encoding: Encoding | None) -> Self:
        if encoding is None:
            return self
        names = np.array([str(name) for name in encoding.names()], object)
        return dataclasses.replace(self, feature_names=names, **encoding._asdict())

    @property
    def n_nonzero(self) -> Indices:
        """The number of features in use at each alpha."""
        by_output = self.coefs.reshape(len(self), -1, self.coefs.shape[-1])
        return np.asarray(by_output.any(axis=1).sum(axis=1))

    def __len__(self) -> int:
        return len(self.alphas)

    def at(self, alpha: float) -> tuple[NDArray[np.float64], Any]:
        """Return the coefficients and the intercept at an alpha within the path's range.

        Between two alphas a convex path is interpolated linearly, which approximates the
        fit there. One that may jump gives the fit at the nearer of the two.
        """
        value = as_number("alpha", alpha, allow_inf=True)
        if not self.alphas[-1] <= value <= self.alphas[0]:
            raise ValueError(
                f"alpha must be within the path, from {self.alphas[-1]} to {self.alphas[0]}, "
                f"got {value}"
            )
        below = int(np.argmax(self.alphas <= value))
        above, share = max(below - 1, 0), 0.0
        if self.alphas[below] < value:
            share = (value - self.alphas[below]) / (self.alphas[above] - self.alphas[below])
        share = share if self.convex else round(share)
        coefs, intercept = (
            (1 - share) * values[below] + share * values[above]
            for values in (self.coefs, self.intercepts)
        )
        return coefs, intercept

    def predict(
        self,
        X: Any,
        *,
        alpha: float | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> NDArray[np.float64]:
        """Return the mean response, as an estimator's `predict` does.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
        alpha : float, optional
            Predict at this alpha alone; see `at`.
        offset, trials : array of shape (n_samples,), optional

        Returns
        -------
        ndarray of shape (n_samples, n_alphas), or (n_samples,) at one alpha
            With several classes, a last axis holds their probabilities.
        """
        eta = self.decision_function(X, alpha=alpha, offset=offset)
        return predict_mean(stored_family(self.family), eta, trials)

    def decision_function(
        self, X: Any, *, alpha: float | None = None, offset: ArrayLike | None = None
    ) -> NDArray[np.float64]:
        """Return ``offset + intercept + X w``, with the arguments and the shape of `predict`."""
        matrix = self._check_design(X)
        coefs, intercepts = (self.coefs, self.intercepts) if alpha is None else self.at(alpha)
        shifts = check_offset(offset, matrix.shape[0], self.intercepts[0].size)
        return linear_predictor(matrix, coefs, intercepts, shifts)

    def _check_design(self, X: Any) -> Any:
        if is_dask(X):
            raise TypeError("A path predicts in memory: compute X, or call this on each block")
        names, expected = column_names(X), self.columns or self.feature_names
        named = names is not None and expected is not None and isinstance(expected[0], str)
        if named and len(names) == len(expected) and np.any(names != expected):
            raise ValueError("X must have the columns that the path was fitted on, in their order")
        if self.columns and self.categories:
            return Encoding(self.columns, self.categories).design(X)
        matrix, width = as_design(X), self.coefs.shape[-1]
        if matrix.shape[1] != width:
            raise ValueError(f"X must have {width} columns, got {matrix.shape[1]}")
        require_finite_design(matrix)
        return matrix

    def __repr__(self) -> str:
        shown = np.linspace(0, len(self) - 1, min(len(self), _MOST_ROWS_PRINTED)).round()
        counts = self.n_nonzero
        lines = [
            f"RegularizationPath: {self.family}, {len(self)} alphas, "
            f"{self.coefs.shape[-1]} features",
            f"{'':>5} {'alpha':>10} {'non-zeros':>10} {'deviance explained':>19}",
        ]
        for row in shown.astype(int):
            explained = round(float(self.deviance_explained[row]), 4) + 0.0  # never "-0.00%"
            lines.append(f"{row:>5} {self.alphas[row]:>10.4g} {counts[row]:>10} {explained:>19.2%}")
        if short := np.count_nonzero(~self.converged):
            lines.append(f"{short} of the fits did not converge.")
        return "\n".join(lines)
