"""From a signal function's arguments to its result."""

import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastprox.checks import as_choice, as_count, as_flag, as_number
from fastprox.fitting.outcome import warn_if_unconverged
from fastprox.kernels import status
from fastprox.signals.alpha_search import CRITERIA, choose_alpha
from fastprox.signals.arguments import Request, per_observation
from fastprox.signals.signal_fit import SignalFit


class Options(NamedTuple):
    alpha: float | str
    tol: float
    max_iter: int
    full_output: bool


def check_options(alpha: Any, tol: Any, max_iter: Any, full_output: Any) -> Options:
    """Check the arguments that are not data."""
    return Options(
        as_choice("alpha", alpha, CRITERIA)
        if isinstance(alpha, str)
        else as_number("alpha", alpha, at_least=0, allow_inf=True),
        as_number("tol", tol, at_least=0),
        as_count("max_iter", max_iter, at_least=1),
        as_flag("full_output", full_output),
    )


def run(request: Request, options: Options) -> Any:
    """Fit, warn of anything short of a certified optimum, and wrap the result."""
    shape, names = request.y.shape, ("weights", "offset", "trials")
    arrays: Any = {name: per_observation(name, getattr(request, name), shape) for name in names}
    request = request._replace(**arrays)
    signal = request.check(options.tol, options.max_iter)
    family = signal.response.family
    search = choose_alpha(signal, options.alpha) if isinstance(options.alpha, str) else None
    alpha = search.alpha if search else float(options.alpha)
    solution = signal.fit(alpha)
    fit, outcome, gap = solution.smooth, signal.outcome(solution), solution.gap * signal.unit
    if outcome != status.CONVERGED:
        asked = signal.tolerance * signal.unit
        warn_if_unconverged([outcome], f"The duality gap is {gap:.3g}; tol asks for {asked:.3g}.")
    elif search:
        warn_if_unconverged(search.outcomes, "That was in a fit made while choosing alpha.")
    fitted = solution.means
    if fitted is None:
        with np.errstate(over="ignore"):
            fitted = family.mean(fit.values + signal.response.offset)
    if request.trials is not None:
        fitted = fitted * request.trials.ravel()
    if not options.full_output:
        return fitted.reshape(shape)
    segments = signal.smoother.segments(fit)
    knots: NDArray[Any] | None = signal.smoother.knots(fit)
    if knots is not None and request.x is not None:
        knots = np.unique(request.x)[knots]
    return SignalFit(
        fitted=fitted.reshape(shape),
        eta=fit.values.reshape(shape),
        alpha=alpha,
        objective=(solution.loss + fit.penalty) * signal.unit,
        gap=gap if family._has_gap else None,
        converged=outcome == status.CONVERGED,
        n_iter=fit.n_iter,
        df=signal.smoother.degrees_of_freedom(fit, signal.response.weights > 0),
        segments=None if segments is None else segments.reshape(shape),
        knots=knots,
        alphas=search.alphas if search else None,
        scores=search.scores if search else None,
        **{name: copy.copy(value) for name, value in request._asdict().items()},
    )
