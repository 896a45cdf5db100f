"""Penalised regressions at one alpha."""

import dataclasses
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import UNUSED

from fastprox import penalties
from fastprox.checks import as_choice, as_count, as_number
from fastprox.estimators.base import LinearModel, parameters
from fastprox.estimators.base_own import OwnRegression
from fastprox.estimators.base_regressor import FixedAlphaRegression
from fastprox.estimators.docstrings import documented
from fastprox.estimators.enet_path import ENET_TOL, ENET_TOL_POWER, elastic_net, enet_path
from fastprox.fitting.datasets import Dataset
from fastprox.fitting.problem import Fits, Specification
from fastprox.linear.operators import Difference, DifferenceOperator, Graph
from fastprox.naming import public
from fastprox.penalties.base import Penalty
from fastprox.signals.knots import fitted_knots

_WHOLE_POWERS: dict[float, Penalty] = {1: penalties.L1(), 2: penalties.SquaredL2()}


def _bridge_penalty(q: float) -> Penalty:
    q = as_number("q", q, at_least=0, at_most=2)
    return _WHOLE_POWERS[q] if q in _WHOLE_POWERS else penalties.Lq(1.0, q)


@parameters
class CoordinateDescentOptions(LinearModel):
    """The parameters that scikit-learn's lasso and elastic net share with their CV classes."""

    tol: float = ENET_TOL
    precompute: Any = False
    copy_X: bool = True
    random_state: Any = None
    selection: str = "cyclic"

    _tol_power = ENET_TOL_POWER

    def _specify_elastic_net(self, l1_ratio: float) -> Specification:
        as_choice("selection", self.selection, ("cyclic", "random"))
        return self._specify(elastic_net(l1_ratio, self._family))


@public
@documented
@parameters
class ElasticNet(CoordinateDescentOptions, FixedAlphaRegression):
    """Minimise ``mean loss + alpha * sum(l1_ratio * |w| + (1 - l1_ratio) * w^2 / 2)``.

    {loss}

    Parameters
    ----------
    {alpha}
    l1_ratio : float, default 0.5
        From 0 (ridge) to 1 (lasso).
    {family}
    {options}
    {warm_start}
    {ignored}

    Attributes
    ----------
    {fitted}
    {diagnostics}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> model = fp.ElasticNet(10.0, l1_ratio=0.9, standardize=True).fit(X, y)
    >>> print(model.feature_names_in_[model.coef_ != 0], round(model.score(X, y), 2))
    ['bmi' 'bp' 's3' 's4' 's5' 's6'] 0.38
    """

    __metadata_request__fit: ClassVar[dict[str, str]] = {"check_input": UNUSED}
    path = staticmethod(enet_path)

    l1_ratio: float = 0.5

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        check_input: bool = True,
        *,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        """Fit the model, as `PenalizedRegressor.fit` does. `check_input` has no effect."""
        return super().fit(X, y, sample_weight, offset=offset, trials=trials, strata=strata)

    def _specification(self) -> Specification:
        return self._specify_elastic_net(self.l1_ratio)


@public
@documented
@parameters
class Lasso(ElasticNet):
    """Minimise ``mean loss + alpha * sum(|w|)``.

    {loss}

    Parameters
    ----------
    {alpha}
    {family}
    {options}
    {warm_start}
    {ignored}

    Attributes
    ----------
    {fitted}
    {diagnostics}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> model = fp.Lasso(10.0, standardize=True).fit(X, y)
    >>> print(model.feature_names_in_[model.coef_ != 0], round(model.score(X, y), 2))
    ['bmi' 'bp' 's3' 's5'] 0.46
    """

    l1_ratio: float = dataclasses.field(default=1.0, init=False)


@public
@documented
@parameters
class Bridge(OwnRegression, FixedAlphaRegression):
    """Minimise ``mean loss + alpha * sum(|w|^q)``.

    Below q = 1 this is not convex, and the fit is a coordinate-wise minimum.

    {loss}

    Parameters
    ----------
    {alpha}
    q : float, default 0.5
        From 0, which counts the non-zeros, to 2.
    {family}
    {categorical}
    {options}
    {warm_start}

    Attributes
    ----------
    {fitted}
    {diagnostics}
    {levels}

    Examples
    --------
    >>> import fastprox as fp
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    >>> model = fp.Bridge(100.0, q=0, standardize=True).fit(X, y)
    >>> print(model.coef_names_[model.coef_ != 0], round(model.score(X, y), 2))
    ['bmi' 's5'] 0.46
    """

    q: float = 0.5

    def _specification(self) -> Specification:
        return self._specify(_bridge_penalty(self.q))


