"""Held-out errors along a path."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from fastprox.fitting.datasets import LocalDataset
from fastprox.fitting.folds import Fold
from fastprox.fitting.prediction import linear_predictor
from fastprox.fitting.problem import Fits, Specification
from fastprox.fitting.relaxed import refit
from fastprox.fitting.solving import Stopping
from fastprox.jit import Indices, Vector
from fastprox.kernels.status import CONVERGED

# The error of each fit on the held-out data, given also the numbers of its rows.
Measure = Callable[[LocalDataset, Fits, Indices], Vector]

# Copying a fold's rows makes every later pass shorter, but is not worth this much memory.
_MOST_BYTES_COPIED = 2**28
_MOST_PREDICTIONS_AT_ONCE = 2**22


def held_out_deviances(held_out: LocalDataset, fits: Fits, rows: Indices) -> Vector:
    """The default `Measure`: the weighted mean deviance."""
    if not held_out.in_memory:
        return np.asarray(cast(Any, held_out).mean_of(held_out_deviances, fits))
    used = np.flatnonzero(fits.coefs.reshape(-1, held_out.n_features).any(axis=0))
    X, coefs, offset = held_out.X, fits.coefs, held_out.offset
    if X.size * X.dtype.itemsize * len(used) <= _MOST_BYTES_COPIED * held_out.n_features:
        X, coefs = X[:, used], coefs[..., used]
    size = len(rows) * fits.intercepts.size
    batches = min(len(coefs), math.ceil(size / _MOST_PREDICTIONS_AT_ONCE))
    return np.concatenate(
        [
            held_out.deviances(linear_predictor(X, coefs[batch], fits.intercepts[batch], offset))
            for batch in np.array_split(np.arange(len(coefs)), batches)
        ]
    )


def _added_deviances(data: LocalDataset, fits: Fits, fold: Fold) -> Vector:
    """Return the deviance that the held-out rows add to the training rows', over their weight.

    Risk sets within a small fold would say little (Verweij and van Houwelingen, 1993).
    """
    size = len(data.weights)
    train, test = (np.bincount(rows, minlength=size) for rows in (fold.train, fold.test))
    weights, rows = data.weights / data.weights.max(), np.arange(size)
    both, alone = (
        held_out_deviances(data.select(data.X, slice(None), counts), fits, rows)
        * (weights * counts).sum()
        for counts in (train + test, train)
    )
    return np.asarray((both - alone) / (weights * test).sum())


def _judge(data: LocalDataset, measure: Measure, fold: Fold) -> Callable[[Fits], Vector]:
    if measure is held_out_deviances and data.responses[0].family._has_risk_sets:
        return lambda fits: _added_deviances(data, fits, fold)
    held_out = data.select(data.X[fold.test], fold.test)
    return lambda fits: measure(held_out, fits, fold.test)


def training_part(data: LocalDataset, rows: Indices) -> LocalDataset:
    """Return some rows: a copy of them, or if X is large, all rows with the others unweighted."""
    if data.X.size * data.X.dtype.itemsize <= _MOST_BYTES_COPIED:
        return data.select(data.X[rows], rows)
    return data.select(data.X, slice(None), np.bincount(rows, minlength=len(data.weights)))


def evaluate_fold(
    data: LocalDataset,
    specification: Specification,
    alphas: Vector,
    stopping: Stopping,
    measure: Measure,
    fold: Fold,
    gammas: Vector | None = None,
) -> tuple[Vector, Fits]:
    """Return a fold's errors, NaN if nothing is held out, and its fits less their coefficients.

    With `gammas`, it has those of each relaxed path in turn, with NaN where there is no refit.
    """
    if not data.weights[fold.test].any():
        return np.full(len(alphas) * (1 if gammas is None else len(gammas)), np.nan), Fits.empty(
            alphas[:0], 0
        )
    if fold.multipliers is not None:
        data = data.select(data.X, slice(None), fold.multipliers)
    training = training_part(data, fold.train)
    fits = stopping.solve(training.fitter(specification), alphas)
    if fits.statuses.ndim > 1:  # against the rest, an absent class rightly has no finite fit
        fits.statuses[:, list(fold.absent)] = CONVERGED
    errors_of = _judge(data, measure, fold)
    if gammas is None:
        errors = errors_of(fits)
    else:
        refits = refit(training, specification, stopping, fits)
        each = [errors_of(refits.blend(fits, gamma)) for gamma in gammas]
        errors = refits.masked(np.array(each), gammas).ravel()
        np.copyto(fits.statuses, refits.fits.statuses, where=fits.statuses == CONVERGED)
    return errors, dataclasses.replace(fits, coefs=np.empty((len(alphas), 0)))
