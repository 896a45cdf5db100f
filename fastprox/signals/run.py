"""From a signal function's arguments to its result."""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.fitting.outcome import warn_if_unconverged
from fastprox.kernels import status
from fastprox.signals.alpha_search import Search, choose_alpha
from fastprox.signals.arguments import Request, per_observation
from fastprox.signals.one_fit import Signal, Solution
from fastprox.signals.options import Options
from fastprox.signals.signal_fit import SignalFit


def run(request: Request, options: Options) -> Any:
    """Fit, warn of anything short of a certified optimum, and wrap the result."""
    shape, names = request.y.shape, ("weights", "offset", "trials")
    arrays: Any = {name: per_observation(name, getattr(request, name), shape) for name in names}
    request = request._replace(**arrays)
    signal, search, wanted = request.check(options.tol, options.max_iter), None, options.alpha
    if isinstance(wanted, str):
        search = choose_alpha(signal, wanted, options.alphas)
        wanted = search.alpha_min if options.rule == "min" else search.alpha_1se  # type: ignore[assignment]
    alphas: list[float] = np.ravel(wanted).tolist()
    results: list[Any] = [None] * len(alphas)
    start, outcomes, widest = None, set(), 0.0
    for index in np.argsort(alphas)[::-1]:
        solution = signal.fit(alphas[index], start)
        start, outcome = solution.smooth, signal.outcome(solution)
        if outcome != status.CONVERGED:
            outcomes.add(outcome)
            widest = max(solution.gap * signal.unit, widest)
        results[index] = _fitted(request, signal, solution)
        if options.full_output:
            found = _describe(request, signal, solution, search)
            criterion = None if search is None else str(options.alpha)
            results[index] = SignalFit(
                fitted=results[index], alpha=alphas[index], criterion=criterion, **found
            )
    if outcomes:
        asked = signal.tolerance * signal.unit
        warn_if_unconverged(outcomes, f"The duality gap is {widest:.3g}; tol asks for {asked:.3g}.")
    elif search:
        warn_if_unconverged(search.outcomes, "That was in a fit made while choosing alpha.")
    if np.ndim(wanted) == 0:
        return results[0]
    return results if options.full_output else np.stack(results)


def _fitted(request: Request, signal: Signal, solution: Solution) -> NDArray[np.float64]:
    """Return the means, in the shape and units of y."""
    means = solution.means
    if means is None:
        with np.errstate(over="ignore"):
            means = signal.response.family.mean(solution.smooth.values + signal.response.offset)
    fitted = request.shaped(means)
    return fitted if request.trials is None else fitted * request.trials


def _describe(
    request: Request, signal: Signal, solution: Solution, search: Search | None
) -> dict[str, Any]:
    """Return the other fields of a `SignalFit`."""
    fit, observed = solution.smooth, signal.response.weights > 0
    segments = signal.smoother.segments(fit)
    knots: NDArray[Any] | None = signal.smoother.knots(fit)
    if knots is not None and request.x is not None:
        knots = np.unique(request.x)[knots]
    fields = {
        "eta": request.shaped(fit.values),
        "objective": (solution.loss + fit.penalty) * signal.unit,
        "gap": solution.gap * signal.unit if signal.response.family._has_gap else None,
        "converged": signal.outcome(solution) == status.CONVERGED,
        "n_iter": fit.n_iter,
        "df": signal.smoother.degrees_of_freedom(fit, observed) if signal.smoother.exact else None,
        "segments": None if segments is None else request.shaped(segments),
        "knots": knots,
    }
    fields |= {name: search and getattr(search, name) for name in Search._fields[:-1]}
    return fields | {name: copy.copy(value) for name, value in request._asdict().items()}
