"""The checks of a signal function's arguments that are not data."""

from typing import Any, NamedTuple

import numpy as np

from fastprox.checks import as_choice, as_count, as_flag, as_number, as_weights
from fastprox.jit import Vector
from fastprox.signals.alpha_search import CRITERIA


class Options(NamedTuple):
    alpha: float | str | Vector
    alphas: Vector | None
    rule: str
    tol: float
    max_iter: int
    full_output: bool


def _as_alphas(name: str, values: Any) -> Vector:
    if np.size(values) == 0 or np.ndim(values) != 1:
        raise ValueError(f"{name} must be a list of one or more numbers, got {values!r}")
    return as_weights(name, values, len(values), allow_inf=True)


def check_options(
    alpha: Any, alphas: Any, rule: Any, tol: Any, max_iter: Any, full_output: Any
) -> Options:
    """Check the arguments that are not data."""
    if chooses := isinstance(alpha, str):
        alpha = as_choice("alpha", alpha, CRITERIA)
    elif isinstance(alpha, float) or np.ndim(alpha) == 0:
        alpha = as_number("alpha", alpha, at_least=0, allow_inf=True)
    else:
        alpha = _as_alphas("alpha", alpha)
    if alphas is not None:
        if not chooses:
            raise ValueError(
                'alphas are the candidates for alpha="cv", "aic" or "bic". '
                "For a fit at each of several alphas, pass the list as alpha"
            )
        alphas = np.unique(_as_alphas("alphas", alphas))[::-1]
    if as_choice("rule", rule, ("min", "1se")) == "1se" and not (chooses and alpha == "cv"):
        raise ValueError(f'rule="1se" needs the standard errors of alpha="cv", got alpha={alpha!r}')
    return Options(
        alpha,
        alphas,
        rule,
        as_number("tol", tol, at_least=0),
        as_count("max_iter", max_iter, at_least=1),
        as_flag("full_output", full_output),
    )
