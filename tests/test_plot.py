import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fastprox as fp
from fastprox import families, losses, penalties, plot

rng = np.random.default_rng(0)
X = rng.normal(size=(40, 5))
y = 3 * X[:, 0] - 2 * X[:, 1] + rng.normal(size=40)


@pytest.fixture
def ax():
    return Figure().subplots()


def curves(ax):
    return {line.get_label(): line for line in ax.lines}


def test_path_draws_and_names_the_largest_coefficients(ax):
    path = fp.regularization_path(pd.DataFrame(X, columns=list("abcde")), y, alphas=20)
    assert plot.path(path, ax, max_names=2) is ax
    np.testing.assert_array_equal(
        curves(ax)["b"].get_xydata(), np.c_[path.alphas, path.coefs[:, 1]]
    )
    assert {text.get_text() for text in ax.texts} == {"a", "b"}
    assert ax.get_xscale() == "log"
    assert not ax.collections


def test_names_do_not_overlap(ax):
    plot.path(fp.regularization_path(X, y, alphas=10), ax)
    heights = sorted(text.get_position()[1] for text in ax.texts)
    assert len(heights) == 5
    assert np.diff(heights).min() > 0.059


def test_jumps_are_gaps_in_the_curve_with_a_vertical_line(ax):
    path = fp.regularization_path(X, y, penalties.Lq(q=0.5), alphas=20)
    plot.path(path, ax)
    heights = curves(ax)["x0"].get_ydata()
    gap = np.flatnonzero(np.isnan(heights))[0]
    first = path.coefs[np.flatnonzero(path.coefs[:, 0])[0], 0]
    assert (heights[gap - 1], heights[gap + 1]) == (0, first)
    bottom, top = ax.collections[0].get_segments()[0]
    assert (bottom[0], bottom[1], top[1]) == (top[0], 0, first)


def test_path_of_several_classes_needs_a_choice(ax):
    path = fp.PenalizedClassifierCV(alphas=4, eps=0.1, cv=2).fit(X, np.digitize(y, [-2, 2])).path_
    with pytest.raises(ValueError, match="output"):
        plot.path(path, ax)
    plot.path(path, ax, output=2)
    np.testing.assert_array_equal(curves(ax)["x0"].get_ydata(), path.coefs[:, 2, 0])


def test_cross_validation_has_error_bars_and_both_rules(ax):
    model = fp.PenalizedRegressorCV(alphas=8).fit(X, y)
    assert plot.cross_validation(model, ax) is ax
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.mean(axis=1), model.cv_mean_)
    np.testing.assert_allclose(np.ptp(bars, axis=1), 2 * model.cv_standard_error_)
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [model.alpha_min_, model.alpha_1se_]


@pytest.mark.parametrize("alphas", [6, [1.0, 0.1, 0.01]])
@pytest.mark.parametrize("model", [fp.LassoCV(), fp.ElasticNetCV(l1_ratio=[0.1, 0.9])], ids=repr)
def test_cross_validation_of_the_drop_in_estimators(ax, model, alphas):
    plot.cross_validation(model.set_params(alphas=alphas).fit(X, y), ax)
    points = ax.lines[0].get_xydata()
    assert points[points[:, 1].argmin(), 0] == model.alpha_
    assert points[:, 1].min() == pytest.approx(model.mse_path_.mean(axis=-1).min())


def test_convergence_draws_each_runs_excess(ax):
    loss, penalty = losses.Gaussian(X, y), penalties.L1(3.0)
    runs = [fp.minimize(loss, penalty, method=method) for method in ("ista", "fista")]
    assert plot.convergence(runs, ax, optimum=1.0) is ax
    np.testing.assert_allclose(curves(ax)["fista"].get_ydata(), runs[1].history - 1)
    plot.convergence({"mine": runs[0]}, ax)
    assert curves(ax)["mine"].get_ydata()[0] == runs[0].history[0] - runs[0].history.min()


def test_signal_sorts_its_positions_and_draws_steps_as_steps(ax):
    x = rng.permutation(40)
    observed = np.where(x == 3, np.nan, x > 20)
    fit = fp.trend_filter(observed, 0.5, order=0, x=x, full_output=True)
    assert plot.signal(observed, fit, ax) is ax
    line = curves(ax)["fitted"]
    np.testing.assert_array_equal(line.get_data(), [np.arange(40), fit.fitted[np.argsort(x)]])
    assert line.get_drawstyle() == "steps-mid"
    assert plot.signal(y, y, ax).lines[-1].get_drawstyle() == "default"


def test_signal_shows_an_image(ax):
    np.testing.assert_array_equal(plot.signal(X, X / 2, ax).images[0].get_array(), X / 2)


def test_wrong_arguments_are_named(ax):
    with pytest.raises(TypeError, match="RegularizationPath"):
        plot.path(fp.Lasso(), ax)
    with pytest.raises(ValueError, match="feature_names"):
        plot.path(fp.regularization_path(X, y, alphas=2), ax, feature_names=["a"])
    with pytest.raises(TypeError, match="fitted cross-validated"):
        plot.cross_validation(fp.LassoCV(), ax)
    with pytest.raises(TypeError, match="minimize"):
        plot.convergence([], ax)
    with pytest.raises(ValueError, match="shape"):
        plot.signal(y, y[1:], ax)


def test_missing_matplotlib_says_how_to_install_it():
    program = "import sys; sys.modules['matplotlib'] = None; import fastprox; fastprox.plot"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in done.stderr


def test_a_fold_that_is_left_out_leaves_the_curve_whole(ax):
    claims = np.abs(y) * (np.arange(40) < 10)
    with pytest.warns(UserWarning, match="no event"):
        model = fp.LassoCV(family=families.Tweedie(1.2), alphas=4, eps=0.3, cv=4).fit(X, claims)
    plot.cross_validation(model, ax)
    np.testing.assert_allclose(
        ax.lines[0].get_ydata().astype(float), model.mse_path_[:, 1:].mean(1)
    )
    assert ax.get_ylabel() == "held-out deviance"
