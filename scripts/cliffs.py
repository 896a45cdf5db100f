"""Find the fits that cost most in passes over X, by a seeded sample of a grid of problems.

A pass is the CPU time of one `X.T @ r` in float64, so a figure depends little on the machine and
its load. Compilation is not counted. Set NUMBA_NUM_THREADS=1, or idle threads add their time.
Each fit is listed by its settings: give these as arguments to repeat it, or some to search near it.
"""

import argparse
import collections
import itertools
import math
import multiprocessing
import resource
import signal
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special
from numba.core import event
from numpy.random import Generator
from threadpoolctl import threadpool_limits

import fastprox as fp
from fastprox import penalties

GRID = {
    "shape": ["100x5000", "300x1500", "700x700", "2500x200", "25000x20"],
    "columns": ["even", "mixed-scales", "one-hot"],
    "density": ["1", "0.2", "0.02"],
    "correlation": ["0", "0.6", "0.99"],
    "dtype": ["float64", "float32", "int8", "bool"],
    "order": ["C", "F", "strided", "csr", "csc"],
    "family": ["gaussian", "binomial", "poisson", "gamma", "multinomial"],
    "penalty": ["lasso", "elastic-net", "ridge", "groups", "mcp", "lq", "fused"],
    "strength": ["0.3", "0.03", "0.001", "1e-05"],  # as a share of the lasso's largest alpha
}
CLASSES, GROUP_SIZE, EFFECTS = 5, 5, 20
GROWTH = 10
MOST_GROWTH = 3 * GROWTH  # leaves room for a larger X that falls out of the cache
QUICK_SECONDS = 0.2  # a quicker fit is timed twice, since first calls also import and allocate
FEWEST_OF_A_KIND = 4  # a mean of fewer fits says more about their other settings

Case = dict[str, str]


class Cost(NamedTuple):
    seconds: float
    passes: float
    peak_bytes: float = math.nan
    notes: tuple[str, ...] = ()


def cpu_seconds() -> float:
    """Unlike `time.process_time`, this stays finer than a scheduler's tick under a CPU timer."""
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return usage.ru_utime + usage.ru_stime


def make_values(case: Case, rng: Generator) -> np.ndarray:
    """Return X in float64, with values that the case's dtype can hold."""
    n, p = map(int, case["shape"].split("x"))
    correlation, density = float(case["correlation"]), float(case["density"])
    levels = min(max(2, round(1 / density)), p) if case["columns"] == "one-hot" else 1
    X = rng.standard_normal((math.ceil(p / levels), n)).T
    for j in range(1, X.shape[1]):
        X[:, j] = correlation * X[:, j - 1] + math.sqrt(1 - correlation**2) * X[:, j]
    if levels > 1:
        codes = (levels * scipy.special.ndtr(X)).astype(int)
        return (codes[:, :, None] == np.arange(levels)).reshape(n, -1)[:, :p].astype(float)
    if case["columns"] == "mixed-scales":
        X *= 10 ** rng.uniform(-2, 2, p)
    if case["dtype"] == "int8":
        X = np.round(2 * X).clip(-127, 127)
    X = (X > 0 if case["dtype"] == "bool" else X) * (rng.random((n, p)) < density)
    return X.astype(float)


def lay_out(X: np.ndarray, order: str) -> Any:
    if order in ("csr", "csc"):
        return scipy.sparse.coo_array(X).asformat(order)
    if order == "strided":
        return np.ascontiguousarray(np.c_[X, X[:, 0]])[:, :-1]
    return np.asarray(X, order=order)


