"""Each Python library's public way to solve a problem, or None where it has none."""

from typing import Any

import numpy as np
import scipy.sparse
from problem import HUBER_DELTA, MCP_GAMMA, Answer, Problem

MOST_ITERATIONS = 10**5


def _centered_path(path: Any, problem: Problem, *arguments: Any, **options: Any) -> Answer | None:
    if scipy.sparse.issparse(problem.X):  # centring would fill it
        return None
    means, level = problem.X.mean(axis=0), problem.y.mean()
    X, y = problem.X - means, problem.y - level
    options |= {"alphas": problem.alphas, "l1_ratio": problem.l1_ratio}
    coefs = path(X, y, *arguments, **options)[1].T
    return Answer(coefs, level - coefs @ means)


def _warm_path(estimator: Any, problem: Problem) -> Answer:
    coefs, intercepts = [], []
    for alpha in problem.alphas * np.sqrt(problem.group_size):
        answer = Answer.of(estimator.set_params(alpha=alpha, warm_start=True), problem)
        coefs.append(answer.coefs.copy())
        intercepts.append(answer.intercepts)
    return Answer(coefs, intercepts)


def sklearn(problem: Problem, tol: float) -> Answer | None:
    from sklearn.linear_model import ElasticNet, LogisticRegression, enet_path

    options = {"tol": tol, "max_iter": MOST_ITERATIONS}
    match problem.penalty, problem.family, problem.is_path:
        case "l1", "gaussian", True:
            model = ElasticNet(l1_ratio=problem.l1_ratio, **options)
            return _centered_path(enet_path, problem, **options) or _warm_path(model, problem)
        case "l1", "gaussian", False:
            tall = problem.X.shape[0] > 10 * problem.X.shape[1]
            options |= {"l1_ratio": problem.l1_ratio, "precompute": tall}
            return Answer.of(ElasticNet(problem.alpha, **options), problem)
        case "l1", "binomial", False:
            C = 1 / (problem.alpha * len(problem.y))
            options |= {"solver": "liblinear", "intercept_scaling": 100, "max_iter": 1000}
            return Answer.of(LogisticRegression(C=C, l1_ratio=1, **options), problem)
    return None


def celer(problem: Problem, tol: float) -> Answer | None:
    from celer import Lasso, celer_path

    match problem.penalty, problem.family, problem.is_path:
        case "l1", "gaussian", True:
            return _centered_path(celer_path, problem, "lasso", tol=tol, max_iter=100)
        case "l1", "gaussian", False:
            return Answer.of(Lasso(problem.alpha, tol=tol), problem)
    return None


def skglm(problem: Problem, tol: float) -> Answer | None:
    import skglm
    from skglm import datafits, penalties, solvers

    alpha = problem.alpha
    match problem.penalty, problem.family, problem.is_path:
        case "l1", "gaussian", True:
            model = skglm.ElasticNet(l1_ratio=problem.l1_ratio, tol=tol)
            coefs = model.path(problem.X, problem.y, problem.alphas)[1].T
            return Answer(coefs[:, :-1], coefs[:, -1])
        case "mcp", "gaussian", _:
            model = skglm.MCPRegression(gamma=MCP_GAMMA, tol=tol, ws_strategy="fixpoint")
            return _warm_path(model, problem)
        case "group", "gaussian", _:
            return _warm_path(skglm.GroupLasso(problem.group_size, tol=tol), problem)
        case "l1", "gaussian", False:
            return Answer.of(skglm.Lasso(alpha, tol=tol), problem)
        case "l1", "binomial", False:
            return Answer.of(skglm.SparseLogisticRegression(alpha, tol=tol), problem)
        case "l1", "poisson" | "gamma", False:
            datafit = getattr(datafits, problem.family.title())()
            parts = datafit, penalties.L1(alpha), solvers.ProxNewton(tol=tol)
        case "l1", "huber", False:
            parts = datafits.Huber(HUBER_DELTA), penalties.L1(alpha), solvers.AndersonCD(tol=tol)
        case "rows", "multitask", False:
            return Answer.of(skglm.MultiTaskLasso(alpha, tol=tol), problem)
        case "lq", "gaussian", False if problem.q == 0.5:
            solver = solvers.AndersonCD(tol=tol, ws_strategy="fixpoint")
            parts = datafits.Quadratic(), penalties.L0_5(alpha), solver
        case _:
            return None
    return Answer.of(skglm.GeneralizedLinearEstimator(*parts), problem)


def glum(problem: Problem, tol: float) -> Answer | None:
    from glum import GeneralizedLinearRegressor

    known = problem.family in ("gaussian", "binomial", "poisson", "gamma")
    if problem.penalty != "l1" or problem.is_path or not known:
        return None
    if problem.X.shape[1] > 2000:  # it forms the full Hessian
        return None
    options = {"alpha": problem.alpha, "family": problem.family, "gradient_tol": tol}
    return Answer.of(GeneralizedLinearRegressor(l1_ratio=1, **options), problem)


