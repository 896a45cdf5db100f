"""Lassos, elastic nets and ridges: single fits, paths, Dask and cross-validation."""

import dataclasses
import warnings
from typing import Any

import numpy as np

import fastprox as fp
from fastprox import penalties
from scripts.stress_cases.case import ROUNDING, Answer, Case, require, require_honest_gap
from scripts.stress_cases.data import Data, answer_of, draw_alpha, draw_bounds, draw_data, draw_tol
from scripts.stress_cases.families import FAMILIES, MULTINOMIAL, pick
from scripts.stress_cases.optimum import ElasticNet, null_loss

_DENSE, _SPARSE = ("C", "F"), ("csr", "csc")
# A held-out error is only as accurate as about the root of its fit's gap.
_FOLD_TOL, _FOLD_AGREEMENT = 1e-10, 1e-3


@dataclasses.dataclass(frozen=True)
class _Model:
    data: Data
    l1_ratio: float
    factors: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    tol: float

    @classmethod
    def draw(cls, rng: np.random.Generator, data: Data, ratios: Any = (1, 1, 0.5, 0)) -> "_Model":
        p = data.X.shape[1]
        factors = rng.uniform(0.3, 3, p) if rng.random() < 0.5 else np.ones(p)
        factors[: rng.integers(1, 3)] *= data.family is MULTINOMIAL or rng.random() < 0.75
        return cls(data, pick(rng, ratios), factors, draw_bounds(rng, p), draw_tol(rng, data))

    @property
    def options(self) -> dict[str, Any]:
        ratio = self.l1_ratio
        return self.data.options | {
            "penalty": penalties.L1() if ratio == 1 else penalties.ElasticNet(l1_ratio=ratio),
            "penalty_factor": self.factors,
            "bounds": self.bounds,
            "tol": self.tol,
        }

    def fit(self, alpha: float, arguments: dict[str, Any]) -> Answer:
        kind = fp.PenalizedClassifier if self.data.family is MULTINOMIAL else fp.PenalizedRegressor
        return answer_of(kind(alpha=alpha, **self.options).fit(**arguments))

    def problem(self, alpha: float) -> ElasticNet:
        scales, strengths = self.data.scales, alpha * self.factors
        l1, l2 = strengths * self.l1_ratio * scales, strengths * (1 - self.l1_ratio) * scales**2
        columns = zip((l1, l2, *self.bounds), (0, 0, -np.inf, np.inf), strict=True)
        return ElasticNet(self.data, *(np.append(*column)[:, None] for column in columns))

    def check(self, alphas: Any, answers: list[Answer]) -> None:
        null = null_loss(self.data)
        for alpha, answer in zip(alphas, answers, strict=True):
            problem, point = self.problem(alpha), self.data.point(answer)
            require(((problem.lower <= point) & (point <= problem.upper)).all(), "out of bounds")
            error = problem.objective(point) - problem.minimum(point)
            require_honest_gap(error, answer.gap, self.tol, null)

    def case(self, solve: Any, check: Any) -> Case:
        free = np.flatnonzero(self.factors == 0)
        directions = 1.0 * (np.arange(len(self.factors))[:, None] == free)
        label = f"{self.data} l1_ratio={self.l1_ratio}"
        return Case(label, solve, check, lambda _: self.data.is_separated(directions))

    def single(self, alpha: float) -> Case:
        return self.case(
            lambda: [self.fit(alpha, self.data.arguments())],
            lambda found: self.check([alpha], found),
        )

    def path(self, alpha: float) -> Case:
        alphas, judged = alpha * np.geomspace(30, 1, 12), [3, 8, 11]

        def solve() -> list[Answer]:
            path = fp.regularization_path(**self.data.arguments(), alphas=alphas, **self.options)
            coefs = [np.atleast_2d(path.coefs[k]).T for k in judged]
            return list(map(Answer, coefs, path.intercepts[judged], path.dual_gaps[judged]))

        return self.case(solve, lambda found: self.check(alphas[judged], found))


def _small(rng: np.random.Generator, family: Any = None, **options: Any) -> Data:
    family = family or pick(rng, FAMILIES.values())
    return draw_data(rng, family, rng.integers(8, 150), rng.integers(3, 75), **options)


def single(rng: np.random.Generator) -> Case:
    data = _small(rng)
    return _Model.draw(rng, data).single(draw_alpha(rng, data, 3.5))


def path(rng: np.random.Generator) -> Case:
    data = _small(rng)
    return _Model.draw(rng, data).path(draw_alpha(rng, data, 3))


def multinomial(rng: np.random.Generator) -> Case:
    data = draw_data(rng, MULTINOMIAL, rng.integers(15, 150), rng.integers(3, 40))
    return _Model.draw(rng, data).single(draw_alpha(rng, data, 3))


def _large(rng: np.random.Generator, data: Data, decades: float, as_path: bool = False) -> Case:
    model, alpha = _Model.draw(rng, data, (1, 1, 0.9)), draw_alpha(rng, data, decades)
    as_path = data.family is not MULTINOMIAL and (as_path or rng.random() < 0.3)
    return model.path(alpha) if as_path else model.single(alpha)


