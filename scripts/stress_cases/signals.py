"""Signals: lines judged by their optimality conditions, and images and graphs by Clarabel."""

import dataclasses
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import minimize_scalar

import fastprox as fp
from scripts.stress_cases.case import Answer, Case, require, require_honest_gap
from scripts.stress_cases.conic import minimize
from scripts.stress_cases.families import FAMILIES, Family, pick

_TOL = 1e-8  # the default
_ROUNDED = 1e-14  # a difference below this share of its terms is zero
_DUAL_EXCESS = 1e-4  # the share by which a dual may pass alpha
_NULL_TOL = 1e-3  # the null loss only scales the tolerance
_DAMPING = 1e-13  # keeps the system regular where a row has no curvature


@dataclasses.dataclass(frozen=True)
class _Observations:
    family: Family
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, eta: np.ndarray) -> "_Observations":
        family = pick(rng, FAMILIES.values())
        offset = rng.normal(size=len(eta)) * pick(rng, (0, 0, 0.3))
        weights = rng.choice(pick(rng, ([1.0], [1.0], [0, 0.5, 1, 1, 3])), len(eta))
        y, weights[:6] = family.draw(rng, eta + offset), 1
        if family.escape(y).any():  # no cubic separates these
            y[:6] = 0, 1, 0, 1, 0, 1
        return cls(family, y, weights, offset)

    def arguments(self, shape: Any = -1) -> dict[str, Any]:
        given = {"y": np.where(self.weights > 0, self.y, np.nan)}
        given |= {"weights": self.weights} if (self.weights != 1).any() else {}
        given |= {"offset": self.offset} if self.offset.any() else {}
        return self.family.options | {name: array.reshape(shape) for name, array in given.items()}

    def weighted(self, formula: Any, eta: Any) -> np.ndarray:
        return np.where(self.weights > 0, self.weights * formula(self.y, eta + self.offset), 0)

    def loss(self, eta: Any) -> float:
        return float(self.weighted(self.family.loss, eta).sum())

    def check(
        self, answer: Answer, reached: float, best: float, rounding: float = 0, sparsity: float = 0
    ) -> None:
        constant = minimize_scalar(self.loss, (0, 1), tol=_NULL_TOL)
        null = constant.fun + sparsity * len(self.y) * abs(constant.x)
        require_honest_gap(reached - best - rounding, answer.gap, _TOL, null)
        stated = answer.fit.objective
        require(abs(stated - reached) <= _TOL * null + rounding, f"{reached} is stated as {stated}")


def _answer(fit: Any) -> list[Answer]:
    return [Answer(fit.eta.ravel(), gap=fit.gap, fit=fit)]


def _stencils(x: np.ndarray, order: int) -> np.ndarray:
    """Return the rows of the matrix of divided differences, each from its first entry on."""
    rows = np.ones((len(x), 1))
    for k in range(order + 1):
        rows = rows * (k / (x[k:] - x[:-k]))[:, None] if k else rows
        rows = np.pad(rows[1:], ((0, 0), (1, 0))) - np.pad(rows[:-1], ((0, 0), (0, 1)))
    return rows


