"""The paper's claims, as `scripts/experiments.py` reproduces them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastprox import penalties
from scripts import experiments

ROUNDING = 1e-12


def assert_same_minimum(runs):
    objectives = [run.objective for run in runs.values()]
    assert all(run.converged for run in runs.values())
    assert max(objectives) == pytest.approx(min(objectives), rel=1e-8)


def test_moreau_picture():
    curves = experiments.moreau_picture()
    lowest = curves["sum"].argmin()
    assert (curves["x"][lowest], curves["sum"][lowest]) == pytest.approx((0.5, 1.0))
    assert (penalties.L1().prox(1.5), penalties.L1().envelope(1.5)) == (0.5, 1.0)
    assert (curves["envelope"] <= curves["f"]).all()


@pytest.mark.parametrize("seed", range(3))
def test_logit_lasso(seed):
    runs = experiments.logit_lasso(seed)
    assert_same_minimum(runs)
    assert np.diff(runs["ISTA"].history).max() <= ROUNDING
    assert np.diff(runs["FISTA"].history).max() > 1e-8
    counts = experiments.iterations_needed(runs)
    assert counts["FISTA with restart"] <= counts["FISTA"] < counts["ISTA"] / 2


@pytest.mark.parametrize("seed", range(3))
def test_logit_fused_lasso(seed):
    runs = experiments.logit_fused_lasso(seed)
    assert_same_minimum(runs)
    assert np.diff(runs["quadratic envelope"].history).max() <= ROUNDING
    counts = experiments.iterations_needed(runs)
    assert counts["quadratic envelope"] < counts["proximal gradient"] / 10


@pytest.mark.parametrize("seed", range(3))
def test_poisson_fused_lasso(seed):
    runs = experiments.poisson_fused_lasso(seed)
    assert_same_minimum(runs)
    assert np.diff(runs["plain"].history).max() <= ROUNDING
    counts = experiments.iterations_needed(runs)
    assert counts["accelerated"] < counts["plain"]


def test_lq_error_surface():
    fits, lasso, truth = experiments.lq_surface()
    q, weight = experiments.SURFACE_POWERS[:, None, None], experiments.SURFACE_WEIGHTS[:, None]
    least_jump = (2 * weight * (1 - q)) ** (1 / (2 - q))
    assert ((fits == 0) | (np.abs(fits) >= least_jump * (1 - 1e-9))).all()
    errors = ((fits - truth) ** 2).mean(axis=2)
    assert set(errors.argmin(axis=1)).isdisjoint({0, len(weight) - 1})
    assert errors[4].min() < ((lasso - truth) ** 2).mean(axis=1).min()


def test_prostate_path():
    paths = experiments.prostate_paths()
    weights, path = paths[0.5]
    assert weights[0] == pytest.approx(13.0321, abs=1e-4)
    assert not path[0].any()
    (jump,) = experiments.lq_path(*experiments.load_prostate(), 0.5, weights[:1] * (1 - 1e-8))
    assert_allclose(jump, [5.5379, 0, 0, 0, 0, 0, 0, 0], atol=1e-4)
    order = np.argsort((path != 0).argmax(axis=0))
    assert {experiments.PROSTATE_PREDICTORS[j] for j in order[1:3]} == {"lweight", "svi"}
    least_squares = [6.5171, 2.6110, -1.5500, 1.3748, 3.0896, -1.4529, 0.3483, 1.2318]
    assert_allclose(path[-1], least_squares, atol=0.01)
    assert np.abs(np.diff(paths[1.0][1], axis=0)).max() < 0.5
