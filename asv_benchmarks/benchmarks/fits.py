"""Regressions and classifiers."""

import abc
from typing import Any

import numpy as np
from sklearn import linear_model

import fastprox as fp
from benchmarks import problems
from benchmarks.measures import Benchmark

FAMILIES = ["gaussian", "binomial", "poisson"]
LIBRARIES = {"fastprox": fp, "scikit-learn": linear_model}
TOL = 1e-6


class Fit(Benchmark):
    """A benchmark of an estimator's `fit`."""

    family = "gaussian"

    @abc.abstractmethod
    def make(self, *parameters: Any) -> tuple[Any, Any, Any]:
        """Return X, y and the estimator."""

    def setup(self, *parameters: Any) -> None:
        self.data, self.y, self.model = self.make(*parameters)
        self.solve()

    def solve(self) -> Any:
        return self.model.fit(self.data, self.y)

    def relative_gap(self, result: Any) -> float:
        gap = getattr(result, "dual_gap_", None)
        return np.nan if gap is None else float(gap) / problems.null_loss(self.y, self.family)

    def lasso(self, X: Any, share: float, n_used: int = 100, library: Any = fp) -> Any:
        """Return a lasso problem at a share of the alpha that gives the null model."""
        y = problems.response(X, self.family, n_used=n_used)
        options = {} if self.family == "gaussian" else {"family": self.family}
        alpha = share * float(np.abs(problems.correlations(X, y)).max())
        return X, y, library.Lasso(alpha, tol=TOL, **options)


class SmallLasso(Fit):
    """100 x 300, where the checks and the dispatch are much of the time."""

    param_names, params = ("library",), (list(LIBRARIES),)

    def make(self, library: str) -> Any:
        return self.lasso(problems.dense(100, 300), 0.1, 10, LIBRARIES[library])


class Lasso(Fit):
    param_names, params = ("family", "shape"), (FAMILIES, [(1000, 10_000), (100_000, 300)])

    def make(self, family: str, shape: tuple[int, int]) -> Any:
        self.family = family
        return self.lasso(problems.dense(*shape), 0.02)


class DenseLayout(Fit):
    param_names = ("order", "dtype", "shape")
    params = (["C", "F"], ["float64", "float32"], [(1000, 10_000), (100_000, 300)])

    def make(self, order: str, dtype: str, shape: tuple[int, int]) -> Any:
        return self.lasso(problems.dense(*shape, order, np.dtype(dtype)), 0.02)


class SparseLayout(Fit):
    param_names, params = ("layout", "family"), (["csr", "csc"], ["gaussian", "binomial"])

    def make(self, layout: str, family: str) -> Any:
        self.family = family
        return self.lasso(problems.sparse(20_000, 50_000, 40).asformat(layout), 0.1, 500)


class Bytes(Fit):
    """Genotypes, which should be read in place and be no slower than their float64 copy."""

    param_names = ("dtype", "layout")
    params = (["int8", "uint8", "bool", "float64"], ["C", "F", "strided"])

    def make(self, dtype: str, layout: str) -> Any:
        return self.lasso(problems.genotypes(2000, 20_000, dtype, layout), 0.1)

    def time_predict(self, dtype: str, layout: str) -> None:
        self.model.predict(self.data)


class OneHot(Fit):
    """Eight factors with all their levels, down to an alpha that barely picks a solution."""

    param_names, params = ("layout", "alpha"), (["csr", "dense"], [1e-3, 1e-8, 1e-10])

    def make(self, layout: str, alpha: float) -> Any:
        X = problems.one_hot(4000, 8, 40)
        return X if layout == "csr" else X.toarray(), problems.response(X), fp.Lasso(alpha)


class WeakPenalty(Fit):
    param_names, params = ("family",), (FAMILIES,)

    def make(self, family: str) -> Any:
        self.family = family
        return self.lasso(problems.sparse(2000, 8000, 20), 1e-4)


class Bridge(Fit):
    """Lq has no duality gap, so its accuracy is the objective that it reaches."""

    track_gap = None

    def make(self) -> Any:
        X, y, lasso = self.lasso(problems.dense(1000, 10_000), 0.005)
        return X, y, fp.Bridge(lasso.alpha, q=0.5, tol=TOL)

    def track_objective(self) -> float:
        model = self.solve()
        loss = np.mean((self.y - model.predict(self.data)) ** 2) / 2
        return float(loss + model.alpha * np.sqrt(np.abs(model.coef_)).sum())


class FusedLasso(Fit):
    param_names, params = ("family",), (FAMILIES,)

    def make(self, family: str) -> Any:
        self.family, X = family, problems.dense(1000, 8000)
        y = problems.response(X, family, n_used=12, run=200)
        alpha = 1e-3 * np.abs(problems.correlations(X, y).cumsum()).max()
        return X, y, fp.FusedLasso(alpha, family=family, tol=TOL)


class LassoCV(Fit):
    param_names, params = ("library",), (list(LIBRARIES),)

    def make(self, library: str) -> Any:
        X = problems.dense(1000, 10_000)
        return X, problems.response(X), LIBRARIES[library].LassoCV(eps=1e-2)

    def track_chosen_alpha(self, library: str) -> float:
        return float(self.model.alpha_)


class LogisticRegression(Fit):
    param_names = ("library", "family")
    params = (list(LIBRARIES), ["binomial", "multinomial"])

    def make(self, library: str, family: str) -> Any:
        self.family, X = family, problems.dense(20_000, 200, "C")
        return X, problems.response(X, family), LIBRARIES[library].LogisticRegression()


class LassoPath(Benchmark):
    param_names, params = ("family",), (FAMILIES,)

    def setup(self, family: str) -> None:
        self.family, self.data = family, problems.dense(1000, 10_000)
        self.y = problems.response(self.data, family)
        self.solve()

    def solve(self) -> Any:
        return fp.regularization_path(self.data, self.y, family=self.family, eps=1e-2, tol=TOL)

    def relative_gap(self, result: Any) -> float:
        return float(result.dual_gaps.max()) / problems.null_loss(self.y, self.family)


class LargeDense(Fit):
    """At full size X takes 4 GB."""

    param_names, params = ("shape",), ([(6325, 7906), (20_000, 25_000)],)

    def make(self, shape: tuple[int, int]) -> Any:
        return self.lasso(problems.dense(*shape), 0.02)


class LargeSparse(Fit):
    """At full size X has 50 million non-zeros."""

    param_names, params = ("size",), ([100_000, 1_000_000],)

    def make(self, size: int) -> Any:
        return self.lasso(problems.sparse(size, size, 50), 0.05, size // 100)