def wide(rng: np.random.Generator) -> Case:
    """Past 16 MiB, where X is sketched in bytes; a float32 X only for a path."""
    n, single = rng.integers(100, 400), rng.random() < 0.15
    shape = n, (1 + single) * 2**21 // n + 10
    data = draw_data(rng, pick(rng, FAMILIES.values()), *shape, forms=_DENSE, single=single)
    return _large(rng, data, 1.3, as_path=single)


def square(rng: np.random.Generator) -> Case:
    """Past a million entries and 200 on each side, where the Gram matrix is in float32."""
    p, family = rng.integers(200, 1200), pick(rng, [*FAMILIES.values(), MULTINOMIAL])
    data = draw_data(rng, family, 10**6 // p + 1, p)
    return _large(rng, data, 1 if family is MULTINOMIAL else 1.7)


def tall(rng: np.random.Generator) -> Case:
    """Tall enough that a Gaussian problem is compressed."""
    p, family = rng.integers(10, 50), pick(rng, [FAMILIES["gaussian"]] * 6 + [*FAMILIES.values()])
    return _large(rng, draw_data(rng, family, 700_000 // p, p, forms=_DENSE), 4, rng.random() < 0.4)


def sparse(rng: np.random.Generator) -> Case:
    """Too large and too empty for a Gram matrix, with entries enough for several threads."""
    family, shape = pick(rng, FAMILIES.values()), rng.integers(1500, 5000, 2)
    data = draw_data(rng, family, *shape, forms=_SPARSE, density=rng.uniform(0.003, 0.012))
    return _large(rng, data, 0.5)


def short_rows(rng: np.random.Generator) -> Case:
    """Tall sparse least squares, which are compressed or solved on a sparse Gram matrix."""
    p, entries = pick(rng, (60, 600)), rng.uniform(1, 3)
    data = draw_data(rng, FAMILIES["gaussian"], 30_000, p, forms=_SPARSE, density=entries / p)
    return _large(rng, data, 4, rng.random() < 0.6)


def on_dask(rng: np.random.Generator) -> Case:
    """Blocks of random heights, against the optimum and against the fit in memory."""
    import dask
    import dask.array as da

    family, p = pick(rng, FAMILIES.values()), pick(rng, (5, 20, 40, 300))
    data = draw_data(rng, family, rng.integers(60, 300), p, forms=("C", "csr"))
    model, alpha = _Model.draw(rng, data, (1, 0.5)), draw_alpha(rng, data, 2)
    heights = rng.integers(len(data.y) // 4, len(data.y), 4)

    def solve() -> list[Answer]:
        arguments = data.arguments()
        lazy = {
            name: da.from_array(array, (int(height), -1)[: array.ndim], asarray=False)
            for (name, array), height in zip(arguments.items(), heights, strict=False)
        }
        with dask.config.set(scheduler="synchronous"):
            return [model.fit(alpha, lazy), model.fit(alpha, arguments)]

    def check(answers: list[Answer]) -> None:
        model.check([alpha, alpha], answers)
        first, second = (model.problem(alpha).objective(data.point(answer)) for answer in answers)
        allowed = (model.tol + ROUNDING) * null_loss(data)
        require(abs(first - second) <= allowed, f"Dask reaches {first}, and memory {second}")

    return model.case(solve, check)


def cross_validated(rng: np.random.Generator) -> Case:
    """Held-out errors against a plain loop of cold fits, and the chosen fit against the optimum."""
    family = pick(rng, [*FAMILIES.values(), MULTINOMIAL])
    data = draw_data(rng, family, rng.integers(60, 150), rng.integers(3, 15), single=0)
    # A ridge term makes the held-out predictions unique, and every column is penalised.
    model = _Model.draw(rng, data, (0.9, 0.5))
    model = dataclasses.replace(model, factors=np.maximum(model.factors, 0.3), tol=_FOLD_TOL)
    rows, folds = np.arange(len(data.y)), rng.integers(3, size=len(data.y))
    folds[:6] = -1  # the rows that hold every outcome are never held out
    splits = [(rows[folds != fold], rows[folds == fold]) for fold in range(3)]

    def solve() -> list[Answer]:
        kind = fp.PenalizedClassifierCV if family is MULTINOMIAL else fp.PenalizedRegressorCV
        search = kind(alphas=6, eps=0.01, cv=splits, progress=False, **model.options)
        with warnings.catch_warnings():
            # So short a grid can well end before the error stops falling.
            warnings.filterwarnings("ignore", "The best alpha.* is the last of the grid")
            return [answer_of(search.fit(**data.arguments()))]

    def held_out(alpha: float, train: np.ndarray, test: np.ndarray) -> float:
        eta = data.predictor(data.point(model.fit(alpha, data.arguments(train))))[test]
        losses = family.loss(data.y[test], eta).sum(axis=1)
        return 2 * np.average(losses, weights=data.weights[test, 0])

    def check(answers: list[Answer]) -> None:
        search = answers[0].fit
        model.check([search.alpha_], answers)
        errors = np.array([[held_out(a, *split) for split in splits] for a in search.alphas_])
        apart = np.abs(search.cv_errors_ / errors - 1).max()
        require(apart < _FOLD_AGREEMENT, f"the held-out errors differ from a loop's by {apart:.1e}")
        means = errors.mean(axis=1)
        require(means[search.alphas_ == search.alpha_][0] < 1.001 * means.min(), "a worse alpha")

    return model.case(solve, check)
