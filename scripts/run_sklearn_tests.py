"""Run scikit-learn's own tests of its linear models with fastprox's classes swapped in.

    python scripts/run_sklearn_tests.py [SUITE...] [arguments for pytest]

The tests come from the installed package. Those that never reach a swapped name, or that call
scikit-learn's private solvers, are left out. The exit status is 1 if under 90% of all pass.
"""

import collections
import inspect
import os
import re
import sys
from typing import Any

import pytest
import sklearn.linear_model

import fastprox

SUITES = {
    "lasso": ("tests/test_coordinate_descent.py", "tests/test_sparse_coordinate_descent.py"),
    "logistic": ("tests/test_logistic.py",),
    "glm": ("_glm/tests/test_glm.py",),
    "quantile": ("tests/test_quantile.py",),
}
SWAPPED = [name for name in fastprox.__all__ if hasattr(sklearn.linear_model, name)]
PRIVATE = r"_logistic_regression_path|_log_reg_scoring_path|_GeneralizedLinearRegressor"
PRIVATE += r"|\._(base_loss|get_scorer|predict_proba_lr)"
LEAST_PASS_RATE = 0.9


def _tests_fastprox(item: Any) -> bool:
    source = inspect.getsource(item.function)
    body = source[source.index("def ") :]
    parameters = repr(getattr(getattr(item, "callspec", None), "params", ""))
    if re.search(PRIVATE, body) or re.search("BinomialRegressor|_GeneralizedLinear", parameters):
        return False
    return any(name in body + parameters for name in SWAPPED)


class Tally:
    """A pytest plugin that picks the tests and counts their outcomes."""

    def __init__(self) -> None:
        self.passed = 0
        self.failures: dict[str, list[str]] = collections.defaultdict(list)

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = filter(_tests_fastprox, items)

    def pytest_runtest_logreport(self, report: Any) -> None:
        self.passed += report.when == "call" and report.passed
        if report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            cause = " ".join(str(getattr(crash, "message", report.longrepr)).split())[:160]
            self.failures[report.head_line.partition("[")[0]].append(cause)


def swap() -> None:
    for name in SWAPPED:
        ours, theirs = getattr(fastprox, name), getattr(sklearn.linear_model, name)
        if hasattr(theirs, "_get_loss"):  # a fixture builds its reference solutions from this
            ours._get_loss = theirs._get_loss
        setattr(sklearn.linear_model, name, ours)


def run(suite: str, arguments: list[str]) -> tuple[int, int]:
    """Print a suite's failures, and return how many of its tests passed and how many ran."""
    folder = os.path.dirname(sklearn.linear_model.__file__)
    files = [os.path.join(folder, name) for name in SUITES[suite]]
    options = ["-q", "--tb=no", "-rN", "-c", os.devnull, "-p", "no:cacheprovider"]
    tally = Tally()
    pytest.main([*options, "--disable-warnings", *files, *arguments], plugins=[tally])
    for name, causes in tally.failures.items():
        print(f"{name} ({len(causes)}): {causes[0]}")
    total = tally.passed + sum(map(len, tally.failures.values()))
    print(f"{suite}: {tally.passed} of {total} pass")
    return tally.passed, total


def main() -> int:
    swap()
    chosen = [word for word in sys.argv[1:] if word in SUITES]
    arguments = [word for word in sys.argv[1:] if word not in SUITES]
    results = [run(suite, arguments) for suite in chosen or SUITES]
    passed, total = map(sum, zip(*results, strict=True))
    rate = passed / max(total, 1)
    print(f"scikit-learn {sklearn.__version__}: {passed} of {total} pass ({rate:.1%})")
    return int(rate < LEAST_PASS_RATE)


if __name__ == "__main__":
    sys.exit(main())
