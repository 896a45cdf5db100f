import subprocess
import sys

import fastprox as fp

LATER_PROCESS = """
import numpy as np, scipy.sparse, fastprox as fp
from numba.core import event

X = np.random.default_rng(1).normal(size=(60, 200))
y = X[:, 0] + X[:, 1]
large = np.random.default_rng(2).normal(size=(400, 6000))
with event.install_recorder("numba:compile") as recorder:
    fp.LassoCV(alphas=5, cv=2).fit(X, y)
    fp.ElasticNet(0.1, family="poisson").fit(scipy.sparse.csr_array(X), np.exp(y))
    fp.Bridge(0.1).fit(X.astype(np.float32), y)
    fp.FusedLasso(0.1).fit(X, y)
    fp.LogisticRegression(l1_ratio=1).fit(X, np.digitize(y, [-1, 1]))
    fp.Lasso(0.02, family="binomial").fit(large, large[:, 0] > 0)
    fp.Lasso(0.02).fit(large, large[:, 0])
    fp.regularization_path(large.T, large[0] + large[1], alphas=20)
    fp.trend_filter(y, 1.0, order=2)
    fp.denoise_tv(X, 0.1)
print({started.data["dispatcher"].py_func.__qualname__ for _, started in recorder.buffer})
"""


def test_a_later_process_compiles_nothing_for_the_common_fits():
    fp.precompile()
    command = [sys.executable, "-c", LATER_PROCESS]
    assert subprocess.check_output(command, text=True).strip() == "set()"
