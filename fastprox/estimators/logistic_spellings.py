"""The old and new spellings of a logistic regression's penalty, across scikit-learn's releases."""

import numbers
from typing import Any

import numpy as np
import sklearn
from numpy.typing import NDArray

from fastprox.checks import as_choice, as_count, as_number, as_vector
from fastprox.fitting.notices import warn
from fastprox.jit import Vector

# Some defaults change between releases, and those of the installed one hold.
RELEASE = tuple(int(part) for part in sklearn.__version__.split(".")[:2])
# scikit-learn's default for an argument that it is retiring.
UNSET = "deprecated"
DEFAULT_COUNT, _DECADES = 10, 4
_NAMED_RATIOS = {"l1": 1.0, "l2": 0.0}
_PENALTIES = (*_NAMED_RATIOS, "elasticnet", UNSET)


def given(value: Any, default: Any) -> Any:
    """Return `default` in place of scikit-learn's placeholders for one."""
    return default if isinstance(value, str) and value in (UNSET, "warn") else value


def alpha_and_ratio(alpha: Any, C: Any, l1_ratio: Any, penalty: Any) -> tuple[float, float]:
    """Return alpha and l1_ratio, as the older spellings leave them."""
    alpha = as_number("alpha", alpha, at_least=0, allow_inf=True)
    C = as_number("C", given(C, 1.0), above=0, allow_inf=True)
    if alpha != 1 and C != 1:
        raise ValueError(f"Set either alpha or C, but not both: got {alpha=} and {C=}")
    alpha /= C
    ratio = 0.0 if l1_ratio is None else l1_ratio
    ratio = as_number("l1_ratio", ratio, at_least=0, at_most=1)
    if penalty is None:
        if alpha not in (0, 1):
            warn("Setting penalty=None will ignore the C and l1_ratio parameters")
        return 0.0, 0.0
    name = as_choice("penalty", penalty, _PENALTIES)
    if name == "elasticnet" and l1_ratio is None:
        raise ValueError("l1_ratio must be specified when penalty is elasticnet.")
    if ratio not in (0, _NAMED_RATIOS.get(name, ratio)):
        warn(
            f"Inconsistent values: penalty={name} with l1_ratio={ratio}, so l1_ratio is "
            "ignored. The l1_ratio parameter is only used when penalty is 'elasticnet'. "
            f"Got (penalty={name})"
        )
    return alpha, _NAMED_RATIOS.get(name, ratio)


def _is_default_grid(grid: Any) -> bool:
    return isinstance(grid, numbers.Integral) and grid == DEFAULT_COUNT


def _sets_Cs(Cs: Any) -> bool:
    return not _is_default_grid(given(Cs, DEFAULT_COUNT))


def candidate_grid(alphas: Any, Cs: Any) -> tuple[Vector, Vector]:
    """Return the candidates as alphas and as Cs, from whichever of the two is set."""
    by_C = _sets_Cs(Cs)
    if by_C and not _is_default_grid(alphas):
        raise ValueError("Set either alphas or Cs, but not both")
    name, grid = ("Cs", Cs) if by_C else ("alphas", alphas)
    if isinstance(grid, numbers.Integral):
        by_C, grid = True, np.logspace(-_DECADES, _DECADES, as_count(name, grid, at_least=1))
    values = as_vector(name, grid, allow_inf=True).copy()
    if not len(values) or values.min() < 0 or (by_C and not values.all()):
        raise ValueError(f"{name} must hold at least one value, and all positive, got {values}")
    with np.errstate(divide="ignore"):
        return (1 / values, values) if by_C else (values, 1 / values)


def candidate_ratios(l1_ratios: Any, penalty: Any) -> tuple[NDArray[Any], list[float]]:
    """Return the ratios to report, which may hold None, and those to fit."""
    name = as_choice("penalty", penalty, _PENALTIES)
    ratios = given(l1_ratios, (0.0,) if RELEASE >= (1, 10) and name == UNSET else None)
    if ratios is None and name != "elasticnet":
        return np.array([None]), [_NAMED_RATIOS.get(name, 0.0)]
    values = as_vector("l1_ratios", () if ratios is None else ratios).copy()
    if not len(values) or values.min() < 0 or values.max() > 1:
        raise ValueError(
            f"l1_ratios must be an array-like of numbers between 0 and 1; got {ratios!r}"
        )
    if name in _NAMED_RATIOS and not np.isin(values, (0, _NAMED_RATIOS[name])).all():
        warn(f"l1_ratios={ratios} is ignored, because penalty is {name!r}")
    return values, [_NAMED_RATIOS.get(name, ratio) for ratio in values.tolist()]


def averages_alphas(alphas: Any, Cs: Any) -> bool:
    """Say whether scikit-learn would take the mean of the folds' choices as alphas, or as Cs."""
    return (not _is_default_grid(alphas) or RELEASE >= (1, 10)) and not _sets_Cs(Cs)
