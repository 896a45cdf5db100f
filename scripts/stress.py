"""Fit random problems, and hold each answer against a judge that shares no code with fastprox.

    OPENBLAS_NUM_THREADS=1 python scripts/stress.py --problems 20000 --workers 2

An answer is wrong if it lies further from the optimum than the gap that it reports, or if that
gap exceeds the tolerance. The data are ordinary, so an exception or a warning fails too, unless
it warns of a separation that a linear programme confirms.
"""

import argparse
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import joblib
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from scripts.stress_cases import (
    conic,
    elastic,
    nonconvex,
    norms,
    quantile,
    relaxed,
    robust,
    several,
    signals,
    survival,
)
from scripts.stress_cases.case import Case, UnjudgedError, WrongError

# How many of 1000 problems are of each kind, and what draws one.
KINDS = {
    "elastic": (197, elastic.single),
    "path": (60, elastic.path),
    "multinomial": (80, elastic.multinomial),
    "nonconvex": (100, nonconvex.nonconvex),
    "multitask": (30, several.multitask),
    "grouped-classes": (15, several.grouped_classes),
    "cv": (25, elastic.cross_validated),
    "relaxed": (10, relaxed.relaxed),
    "dask": (20, elastic.on_dask),
    "wide": (8, elastic.wide),
    "square": (8, elastic.square),
    "tall": (8, elastic.tall),
    "sparse": (8, elastic.sparse),
    "short-rows": (6, elastic.short_rows),
    "power": (15, partial(conic.structured, "power")),
    "group": (25, partial(conic.structured, "group")),
    "sparse-group": (20, partial(conic.structured, "sparse-group")),
    "slope": (20, partial(norms.fit, "slope")),
    "nuclear": (15, partial(norms.fit, "nuclear")),
    "orthonormal": (15, partial(norms.fit, "orthonormal")),
    "fused": (40, partial(conic.structured, "fused")),
    "smooth": (20, partial(conic.structured, "smooth")),
    "generalized": (20, partial(conic.structured, "generalized")),
    "huber": (20, robust.huber),
    "negative-binomial": (15, robust.negative_binomial),
    "cox": (20, survival.cox),
    "quantile": (30, partial(quantile.lasso, (8, 200), (4, 80))),
    "quantile-tall": (2, partial(quantile.lasso, (3000, 9000), (4, 12))),
    "quantile-structured": (15, quantile.structured),
    "quantile-trend": (10, quantile.signal),
    "chain": (80, partial(signals.line, [0], (8, 3000))),
    "trend": (138, partial(signals.line, [1, 2, 3], (8, 1000))),
    "image": (20, partial(signals.image, (3, 14))),
    "isotropic": (15, partial(signals.image, (3, 14), isotropic=True)),
    "graph": (20, signals.graph),
    "long-chain": (3, partial(signals.line, [0], (100_000, 200_000))),
    "long-trend": (4, partial(signals.line, [1, 2, 3], (10_000, 100_000))),
    "large-image": (1, partial(signals.image, (60, 100))),
}
FAILURES = ("wrong", "warned", "raised")
VERDICTS = ("right", "separated", "unjudged", *FAILURES)


def kind_of(seed: int, kinds: Iterable[str] = KINDS) -> str:
    names = sorted(kinds)
    shares = np.array([KINDS[name][0] for name in names])
    return names[np.random.default_rng([seed, 1]).choice(len(names), p=shares / shares.sum())]


def pose(seed: int, kind: str) -> Case:
    return KINDS[kind][1](np.random.default_rng(seed))


def verdict_on(case: Case) -> str:
    """Return one of `VERDICTS`, followed by a colon and the reason where there is one."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            answers = case.solve()
        with np.errstate(all="ignore"):
            for warning in caught:
                if not ("separation" in str(warning.message) and case.is_separated(answers)):
                    return f"warned: {case.label}: {warning.message}"
            if caught:
                return "separated"
            case.check(answers)
    except Exception as error:
        verdict = {WrongError: "wrong", UnjudgedError: "unjudged"}.get(type(error))
        return f"{verdict or 'raised'}: {case.label}: {error if verdict else repr(error)}"
    return "right"


def judge(seed: int, kinds: Iterable[str] = KINDS) -> str:
    """Return the verdict on the problem that a seed draws from these kinds."""
    return verdict_on(pose(seed, kind_of(seed, kinds)))


def _timed(seed: int, kind: str) -> tuple[int, str, str, float]:
    start = time.process_time()
    return seed, kind, judge(seed, [kind]), time.process_time() - start


def main(command: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--workers", type=int, default=1, help="the number of processes")
    options = parser.parse_args(command)
    seeds = range(options.first_seed, options.first_seed + options.problems)
    jobs = (joblib.delayed(_timed)(seed, kind_of(seed, options.kinds)) for seed in seeds)
    tallies: dict[str, Counter] = defaultdict(Counter)
    for seed, kind, verdict, seconds in joblib.Parallel(options.workers, return_as="generator")(
        jobs
    ):
        if ":" in verdict:
            print(f"--problems 1 --first-seed {seed} --kinds {kind}  # {verdict}", flush=True)
        for row in (kind, "all"):
            tallies[row].update({verdict.split(":")[0]: 1, "seconds": seconds})
    columns = (*VERDICTS, "seconds")
    print(" " * 14 + "".join(f"{column:>10}" for column in columns))
    for row in filter(tallies.__contains__, [*KINDS, "all"]):
        print(f"{row:14}" + "".join(f"{tallies[row][column]:10.0f}" for column in columns))
    return int(any(tallies["all"][failure] for failure in FAILURES))


if __name__ == "__main__":
    sys.exit(main())
