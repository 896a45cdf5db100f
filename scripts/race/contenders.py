"""Each library's public way to solve a problem. A contender returns None where it has none."""

import dataclasses
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from baseline import fista
from workloads import Array, Problem, lasso_alpha_max


class Answer(NamedTuple):
    coefs: Array
    intercepts: Any = 0.0
    seconds: float | None = None  # its own timing, if it runs in another program


Contender: TypeAlias = Callable[[Problem, float], Answer | None]


def _fitted(model: Any, problem: Problem) -> Answer:
    model.fit(problem.X, problem.y)
    return Answer(model.coef_, model.intercept_)


def _centered_path(path: Any, problem: Problem, *arguments: Any, **options: Any) -> Answer:
    means, level = problem.X.mean(axis=0), problem.y.mean()
    X, y = problem.X - means, problem.y - level
    coefs = path(X, y, *arguments, alphas=problem.alphas, **options)[1].T
    return Answer(coefs, level - coefs @ means)


def fastprox(problem: Problem, tol: float) -> Answer:
    import fastprox as fp

    alpha, options = problem.alpha, {"family": problem.family, "tol": tol}
    match problem.kind:
        case "tv":
            return Answer(fp.denoise_tv(problem.y, alpha, **options))
        case "trend":
            return Answer(fp.trend_filter(problem.y, alpha, order=problem.order, **options))
        case "path":
            path = fp.regularization_path(problem.X, problem.y, alphas=problem.alphas, **options)
            return Answer(path.coefs, path.intercepts)
        case "fused":
            return _fitted(fp.FusedLasso(alpha, **options), problem)
        case "lq":
            return _fitted(fp.Bridge(alpha, q=problem.q, **options), problem)
    return _fitted(fp.Lasso(alpha, **options), problem)


def sklearn(problem: Problem, tol: float) -> Answer | None:
    from sklearn.linear_model import Lasso, LogisticRegression, lasso_path

    match problem.kind, problem.family:
        case "path", "gaussian":
            return _centered_path(lasso_path, problem, tol=tol, max_iter=10**5)
        case "l1", "gaussian":
            tall = problem.X.shape[0] > 10 * problem.X.shape[1]
            return _fitted(Lasso(problem.alpha, tol=tol, max_iter=10**5, precompute=tall), problem)
        case "l1", "binomial":
            C = 1 / (problem.alpha * len(problem.y))
            options = {"solver": "liblinear", "intercept_scaling": 100, "max_iter": 1000}
            return _fitted(LogisticRegression(C=C, l1_ratio=1, tol=tol, **options), problem)
    return None


def celer(problem: Problem, tol: float) -> Answer | None:
    from celer import Lasso, celer_path

    match problem.kind, problem.family:
        case "path", "gaussian":
            return _centered_path(celer_path, problem, "lasso", tol=tol, max_iter=100)
        case "l1", "gaussian":
            return _fitted(Lasso(problem.alpha, tol=tol), problem)
    return None


def skglm(problem: Problem, tol: float) -> Answer | None:
    import skglm
    from skglm import datafits, penalties, solvers

    alpha = problem.alpha
    match problem.kind, problem.family:
        case "path", "gaussian":
            coefs = skglm.Lasso(tol=tol).path(problem.X, problem.y, problem.alphas)[1].T
            return Answer(coefs[:, :-1], coefs[:, -1])
        case "l1", "gaussian":
            return _fitted(skglm.Lasso(alpha, tol=tol), problem)
        case "l1", "binomial":
            return _fitted(skglm.SparseLogisticRegression(alpha, tol=tol), problem)
        case "l1", "poisson":
            parts = datafits.Poisson(), penalties.L1(alpha), solvers.ProxNewton(tol=tol)
        case "lq", "gaussian":
            solver = solvers.AndersonCD(tol=tol, ws_strategy="fixpoint")
            parts = datafits.Quadratic(), penalties.L0_5(alpha), solver
        case _:
            return None
    return _fitted(skglm.GeneralizedLinearEstimator(*parts), problem)


def glum(problem: Problem, tol: float) -> Answer | None:
    from glum import GeneralizedLinearRegressor

    if problem.kind != "l1" or problem.X.shape[1] > 2000:  # it forms the full Hessian
        return None
    options = {"alpha": problem.alpha, "family": problem.family, "gradient_tol": tol}
    return _fitted(GeneralizedLinearRegressor(l1_ratio=1, **options), problem)


