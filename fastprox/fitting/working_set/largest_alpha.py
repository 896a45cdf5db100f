"""The least alpha at which the quadratic model at the unpenalised fit moves no penalised term."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from fastprox.fitting.working_set.layout import Layout
from fastprox.fitting.working_set.solver_columns import SolverColumns
from fastprox.jit import Vector
from fastprox.kernels.newton.outer_loop import would_move

# A penalty that never gives zeros starts its path where it leaves this share of each coefficient.
_NEARLY_NULL = 1e-3
# A penalty that still moves its terms at this many times the largest gradient is a constraint.
_OVERWHELMING = 1e30
_EXACT = 1e-13
_EXPANSION, _MOST_STEPS = 16, 100


def least_true(holds: Callable[[float], bool], guess: float, precision: float) -> float:
    """Return the least positive number at which a monotone test holds, by bisection."""
    low = high = guess
    for _ in range(_MOST_STEPS):
        if not holds(high):
            low, high = high, high * _EXPANSION
        elif low == high or holds(low):
            low, high = low / _EXPANSION, low
        else:
            break
    for _ in range(_MOST_STEPS):
        if high <= low * (1 + precision):
            break
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _for_elastic_net(layout: Layout, l1: float, l2: float, coef: Vector, gradient: Vector) -> float:
    rising = np.where(coef < layout.upper, -gradient, 0.0)
    falling = np.where(coef > layout.lower, gradient, 0.0)
    # A coefficient resting on a bound beyond zero already feels its ridge term.
    slopes = l1 + l2 * np.abs(coef)
    slopes = np.where(slopes > 0, slopes, _NEARLY_NULL * l2) * layout.factors
    movable = layout.penalized & (slopes > 0)
    return float((np.maximum(rising, falling)[movable] / slopes[movable]).max(initial=0.0))


def largest_alpha(columns: SolverColumns, layout: Layout, coef: Vector, gradient: Vector) -> float:
    """Return it, given the unpenalised fit's coefficients and gradient."""
    if not layout.splits:
        return float(cast(Any, layout).dual_norm(columns.norms, gradient))
    if weights := layout.elastic_weights:
        return _for_elastic_net(layout, *weights, coef, gradient)
    norms, guess, least_move = columns.norms, float(np.abs(gradient).max()), math.inf
    terms = layout.terms(norms)

    def largest_move(alpha: float) -> float:
        nonlocal layout, norms, gradient, terms
        scores = np.empty(len(gradient))
        would_move(terms, alpha, gradient, columns.null.total_curvature, scores)
        moving = layout.penalized & (scores > 0)
        largest = float(scores[moving].max(initial=0.0))
        if largest > least_move and moving.sum() < len(moving) / 2 and layout.widths.all():
            # The answer is a larger alpha, so the terms that rest at this one no longer matter.
            arrays = {name: part[moving] for name, part in vars(layout).items() if np.ndim(part)}
            layout = dataclasses.replace(layout, **arrays)
            norms, gradient = norms[moving], gradient[moving]
            terms = layout.terms(norms)
        return largest

    free_move = largest_move(0.0)
    if not 0 < free_move < math.inf:
        return 0.0 if free_move == 0 else guess
    least_move = _NEARLY_NULL * free_move
    if largest_move(_OVERWHELMING * guess) > least_move:
        return 0.0
    nearly = least_true(lambda a: largest_move(a) <= least_move, guess, _NEARLY_NULL)
    if largest_move(2 * nearly) > 0:
        return nearly
    return least_true(lambda alpha: largest_move(alpha) == 0, nearly, _EXACT)
