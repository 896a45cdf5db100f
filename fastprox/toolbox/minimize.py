"""The toolbox's entry point."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from fastprox.losses.base import Loss
from fastprox.penalties.base import Penalty
from fastprox.toolbox.arguments import check_problem
from fastprox.toolbox.result import Result
from fastprox.toolbox.runner import run
from fastprox.toolbox.settings import DEFAULT_TOL, Settings
from fastprox.toolbox.table import METHODS, choose_method


def minimize(
    loss: Loss | Sequence[Loss],
    penalty: Penalty | Loss | None = None,
    *,
    B: Any = None,
    b: ArrayLike | None = None,
    method: str = "auto",
    x0: ArrayLike | None = None,
    tol: float = DEFAULT_TOL,
    max_iter: int | None = None,
    step: float | None = None,
    rho: float | None = None,
    restart: bool = True,
    backtrack: bool = True,
    form: str | None = None,
    blocks: int | None = None,
    penalty_factor: ArrayLike | None = None,
) -> Result:
    """Minimise ``loss(x) + penalty(Bx - b)``.

    The loss is a sum over the rows, not a mean, and there is no intercept.

    Parameters
    ----------
    loss : Loss, or a list of them
        From `fastprox.losses`, or your own. A list stands for its sum.
    penalty : Penalty, optional
        From `fastprox.penalties`, or your own. A GLM loss with ``A=None`` also serves.
    B : array, sparse matrix or operator of `fastprox.linear`, optional
        The identity by default.
    b : array, optional
        Zero by default.
    method : str, default "auto"
        One that does not suit the problem is refused, with the names of those that do.
    x0 : array, optional
        The start; by default zero, moved into the penalty's domain.
    tol : float, default 1e-9
        A bound on the duality gap, relative to half the deviance at ``x = 0``. Where there
        is no gap, it bounds the residual of the optimality conditions, relative to the
        gradient at the default start.
    max_iter : int, optional
        A cap on the outer iterations. The default falls as the data grows.
    step, rho : float, optional
        The step size, and the weight of the augmented term or the dual step. Left out,
        they adapt, and the variables are rescaled. With either, the method runs in its
        textbook form, on the variables as they are.
    restart : bool, default True
        Whether methods with momentum drop it when it points uphill.
    backtrack : bool, default True
        Whether a `step` that is too long for the loss's curvature is halved.
    form : {"multiplicative", "additive"}, optional
        Of "half_quadratic"; multiplicative by default.
    blocks : int, optional
        The number of groups of rows into which "divide_and_concur" splits one loss;
        four by default.
    penalty_factor : array, optional
        Multiplies each term of the penalty: an entry of ``Bx - b``, a group, or a pair of
        neighbours in total variation. Finite and not negative; 0 leaves a term unpenalised.

    Returns
    -------
    Result
        A run that stops short of `tol` also gives a ``ConvergenceWarning``, as does a
        loss of your own whose gradient disagrees with its value.

    Examples
    --------
    >>> from fastprox import losses, minimize, penalties
    >>> minimize(losses.Gaussian(None, [3.0, -0.5]), penalties.L1(1.0)).x
    array([2., 0.])
    >>> minimize(losses.Gaussian(None, [3.0, -0.5]), penalties.L1(1.0), penalty_factor=[0, 1]).x
    array([3., 0.])
    """
    problem = check_problem(loss, penalty, B, b, x0, penalty_factor=penalty_factor)
    settings = Settings(tol, max_iter, step, rho, restart, backtrack, form, blocks)
    name = choose_method(method, problem, settings)
    if METHODS[name].build is not None:
        return run(problem, name, METHODS[name], settings)
    # The estimators' solvers are many modules, which the other methods need not load.
    from fastprox.toolbox.fitted import run_fitter

    return run_fitter(problem, name, settings)
