"""The problems of the race, each with the fastest peer that is known for it."""

# ruff: noqa: RUF001
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import real_data as real
from numpy.random import Generator
from problem import Array, Problem
from real_data import by_columns
from simulated import (
    correlated,
    grouped_truth,
    sparse_truth,
    stepped_truth,
    steps,
    text_like,
    wave,
    with_outliers,
)


class Workload(NamedTuple):
    data: str
    peer: str
    make: Callable[[Generator], Problem]
    accuracy: float = 1e-6


def _fused(X: Array, y: Array, family: str = "gaussian") -> Problem:
    problem = Problem(X, y, family, "fused")
    flat_at = np.abs(problem.null_gradient().cumsum()).max()
    return dataclasses.replace(problem, alphas=np.array([1e-3 * flat_at]))


def _signal(y: Array, alpha: float, penalty: str = "fused", **options: Any) -> Problem:
    return Problem(None, y, penalty=penalty, alphas=np.array([alpha]), **options)


def _noisy_photograph(rng: Generator, penalty: str = "fused") -> Problem:
    clean = real.photograph()
    return _signal(clean + 0.1 * rng.standard_normal(clean.shape), 0.1, penalty, image=clean.shape)


WORKLOADS = {
    "lasso-wide": Workload(
        "1000 × 10,000",
        "adelie-warm",
        lambda rng: Problem(*sparse_truth(rng, correlated(rng))).at(0.02),
    ),
    "lasso-tall": Workload(
        "100,000 × 300",
        "sklearn",
        lambda rng: Problem(*sparse_truth(rng, correlated(rng, 100_000, 300))).at(0.005),
    ),
    "lasso-sparse": Workload(
        "20,000 × 50,000, text-like",
        "glmnet",
        lambda rng: Problem(*sparse_truth(rng, text_like(rng))).at(0.005),
    ),
    "lasso-path": Workload(
        "1000 × 10,000, 100 alphas",
        "adelie",
        lambda rng: Problem(*sparse_truth(rng, correlated(rng))).at(0.01, 100),
    ),
    "enet-genes": Workload(
        "breast cancer, 100 alphas",
        "glmnet",
        lambda _: Problem(*by_columns(real.breast, "real"), l1_ratio=0.05).at(0.01, 100),
    ),
    "path-ratings": Workload(
        "MovieLens, one-hot, 50 alphas",
        "glmnet",
        lambda _: Problem(*by_columns(real.ratings, "real")).at(0.001, 50),
    ),
    "logistic-wide": Workload(
        "1000 × 10,000",
        "adelie-warm",
        lambda rng: Problem(*sparse_truth(rng, correlated(rng), "binomial")).at(0.05),
    ),
    "logistic-sparse": Workload(
        "20,000 × 50,000, text-like",
        "glmnet",
        lambda rng: Problem(*sparse_truth(rng, text_like(rng), "binomial")).at(0.01),
    ),
    "logistic-genes": Workload(
        "leukemia, 100 alphas",
        "adelie",
        lambda _: Problem(*by_columns(real.leukemia, "binary"), "binomial").at(0.01, 100),
    ),
    "path-mnist": Workload(
        "MNIST, odd or even, 50 alphas",
        "adelie",
        lambda _: Problem(*by_columns(real.mnist, "binary"), "binomial").at(0.001, 50),
    ),
    "softmax-mnist": Workload(
        "MNIST, ten classes",
        "glmnet-warm",
        lambda _: Problem(*by_columns(real.mnist, "classes"), "multinomial").at(0.01),
    ),
    "softmax-rows": Workload(
        "MNIST, ten classes, 20 alphas",
        "glmnet",
        lambda _: Problem(*by_columns(real.mnist, "classes"), "multinomial", "rows").at(0.05, 20),
    ),
    "poisson": Workload(
        "5000 × 2000",
        "skglm",
        lambda rng: Problem(*sparse_truth(rng, correlated(rng, 5000, 2000), "poisson")).at(0.02),
    ),
    "gamma-diamonds": Workload(
        "diamonds, with products",
        "glum",
        lambda _: Problem(*by_columns(real.diamonds2, "positive"), "gamma").at(0.005),
    ),
    "huber-wide": Workload(
        "1000 × 10,000",
        "skglm",
        lambda rng: Problem(*with_outliers(rng, correlated(rng), 50), "huber").at(0.15),
    ),
    "quantile-tall": Workload(
        "wages",
        "quantreg",
        lambda _: Problem(*by_columns(real.wages, "real"), "quantile", tau=0.9).at(0.01),
    ),
    "quantile-wide": Workload(
        "300 × 1500",
        "quantreg",
        lambda rng: Problem(*with_outliers(rng, correlated(rng, 300, 1500), 15), "quantile").at(
            0.25
        ),
    ),
    "cox-genes": Workload(
        "breast cancer, 50 alphas",
        "adelie",
        lambda _: Problem(*by_columns(real.breast, "survival"), "cox").at(0.1, 50),
    ),
    "cox-tall": Workload(
        "light chains, with products, 50 alphas",
        "coxnet",
        lambda _: Problem(*by_columns(real.light_chains, "survival"), "cox").at(0.005, 50),
    ),
    "multitask": Workload(
        "21 stations",
        "glmnet-warm",
        lambda _: Problem(*by_columns(real.stations, "several"), "multitask", "rows").at(0.02),
    ),
    "slope-wide": Workload(
        "1000 × 10,000",
        "sortedl1",
        lambda rng: Problem(*grouped_truth(rng, correlated(rng), 100), penalty="slope").at(0.05),
    ),
    "group-path": Workload(
        "1000 × 10,000, 50 alphas",
        "adelie",
        lambda rng: Problem(
            *grouped_truth(rng, correlated(rng), 20, 10), penalty="group", group_size=10
        ).at(0.02, 50),
    ),
    "mcp-path": Workload(
        "1000 × 10,000, 50 alphas",
        "picasso",
        lambda rng: Problem(*grouped_truth(rng, correlated(rng), 100), penalty="mcp").at(0.04, 50),
        accuracy=1e-3,  # a path meets different local minima on its way
    ),
    "lq-half": Workload(
        "1000 × 10,000",
        "skglm",
        lambda rng: Problem(*sparse_truth(rng, correlated(rng)), "lq", q=0.5).at(0.005),
    ),
    "l0-wide": Workload(
        "500 × 5000, correlation 0.9",
        "l0learn",
        lambda rng: Problem(
            *grouped_truth(rng, correlated(rng, 500, 5000, 0.9), 30), penalty="lq", q=0
        ).at(0.01),
    ),
    "l0-genes": Workload(
        "breast cancer",
        "l0learn",
        lambda _: Problem(*by_columns(real.breast, "real"), penalty="lq", q=0).at(0.1),
    ),
    "fused-gaussian": Workload("1000 × 8000", "fista", lambda rng: _fused(*stepped_truth(rng))),
    "fused-binomial": Workload(
        "1000 × 8000", "fista", lambda rng: _fused(*stepped_truth(rng, "binomial"))
    ),
    "fused-poisson": Workload(
        "1000 × 8000", "fista", lambda rng: _fused(*stepped_truth(rng, "poisson"))
    ),
    "fused-sparse": Workload(
        "1000 × 8000",
        "fista",
        lambda rng: Problem(*stepped_truth(rng), "fused", sparsity=0.005).at(0.5),
    ),
    "fused-spectra": Workload(
        "gasoline", "cvxpy", lambda _: _fused(*by_columns(real.gasoline, "real"))
    ),
    "fused-linear": Workload(
        "gasoline",
        "cvxpy",
        lambda _: Problem(*by_columns(real.gasoline, "real"), penalty="fused", order=1).at(1.0),
    ),
    "fused-image": Workload(
        "MNIST, threes and eights",
        "cvxpy",
        lambda _: Problem(
            *by_columns(real.threes_and_eights, "binary"), "binomial", "fused", image=(28, 28)
        ).at(0.01),
    ),
    "tv-1d": Workload(
        "5,000,000 points", "prox_tv", lambda rng: _signal(steps(rng, 5_000_000), 10.0)
    ),
    "tv-2d": Workload("512 × 512", "prox_tv", _noisy_photograph),
    "tv-isotropic": Workload(
        "512 × 512", "skimage", lambda rng: _noisy_photograph(rng, "isotropic"), accuracy=1e-4
    ),
    "trend": Workload(
        "50,000 points", "cvxpy", lambda rng: _signal(wave(rng, 50_000), 5000.0, order=1)
    ),
    "trend-2": Workload(
        "20,000 points", "cvxpy", lambda rng: _signal(wave(rng, 20_000), 1e5, order=2)
    ),
    "trend-3": Workload("5000 points", "cvxpy", lambda rng: _signal(wave(rng, 5000), 1e6, order=3)),
}
