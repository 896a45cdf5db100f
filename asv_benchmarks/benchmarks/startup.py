"""From `import fastprox` to the first lasso, not counting the imports of Numba and scikit-learn."""

import os
import subprocess
import sys
import tempfile

_FIRST_FIT = """
import time
import numba, numpy, sklearn.linear_model

X = numpy.random.default_rng(0).normal(size=(100, 300))
start = time.perf_counter()
import fastprox
fastprox.Lasso(0.1).fit(X, X[:, 0])
print(time.perf_counter() - start)
"""


def _first_fit_seconds(cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", _FIRST_FIT], env=environment))


class StartUp:
    unit, timeout = "seconds", 600

    def track_first_fit_ever(self) -> float:
        with tempfile.TemporaryDirectory() as cache:
            return _first_fit_seconds(cache)

    def track_first_fit_of_a_later_process(self) -> float:
        with tempfile.TemporaryDirectory() as cache:
            _first_fit_seconds(cache)
            return min(_first_fit_seconds(cache) for _ in range(3))