def make_response(X: np.ndarray, family: str, rng: Generator) -> np.ndarray:
    used = X[:, rng.permutation(X.shape[1])[:EFFECTS]]
    scores = used / (used.std(axis=0) + 1e-12) @ rng.standard_normal((used.shape[1], CLASSES))
    scores = (scores - scores.mean(axis=0)) / (scores.std(axis=0) + 1e-12)
    eta = scores[:, 0].clip(-4, 4)  # rare columns would otherwise give astronomical counts
    match family:
        case "multinomial":
            return (2 * scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
        case "binomial":
            return (2 * eta + rng.logistic(size=len(eta)) > 0).astype(float)
        case "poisson":
            return rng.poisson(np.exp(eta)).astype(float)
        case "gamma":
            return rng.gamma(3, np.exp(eta) / 3)
    return eta + rng.standard_normal(len(eta)) / 3


def make_model(case: Case, X: np.ndarray, y: np.ndarray) -> Any:
    family = case["family"]
    target = np.eye(CLASSES)[y] if family == "multinomial" else y
    residual = (target - target.mean(axis=0)) / (y.mean() if family == "gamma" else 1)
    alpha = float(case["strength"]) * np.abs(X.T @ residual).max() / len(y)
    if case["penalty"] == "fused":
        return fp.FusedLasso(alpha, family=family)
    groups = None if family == "multinomial" else np.arange(X.shape[1]) // GROUP_SIZE
    penalty = {
        "lasso": penalties.L1(),
        "elastic-net": penalties.ElasticNet(1.0, 0.5),
        "ridge": penalties.SquaredL2(),
        "groups": penalties.Group(penalties.L1(), groups),
        "mcp": penalties.MCP(1.0, 3.0),
        "lq": penalties.Lq(1.0, 0.5),
    }[case["penalty"]]
    if family == "multinomial":
        return fp.PenalizedClassifier(penalty, alpha=alpha, multiclass=family)
    return fp.PenalizedRegressor(penalty, alpha=alpha, family=family)


def make_problem(case: Case, seed: int) -> tuple[Any, Any, np.ndarray, float]:
    """Return the estimator, X, y and the seconds of one pass."""
    rng = np.random.default_rng(seed)
    values = make_values(case, rng)
    y = make_response(values, case["family"], rng)
    plain, residual = lay_out(values, case["order"]), rng.standard_normal(len(y))
    one_pass = min(timeit.repeat(lambda: plain.T @ residual, timer=cpu_seconds, number=5)) / 5
    X = lay_out(values.astype(case["dtype"]), case["order"])
    return make_model(case, values, y), X, y, one_pass


class FitClock(event.Listener):
    """Counts CPU time outside Numba's compiler, and ends the process when that passes a limit."""

    def __init__(self, limit: float) -> None:
        self.limit, self.seconds, self.pauses = limit, 0.0, 1

    def on_start(self, _: object = None) -> None:
        self.pauses += 1
        if self.pauses == 1:
            signal.setitimer(signal.ITIMER_PROF, 0)
            self.seconds += cpu_seconds() - self.resumed

    def on_end(self, _: object = None) -> None:
        self.pauses -= 1
        if self.pauses == 0:
            self.resumed = cpu_seconds()
            signal.setitimer(signal.ITIMER_PROF, max(self.limit - self.seconds, 1e-3))


def time_fit(model: Any, X: Any, y: np.ndarray, limit: float) -> float:
    clock = FitClock(limit)
    with event.install_listener("numba:compiler_lock", clock):
        clock.on_end()
        try:
            model.fit(X, y)
        finally:
            clock.on_start()
    return clock.seconds


def peak_bytes(model: Any, X: Any, y: np.ndarray) -> int:
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def serve(pipe: Connection, seed: int, with_memory: bool) -> None:
    """Answer each case twice: with its cost should it reach the limit, then with its real cost."""
    threadpool_limits(1)
    for case, limit in iter(pipe.recv, None):
        model, X, y, one_pass = make_problem(case, seed)
        pipe.send(Cost(limit, limit / one_pass))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                seconds = time_fit(model, X, y, limit)
                if seconds < QUICK_SECONDS:
                    seconds = min(seconds, time_fit(model, X, y, limit))
                memory = peak_bytes(model, X, y) if with_memory else math.nan
                faults = [warning.message for warning in caught]
            except Exception as error:
                seconds, memory, faults = math.nan, math.nan, [error]
        notes = {f"{type(fault).__name__}: {fault}" for fault in faults}
        pipe.send(Cost(seconds, seconds / one_pass, memory, tuple(sorted(notes))))


class Worker:
    """Fits in another process, which is replaced when a fit ends it."""

    def __init__(self, seed: int, with_memory: bool) -> None:
        self.settings, self.process = (seed, with_memory), None

    def measure(self, case: Case, limit: float) -> Cost:
        if self.process is None:
            self.pipe, far_end = multiprocessing.Pipe()
            context = multiprocessing.get_context("fork")  # keeps the imports
            self.process = context.Process(
                target=serve, args=(far_end, *self.settings), daemon=True
            )
            self.process.start()
            far_end.close()
        self.pipe.send((case, limit))
        at_the_limit = self.pipe.recv()
        try:
            return self.pipe.recv()
        except EOFError:
            self.process.join()
            code, self.process = self.process.exitcode, None
            if code == -signal.SIGPROF:
                return at_the_limit._replace(notes=("stopped at the time limit",))
            return Cost(math.nan, math.nan, notes=(f"crashed with exit code {code}",))


def sample(grid: dict[str, list[str]], count: int, seed: int) -> Iterator[Case]:
    sizes = [len(choices) for choices in grid.values()]
    for number in np.random.default_rng(seed).permutation(math.prod(sizes)):
        places = np.unravel_index(number, sizes)
        case = {axis: grid[axis][place] for axis, place in zip(grid, places, strict=True)}
        if count and (case["family"], case["penalty"]) != ("multinomial", "fused"):  # no such fit
            count -= 1
            yield case
        if not count:
            return


def spell(case: Case) -> str:
    return " ".join(f"{axis}={value}" for axis, value in case.items())


def describe(case: Case, cost: Cost) -> str:
    figures = f"{cost.passes:9.0f} passes {1e3 * cost.seconds:7.1f} ms"
    return " | ".join([figures, spell(case), *cost.notes])


def summarize(results: list[tuple[Case, Cost]], top: int) -> None:
    timed = [(case, cost) for case, cost in results if not math.isnan(cost.passes)]
    print(f"\nThe costliest of {len(results)} fits:")
    for case, cost in sorted(timed, key=lambda result: -result[1].passes)[:top]:
        print(describe(case, cost))
    for width in (1, 2):
        kinds = collections.defaultdict(list)
        for case, cost in timed:
            for kind in itertools.combinations(case.items(), width):
                kinds[kind].append(math.log(cost.passes))
        common = [kind for kind, logs in kinds.items() if len(logs) >= FEWEST_OF_A_KIND]
        print(f"\nThe worst kinds by {width} of their settings, in geometric mean:")
        for kind in sorted(common, key=lambda kind: -np.mean(kinds[kind]))[:top]:
            passes = math.exp(np.mean(kinds[kind]))
            print(f"{passes:9.0f} passes {len(kinds[kind]):4} fits | {spell(dict(kind))}")
    print("\nWarnings, errors and fits that were stopped:")
    for case, cost in results:
        if cost.notes:
            print(describe(case, cost))


def grows_with_the_job(worker: Worker, case: Case, limit: float) -> bool:
    """Print what changes when the longer side of X grows; return False if that is too much."""
    n, p = map(int, case["shape"].split("x"))
    larger = case | {"shape": f"{GROWTH * n}x{p}" if n >= p else f"{n}x{GROWTH * p}"}
    small = worker.measure(case, limit)
    if math.isnan(small.peak_bytes):
        print(f"no comparison | {describe(case, small)}", flush=True)
        return True
    large = worker.measure(larger, max(limit, 2 * MOST_GROWTH * small.seconds))
    slower, bigger = large.seconds / small.seconds, large.peak_bytes / small.peak_bytes
    in_step = slower <= MOST_GROWTH and bigger <= MOST_GROWTH
    verdict = f"{'ok' if in_step else 'TOO MUCH'}: time x{slower:.1f}, memory x{bigger:.1f}"
    print(f"{verdict} ({large.peak_bytes / 1e6:.1f} MB) | {describe(larger, large)}", flush=True)
    return in_step


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    axes = "; ".join(f"{axis}={','.join(choices)}" for axis, choices in GRID.items())
    add("settings", nargs="*", metavar="AXIS=VALUES", help=f"narrows the grid, which is {axes}")
    add("--fits", type=int, default=200, help="the size of the sample")
    add("--seed", type=int, default=0, help="of the sample and the data")
    add("--limit", type=float, default=2.0, help="CPU seconds for each fit")
    add("--minutes", type=float, default=math.inf, help="start no fit after this long")
    add("--top", type=int, default=15, help="the length of each list")
    add("--growth", action="store_true", help=f"compare each fit with one {GROWTH} times its size")
    arguments, grid = parser.parse_args(), dict(GRID)
    for setting in arguments.settings:
        axis, _, values = setting.partition("=")
        grid[axis] = values.split(",")
        is_free = axis in ("shape", "density", "correlation", "dtype", "strength")
        if not values or not (is_free or {*grid[axis]} <= {*GRID.get(axis, ())}):
            parser.error(f"{setting} is not in the grid: {axes}")
    fp.Lasso  # noqa: B018 (imports the estimators once, ahead of every worker)
    worker = Worker(arguments.seed, with_memory=arguments.growth)
    deadline = time.monotonic() + 60 * arguments.minutes
    cases = sample(grid, arguments.fits, arguments.seed)
    cases = itertools.takewhile(lambda _: time.monotonic() < deadline, cases)
    if arguments.growth:
        failures = sum(not grows_with_the_job(worker, case, arguments.limit) for case in cases)
        raise SystemExit(f"{failures} grew more than {MOST_GROWTH} times" if failures else 0)
    summarize([(case, worker.measure(case, arguments.limit)) for case in cases], arguments.top)


if __name__ == "__main__":
    main()
