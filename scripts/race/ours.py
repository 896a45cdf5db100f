"""fastprox's public way to solve each problem."""

from typing import Any

import numpy as np
from problem import HUBER_DELTA, MCP_GAMMA, Answer, Problem


def _family(problem: Problem) -> Any:
    import fastprox as fp

    match problem.family:
        case "huber":
            return fp.families.Huber(HUBER_DELTA)
        case "quantile":
            return fp.families.Quantile(problem.tau)
        case "cox":
            return fp.families.Cox(ties="breslow")
    return problem.family


def solve(problem: Problem, tol: float) -> Answer:
    import fastprox as fp
    from fastprox import penalties

    X, y, alpha = problem.X, problem.y, problem.alpha
    options = {"family": _family(problem), "tol": tol}
    match problem.penalty:
        case "fused" if X is None and problem.order:
            return Answer(fp.trend_filter(y, alpha, order=problem.order, **options))
        case "fused" if X is None:
            return Answer(fp.denoise_tv(y, alpha, **options))
        case "fused":
            edges = problem.differences().indices.reshape(-1, 2) if problem.image else None
            options |= {"sparsity": problem.sparsity, "order": problem.order, "edges": edges}
            return Answer.of(fp.FusedLasso(alpha, **options), problem)
        case "isotropic":
            return Answer(fp.denoise_tv(y, alpha, isotropic=True, **options))
        case "slope":
            penalty = penalties.SortedL1(problem.sorted_weights())
        case "lq":
            penalty = penalties.Lq(1.0, problem.q)
        case "mcp":
            penalty = penalties.MCP(1.0, MCP_GAMMA)
        case "group":
            penalty = penalties.Group(penalties.L1(), np.arange(X.shape[1]) // problem.group_size)
        case "rows":
            penalty = penalties.Group(penalties.L1(), None)
        case _:
            penalty = penalties.ElasticNet(1.0, problem.l1_ratio)
    if problem.is_path:
        path = fp.regularization_path(X, y, penalty, alphas=problem.alphas, **options)
        return Answer(path.coefs, path.intercepts)
    if problem.family == "multinomial":
        return Answer.of(fp.PenalizedClassifier(penalty, alpha=alpha, tol=tol), problem)
    return Answer.of(fp.PenalizedRegressor(penalty, alpha=alpha, **options), problem)
