"""A working set of whole terms, for penalties with a corner at zero that the simplex cannot take.

A fit to some columns is a fit to all, with the same duality gap, if the other terms can balance
the loss's multipliers while they stay at zero.
"""

import copy
import dataclasses
from typing import Any

import numpy as np

from fastprox.fitting.problem import Problem
from fastprox.fitting.structured.row_form import Penalization, RowForm
from fastprox.jit import Flags, Vector
from fastprox.linear.design import Design

# A set has at least so many columns, and otherwise this many times those in use.
_LEAST_COLUMNS, _GROWTH = 48, 2.0


def pressures(form: RowForm, penalization: Penalization, gradient: Vector) -> Vector:
    """Return the pull on each term at zero, as a share of what it can resist."""
    terms: Any = penalization.terms
    columns, at_zero = form.matrix.indices, form.shift == 0
    low, high = (
        np.bincount(columns[at_zero], ends[at_zero], form.count) for ends in penalization[:2]
    )
    pulls = form.sizes(gradient[: form.count] + np.clip(-gradient[: form.count], low, high))
    return np.where(terms.levels > 0, pulls / (penalization.corner * terms.levels), np.inf)


def choose_terms(form: RowForm, scores: Vector, x: Vector, kept: Flags) -> Flags:
    """Return the `kept` terms and those in use, with the ones that are pulled hardest."""
    used, widths = form.sizes(x) > 0, np.diff(form.starts)
    order = np.argsort(np.where(used | kept, -np.inf, -scores), kind="stable")
    room = max(_GROWTH * widths[used].sum(), widths[used | kept].sum() + _LEAST_COLUMNS)
    chosen = np.isinf(scores)
    chosen[order[: np.searchsorted(np.cumsum(widths[order]), room) + 1]] = True
    return chosen


def restrict(
    problem: Problem, form: RowForm, penalization: Penalization, chosen: Flags
) -> tuple[Problem, RowForm, Penalization, Flags, Flags]:
    """Return the problem on some terms, with the flags of its unknowns and of its rows."""
    columns, given, part = chosen[form.labels], problem.specification, copy.copy(form)
    unknowns, rows = np.append(columns, True)[: form.matrix.shape[1]], columns[form.matrix.indices]
    part.matrix = part.magnitudes = form.matrix[rows][:, unknowns]
    part.shift, part.lengths, part.ties = form.shift[rows], form.lengths[rows], form.ties[rows]
    part.count, part.labels = int(columns.sum()), (np.cumsum(chosen) - 1)[form.labels[columns]]
    terms: Any = penalization.terms
    terms = dataclasses.replace(
        terms,
        levels=terms.levels[chosen],
        members=np.argsort(part.labels, kind="stable"),
        starts=np.append(0, np.cumsum(np.bincount(part.labels))),
        radial_shares=np.zeros(chosen.sum()),
    )
    design = Design(
        problem.design.X[:, columns],
        problem.null.response.weights,
        center=given.fit_intercept,
        standardize=given.standardize,
        probe=problem.null.gradient,
    )
    hinges = Penalization(penalization.low[rows], penalization.high[rows], terms, part.count)
    return dataclasses.replace(problem, design=design), part, hinges, unknowns, rows
