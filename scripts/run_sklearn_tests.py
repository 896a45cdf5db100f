"""Run scikit-learn's own coordinate-descent tests with fastprox's classes swapped in.

The tests come from the installed package. Those of multi-task estimators and of
scikit-learn's private functions, which never reach fastprox, are left out.
Further arguments go to pytest. The exit status is 1 if under 90% pass.
"""

import collections
import inspect
import os
import sys
from typing import Any

import pytest
import sklearn.linear_model

import fastprox

SWAPPED = ("Lasso", "ElasticNet", "LassoCV", "ElasticNetCV", "lasso_path", "enet_path")
MODULES = ("test_coordinate_descent", "test_sparse_coordinate_descent")
LEAST_PASS_RATE = 0.9


def _tests_fastprox(item: Any) -> bool:
    if "multitask" in item.name.lower().replace("_", ""):
        return False
    source = inspect.getsource(item.function)
    for name in ("MultiTaskLasso", "MultiTaskElasticNet"):
        source = source.replace(name, "")
    return any(name in source for name in SWAPPED)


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
            cause = " ".join(report.longrepr.reprcrash.message.split())[:160]
            self.failures[report.head_line.partition("[")[0]].append(cause)


def main() -> int:
    for name in SWAPPED:
        setattr(sklearn.linear_model, name, getattr(fastprox, name))
    folder = os.path.join(os.path.dirname(sklearn.linear_model.__file__), "tests")
    files = [os.path.join(folder, f"{module}.py") for module in MODULES]
    options = ["-q", "--tb=no", "-rN", "-c", os.devnull, "-p", "no:cacheprovider"]
    tally = Tally()
    pytest.main([*options, "--disable-warnings", *files, *sys.argv[1:]], plugins=[tally])
    for name, causes in tally.failures.items():
        print(f"{name} ({len(causes)}): {causes[0]}")
    total = tally.passed + sum(map(len, tally.failures.values()))
    rate = tally.passed / max(total, 1)
    print(f"scikit-learn {sklearn.__version__}: {tally.passed} of {total} pass ({rate:.1%})")
    return int(rate < LEAST_PASS_RATE)


if __name__ == "__main__":
    sys.exit(main())
