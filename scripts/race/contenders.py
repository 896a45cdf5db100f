"""Who races, and in which of the environments that `setup` makes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import baseline
import numpy as np
import ours
import peers
import r_peers
from problem import Answer, Problem

Solver: TypeAlias = Callable[[Problem, float], Answer | None]

OURS = "fastprox"


class Contender(NamedTuple):
    solve: Solver
    module: str  # "R:" leads the name of an R package
    home: str | None = "peers"  # None stands for the running Python


def _along_a_path(solve: Solver, steps: int = 11) -> Solver:
    """Let a library that is built for paths reach one alpha by warm starts."""

    def solve_last(problem: Problem, tol: float) -> Answer | None:
        if problem.is_path or problem.X is None:
            return None
        alphas = np.geomspace(problem.alpha_max(), problem.alpha, steps + 1)[1:]
        path = solve(dataclasses.replace(problem, alphas=alphas), tol)
        return path and Answer(path.coefs[-1], path.intercepts[-1], path.seconds)

    return solve_last


CONTENDERS = {
    OURS: Contender(ours.solve, "fastprox", None),
    "sklearn": Contender(peers.sklearn, "sklearn"),
    "celer": Contender(peers.celer, "celer"),
    "skglm": Contender(peers.skglm, "skglm"),
    "glum": Contender(peers.glum, "glum"),
    "adelie": Contender(peers.adelie, "adelie", "adelie"),
    "adelie-warm": Contender(_along_a_path(peers.adelie), "adelie", "adelie"),
    "glmnet": Contender(r_peers.glmnet, "R:glmnet"),
    "glmnet-warm": Contender(_along_a_path(r_peers.glmnet), "R:glmnet"),
    "quantreg": Contender(r_peers.quantreg, "R:quantreg"),
    "coxnet": Contender(peers.coxnet, "sksurv", "more"),
    "sortedl1": Contender(peers.sortedl1, "sortedl1", "more"),
    "skimage": Contender(peers.skimage, "skimage"),
    "picasso": Contender(peers.picasso, "pycasso", "more"),
    "l0learn": Contender(_along_a_path(peers.l0learn, 15), "l0learn", "old"),
    "cvxpy": Contender(peers.cvxpy, "cvxpy"),
    "fista": Contender(baseline.fista, "prox_tv"),
    "prox_tv": Contender(peers.prox_tv, "prox_tv"),
    "condat": Contender(peers.condat, "TVDCondat2013"),
}
