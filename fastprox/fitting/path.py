"""A model at many alphas."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.checks import as_number, as_vector
from fastprox.families.base import Family
from fastprox.families.one_vs_rest import stored_family
from fastprox.fitting.companions import in_memory
from fastprox.fitting.encoding import Encoding, as_names
from fastprox.fitting.notices import warn
from fastprox.fitting.prediction import check_offset, linear_predictor, predict_mean
from fastprox.fitting.problem import Fits
from fastprox.fitting.relaxed import Refits
from fastprox.fitting.summary import Summary, coefficient_table, features_in_use, figures_of_fits
from fastprox.fitting.tables import as_design, column_names, is_dask, require_finite_design
from fastprox.jit import Indices, Vector
from fastprox.kernels.status import CONVERGED
from fastprox.naming import public

_MOST_ROWS_PRINTED = 12
# An alpha this near to one of the grid, for its size, is that one.
_ROUNDING = 1e-12
# Neighbours of a default grid are closer than this ratio, and interpolate well.
_WIDEST_QUIET_STEP = 1.25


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
    jumps_from_zero : bool
        Whether every coefficient leaves zero by a jump, as under Lq and unlike under MCP.
    feature_names : ndarray of str, or None
        The columns of X, if it was a data frame. A factor has ``column[level]`` for each level.
    classes : ndarray of shape (n_classes,), or None
        The sorted labels, if y held labels.
    columns, categories : list and dict, or None
        If X had factors: its columns, and the levels of each factor.
    relaxed_coefs, relaxed_intercepts : ndarray, or None
        With `relax`, the refits without a penalty, in the shapes of `coefs` and `intercepts`.
    refitted : ndarray of bool, of shape (n_alphas,), or None
        With `relax`, whether there is a refit. Where the features in use are too many for the
        rows, or leave no finite minimiser, there is none, and the penalised fit stands in.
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
    relaxed_coefs: NDArray[np.float64] | None = None
    relaxed_intercepts: NDArray[np.float64] | None = None
    refitted: NDArray[np.bool_] | None = None
    jumps_from_zero: bool = False

    @classmethod
    def _from_fits(
        cls, fits: Fits, null_loss: float, family: Any, penalty: Any, names: Any, classes: Any
    ) -> Self:
        def by_alpha(values: NDArray[Any]) -> NDArray[Any]:
            return values.reshape(len(fits.alphas), -1)

        null_loss = float(np.sum(null_loss))
        scalar = None if penalty.convex else getattr(penalty, "radial", penalty)
        slope_at_zero = getattr(scalar, "slope_at_zero", None)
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
            convex=bool(penalty.convex),
            jumps_from_zero=bool(slope_at_zero == np.inf),
            feature_names=names,
            classes=classes,
        )

    def _with(self, encoding: Encoding | None, refits: Refits | None) -> Self:
        added: dict[str, Any] = {}
        if encoding is not None:
            added |= encoding._asdict() | {"feature_names": as_names(encoding.names())}
        if refits is not None:
            done = (refits.fits.statuses == CONVERGED).reshape(len(self), -1).all(axis=1)
            added |= {"refitted": refits.exists, "converged": self.converged & done}
            added |= {
                "relaxed_coefs": refits.fits.coefs,
                "relaxed_intercepts": refits.fits.intercepts,
            }
        return dataclasses.replace(self, **added)

    @property
    def n_nonzero(self) -> Indices:
        """The number of features in use at each alpha."""
        return features_in_use(self.coefs)

    def __len__(self) -> int:
        return len(self.alphas)

    def _report_missing_refits(self, rows: Any) -> None:
        if self.refitted is not None and len(missing := self.alphas[rows][~self.refitted[rows]]):
            warn(
                f"There is no refit at {len(missing)} of the alphas, from {missing.max():.4g} "
                "down: the features in use are too many for the rows, or they separate the "
                "classes or the zero counts. The penalised fit stands in for it at every gamma; "
                "see the path's `refitted`."
            )

    def _neighbors(self, alpha: float) -> tuple[int, int, float]:
        """Return the rows below and above an alpha, and the share of the second in its fit."""
        advice = f"To solve for it, call regularization_path again with alphas=[{alpha:g}]."
        if not self.alphas[-1] <= alpha <= self.alphas[0]:
            raise ValueError(
                f"alpha must be within the path, from {self.alphas[-1]} to {self.alphas[0]}, "
                f"got {alpha}. {advice}"
            )
        with np.errstate(invalid="ignore"):  # alphas may be inf
            nearest = int(np.argmin(np.where(self.alphas == alpha, -1, abs(self.alphas - alpha))))
        if np.isclose(self.alphas[nearest], alpha, rtol=_ROUNDING, atol=0):
            return nearest, nearest, 0.0
        below = int(np.argmax(self.alphas <= alpha))
        low, high = self.alphas[below], self.alphas[below - 1]
        moves = not np.array_equal(self.coefs[below], self.coefs[below - 1])
        if moves and (not self.convex or high > _WIDEST_QUIET_STEP * low):
            how = "interpolated" if self.convex else "that of the nearer"
            warn(f"alpha={alpha:g} lies between {low:g} and {high:g}: the fit is {how}. {advice}")
        return (
            (below, below - 1, (alpha - low) / (high - low))
            if self.convex
            else (nearest, nearest, 0.0)
        )

    def at(self, alpha: ArrayLike | None, gamma: float = 1.0) -> tuple[NDArray[np.float64], Any]:
        """Return the coefficients and the intercept at alphas within the path's range.

        Between two alphas a convex path is interpolated linearly, which approximates the fit
        there, and warns if they are more than a quarter apart. One that may jump gives the fit
        at the nearer of the two, and warns. For exact fits, give `regularization_path` the alphas.

        Parameters
        ----------
        alpha : float, list of float or None
            A list gives the results a first axis, in its order. None means all of the path's.
        gamma : float, default 1.0
            On a relaxed path, ``gamma * penalised fit + (1 - gamma) * refit``, from 0 to 1.
        """
        gamma = as_number("gamma", gamma, at_least=0, at_most=1)
        if gamma < 1 and self.refitted is None:
            raise ValueError("gamma below 1 needs a path that was fitted with relax=True")
        fits: Any = self.coefs, self.intercepts
        refits: Any = self.relaxed_coefs, self.relaxed_intercepts
        used: Any = slice(None)
        if alpha is not None:
            given = as_vector("alpha", np.atleast_1d(alpha), allow_inf=True)
            below, above, shares = np.reshape([self._neighbors(one) for one in given], (-1, 3)).T
            below, above = below.astype(int), above.astype(int)
            used = np.union1d(below, above)

            def between(values: NDArray[Any]) -> Any:
                mixed = ((1 - shares) * values[below].T + shares * values[above].T).T
                return mixed if np.ndim(alpha) else mixed[0]

            fits, refits = tuple(map(between, fits)), map(between, refits)
        if gamma < 1:
            self._report_missing_refits(used)
            fits = [
                gamma * fit + (1 - gamma) * refit for fit, refit in zip(fits, refits, strict=True)
            ]
        return fits[0], fits[1]

    def summary(self, alpha: ArrayLike | None = None, gamma: float = 1.0) -> Summary:
        """Return the named coefficients, as a table that prints and has a ``to_frame()``.

        It has a column for each alpha; the arguments are those of `at`. Its attribute ``fits``
        has each one's number of non-zeros, and for the whole path the deviance explained.
        """
        alphas = self.alphas if alpha is None else np.atleast_1d(alpha)
        coefs, intercepts = self.at(None if alpha is None else alphas, gamma)
        labels = [float(each) for each in alphas]
        figures: dict[str, Any] = {"n_nonzero": features_in_use(coefs)}
        if alpha is None and gamma == 1:
            figures["deviance_explained"] = self.deviance_explained.round(12) + 0.0
        fits = figures_of_fits("The fits of a path", "alpha", labels, **figures)
        title = f"RegularizationPath: {self.family}, {self.coefs.shape[-1]} features"
        title += f", gamma {gamma:g}" * (gamma < 1) + "; coefficients by alpha"
        shown = intercepts if self.intercepts.any() else None
        return coefficient_table(
            title, labels, coefs, shown, self.feature_names, self.classes, fits
        )

    def predict(
        self,
        X: Any,
        *,
        alpha: ArrayLike | None = None,
        gamma: float = 1.0,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Any:
        """Return the mean response, as an estimator's `predict` does.

        Parameters
        ----------
        X : array, sparse matrix or data frame of shape (n_samples, n_features)
            A Dask collection gives a lazy result.
        alpha : float or list of float, optional
            Predict at these alphas alone; see `at`.
        gamma : float, default 1.0
            For a relaxed path; see `at`.
        offset, trials : array of shape (n_samples,), optional

        Returns
        -------
        ndarray of shape (n_samples, n_alphas), or (n_samples,) at one alpha
            With several classes, a last axis holds their probabilities.
        """
        if is_dask(X):
            return self._lazily(self.predict, X, alpha, gamma, offset=offset, trials=trials)
        offset, trials = in_memory(X, offset=offset, trials=trials)
        eta = self.decision_function(X, alpha=alpha, gamma=gamma, offset=offset)
        return predict_mean(stored_family(self.family), eta, trials)

    def decision_function(
        self,
        X: Any,
        *,
        alpha: ArrayLike | None = None,
        gamma: float = 1.0,
        offset: ArrayLike | None = None,
    ) -> Any:
        """Return ``offset + intercept + X w``, with the arguments and the shape of `predict`."""
        if is_dask(X):
            return self._lazily(self.decision_function, X, alpha, gamma, offset=offset)
        matrix, (offset,) = self._check_design(X), in_memory(X, offset=offset)
        coefs, intercepts = self.at(alpha, gamma)
        shifts = check_offset(offset, matrix.shape[0], self.intercepts[0].size)
        return linear_predictor(matrix, coefs, intercepts, shifts)

    def _lazily(self, method: Any, X: Any, alpha: Any, gamma: float, **aligned: Any) -> Any:
        """Return a Dask array that calls a method on each block of X and its share of `aligned`."""
        from fastprox.fitting.blocks.beside import map_blocks

        if self.categories:
            raise TypeError(
                "A path with factors predicts in memory: compute X, or call it on each partition"
            )
        if hasattr(X, "columns"):
            self._check_design(X._meta)
        return map_blocks(functools.partial(method, alpha=alpha, gamma=gamma), X, **aligned)

    def _check_design(self, X: Any) -> Any:
        names: Any = column_names(X)
        expected: Any = self.columns or self.feature_names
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
        if self.refitted is not None:
            lines.append(f"Relaxed, with a refit at {self.refitted.sum()} of the alphas.")
        return "\n".join(lines)
