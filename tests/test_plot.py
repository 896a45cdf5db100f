import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import make_scorer, mean_absolute_error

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


def breaks(ax):
    return max(np.isnan(line.get_ydata()).sum() for line in ax.lines)


@pytest.mark.parametrize("alphas", [6, 20, 100])
@pytest.mark.parametrize("penalty", [penalties.MCP(), penalties.SCAD()], ids=repr)
def test_a_continuous_path_has_no_breaks(ax, penalty, alphas):
    assert np.linalg.eigvalsh(np.cov(X.T, bias=True))[0] > 0.4  # so the objective is convex
    assert breaks(plot.path(fp.regularization_path(X, y, penalty, alphas=alphas), ax)) == 0


def test_an_mcp_path_breaks_where_it_does_jump(ax):
    assert breaks(plot.path(fp.regularization_path(X / 5, y, penalties.MCP()), ax)) >= 2


def test_a_path_that_stopped_is_drawn_only_so_far(ax):
    labels = X[:, 0] + 0.5 * X[:, 1] > 0
    with pytest.warns(UserWarning, match="no finite"):
        path = fp.regularization_path(X, labels, penalties.MCP(), family="binomial")
    assert curves(plot.path(path, ax))["x0"].get_xdata()[-1] == path.alphas[path.converged][-1]


def test_the_top_axis_counts_non_zeros(ax):
    path = fp.regularization_path(X, y, alphas=30)
    (top,) = plot.path(path, ax).child_axes
    counts = [str(np.count_nonzero(path.at(alpha)[0])) for alpha in top.get_xticks()]
    assert [label.get_text() for label in top.get_xticklabels()] == counts
    assert (counts[0], counts[-1]) == ("0", "5")
    assert not plot.path(path, Figure().subplots(), counts=False).child_axes


def test_standardised_coefficients_of_a_frame_with_a_factor(ax):
    frame = pd.DataFrame({"a": 1000 * X[:, 0], "b": np.where(X[:, 1] > 0.5, "high", "low")})
    path = fp.regularization_path(frame, y, alphas=5, standardize=True)
    plot.path(path, ax, standardize=frame)
    assert_allclose(curves(ax)["a"].get_ydata(), path.coefs[:, 0] * np.std(1000 * X[:, 0]))
    assert_allclose(curves(ax)["b[high]"].get_ydata(), path.coefs[:, 1] * np.std(X[:, 1] > 0.5))
    with pytest.raises(TypeError, match="standardize=X"):
        plot.path(path, ax, standardize=True)


def test_all_classes_are_drawn_in_one_call(ax):
    labels = np.array(["a", "b", "c"])[np.digitize(y, [-2, 2])]
    path = fp.regularization_path(X, labels, family="multinomial", alphas=4, eps=0.1)
    panels = plot.path(path)
    plt.close(panels[0].figure)
    assert [panel.get_title() for panel in panels] == ["class a", "class b", "class c"]
    assert_array_equal(curves(panels[2])["x0"].get_ydata(), path.coefs[:, 2, 0])
    assert_array_equal(curves(plot.path(path, ax))["x0, class c"].get_ydata(), path.coefs[:, 2, 0])
    for output in 2, "c":
        one = plot.path(path, Figure().subplots(), output=output)
        assert_array_equal(curves(one)["x0"].get_ydata(), path.coefs[:, 2, 0])
    with pytest.raises(ValueError, match="one for each of 3"):
        plot.path(path, Figure().subplots(2))


def test_a_relaxed_model_has_a_curve_for_each_gamma_and_its_refits_jump(ax):
    model = fp.PenalizedRegressorCV(alphas=12, relax=[0, 1]).fit(X, y)
    other = 1 - model.gamma_
    drawn = curves(plot.cross_validation(model, ax))[f"gamma {other:g}"].get_ydata()
    assert_allclose(drawn, model.relaxed_errors_[model.gammas_ == other][0].mean(axis=1))
    assert breaks(plot.path(model, Figure().subplots(), gamma=0)) >= 2


@pytest.mark.parametrize(
    ("scoring", "name", "sign"),
    [
        ("roc_auc", "ROC AUC", -1),
        ("neg_brier_score", "brier", 1),
        (make_scorer(mean_absolute_error, greater_is_better=False), "mean absolute error", 1),
    ],
)
def test_scores_are_the_right_way_up(ax, scoring, name, sign):
    model = fp.PenalizedClassifierCV(alphas=4, eps=0.05, cv=2, scoring=scoring)
    heights = plot.cross_validation(model.fit(X, 1 * (X[:, 0] + X[::-1, 1] > 0)), ax).lines[0]
    assert_allclose(heights.get_ydata().astype(float), sign * model.cv_mean_)
    assert min(heights.get_ydata()) > 0
    assert ax.get_ylabel() == f"held-out {name}"
    assert any(label.startswith("maximum") for label in curves(ax)) == (sign < 0)


@pytest.mark.parametrize("legacy", [True, False])
def test_cross_validation_of_logistic_regression(ax, legacy):
    model = fp.LogisticRegressionCV(
        Cs=4, cv=2, l1_ratios=[0.2, 1], scoring="roc_auc", use_legacy_attributes=legacy
    ).fit(X, y > 0)
    alphas, scores = plot.cross_validation(model, ax).lines[0].get_xydata().T
    assert scores[alphas == model.alpha_] == scores.max() > 0.9


@pytest.mark.parametrize("criterion", ["cv", "bic"])
def test_the_search_of_a_signal(ax, criterion):
    fit = fp.denoise_tv(y + 9 * (np.arange(40) > 20), criterion, full_output=True)
    points, *marks = plot.cross_validation(fit, ax).lines
    assert_array_equal(points.get_xydata(), np.c_[fit.alphas, fit.scores])
    choices = [fit.alpha, fit.alpha_1se] if criterion == "cv" else [fit.alpha]
    assert [mark.get_xdata()[0] for mark in marks] == choices
    with pytest.raises(ValueError, match="no scores"):
        plot.cross_validation(fp.denoise_tv(y, 1.0, full_output=True), ax)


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


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("white", [1.0, 255])
def test_signal_shows_colours(ax, axis, white):
    image = np.moveaxis(white * (np.arange(90).reshape(5, 6, 3) % 7) / 8, -1, axis)
    image = image.astype(np.uint8) if white == 255 else image
    fit = fp.denoise_tv(image, 0.01 * white, channel_axis=axis, full_output=True)
    shown = plot.signal(image, fit, ax).images[0].get_array()
    assert_allclose(shown, np.moveaxis(fit.fitted, axis, -1) / white)


def test_signal_draws_dates_several_fits_and_channels(ax):
    dates = pd.date_range("2024-01-01", periods=40)
    fits = fp.trend_filter(y, [1.0, 3.0], order=0, x=dates, full_output=True)
    line = curves(plot.signal(y, fits, ax))["alpha 3"]
    assert_array_equal(line.get_xdata(), dates)
    assert_array_equal(line.get_ydata(), fits[1].fitted)
    drawn = curves(plot.signal(X, X / 2, Figure().subplots(), channel_axis=1))
    assert_array_equal(drawn["channel 4"].get_ydata(), X[:, 4] / 2)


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
