"""R's glmnet and quantreg, through files and r_peers.R."""

import subprocess
import tempfile
from pathlib import Path

import lab
import numpy as np
import scipy.sparse
from problem import Answer, Array, Problem


def version(package: str) -> str | None:
    if lab.rscript() is None:
        return None
    command = [lab.rscript(), "-e", f"cat(format(packageVersion('{package}')))"]
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def _run(problem: Problem, alphas: Array, *settings: object) -> Answer:
    X, arrays = problem.X, {"y": problem.y.ravel("F"), "alphas": alphas, "shape": problem.X.shape}
    if scipy.sparse.issparse(X):
        arrays |= {"values": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        arrays["values"] = X.ravel("F")
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.asarray(values, float).tofile(Path(folder, name))
        command = [lab.rscript(), lab.HERE / "r_peers.R", *map(str, settings)]
        subprocess.run(command, cwd=folder, check=True)
        written = np.fromfile(Path(folder, "answer"))
    coefs = written[1:].reshape(len(alphas), -1, X.shape[1] + 1)
    return Answer(coefs[..., 1:], coefs[..., 0], written[0])


def glmnet(problem: Problem, tol: float) -> Answer | None:
    if problem.penalty not in ("l1", "rows") or problem.family in ("gamma", "huber", "quantile"):
        return None
    # glmnet scales a Gaussian y to unit variance, which changes the ridge term.
    spread = problem.y.std() if problem.family == "gaussian" else 1.0
    total = problem.l1_ratio + (1 - problem.l1_ratio) * spread
    family = "mgaussian" if problem.family == "multitask" else problem.family
    grouping = "grouped" if problem.penalty == "rows" else "ungrouped"
    share = problem.l1_ratio / total
    return _run(problem, total * problem.alphas, family, tol**1.5, share, grouping)


def quantreg(problem: Problem, tol: float) -> Answer | None:
    if problem.family != "quantile":
        return None
    return _run(problem, problem.alphas, "quantile", tol, problem.tau)