def adelie(problem: Problem, tol: float) -> Answer | None:
    import adelie

    match problem.penalty, problem.family:
        case "rows", "multinomial":
            glm = adelie.glm.multinomial(problem.indicators())
        case "l1" | "group", "gaussian" | "binomial" | "poisson":
            glm = getattr(adelie.glm, problem.family)(problem.y)
        case "l1", "cox":
            times, events = problem.y.T.copy()
            glm = adelie.glm.cox(np.zeros(len(times)), times, events, tie_method="breslow")
        case _:
            return None
    p, outputs = problem.X.shape[1], glm.y.size // len(problem.y)
    wrap = adelie.matrix.sparse if scipy.sparse.issparse(problem.X) else adelie.matrix.dense
    state = adelie.grpnet(
        wrap(problem.X, n_threads=2),
        glm,
        groups=np.arange(0, p, problem.group_size),
        penalty=np.full(p // problem.group_size, np.sqrt(problem.group_size)),
        alpha=problem.l1_ratio,
        lmda_path=problem.alphas / outputs,  # it divides the loss by their number
        intercept=problem.family != "cox",
        tol=tol**1.5,
        irls_tol=tol**1.5,
        early_exit=False,
        progress_bar=False,
        n_threads=2,
    )
    coefs = state.betas.toarray().reshape(len(problem.alphas), p, outputs)
    return Answer(coefs.transpose(0, 2, 1), state.intercepts)


def coxnet(problem: Problem, tol: float) -> Answer | None:
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    if problem.family != "cox":
        return None
    y = np.rec.fromarrays([problem.y[:, 1] > 0, problem.y[:, 0]], names="event,time")
    options = {"l1_ratio": 1.0, "tol": tol**1.5, "max_iter": 100 * MOST_ITERATIONS}
    model = CoxnetSurvivalAnalysis(alphas=problem.alphas, **options).fit(problem.X, y)
    return Answer(model.coef_.T, np.zeros(len(problem.alphas)))


def sortedl1(problem: Problem, tol: float) -> Answer | None:
    from sortedl1 import Slope

    if problem.penalty != "slope":
        return None
    return Answer.of(Slope(lam=problem.sorted_weights(), alpha=problem.alpha, tol=tol), problem)


def skimage(problem: Problem, tol: float) -> Answer | None:
    from skimage.restoration import denoise_tv_chambolle

    if problem.penalty != "isotropic":
        return None
    return Answer(denoise_tv_chambolle(problem.y, problem.alpha, eps=tol, max_num_iter=5000))


def picasso(problem: Problem, tol: float) -> Answer | None:
    from pycasso import Solver

    if problem.penalty != "mcp":
        return None
    options = {"gamma": MCP_GAMMA, "standardize": False, "max_ite": MOST_ITERATIONS}
    solver = Solver(problem.X, problem.y, problem.alphas, penalty="mcp", prec=tol**1.5, **options)
    solver.train()
    return Answer(solver.coef()["beta"], solver.coef()["intercept"])


def l0learn(problem: Problem, tol: float) -> Answer | None:
    import l0learn

    if problem.q != 0:
        return None
    fit = l0learn.fit(
        problem.X,
        problem.y,
        algorithm="CDPSI",  # with swaps
        lambda_grid=[list(problem.alphas / problem.y.var())],  # it scales y to unit norm
        num_lambda=None,
        num_gamma=None,
        max_support_size=problem.X.shape[1],
        rtol=tol,
        max_iter=1000,
    )
    return Answer(fit.coeffs[0].toarray().T, fit.intercepts[0])


def cvxpy(problem: Problem, tol: float) -> Answer | None:
    import cvxpy as cp

    X, y = problem.X, problem.y
    is_small = problem.order > 0 if X is None else X.shape[0] * X.shape[1] <= 10**6
    if problem.penalty != "fused" or not is_small:  # a larger one takes minutes
        return None
    differences, intercept = problem.differences(), cp.Variable()
    coefs = eta = cp.Variable(differences.shape[1])
    penalty, constraints = problem.alpha * cp.norm1(differences @ coefs), []
    if problem.sparsity:
        penalty += problem.sparsity * cp.norm1(coefs)
    if X is not None:
        eta, penalty = cp.Variable(len(y)), len(y) * penalty
        constraints = [eta == scipy.sparse.csr_matrix(X) @ coefs + intercept]
    loss = {
        "gaussian": cp.sum_squares(eta - y) / 2,
        "binomial": cp.sum(cp.logistic(eta)) - y @ eta,
        "poisson": cp.sum(cp.exp(eta)) - y @ eta,
    }[problem.family]
    program = cp.Problem(cp.Minimize(loss + penalty), constraints)
    program.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol)
    return Answer(coefs.value, intercept.value or 0.0)


def prox_tv(problem: Problem, tol: float) -> Answer | None:
    from prox_tv import tv1_1d, tv1_2d

    if problem.X is not None or problem.order or problem.penalty != "fused":
        return None
    if not problem.image:
        return Answer(tv1_1d(problem.y, problem.alpha, method="condat"))
    iterations = int(10 * 1.8 ** (-np.log10(tol) - 2))  # it has no tolerance
    return Answer(tv1_2d(problem.y, problem.alpha, n_threads=2, max_iters=iterations))


def condat(problem: Problem, tol: float) -> Answer | None:
    from TVDCondat2013 import tvd_2017

    is_chain = problem.X is None and not problem.order and not problem.image
    return Answer(tvd_2017(problem.y, problem.alpha)) if is_chain else None