def adelie(problem: Problem, tol: float) -> Answer | None:
    import adelie

    if problem.kind not in ("l1", "path"):
        return None
    wrap = adelie.matrix.sparse if scipy.sparse.issparse(problem.X) else adelie.matrix.dense
    state = adelie.grpnet(
        wrap(problem.X, n_threads=2),
        getattr(adelie.glm, problem.family)(problem.y),
        lmda_path=problem.alphas,
        tol=tol**1.5,
        irls_tol=tol**1.5,
        early_exit=False,
        progress_bar=False,
        n_threads=2,
    )
    return Answer(state.betas.toarray(), state.intercepts)


def glmnet(problem: Problem, tol: float) -> Answer | None:
    if problem.kind not in ("l1", "path"):
        return None
    X, arrays = problem.X, {"y": problem.y, "alphas": problem.alphas}
    if scipy.sparse.issparse(X):
        arrays |= {"values": X.data, "rows": X.indices, "starts": X.indptr}
    else:
        arrays["values"] = X.ravel("F")
    script = Path(__file__).resolve().with_name("glmnet.R")
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            values.astype(float).tofile(Path(folder, name))
        subprocess.run(["Rscript", script, problem.family, str(tol**1.5)], cwd=folder, check=True)
        written = np.fromfile(Path(folder, "answer"))
    coefs = written[1:].reshape(len(problem.alphas), -1)
    return Answer(coefs[:, 1:], coefs[:, 0], written[0])


def cvxpy(problem: Problem, tol: float) -> Answer | None:
    import cvxpy as cp

    X, y, intercept = problem.X, problem.y, cp.Variable()
    if problem.kind == "trend":
        coefs, constraints = cp.Variable(len(y)), []
        loss, alpha = cp.sum_squares(coefs - y) / 2, problem.alpha
    elif problem.kind == "fused" and X.size <= 10**6:  # a larger one takes minutes
        coefs, eta = cp.Variable(X.shape[1]), cp.Variable(len(y))
        losses = {
            "gaussian": cp.sum_squares(eta - y) / 2,
            "binomial": cp.sum(cp.logistic(eta)) - y @ eta,
            "poisson": cp.sum(cp.exp(eta)) - y @ eta,
        }
        loss, alpha = losses[problem.family], problem.alpha * len(y)
        constraints = [eta == X @ coefs + intercept]
    else:
        return None
    objective = cp.Minimize(loss + alpha * cp.norm1(cp.diff(coefs, problem.order + 1)))
    cp.Problem(objective, constraints).solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol)
    return Answer(coefs.value, intercept.value or 0.0)


def fista_baseline(problem: Problem, tol: float) -> Answer | None:
    return Answer(*fista(problem, tol)) if problem.kind == "fused" else None


def prox_tv(problem: Problem, tol: float) -> Answer | None:
    from prox_tv import tv1_1d, tv1_2d

    if problem.kind != "tv":
        return None
    if problem.y.ndim == 1:
        return Answer(tv1_1d(problem.y, problem.alpha, method="condat"))
    iterations = int(10 * 1.8 ** (-np.log10(tol) - 2))  # it has no tolerance
    return Answer(tv1_2d(problem.y, problem.alpha, n_threads=2, max_iters=iterations))


def condat(problem: Problem, tol: float) -> Answer | None:
    from TVDCondat2013 import tvd_2017

    is_chain = problem.kind == "tv" and problem.y.ndim == 1
    return Answer(tvd_2017(problem.y, problem.alpha)) if is_chain else None


def _along_a_path(contender: Contender) -> Contender:
    """Let a library that is built for paths reach one alpha by warm starts."""

    def solve(problem: Problem, tol: float) -> Answer | None:
        if problem.kind != "l1":
            return None
        alphas = np.geomspace(lasso_alpha_max(problem.X, problem.y), problem.alpha, 12)[1:]
        path = contender(dataclasses.replace(problem, alphas=alphas), tol)
        return path and Answer(path.coefs[-1], path.intercepts[-1], path.seconds)

    return solve


# Each with the module that it needs; None stands for R's glmnet.
CONTENDERS: dict[str, tuple[Contender, str | None]] = {
    "fastprox": (fastprox, "fastprox"),
    "sklearn": (sklearn, "sklearn"),
    "celer": (celer, "celer"),
    "skglm": (skglm, "skglm"),
    "glum": (glum, "glum"),
    "adelie": (adelie, "adelie"),
    "adelie-warm": (_along_a_path(adelie), "adelie"),
    "glmnet": (glmnet, None),
    "glmnet-warm": (_along_a_path(glmnet), None),
    "cvxpy": (cvxpy, "cvxpy"),
    "fista": (fista_baseline, "prox_tv"),
    "prox_tv": (prox_tv, "prox_tv"),
    "condat": (condat, "TVDCondat2013"),
}
