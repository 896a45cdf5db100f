"""Held-out errors along a path, and the choice of alpha from them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Indices, Matrix, Vector
from fastprox.models.datasets import LocalDataset
from fastprox.models.prediction import linear_predictor
from fastprox.models.solving import Stopping
from fastprox.solvers.glm.problem import Fits, Specification

# The error of each fit on the held-out data, given also the numbers of its rows.
Measure = Callable[[LocalDataset, Fits, Indices], Vector]

# Copying a fold's rows makes every later pass shorter, but is not worth this much memory.
_MOST_BYTES_COPIED = 2**28
_MOST_PREDICTIONS_AT_ONCE = 2**22


def as_rows(rows: Any, n_samples: int) -> Indices:
    """Return one side of a split, given as a mask or as indices, as checked indices."""
    try:
        return np.arange(n_samples)[np.asarray(rows) if len(rows) else slice(0)]
    except IndexError as error:
        raise ValueError(f"cv gave a split that does not fit the rows of X: {error}") from None


def held_out_deviances(held_out: LocalDataset, fits: Fits, rows: Indices) -> Vector:
    """The default `Measure`: the weighted mean deviance."""
    used = np.flatnonzero(fits.coefs.reshape(-1, held_out.n_features).any(axis=0))
    X, coefs, offset = held_out.X[:, used], fits.coefs[..., used], held_out.offset
    size = len(rows) * fits.intercepts.size
    batches = min(len(coefs), math.ceil(size / _MOST_PREDICTIONS_AT_ONCE))
    return np.concatenate(
        [
            held_out.deviances(linear_predictor(X, coefs[batch], fits.intercepts[batch], offset))
            for batch in np.array_split(np.arange(len(coefs)), batches)
        ]
    )


def _training_part(data: LocalDataset, rows: Indices) -> LocalDataset:
    if not data.weights[rows].any():
        raise ValueError("cv gave a split whose training rows have no weight")
    if data.X.size * data.X.dtype.itemsize <= _MOST_BYTES_COPIED:
        return data.select(data.X[rows], rows)
    return data.select(data.X, slice(None), np.bincount(rows, minlength=len(data.weights)))


def evaluate_fold(
    data: LocalDataset,
    specification: Specification,
    alphas: Vector,
    stopping: Stopping,
    measure: Measure,
    split: tuple[Indices, Indices],
) -> tuple[Vector, Fits]:
    """Return a fold's errors, NaN if nothing is held out, and its fits less their coefficients."""
    train, test = split
    fits = stopping.solve(_training_part(data, train).fitter(specification), alphas)
    errors = np.full(len(alphas), np.nan)
    if data.weights[test].any():
        errors = measure(data.select(data.X[test], test), fits, test)
    return errors, dataclasses.replace(fits, coefs=np.empty((len(alphas), 0)))


def summarize(errors: NDArray[np.float64]) -> tuple[Matrix, Matrix]:
    """Return the mean over the last axis, the folds, and its standard error.

    A fold with no error at any alpha is left out. Any other NaN counts as the worst of errors.
    """
    scored = ~np.isnan(errors).reshape(-1, errors.shape[-1]).all(axis=0)
    count = int(scored.sum())
    if count == 0:
        raise ValueError("No fold could be scored: check cv, scoring and the weights")
    kept = np.where(np.isnan(errors), np.inf, errors)[..., scored]
    with np.errstate(invalid="ignore", over="ignore"):
        spread = kept.std(axis=-1) / math.sqrt(max(count - 1, 1))
    return kept.mean(axis=-1), np.where(np.isnan(spread), np.inf, spread)


def choose(means: Vector, standard_errors: Vector) -> tuple[int, int]:
    """Return the index of the least error, and of the first within one standard error of it."""
    best = int(np.argmin(means))
    return best, int(np.argmax(means <= means[best] + standard_errors[best]))
