"""What a solve returns."""

import dataclasses

from fastprox.jit import Vector
from fastprox.naming import public


@public
@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The end of a solve of ``loss(x) + penalty(Bx - b)``.

    Attributes
    ----------
    x : array
        The answer.
    objective : float
        Its objective. Under a constraint on ``Bx - b``, or a non-convex penalty of it,
        the penalty is taken at `split`.
    converged : bool
        Whether `tol` was met. For a non-convex penalty that means a stationary point.
    gap : float or None
        A duality gap, which bounds the objective's excess over the minimum; None where
        the problem has none.
    n_iter : int
        The number of outer iterations.
    message : str
        Why the run ended, and what to try if it fell short.
    history : array
        The objective at the start and after each iteration. The estimators' solvers,
        "coordinate_descent" and "structured", record only the two ends.
    method : str
        The method that ran.
    residual : float or None
        How far the optimality conditions are from holding, relative to the start.
    split : array or None
        The penalty's own copy of ``Bx - b``, in which zeros and constraints are exact.
    dual : array or None
        The multiplier z: a subgradient of the penalty, with ``gradient + B'z`` near 0.
    """

    x: Vector
    objective: float
    converged: bool
    gap: float | None
    n_iter: int
    message: str
    history: Vector = dataclasses.field(repr=False)
    method: str
    residual: float | None = dataclasses.field(default=None, repr=False)
    split: Vector | None = dataclasses.field(default=None, repr=False)
    dual: Vector | None = dataclasses.field(default=None, repr=False)
