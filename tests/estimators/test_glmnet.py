"""Paths against R's glmnet."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastprox as fp
from fastprox import penalties
from tests.support.regressions import FAMILIES, simulate

PROGRAM = """
if (!requireNamespace("glmnet", quietly = TRUE)) quit(status = 77)
read <- function(name) as.matrix(read.table(name))
X <- read("X"); rows <- read("rows"); columns <- read("columns"); family <- readLines("family")
y <- if (family == "binomial") cbind(rows[, 4] - rows[, 1], rows[, 1]) else rows[, 1]
glmnet::glmnet.control(fdev = 0, devmax = 1)
for (standardize in c(FALSE, TRUE)) for (mix in c(1, 0.5)) for (bounded in c(FALSE, TRUE)) {
  fit <- glmnet::glmnet(
    X, y, family = family, weights = rows[, 2], offset = rows[, 3], alpha = mix,
    penalty.factor = columns[, 1], standardize = standardize, nlambda = 15,
    lower.limits = if (bounded) columns[, 2] else -Inf,
    upper.limits = if (bounded) columns[, 3] else Inf,
    lambda.min.ratio = 0.01, thresh = 1e-20, maxit = 1e7)
  result <- cbind(fit$lambda, fit$dev.ratio, t(as.matrix(coef(fit))))
  write.table(result, paste(standardize, mix, bounded), row.names = FALSE, col.names = FALSE)
}
"""
FACTORS = np.array([1, 2, 0, 0.5, 1, 1, 3, 1])
LOWER = np.array([-np.inf, -0.3, -1, 0, -np.inf, 0, -1, -0.02])
UPPER = np.array([0.2, np.inf, 1, np.inf, 0, 1, np.inf, 0.02])


@pytest.fixture(scope="module", params=FAMILIES)
def problem(request, tmp_path_factory):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    family, folder, rng = request.param, tmp_path_factory.mktemp("r"), np.random.default_rng(1)
    X, y = simulate(family, n=120)
    X = X * rng.uniform(0.5, 3, 8) + 1
    weights, offset = rng.uniform(0.2, 2, 120), rng.normal(0, 0.3, 120)
    trials = rng.integers(1, 5, 120)
    y = rng.binomial(trials, 0.2 + 0.6 * y) if family == "binomial" else y
    np.savetxt(folder / "X", X)
    np.savetxt(folder / "rows", np.column_stack([y, weights, offset, trials]))
    np.savetxt(folder / "columns", np.column_stack([FACTORS, LOWER, UPPER]))
    (folder / "family").write_text(f"{family}\n")
    (folder / "run.R").write_text(PROGRAM)
    run = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    if run.returncode == 77:
        pytest.skip("R's glmnet package is not installed")
    assert run.returncode == 0, run.stderr
    rows = {"sample_weight": weights, "offset": offset, "family": family}
    return folder, X, y, rows | ({"trials": trials} if family == "binomial" else {})


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("mix", [1, 0.5])
@pytest.mark.parametrize("standardize", [False, True])
def test_paths_agree(problem, standardize, mix, bounded):
    folder, X, y, rows = problem
    theirs = np.loadtxt(folder / f"{standardize} {mix} {bounded}".upper())
    l1, l2 = mix, 1 - mix
    if rows["family"] == "gaussian":  # glmnet scales y, which its ridge term feels
        l2 /= np.sqrt(np.cov(y - rows["offset"], aweights=rows["sample_weight"], ddof=0))
    penalty = penalties.ElasticNet(l1 + l2, l1 / (l1 + l2))
    options = rows | {
        "penalty_factor": FACTORS / FACTORS.mean(),
        "standardize": standardize,
        "bounds": (LOWER, UPPER) if bounded else None,
    }
    path = fp.regularization_path(X, y, penalty, alphas=theirs[:, 0], tol=1e-12, **options)
    assert len(path) == 15
    assert_allclose(path.intercepts, theirs[:, 2], atol=1e-5)
    assert_allclose(path.coefs, theirs[:, 3:], atol=1e-5)
    assert_allclose(path.deviance_explained, theirs[:, 1], atol=1e-5)
    if not bounded:  # glmnet's grid takes no account of bounds
        automatic = fp.regularization_path(X, y, penalty, alphas=15, eps=0.01, **options)
        assert_allclose(automatic.alphas, theirs[:, 0], rtol=1e-5)
