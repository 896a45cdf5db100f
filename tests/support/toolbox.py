"""Problems for `minimize`, each with its minimum from a conic solver."""

import dataclasses
import functools
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.special import expit

from fastprox import losses, penalties
from fastprox.linear import Difference, Graph, Grid
from tests.support import data


def simulated(family, rows=40, columns=12, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, columns)) / np.sqrt(columns)
    truth = np.repeat([1.5, 0.0, -1.0, 0.0], columns // 4)
    options = {"weights": rng.uniform(0.5, 2, rows), "offset": 0.1 * rng.uniform(size=rows)}
    if family == "identity":
        counts = rng.poisson(5 * np.abs(A) @ np.maximum(truth, 0))
        return losses.Poisson(np.abs(A), counts, link="identity", **options)
    if family == "binomial":
        return losses.Binomial(A, rng.binomial(2, expit(A @ truth)), trials=2, **options)
    if family == "poisson":
        return losses.Poisson(A, rng.poisson(np.exp(A @ truth)), **options)
    y = A @ truth + 0.3 * rng.normal(size=rows)
    if family == "quadratic":
        return losses.Quadratic(A.T @ A, -A.T @ y)
    return losses.Gaussian(scipy.sparse.csr_array(A) if family == "sparse" else A, y, **options)


def real(family):
    """The prostate predictors as measured: their means run from 0.1 to 64."""
    table = data.table("prostate")
    A, y = table.iloc[:, :8].to_numpy(), table["lpsa"].to_numpy()
    if family == "binomial":
        return losses.Binomial(A, y > np.median(y))
    if family == "identity":
        return losses.Poisson(np.abs(A), np.round(np.exp(y)), link="identity")
    return losses.Gaussian(A, y) if family == "gaussian" else losses.Poisson(A, np.round(np.exp(y)))


def conic_loss(loss, x):
    if isinstance(loss, list):
        return sum(conic_loss(part, x) for part in loss)
    if isinstance(loss, losses.Quadratic):
        return cp.quad_form(x, cp.psd_wrap(loss.P)) / 2 + loss.q @ x
    eta = (x if loss.A is None else loss.A @ x) + (0 if loss.offset is None else loss.offset)
    weights = np.ones(len(loss.y)) if loss.weights is None else loss.weights
    if isinstance(loss, losses.Gaussian):
        return weights @ cp.square(eta - loss.y) / 2
    if isinstance(loss, losses.Binomial):
        return (weights * loss.trials) @ cp.logistic(eta) - (weights * loss.y) @ eta
    if loss.link == "log":
        return weights @ cp.exp(eta) - (weights * loss.y) @ eta
    return weights @ eta - (weights * loss.y) @ cp.log(eta)


def _blocks(z):
    return sum(cp.norm(z[k : k + 4]) for k in range(0, z.size, 4))


# Each is a penalty, and the same in CVXPY as a value and constraints.
PENALTIES = {
    "none": (None, lambda z: (0, [])),
    "l1": (penalties.L1(1.0), lambda z: (cp.norm1(z), [])),
    "ridge": (penalties.SquaredL2(0.5), lambda z: (cp.sum_squares(z) / 2, [])),
    "group": (penalties.Group(penalties.L1(2.0), 4), lambda z: (2 * _blocks(z), [])),
    "sparse-group": (penalties.SparseGroup(2.0, 4), lambda z: (cp.norm1(z) + _blocks(z), [])),
    "variation": (penalties.TotalVariation(1.0), lambda z: (cp.tv(z), [])),
    "positive": (penalties.Box(0, np.inf), lambda z: (0, [z >= 0])),
    "exponential": (penalties.Exponential(1.0), lambda z: (cp.sum(z), [z >= 0])),
    "box": (penalties.Box(-0.3, 0.4), lambda z: (0, [z >= -0.3, z <= 0.4])),
    "l1-ball": (penalties.L1Ball(1.0), lambda z: (0, [cp.norm1(z) <= 1])),
    "l2-ball": (penalties.L2Ball(0.5), lambda z: (0, [cp.norm(z) <= 0.5])),
    "simplex": (penalties.Simplex(), lambda z: (0, [z >= 0, cp.sum(z) == 1])),
    "huber": (penalties.Huber(0.2, 2.0), lambda z: (2 * cp.sum(cp.huber(z, 0.1)), [])),
    "power": (penalties.Power(1.0, 1.5), lambda z: (cp.sum(cp.abs(z) ** 1.5), [])),
}


def coupling(name, size):
    """Return B and b."""
    rng = np.random.default_rng(1)
    ring = np.column_stack([np.arange(size), (np.arange(size) + 3) % size])
    return {
        "plain": (None, None),
        "shifted": (None, np.linspace(-0.02, 0.02, size)),
        "chain": (Difference(size), None),
        "trend": (Difference(size, order=1), None),
        "grid": (Grid((size // 4, 4)), None),
        "graph": (Graph(ring), None),
        "dense": (rng.normal(size=(4, size)), 0.1 * rng.normal(size=4)),
    }[name]


@dataclasses.dataclass(frozen=True)
class Case:
    loss: Any
    penalty: Any
    B: Any
    b: Any
    minimum: float


def conic_minimum(loss, size, conic_penalty, B=None, b=None):
    x = cp.Variable(size)
    matrix = B.to_sparse() if hasattr(B, "to_sparse") else B
    value, constraints = conic_penalty((x if B is None else matrix @ x) - (0 if b is None else b))
    if getattr(loss, "link", "") == "identity":
        constraints = [*constraints, x >= 0]
    problem = cp.Problem(cp.Minimize(conic_loss(loss, x) + value), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Clarabel often stops just short of such tolerances
        return problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)


@functools.cache
def case(name):
    """Build a case from a name such as "wide binomial l1 chain"."""
    source, family, penalty_name, coupling_name = name.split()
    if source == "real":
        loss = real(family)
    elif family == "mixed":
        loss = [simulated(part, 15, seed=3) for part in ("gaussian", "binomial", "poisson")]
    else:
        loss = simulated(family, *{"tall": (40, 12), "wide": (16, 24)}[source])
    size = (loss[0] if family == "mixed" else loss).size
    penalty, conic_penalty = PENALTIES[penalty_name]
    B, b = coupling(coupling_name, size)
    return Case(loss, penalty, B, b, conic_minimum(loss, size, conic_penalty, B, b))


def _names(sources, families, structures):
    return [f"{s} {f} {p}" for s in sources for f in families for p in structures]


_FAMILIES = ("gaussian", "binomial", "poisson")
_PLAIN = [f"{name} plain" for name in PENALTIES]
_COUPLED = ["l1 chain", "l1 trend", "l1 grid", "l1 dense", "huber chain", "positive chain"]
_LISTED = [
    *_names(["real"], _FAMILIES, ["l1 plain", "l1 chain"]),
    # The families take turns, to keep the whole crossing quick.
    *(
        f"{source} {_FAMILIES[(turn + k) % 3]} {structure}"
        for turn, source in ((1, "tall"), (2, "real"))
        for k, structure in enumerate(_PLAIN + _COUPLED)
    ),
    *_names(
        ["wide"], _FAMILIES, ["l1 plain", "group plain", "l1-ball plain", "l1 chain", "l1 graph"]
    ),
    *_names(
        ["tall", "real"], ["identity"], ["none plain", "l1 plain", "ridge plain", "simplex plain"]
    ),
    *_names(
        ["tall"],
        ["sparse", "quadratic", "mixed"],
        ["l1 plain", "l1 shifted", "l1 chain", "group dense"],
    ),
    *_names(["tall"], ["gaussian"], ["box shifted", "l2-ball dense", "variation dense"]),
]
CASES = list(dict.fromkeys(_LISTED))
