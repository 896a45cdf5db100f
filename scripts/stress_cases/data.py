"""Random regression data, with the awkward columns that real data has."""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter

from scripts.stress_cases.case import Answer
from scripts.stress_cases.families import MULTINOMIAL, Family, pick

FORMS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "csr": sp.csr_array,
    "csc": sp.csc_array,
}
_LEAST_ALPHA_MAX = 1e-6  # keeps alpha positive where no column has a slope


@dataclasses.dataclass(frozen=True, eq=False)
class Data:
    """`y`, `weights` and `offset` are matrices. A *point* holds the coefficients of `Z`."""

    family: Family
    X: Any
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    form: str
    dtype: type
    intercept: bool
    standardize: bool

    def __str__(self) -> str:
        return f"{self.family} {self.X.shape} {self.form} {self.dtype.__name__}"

    def arguments(self, rows: Any = slice(None)) -> dict[str, Any]:
        """Return the arguments of `fit`, leaving out those that have their default."""
        X, y = FORMS[self.form](self.X[rows].astype(self.dtype)), self.y[rows]
        given = {"X": X, "y": y.argmax(axis=1) if self.family is MULTINOMIAL else y[:, 0]}
        if (self.weights != 1).any():
            given["sample_weight"] = self.weights[rows, 0]
        if self.offset.any():
            given["offset"] = self.offset[rows].squeeze()
        return given

    @property
    def options(self) -> dict[str, Any]:
        shared = {"fit_intercept": self.intercept, "standardize": self.standardize}
        return self.family.options | shared

    @functools.cached_property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @functools.cached_property
    def centers(self) -> np.ndarray:
        """One of the rows: taking it out is exact for timestamps and for constants."""
        shifted = self.intercept and not sp.issparse(self.X)
        return self.X[self.weights.argmax()] if shifted else np.zeros(self.X.shape[1])

    @functools.cached_property
    def Z(self) -> Any:
        """X less `centers`, and a column for the intercept."""
        last = np.full((len(self.y), 1), float(self.intercept))
        if sp.issparse(self.X):
            return sp.hstack([self.X, last], format="csc")
        return np.hstack([self.X - self.centers, last])

    @functools.cached_property
    def spreads(self) -> np.ndarray:
        """The columns' standard deviations, or 1 where they are constant."""
        X = self.X if sp.issparse(self.X) else self.X - self.X[self.weights.argmax()]
        variances = self.shares[:, 0] @ (X * X) - (self.shares[:, 0] @ X) ** 2
        return np.sqrt(np.where(variances > 0, variances, 1.0))

    @property
    def scales(self) -> np.ndarray:
        """What a coefficient is multiplied by before the penalty sees it."""
        return self.spreads if self.standardize else np.ones(self.X.shape[1])

    def point(self, answer: Answer) -> np.ndarray:
        coefs = answer.values.astype(float)
        level = answer.intercept + self.centers.astype(np.longdouble) @ coefs
        return np.vstack([coefs, level.astype(float)])

    def predictor(self, point: np.ndarray) -> np.ndarray:
        return np.where(self.weights > 0, self.Z @ point + self.offset, 0.0)

    def loss(self, eta: np.ndarray) -> float:
        return float((self.shares * self.family.loss(self.y, eta)).sum())

    def gradient(self, eta: np.ndarray) -> np.ndarray:
        return self.Z.T @ (self.shares * self.family.slope(self.y, eta))

    def is_separated(self, directions: np.ndarray) -> bool:
        """Say whether the loss falls for ever along the intercept and these coefficients."""
        rows, moves = self.weights[:, 0] > 0, self.Z[:, :-1] @ directions
        moves = np.column_stack([moves, np.full(len(moves), self.intercept)])
        return self.family.is_separated(self.y[rows, 0], moves[rows])


