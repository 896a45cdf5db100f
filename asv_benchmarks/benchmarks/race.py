"""fastprox's side of scripts/race. A workload on real data skips where the data are absent."""

import sys
from pathlib import Path
from typing import Any

import numpy as np

import fastprox as fp
from benchmarks.fits import TOL, Fit
from benchmarks.measures import Benchmark

sys.path.append(str(Path(__file__).parents[2] / "scripts" / "race"))

import ours
import real_data
import swap_fit
from workloads import WORKLOADS


class Workload(Benchmark):
    """Not every workload has a duality gap, so accuracy is the objective that it reaches."""

    param_names, params = ("workload",), (list(WORKLOADS),)
    track_gap = None

    def setup(self, workload: str) -> None:
        self.problem = WORKLOADS[workload].make(np.random.default_rng(0))
        self.data = self.problem.y if self.problem.X is None else self.problem.X
        self.solve()

    def solve(self) -> Any:
        return ours.solve(self.problem, TOL)

    def track_objective(self, workload: str) -> float:
        return float(self.problem.objective(self.solve()).mean())


class Swap(Fit):
    """The drop-ins at their defaults."""

    param_names, params = ("case",), (swap_fit.CASES,)
    track_gap = None

    def make(self, case: str) -> Any:
        return swap_fit.pose(fp, case)


class Pixels(Fit):
    """MNIST as it is stored, and as floats."""

    param_names, params = ("dtype",), (["uint8", "float64"],)
    family = "binomial"

    def make(self, dtype: str) -> Any:
        X, targets = real_data.mnist()
        model = fp.Lasso(0.5, family=self.family, tol=TOL)
        return np.round(255 * X).astype(dtype), targets["binary"], model
