"""What each method needs. The choice for "auto", every refusal and the docs follow this table."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from fastprox.checks import as_choice
from fastprox.jit import Compiled
from fastprox.losses.row_losses import RowLosses
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.toolbox import builders
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.workspace import Workspace

# Up to this size "auto" takes a Newton method to be worth its factorisations.
_LARGEST_NEWTON_SIZE = 500


class Need(NamedTuple):
    """A condition on the problem, and its name in refusals and in the manual."""

    text: str
    holds: Callable[[Problem], bool]


PROX = Need("no B, or total variation", lambda p: p.B is None or p.chain is not None)
NO_B = Need("no B", lambda p: p.B is None)
CONVEX = Need("a convex penalty", lambda p: p.penalty.convex)
GLM = Need(
    "one GLM loss with its canonical link",
    lambda p: p.glm is not None and not isinstance(p.penalty, RowLosses),
)
SEPARABLE = Need(
    "a separable or group penalty", lambda p: p.unweighted.structure in ("separable", "grouped")
)
COORDINATEWISE = Need(
    "a separable or group penalty, `SortedL1` or `Nuclear` without B or b, or total variation",
    lambda p: (
        ((SEPARABLE.holds(p) or p.penalty._joins_outputs) and p.B is None and not p.b.any())
        or p.chain is not None
    ),
)
DEFINITE = Need(
    "a positive definite quadratic loss", lambda p: p.profile.quadratic and p.strictly_convex
)
BINOMIAL = Need("one binomial loss", lambda p: bool(p.glm and p.glm._majorizer))
HALF_QUADRATIC = Need("a half-quadratic penalty", lambda p: isinstance(p.unweighted, HalfQuadratic))
UNCONSTRAINED = Need("no identity link", lambda p: not p.nonnegative)
BREGMAN = Need(
    "`Simplex` or `Exponential`, or the identity link with `L1` or no penalty",
    lambda p: builders.bregman_geometry(p) is not None,
)
COMPACT = Need(
    "a ball, a finite box or the simplex",
    lambda p: p.penalty.compact and not (p.nonnegative and p.penalty.prox([-1] * p.size).min() < 0),
)


@dataclasses.dataclass(frozen=True)
class Entry:
    """One method."""

    build: Callable[[Workspace], Compiled] | None  # None for the estimators' solvers
    needs: tuple[Need, ...]
    options: tuple[str, ...] = ()
    splits: bool = False  # without B the answer is w, which has the exact zeros
    nested: bool = False  # each iteration is a solve of its own
    rescales: bool = True


_STEP, _BOTH = ("step",), ("step", "rho")
METHODS = {
    "coordinate_descent": Entry(None, (GLM, COORDINATEWISE)),
    "structured": Entry(None, (GLM, SEPARABLE)),
    "ista": Entry(builders.ista, (PROX,), _STEP),
    "fista": Entry(builders.fista, (PROX,), _STEP),
    "proximal_newton": Entry(builders.proximal_newton, (CONVEX,), nested=True),
    "proximal_point": Entry(builders.proximal_point, (CONVEX,), _STEP, nested=True),
    "douglas_rachford": Entry(builders.douglas_rachford, (CONVEX, PROX), _BOTH, splits=True),
    "admm": Entry(builders.admm, (CONVEX,), ("rho",), splits=True),
    "linearized_admm": Entry(builders.linearized_admm, (CONVEX,), _BOTH, splits=True),
    "primal_dual": Entry(builders.primal_dual, (CONVEX,), _BOTH, splits=True),
    "primal_dual_fixed_point": Entry(
        builders.primal_dual_fixed_point, (CONVEX,), _STEP, splits=True
    ),
    "dual_forward_backward": Entry(
        builders.dual_forward_backward, (CONVEX, DEFINITE), _STEP, splits=True
    ),
    "picard_opial": Entry(builders.picard_opial, (CONVEX, DEFINITE), _STEP, splits=True),
    "forward_backward_envelope": Entry(builders.forward_backward_envelope, (PROX,), _STEP),
    "douglas_rachford_envelope": Entry(builders.douglas_rachford_envelope, (CONVEX, PROX), _STEP),
    "quadratic_envelope": Entry(builders.quadratic_envelope, (CONVEX, BINOMIAL), nested=True),
    "half_quadratic": Entry(
        builders.half_quadratic, (HALF_QUADRATIC, UNCONSTRAINED), ("form",), rescales=False
    ),
    "bregman": Entry(builders.bregman, (NO_B, BREGMAN), _STEP, rescales=False),
    "frank_wolfe": Entry(builders.frank_wolfe, (NO_B, COMPACT), nested=True, rescales=False),
    "divide_and_concur": Entry(
        builders.divide_and_concur, (CONVEX, PROX), (*_BOTH, "blocks"), splits=True
    ),
}


def _unmet(name: str, problem: Problem) -> str | None:
    return next((need.text for need in METHODS[name].needs if not need.holds(problem)), None)


def suitable_methods(problem: Problem) -> list[str]:
    """Return the methods that can solve a problem."""
    return [name for name in METHODS if _unmet(name, problem) is None]


def _preferences(problem: Problem) -> list[str]:
    ordered = ["fista", "admm", *METHODS]
    if problem.size <= _LARGEST_NEWTON_SIZE:
        ordered.insert(0, "proximal_newton")
    glm = problem.glm
    if glm is not None and glm.A is None and PROX.holds(problem):
        # The Hessian is diagonal, so a preconditioned prox nearly solves the problem.
        return ["fista" if glm.response.family.quadratic else "proximal_newton", *ordered]
    return ["coordinate_descent", "structured", *ordered]


def choose_method(method: str, problem: Problem, settings: Settings) -> str:
    """Return the method to run, or refuse one that does not suit and name those that do."""
    if as_choice("method", method, ["auto", *METHODS]) == "auto":
        for name in _preferences(problem):
            if settings.chosen <= set(METHODS[name].options) and _unmet(name, problem) is None:
                return name
        complaint = "no method suits this problem"
        if settings.chosen:
            complaint += f" and takes {' and '.join(sorted(settings.chosen))}"
    elif need := _unmet(method, problem):
        complaint = f"method {method!r} needs {need.replace('`', '')}"
    elif unused := sorted(settings.chosen - set(METHODS[method].options)):
        raise ValueError(f"method {method!r} takes no {unused[0]}")
    else:
        return method
    losses = " + ".join(type(loss).__name__ for loss in problem.losses)
    kind = (
        "a loss as penalty" if isinstance(problem.penalty, RowLosses) else repr(problem.unweighted)
    )
    kind += "" if problem.unweighted is problem.penalty else " and a penalty_factor"
    others = ", ".join(map(repr, suitable_methods(problem)))
    advice = f"these methods work: {others}" if others else "use a convex penalty, or drop B"
    raise ValueError(
        f"{complaint}. For {losses} with {kind}{'' if problem.B is None else ' of Bx'}, {advice}"
    )
