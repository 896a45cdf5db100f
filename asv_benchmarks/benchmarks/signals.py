"""Total variation and trend filtering, at full size and a tenth of it."""

import abc
import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fastprox as fp
from benchmarks import problems
from benchmarks.measures import Benchmark

TOL = 1e-6


def _wave(size: int) -> NDArray[Any]:
    return np.sin(4 / (np.linspace(0, 1, size) + 0.2))


class Signal(Benchmark):
    """A benchmark of `denoise_tv` or `trend_filter`."""

    param_names = ("size",)

    @abc.abstractmethod
    def make(self, size: int) -> tuple[NDArray[Any], Any]:
        """Return the signal without noise, and the function that fits it."""

    def setup(self, size: int) -> None:
        clean, self.smoother = self.make(size)
        self.data = problems.observe(clean.ravel(), "gaussian").reshape(clean.shape)
        self.solve()

    def solve(self) -> Any:
        return self.smoother(self.data, tol=TOL, full_output=True)

    def relative_gap(self, result: Any) -> float:
        return float(result.gap) / (self.data.size * problems.null_loss(self.data, "gaussian"))


class Chain(Signal):
    params = ([500_000, 5_000_000],)

    def make(self, size: int) -> Any:
        levels = np.random.default_rng(0).standard_normal(size // 1000)
        return np.repeat(levels, 1000), functools.partial(fp.denoise_tv, alpha=10.0)


class SmallChain(Chain):
    params = ([10_000],)


class Trend(Signal):
    params = ([100_000, 1_000_000],)

    def make(self, size: int) -> Any:
        return _wave(size), functools.partial(fp.trend_filter, alpha=size / 10, order=1)


class Image(Signal):
    param_names, params = ("side",), ([648, 2048],)

    def make(self, size: int) -> Any:
        clean = np.round(2 * np.outer(_wave(size), _wave(size)))
        return clean, functools.partial(fp.denoise_tv, alpha=0.3)


class Graph(Signal):
    """Random points in a square, each joined to its four nearest neighbours."""

    param_names, params = ("edges",), ([100_000, 1_000_000],)

    def make(self, size: int) -> Any:
        from scipy.spatial import KDTree

        points = np.random.default_rng(0).random((size // 2, 2))
        nearest = KDTree(points).query(points, 5)[1]
        pairs = np.c_[np.repeat(nearest[:, 0], 4), nearest[:, 1:].ravel()]
        edges = np.unique(np.sort(pairs, axis=1), axis=0)[:size]
        clean = np.round(2 * np.sin(9 * points).prod(axis=1))
        return clean, functools.partial(fp.denoise_tv, alpha=0.3, edges=edges)