@public
@documented
@parameters
class FusedLasso(OwnRegression, FixedAlphaRegression):
    """Minimise ``mean loss + alpha * sum(|D w|^q) + sparsity * sum(|w|)``.

    D takes differences between neighbouring coefficients.

    {loss}

    Parameters
    ----------
    {alpha}
    {sparsity}
    order : int, default 0
        D takes differences of order ``order + 1``: 0 gives constant pieces, 1 linear ones.
    edges : array of shape (n_edges, 2) or sparse matrix, optional
        The pairs of features that are neighbours, or their weighted adjacency matrix.
        By default each feature neighbours the next. It needs ``order=0``.
    q : float, default 1.0
        From 0 to 2. Below 1 the problem is not convex, and the fit is a local minimum.
    {family}
    {categorical}
    {options}
    {warm_start}

    Attributes
    ----------
    {fitted}
    knots_ : ndarray of int, or a list of them for several targets
        The rows of D w that are not zero. With `standardize`, w is that of the scaled
        columns, and Dask input gives None.
    {diagnostics}
    {levels}

    Examples
    --------
    >>> import fastprox as fp
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(200, 8))
    >>> model = fp.FusedLasso(0.1).fit(X, X @ [0, 0, 0, 2, 2, 2, 2, 2])
    >>> print(model.knots_, model.coef_.round(1) + 0)
    [2] [0. 0. 0. 2. 2. 2. 2. 2.]
    """

    sparsity: float = 0.0
    order: int = 0
    edges: Any = None
    q: float = 1.0

    def _differences(self) -> DifferenceOperator:
        order, size = as_count("order", self.order), self._n_coefs
        if self.edges is not None and order > 0:
            raise ValueError(f"order must be 0 when there are edges, got {order}")
        return Difference(size, order=order) if self.edges is None else Graph(self.edges, size)

    def _specification(self) -> Specification:
        return self._specify(_bridge_penalty(self.q), B=self._differences(), sparsity=self.sparsity)

    def _store(self, data: Dataset, fits: Fits, index: int) -> None:
        super()._store(data, fits, index)
        self.knots_ = fitted_knots(
            self._differences(),
            fits.coefs[index],  # before float32 rounds them
            data,
            center=self.fit_intercept,
            standardize=self.standardize,
        )


@public
@documented
@parameters
class PenalizedRegressor(OwnRegression, FixedAlphaRegression):
    """Minimise ``mean loss + alpha * penalty(B w - b)``.

    {loss}

    Parameters
    ----------
    {penalty}
    {alpha}
    {family}
    {structure}
    {categorical}
    {options}
    {warm_start}

    Attributes
    ----------
    {fitted}
    {diagnostics}
    {levels}

    Examples
    --------
    A group lasso keeps or drops each factor whole.

    >>> import fastprox as fp
    >>> import pandas as pd
    >>> X = pd.DataFrame({"soil": ["clay", "sand"] * 3, "plot": list("aabbcc")})
    >>> y = [5.0, 1.0, 5.2, 1.2, 4.8, 0.8]
    >>> whole = fp.penalties.Group(fp.penalties.L1())
    >>> fp.PenalizedRegressor(whole, alpha=0.1).fit(X, y).summary()
    PenalizedRegressor: gaussian, alpha 0.1, 2 of 5 features in use
    term         coef
    (intercept)     3
    soil[clay]    1.8
    soil[sand]   -1.8
    plot[a]         .
    plot[b]         .
    plot[c]         .
    """

    penalty: Penalty | None = dataclasses.field(default=None, kw_only=False)
    alpha: float = 1.0
    B: Any = None
    b: ArrayLike | None = None

    def _specification(self) -> Specification:
        return self._specify(self.penalty, B=self.B, b=self.b)
