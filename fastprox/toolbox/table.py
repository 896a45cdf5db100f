"""What each method needs. The choice for "auto", every refusal and the docs follow this table."""

import dataclasses
from collections.abc import Callable

from fastprox.checks import as_choice
from fastprox.jit import Compiled
from fastprox.losses.glm import Binomial, RowLosses
from fastprox.penalties.base import SeparablePenalty
from fastprox.penalties.groups import GroupedPenalty
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.toolbox.composite_problem import Problem
from fastprox.toolbox.methods import descent, splitting, surrogate
from fastprox.toolbox.settings import Settings
from fastprox.toolbox.workspace import Workspace

# Up to this size "auto" takes a Newton method to be worth its factorisations.
_LARGEST_NEWTON_SIZE = 500


def _is_coordinatewise(problem: Problem) -> bool:
    plain = problem.B is None and not problem.b.any()
    separable = isinstance(problem.penalty, SeparablePenalty | GroupedPenalty)
    return (plain and separable) or problem.chain is not None


def _is_structured(problem: Problem) -> bool:
    return isinstance(problem.penalty, SeparablePenalty | GroupedPenalty)


PROX = "no B, or total variation"
NO_B = "no B"
CONVEX = "a convex penalty"
GLM = "one GLM loss with its canonical link"
COORDINATEWISE = "a separable or group penalty without B or b, or total variation"
SEPARABLE = "a separable or group penalty"
DEFINITE = "a positive definite quadratic loss"
BINOMIAL = "one binomial loss"
HALF_QUADRATIC = "a half-quadratic penalty"
UNCONSTRAINED = "no identity link"
BREGMAN = "`Simplex` or `Exponential`, or the identity link with `L1` or no penalty"
COMPACT = "a ball, a finite box or the simplex"

NEEDS: dict[str, Callable[[Problem], bool]] = {
    PROX: lambda problem: problem.B is None or problem.chain is not None,
    NO_B: lambda problem: problem.B is None,
    CONVEX: lambda problem: problem.penalty.convex,
    GLM: lambda problem: problem.glm is not None and not isinstance(problem.penalty, RowLosses),
    COORDINATEWISE: _is_coordinatewise,
    SEPARABLE: _is_structured,
    DEFINITE: lambda problem: problem.profile.quadratic and problem.strictly_convex,
    BINOMIAL: lambda problem: isinstance(problem.glm, Binomial),
    HALF_QUADRATIC: lambda problem: isinstance(problem.penalty, HalfQuadratic),
    UNCONSTRAINED: lambda problem: not problem.nonnegative,
    BREGMAN: lambda problem: descent.bregman_geometry(problem) is not None,
    COMPACT: lambda problem: (
        problem.penalty.compact
        and not (problem.nonnegative and problem.penalty.prox([-1.0] * problem.size).min() < 0)
    ),
}


@dataclasses.dataclass(frozen=True)
class Entry:
    """One method."""

    build: Callable[[Workspace, Settings], Compiled] | None  # None for the estimators' solvers
    needs: tuple[str, ...]
    options: tuple[str, ...] = ()
    splits: bool = False  # without B the answer is w, which has the exact zeros
    nested: bool = False  # each iteration is a solve of its own
    rescales: bool = True


_STEP, _BOTH = ("step",), ("step", "rho")
METHODS = {
    "coordinate_descent": Entry(None, (GLM, COORDINATEWISE)),
    "structured": Entry(None, (GLM, SEPARABLE)),
    "ista": Entry(descent.ista, (PROX,), _STEP),
    "fista": Entry(descent.fista, (PROX,), _STEP),
    "proximal_newton": Entry(surrogate.proximal_newton, (CONVEX,), nested=True),
    "proximal_point": Entry(surrogate.proximal_point, (CONVEX,), _STEP, nested=True),
    "douglas_rachford": Entry(splitting.douglas_rachford, (CONVEX, PROX), _BOTH, splits=True),
    "admm": Entry(splitting.admm, (CONVEX,), ("rho",), splits=True),
    "linearized_admm": Entry(splitting.linearized_admm, (CONVEX,), _BOTH, splits=True),
    "primal_dual": Entry(splitting.primal_dual, (CONVEX,), _BOTH, splits=True),
    "primal_dual_fixed_point": Entry(
        splitting.primal_dual_fixed_point, (CONVEX,), _STEP, splits=True
    ),
    "dual_forward_backward": Entry(
        splitting.dual_forward_backward, (CONVEX, DEFINITE), _STEP, splits=True
    ),
    "picard_opial": Entry(splitting.picard_opial, (CONVEX, DEFINITE), _STEP, splits=True),
    "forward_backward_envelope": Entry(descent.forward_backward_envelope, (PROX,), _STEP),
    "douglas_rachford_envelope": Entry(descent.douglas_rachford_envelope, (CONVEX, PROX), _STEP),
    "quadratic_envelope": Entry(surrogate.quadratic_envelope, (CONVEX, BINOMIAL), nested=True),
    "half_quadratic": Entry(
        surrogate.half_quadratic, (HALF_QUADRATIC, UNCONSTRAINED), ("form",), rescales=False
    ),
    "bregman": Entry(descent.bregman, (NO_B, BREGMAN), _STEP, rescales=False),
    "frank_wolfe": Entry(descent.frank_wolfe, (NO_B, COMPACT), nested=True, rescales=False),
    "divide_and_concur": Entry(
        splitting.divide_and_concur, (CONVEX, PROX), (*_BOTH, "blocks"), splits=True
    ),
}


def _unmet(name: str, problem: Problem) -> str | None:
    return next((need for need in METHODS[name].needs if not NEEDS[need](problem)), None)


def suitable_methods(problem: Problem) -> list[str]:
    """Return the methods that can solve a problem."""
    return [name for name in METHODS if _unmet(name, problem) is None]


def _preferences(problem: Problem) -> list[str]:
    ordered = ["fista", "admm", *METHODS]
    if problem.size <= _LARGEST_NEWTON_SIZE:
        ordered.insert(0, "proximal_newton")
    glm = problem.glm
    if glm is not None and glm.A is None and NEEDS[PROX](problem):
        # The Hessian is diagonal, so a preconditioned prox nearly solves the problem.
        return ["fista" if glm.family == "gaussian" else "proximal_newton", *ordered]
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
    kind = "a loss as penalty" if isinstance(problem.penalty, RowLosses) else repr(problem.penalty)
    others = ", ".join(map(repr, suitable_methods(problem)))
    advice = f"these methods work: {others}" if others else "use a convex penalty, or drop B"
    raise ValueError(
        f"{complaint}. For {losses} with {kind}{'' if problem.B is None else ' of Bx'}, {advice}"
    )
