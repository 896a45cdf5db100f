"""R's glmnet, through files and glmnet.R."""

import subprocess
import tempfile
from pathlib import Path

import lab
import numpy as np
import scipy.sparse
from problem import Answer, Problem


def version() -> str | None:
    if lab.rscript() is None:
        return None
    command = [lab.rscript(), "-e", "cat(format(packageVersion('glmnet')))"]
    return subprocess.run(command, capture_output=True, text=True).stdout or None


def solve(problem: Problem, tol: float) -> Answer | None:
    if problem.penalty not in ("l1", "rows") or problem.family == "gamma":
        return None
    # glmnet scales a Gaussian y to unit variance, which changes the ridge term.
    spread = problem.y.std() if problem.family == "gaussian" else 1.0
    total = problem.l1_ratio + (1 - problem.l1_ratio) * spread
    X, arrays = problem.X, {"y": problem.y, "alphas": total * problem.alphas}
    if scipy.sparse.issparse(X):
        arrays |= {"values": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        arrays["values"] = X.ravel("F")
    grouping = "grouped" if problem.penalty == "rows" else "ungrouped"
    settings = map(str, (problem.family, grouping, problem.l1_ratio / total, tol**1.5))
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            values.astype(float).tofile(Path(folder, name))
        subprocess.run([lab.rscript(), lab.HERE / "glmnet.R", *settings], cwd=folder, check=True)
        written = np.fromfile(Path(folder, "answer"))
    coefs = written[1:].reshape(len(problem.alphas), -1, X.shape[1] + 1)
    return Answer(coefs[..., 1:], coefs[..., 0], written[0])