def _differences(stencils: np.ndarray, eta: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(eta, stencils.shape[1])
    return np.einsum("ij,ij->i", stencils, windows)


def _newton_step(
    stencils: np.ndarray, forces: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step and the duals. Those with a force are given; the other rows stay at zero.

    Steps and duals alternate among the unknowns, which makes the system banded.
    """
    (count, width), is_knot = stencils.shape, forces != 0
    reach, rows = 2 * width - 3, 2 * np.arange(count) + 1
    band, right = np.zeros((2 * reach + 1, 2 * len(slope))), np.zeros(2 * len(slope))
    band[reach, ::2], band[reach, 1::2] = curvature + _DAMPING, 1
    band[reach, rows], right[::2], right[rows] = is_knot, -slope, forces
    for k in range(width):
        band[reach + 2 * k - 1, rows] = stencils[:, k]
        band[reach - 2 * k + 1, rows + 2 * k - 1] = stencils[:, k] * ~is_knot
    matrix = scipy.sparse.dia_array((band, np.arange(reach, -reach - 1, -1)), (len(right),) * 2)
    solution = np.zeros(len(right))
    for _ in range(3):  # large duals leave their rounding in the step, and refinement removes it
        solution += scipy.linalg.solve_banded((reach, reach), band, right - matrix @ solution)
    return solution[::2], solution[rows]


def _summed_duals(x: np.ndarray, order: int, slope: np.ndarray) -> np.ndarray:
    """Return the duals that balance the slopes as they are, in extended precision."""
    duals = slope.astype(np.longdouble)
    for k in range(order + 1):
        duals = np.cumsum(duals * ((x[:-k] - x[k:]) / k if k else 1))[:-1]
    return duals


def line(orders: Any, lengths: tuple[int, int], rng: np.random.Generator) -> Case:
    order, n = pick(rng, orders), int(np.exp(rng.uniform(*np.log(lengths))))
    x, nodes = np.arange(float(n)), np.arange(n)
    if uneven := rng.random() < 0.4:
        x = np.cumsum(rng.uniform(0.2, 1.8, n))
        nodes = np.append(nodes, rng.integers(n, size=n // 4 * rng.integers(2)))  # ties
        rng.shuffle(nodes[6:])
    u = x[nodes] / x[-1]
    doppler = 2 * np.sqrt(u * (1 - u)) * np.sin(6.6 / (u + 0.05))
    seen = _Observations.draw(rng, pick(rng, (doppler, rng.normal(size=9)[(8 * u).astype(int)])))
    # The pieces are then from a few to some hundreds of points long.
    alpha = 0.3 * np.exp(rng.uniform(0, np.log(min(n, 100)))) ** (order + 0.5)

    def solve() -> list[Answer]:
        given = seen.arguments() | {"alpha": alpha, "full_output": True}
        if order == 0 and not uneven:
            return _answer(fp.denoise_tv(**given))
        return _answer(fp.trend_filter(**given, order=order, x=x[nodes] if uneven else None))

    def check(answers: list[Answer]) -> None:
        eta, stencils = np.empty(n), _stencils(x, order)
        eta[nodes] = answers[0].values
        require((eta[nodes] == answers[0].values).all(), "tied positions differ")
        knots = np.searchsorted(x, answers[0].fit.knots) - order // 2 - 1
        jumps, noise = _differences(stencils, eta), _ROUNDED * np.abs(stencils).sum(axis=1)
        noise *= np.abs(eta).max()
        require(np.delete(np.abs(jumps) <= 100 * noise, knots).all(), "a jump is not at a knot")
        forces = np.zeros(len(jumps))
        forces[knots] = np.copysign(alpha, jumps[knots])
        slope, curvature = (
            np.bincount(nodes, seen.weighted(formula, eta[nodes]))
            for formula in (seen.family.slope, seen.family.curvature)
        )
        step, duals = _newton_step(stencils, forces, slope, curvature)
        reached, best = (
            seen.loss(point[nodes]) + alpha * np.abs(_differences(stencils, point)[knots]).sum()
            for point in (eta, eta + step)
        )
        best += alpha * np.abs(np.delete(_differences(stencils, step), knots)).sum()
        seen.check(answers[0], reached, best, alpha * noise[knots].sum())
        gain = curvature @ step**2 / 2
        require(gain <= _TOL * reached, f"a Newton step promises {gain:.1e}")
        excess = np.abs(duals).max() / alpha - 1
        # The banded solve can lose digits on a long, uneven line, so the sums may vouch instead.
        summed = _summed_duals(x, order, slope)
        if np.abs(summed - forces)[knots].max(initial=0.0) <= _DUAL_EXCESS * alpha:
            excess = min(excess, np.abs(summed).max() / alpha - 1)
        require(excess <= _DUAL_EXCESS, f"a dual passes alpha by {excess:.1e}")

    return Case(f"{seen.family} n={n} order={order} alpha={alpha:.3g}", solve, check)


def _on_edges(
    rng: np.random.Generator, eta: np.ndarray, penalty: Any, options: dict[str, Any]
) -> Case:
    """`penalty` gives the expression that alpha multiplies, from CVXPY's variable."""
    seen, alpha = _Observations.draw(rng, eta.ravel()), 10 ** rng.uniform(-1.5, 0.5)
    sparsity = 0.0 if options.get("isotropic") else pick(rng, (0, 0, 10 ** rng.uniform(-2, 0)))

    def solve() -> list[Answer]:
        given = seen.arguments(eta.shape) | options
        return _answer(fp.denoise_tv(**given, alpha=alpha, sparsity=sparsity, full_output=True))

    def check(answers: list[Answer]) -> None:
        values, used = cp.Variable(eta.size), np.flatnonzero(seen.weights)
        losses = seen.family.conic(seen.y[used], values[used] + seen.offset[used])
        cost = alpha * penalty(values) + (sparsity * cp.norm1(values) if sparsity else 0)
        minimize(seen.weights[used] @ losses + cost)
        best = seen.loss(values.value) + cost.value
        values.value = answers[0].values
        seen.check(answers[0], seen.loss(values.value) + cost.value, best, sparsity=sparsity)

    return Case(
        f"{seen.family} {eta.shape} alpha={alpha:.3g} sparsity={sparsity:.3g}", solve, check
    )


def image(sides: tuple[int, int], rng: np.random.Generator, isotropic: bool = False) -> Case:
    shape = (*rng.integers(*sides, 2), *[3] * (sides[1] < 20 and rng.random() < 0.4))
    has_channels = len(shape) == 3 and rng.random() < 0.5
    cells = np.arange(np.prod(shape)).reshape(shape)
    nexts = [
        cells.take(np.minimum(np.arange(length) + 1, length - 1), axis).ravel()
        for axis, length in enumerate(shape[: len(shape) - has_channels])
    ]

    def penalty(values: Any) -> Any:
        steps = [values[after] - values for after in nexts]
        if has_channels:
            steps = [step[channel::3] for step in steps for channel in range(3)]
        return cp.sum(cp.norm(cp.vstack(steps), 2 if isotropic else 1, axis=0))

    patches = sum(3 * index // side for index, side in zip(np.indices(shape), shape, strict=True))
    options = {"isotropic": isotropic, "channel_axis": -1 if has_channels else None}
    return _on_edges(rng, rng.normal(size=7)[patches], penalty, options)


def graph(rng: np.random.Generator) -> Case:
    n = rng.integers(8, 100)
    tree = np.column_stack([np.arange(1, n), rng.integers(np.arange(1, n))])
    edges = np.vstack([tree, rng.integers(n, size=(rng.integers(2 * n), 2))])
    edges = edges[edges[:, 0] != edges[:, 1]]
    options = {"edges": edges, "edge_weights": rng.uniform(0.2, 2, len(edges))}

    def penalty(values: Any) -> Any:
        return options["edge_weights"] @ cp.abs(values[edges[:, 0]] - values[edges[:, 1]])

    return _on_edges(rng, rng.normal(size=4)[4 * np.arange(n) // n], penalty, options)