def _distort(rng: np.random.Generator, X: np.ndarray, timestamps: bool) -> None:
    p = X.shape[1]
    if rng.random() < 0.3:
        X *= 10 ** (pick(rng, (1, 2, 3)) * rng.uniform(-1, 1, p))
    if rng.random() < 0.2:
        X += 10 * rng.normal(size=p) * X[:50].std(axis=0)
    if rng.random() < 0.1 and timestamps:
        X[:, 0] += 1e8 * X[:, 0].std()
    if rng.random() < 0.2:
        X[:, 1] = X[:, 0] if rng.random() < 0.5 else X[:, 2] - X[:, -1]
    if rng.random() < 0.1:  # every level of a factor
        X[:, -3:] = np.eye(3)[rng.integers(3, size=len(X))]
    if rng.random() < 0.2:
        X[:, -1] = pick(rng, (0, 2.5))


def draw_data(
    rng: np.random.Generator,
    family: Family,
    n: int,
    p: int,
    *,
    forms: Any = FORMS,
    single: float = 0.15,
    density: float | None = None,
) -> Data:
    """Draw data that are float32 with probability `single`, and held sparse given a `density`."""
    dtype, intercept = np.float32 if rng.random() < single else np.float64, rng.random() < 0.8
    outputs = rng.integers(3, 6) if family is MULTINOMIAL else 1
    if density:
        X = sp.random_array((n, p), density=density, format="csc", rng=rng)
    else:
        correlation = pick(rng, (0, 0.6, 0.99))
        X = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(n, p)))
        if rng.random() < 0.3:
            X *= rng.random(X.shape) < 0.3
    truth = rng.normal(size=(p, outputs)) * (np.arange(p) < pick(rng, (3, 6, 30)))[:, None]
    eta = X @ truth
    eta = np.clip(eta / (eta.std() or 1), -4, 4)
    eta[:, 0] -= 3 * (rng.random() < 0.15)  # a rare class, or rare events
    y = family.draw(rng, eta)
    weights = rng.integers(0, 4, (n, 1)) * 1.0 if rng.random() < 0.4 else np.ones((n, 1))
    # The first rows hold every outcome, so that the intercepts are finite.
    if family is MULTINOMIAL:
        y[:outputs] = np.eye(outputs)
    elif family.escape(y).any():
        y[:2, 0] = 0, 1
    weights[: outputs + 1] = 1
    if not density:
        _distort(rng, X, timestamps=intercept and dtype is np.float64)
        if rng.random() < 0.5:
            X[weights[:, 0] == 0] = 0
    offset = rng.normal(size=y.shape) * pick(rng, (0, 0, 0.3))
    X, form = X.astype(dtype).astype(float), pick(rng, forms)
    return Data(family, X, y, weights, offset, form, dtype, intercept, rng.random() < 0.3)


def draw_alpha(rng: np.random.Generator, data: Data, decades: float) -> float:
    """Draw an alpha up to so many decades below the one at which a lasso keeps nothing."""
    slopes = data.family.slope(data.y, data.offset)
    slopes = data.shares * (slopes - data.intercept * (data.shares * slopes).sum(axis=0))
    largest = (np.abs(data.Z.T @ slopes)[:-1].max(axis=1) / data.scales).max()
    return float(max(largest, _LEAST_ALPHA_MAX) * 10 ** rng.uniform(-decades, 0))


def draw_tol(rng: np.random.Generator, data: Data) -> float:
    return 10.0 ** -rng.integers(3, 7 if data.dtype is np.float32 else 11)


def draw_bounds(rng: np.random.Generator, p: int) -> tuple[np.ndarray, np.ndarray]:
    if rng.random() < 0.25:
        return rng.choice([-np.inf, -0.125, 0], p), rng.choice([np.inf, 0.25], p)
    return np.full(p, -np.inf), np.full(p, np.inf)


def answer_of(model: Any) -> Answer:
    return Answer(np.atleast_2d(model.coef_).T, model.intercept_, model.dual_gap_, model)
