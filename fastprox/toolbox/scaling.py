"""Diagonal preconditioning: which penalties allow it, and their rescaled forms."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from fastprox.checks import AnyMatrix
from fastprox.jit import Vector, handle
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.methods import rescaled
from fastprox.losses.linear_maps import check_operator
from fastprox.penalties.base import Penalty
from fastprox.penalties.box import Box
from fastprox.penalties.sets import L1Ball, L2Ball, Simplex
from fastprox.toolbox.weighted import Weighted, WeightedSeparable


def powers_of_two(lengths: Vector) -> Vector:
    """Round positive lengths, relative to their median, to powers of two; zeros become 1."""
    positive = lengths[lengths > 0]
    typical = np.median(positive) if len(positive) else 1.0
    exponents = np.round(np.log2(np.where(lengths > 0, lengths / typical, 1.0)))
    return np.ldexp(1.0, exponents.astype(int))


def rescale_matrix(B: AnyMatrix, rows: Vector, columns: Vector) -> AnyMatrix:
    """Return diag(rows) B diag(columns)."""
    if (rows == 1).all() and (columns == 1).all():
        return B
    scaled = scipy.sparse.diags_array(rows) @ B @ scipy.sparse.diags_array(columns)
    return check_operator("B", scaled)


def rescaling(penalty: Any, size: int) -> tuple[Any, ...] | None:
    """Return the class of a penalty's rescaled form, and its further fields, if it has one."""
    factors, floor = None, penalty.floor if isinstance(penalty, WeightedSeparable) else -math.inf
    if isinstance(penalty, Weighted):
        penalty, factors = penalty.penalty, np.array(penalty.factors)
    if penalty.structure == "separable":
        factors = np.ones(size) if factors is None else factors
        return rescaled.RescaledSeparable, handle(penalty, ScalarFunction), factors, floor
    if penalty.structure == "grouped" and penalty.convex:
        radial = handle(penalty.radial, ScalarFunction)
        members, starts = penalty.partition(size)
        factors = np.ones(len(starts) - 1) if factors is None else factors
        return rescaled.RescaledGroups, radial, penalty.l1, members, starts, factors
    if type(penalty) is L2Ball:
        radial = handle(Box(-penalty.radius, penalty.radius), ScalarFunction)
        return (
            rescaled.RescaledGroups,
            radial,
            0.0,
            np.arange(size),
            np.array([0, size]),
            np.ones(1),
        )
    if penalty.structure == "differences":
        return rescaled.RescaledChain, np.full(size - 1, penalty.weight, dtype=np.float64)
    if type(penalty) is L1Ball:
        return rescaled.RescaledPolytope, penalty.radius, True
    if type(penalty) is Simplex:
        return rescaled.RescaledPolytope, 1.0, False
    return (rescaled.Rescaled,) if penalty._box else None


def rescale_penalty(penalty: Penalty, scales: Vector) -> Proximable:
    """Return a handle to penalty(scales * u)."""
    plain = handle(penalty, Proximable)
    if (scales == 1).all() or (recipe := rescaling(penalty, len(scales))) is None:
        return plain
    form, *fields = recipe
    return handle(form(plain, scales, 1 / scales, np.empty(len(scales)), *fields), Proximable)
