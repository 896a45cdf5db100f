"""The Cox family, against its definition and against figures from R."""

import itertools
import pickle

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.model_selection import KFold, PredefinedSplit

import fastprox as fp
from fastprox import families, penalties
from fastprox.families.survival import check_survival
from fastprox.fitting.structured import factorizations
from fastprox.fitting.working_set import backend, plans
from fastprox.kernels import calls
from tests.support.data import locate
from tests.support.survival import partial_loss, survival_data

HARD = {"late": True, "n_strata": 2, "weighted": True}


def cox(penalty=None, alpha=0.02, **options):
    return fp.PenalizedRegressor(penalty, alpha=alpha, **{"family": "cox"} | options)


def lasso_violation(X, y, rows, coef, alpha):
    gradient = X.T @ partial_loss(X @ coef, y, **rows)[1]
    return np.where(coef, np.abs(gradient + alpha * np.sign(coef)), np.abs(gradient) - alpha).max()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 1000),
    st.fixed_dictionaries(
        {"n": st.integers(1, 70), "n_strata": st.integers(1, 4)}
        | dict.fromkeys(("late", "ties", "weighted"), st.booleans())
    ),
    st.sampled_from(["efron", "breslow"]),
    st.sampled_from([1.0, 40.0, 1e4]),
)
def test_derivatives_are_those_of_the_definition_at_any_size(seed, shape, ties, size):
    X, y, rows = survival_data(seed, **shape)
    rows.pop("offset", None)
    weights, strata = rows.get("sample_weight"), rows.get("strata")
    response = check_survival(families.Cox(ties), y, len(y), weights, None, strata).normalized()
    likelihood, eta = response.likelihood(), size * X[:, 0]
    gradient, curvature = np.empty(len(y)), np.empty(response.n_curvatures)
    rise = -calls.evaluate(likelihood, 0 * eta)
    rise += calls.differentiate(likelihood, eta, gradient, curvature)
    loss, expected, _ = partial_loss(eta, y, ties, **rows)
    assert_allclose(rise, loss - partial_loss(0 * eta, y, ties, **rows)[0], atol=1e-13 * size)
    assert_allclose(gradient, expected, atol=1e-14 * size)


@pytest.mark.parametrize("scale", [1.0, 0.999, 0.5, 0.0])
def test_the_gap_of_any_dual_point_is_an_upper_bound(scale):
    X, y, rows = survival_data(0, n=25, **HARD)
    weights, strata, eta = rows["sample_weight"], rows["strata"], X[:, 0].copy()
    likelihood = (
        check_survival(families.Cox(), y, 25, weights, None, strata).normalized().likelihood()
    )
    options, nearby = {"sample_weight": weights, "strata": strata}, eta + X[:, 1] / 100
    theta = partial_loss(nearby, y, **options)[1]
    gap = calls.fenchel_young_gap(likelihood, eta, theta, scale)
    # The conjugate is a supremum, so every predictor bounds the gap from below.
    tilted = [
        partial_loss(point, y, **options)[0] - scale * theta @ point
        for point in (eta, nearby, nearby - (1 - scale) * 25 * theta)
    ]
    assert tilted[0] - min(tilted) <= gap <= (1e-3 if scale > 0.9 else 2)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("plan", [plans.DOUBLE_GRAM, plans.RESIDUAL])
def test_a_path_is_optimal_on_either_model(monkeypatch, plan, form):
    monkeypatch.setattr(backend, "plans_for", lambda *_: [plan])
    X, y, rows = survival_data(1, n=80, p=40, **HARD)
    path = fp.regularization_path(form(X), y, family="cox", alphas=5, eps=0.03, tol=1e-12, **rows)
    assert not path.intercepts.any()
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1]
    assert path.n_iters.max() < 10
    for alpha, coef in zip(path.alphas, path.coefs, strict=True):
        assert lasso_violation(X, y, rows, coef, alpha) < 1e-9


@pytest.mark.parametrize("route", [factorizations.DENSE, factorizations.LOW_RANK])
def test_an_invertible_b_is_a_lasso_on_other_columns(monkeypatch, route):
    monkeypatch.setattr(factorizations, "choose_route", lambda *_: route)
    X, y, rows = survival_data(2, n=30, p=40, **HARD)
    B = np.eye(40) + np.eye(40, k=1) / 2
    model = cox(alpha=0.05, B=B).fit(X, y, **rows)
    terms = np.round(B @ model.coef_, 12)
    assert lasso_violation(X @ np.linalg.inv(B), y, rows, terms, 0.05) < 1e-7
    assert model.dual_gap_ < 1e-9


def test_a_wide_ridge_is_solved_in_the_space_of_the_rows():
    X, y, rows = survival_data(2, n=40, p=400, **HARD)
    coef = cox(penalties.ElasticNet(1, 0), 1e-3, tol=1e-13).fit(X, y, **rows).coef_
    assert_allclose(X.T @ partial_loss(X @ coef, y, **rows)[1], -1e-3 * coef, atol=1e-7)


def test_mcp_leaves_large_coefficients_unshrunk():
    X, y, rows = survival_data(3, n=400, p=8, n_strata=2)
    coef = cox(penalties.MCP(1.0, 3.0), 0.1).fit(X, y, **rows).coef_
    assert_array_equal(np.flatnonzero(coef), [0, 1, 2])
    assert_allclose(coef[:3], cox(alpha=0).fit(X[:, :3], y, **rows).coef_, rtol=1e-5)


def test_levels_of_columns_and_offsets_change_nothing():
    X, y, rows = survival_data(4, **HARD)
    plain, times = cox().fit(X, y, **rows), [2, 5]
    shifted = rows | {"offset": rows["offset"] + 1e6 + 2000 * rows["strata"]}
    far = cox().fit(X + 1e5, y, **shifted)
    assert_allclose(far.coef_, plain.coef_, atol=1e-7)
    del rows["sample_weight"], shifted["sample_weight"]
    curves = far.predict_survival(X + 1e5, times, **shifted)
    assert_allclose(curves, plain.predict_survival(X, times, **rows), atol=1e-6)


@pytest.mark.parametrize("cause", ["order", "early group", "censored group"])
@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0},
        {"penalty_factor": [0, 1, 1, 1, 1]},
        {"penalty": penalties.MCP(1.0, 3.0)},
        {"B": np.eye(5)[1:]},
    ],
)
def test_a_monotone_likelihood_is_reported(cause, options):
    X, y, _ = survival_data(5, n=100, ties=False)
    time, event = y.T
    X[:, 0] = {"order": -time, "early group": time < np.median(time)}.get(cause, event == 0)
    with pytest.warns(ConvergenceWarning, match="monotone partial likelihood"):
        cox(**options).fit(X, y)


def test_a_wide_spread_of_risks_is_not_taken_for_a_monotone_likelihood():
    X, y, _ = survival_data(5, n=100, ties=False)
    X[:, 0] = -np.log(y[:, 0]) + np.random.default_rng(0).normal(size=100) / 20
    model = cox(alpha=0).fit(X, y)
    assert np.ptp(model.decision_function(X)) > 50
    assert lasso_violation(X, y, {}, model.coef_, 0) < 1e-9


def test_every_form_of_y_and_strata_gives_the_same_fit():
    X, y, rows = survival_data(6, n_strata=3)
    expected, (time, event) = cox().fit(X, y, **rows).coef_, y.T
    names = np.array(["b", "a", "c"])[rows["strata"]]
    for other, strata in [
        (np.rec.fromarrays([event > 0, time], names="status,days").view(np.ndarray), names),
        (pd.DataFrame({"time": time.astype(int), "event": event > 0}), pd.Categorical(names)),
        (np.column_stack([0 * time, y]).tolist(), names.tolist()),
    ]:
        assert_allclose(cox().fit(X, other, strata=strata).coef_, expected, atol=1e-9)


def test_concordance_counts_the_pairs_at_risk():
    X, y, rows = survival_data(7, **HARD)
    rows["offset"], X = 0.0, X.round()
    model, weights = cox(alpha=0.08).fit(X, y, **rows), rows["sample_weight"]
    (start, stop, event), eta, agree, total = y.T, model.decision_function(X), 0.0, 0.0
    for i, j in itertools.product(np.flatnonzero(event), range(len(y))):
        outlasts = stop[j] > stop[i] or (stop[j] == stop[i] and not event[j])
        if outlasts and start[j] < stop[i] and rows["strata"][i] == rows["strata"][j]:
            agree += weights[i] * weights[j] * (1 + np.sign(eta[i] - eta[j])) / 2
            total += weights[i] * weights[j]
    assert model.score(X, y, **rows) == pytest.approx(agree / total, abs=1e-12)
    assert_allclose(model.predict(X), np.exp(X @ model.coef_))
    with pytest.warns(UndefinedMetricWarning, match="no event"):
        assert np.isnan(model.score(X, y * [1, 1, 0]))


def test_a_fold_scores_what_it_adds_to_the_partial_likelihood():
    X, y, rows = survival_data(8, ties=False, late=True, n_strata=2)
    model = fp.PenalizedRegressorCV(family="cox", alphas=[0.1, 0.01], cv=3).fit(X, y, **rows)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        part = {"strata": rows["strata"][train]}
        eta = X @ cox(alpha=0.01).fit(X[train], y[train], **part).coef_
        added = 60 * partial_loss(eta, y, **rows)[0]
        added -= len(train) * partial_loss(eta[train], y[train], **part)[0]
        assert model.cv_errors_[1, fold] == pytest.approx(2 * added / len(test), rel=1e-6)
    assert model.predict_survival(X, [1.0], **rows).shape == (60, 1)
    fp.plot.cross_validation(model), fp.plot.path(model.path_)
    plt.close("all")


def test_a_fold_that_trains_on_no_event_is_left_out():
    X, y, _ = survival_data(9)
    y[20:, 1] = 0
    with pytest.warns(UserWarning, match="fold 0 have no event"):
        model = fp.LassoCV(family="cox", alphas=[0.3, 0.1], cv=3).fit(X, y)
    assert_array_equal(np.isnan(model.mse_path_[0]), [True, False, False])


def test_curves_start_at_one_and_survive_a_pickle():
    X, y, _ = survival_data(10)
    strata = np.where(np.arange(60) < 50, "many", "eventless")
    y[50:, 1] = 0
    model = pickle.loads(pickle.dumps(cox().fit(X, y, strata=strata)))
    curves = model.predict_survival(X, [0, 1, 4, 1e9, np.inf], strata=strata)
    assert (curves[:, 0] == 1).all()
    assert (curves[50:] == 1).all()
    assert (np.diff(curves[:50, :4]) < 0).all()
    assert_array_equal(curves[:, 3], curves[:, 4])
    for arguments, cause in [((1, None), "strata is needed"), ((1, ["new"] * 60), "never saw")]:
        with pytest.raises(ValueError, match=cause):
            model.predict_survival(X, arguments[0], strata=arguments[1])
    assert not hasattr(fp.Lasso(), "predict_survival")


@pytest.mark.parametrize(
    ("y", "rows", "cause"),
    [
        ([1, 2, 3], {}, r"y must have the columns \(time, event\)"),
        ([[1, 1], [2, 1]], {}, "y must have 3 rows"),
        ([[1, 1], [-2, 1], [3, 0]], {}, "y must not hold a negative time, but row 1"),
        ([[1, 1], [2, 2], [3, 1]], {}, "row 1 has the event code 2"),
        ([[1, 1], [np.nan, 1], [3, 1]], {}, "y contains NaN"),
        ([[0, 1, 1], [0, 1, 1], [3, 3, 0]], {}, "y must have each stop after its start, but row 2"),
        ([[1, 0], [2, 0], [3, 0]], {}, "y has no event"),
        ([[1, 1], [2, 0], [3, 0]], {"sample_weight": [0, 1, 1]}, "positive sample_weight"),
        ([[1, 1]] * 3, {"strata": [1, 2]}, "strata must have one label for each of 3 rows"),
        ([[1, 1]] * 3, {"strata": ["a", None, "a"]}, "strata has missing labels"),
        ([[1, 1]] * 3, {"trials": 2}, "trials applies to the binomial"),
    ],
)
def test_bad_observations_are_refused_with_their_cause(y, rows, cause):
    with pytest.raises(ValueError, match=cause):
        cox().fit(np.eye(3), y, **rows)


def test_what_cannot_work_is_refused_by_name():
    X, y, _ = survival_data(0)
    for attempt, cause in [
        (lambda: cox().fit(da.from_array(X), y), "cox family cannot be used on Dask"),
        (
            lambda: fp.denoise_tv(y[:, 0], 1.0, family="cox"),
            "cox family cannot be used for a signal",
        ),
        (
            lambda: fp.trend_filter(y[:, 0], 1.0, family="cox"),
            "cox family cannot be used for a signal",
        ),
        (lambda: fp.Lasso().fit(X, y[:, 0], strata=y[:, 1]), "strata applies to the cox family"),
        (lambda: families.Cox("exact"), "ties"),
    ]:
        with pytest.raises(ValueError, match=cause):
            attempt()


@pytest.fixture(scope="module")
def flchain():
    frame = pd.read_csv(locate("flchain.csv.gz"))
    return frame, frame[["age", "kappa", "lambda", "creatinine"]], np.arange(len(frame))


@pytest.mark.parametrize(
    ("ties", "coef", "concordance", "curve"),
    [
        (
            "efron",
            [0.0362469194591, 0.0419262968443, 0.215835028971, -0.0524843160633],
            0.588382685815,
            [0.318506788863, 0.0572464605076, 0.00592338623032],
        ),
        (
            "breslow",
            [0.0362523547455, 0.0420906797389, 0.215589278229, -0.0526222960162],
            0.588383039011,
            [0.318489421979, 0.0572439349756, 0.00592372867483],
        ),
    ],
)
def test_against_coxph_and_survfit_on_the_scale_of_age(flchain, ties, coef, concordance, curve):
    frame, X, k = flchain
    y = np.column_stack([365 * frame.age, 365 * frame.age + frame.time + 1, frame.event])
    rows = {"sample_weight": 1 + k % 3 / 2, "offset": k % 5 / 10, "strata": frame.sex}
    model = cox(alpha=0, family=families.Cox(ties)).fit(X, y, **rows)
    assert_allclose(model.coef_, coef, rtol=1e-8)
    assert model.score(X, y, **rows) == pytest.approx(concordance, abs=1e-8)
    found = model.predict_survival(X[:1], [25000, 30000, 33000], offset=[0], strata=["F"])
    assert_allclose(found[0], curve, rtol=1e-7)


def test_against_cv_glmnet(flchain):
    frame, X, k = flchain
    options = {"alphas": [0.05, 0.01], "cv": PredefinedSplit(k % 4)}
    model = fp.PenalizedRegressorCV(family=families.Cox("breslow"), **options)
    model.fit(X, frame[["time", "event"]])
    assert_allclose(model.cv_mean_, [4.98468822513, 4.98537052503], rtol=1e-8)


def test_against_glmnet_on_genes():
    with np.load(locate("breast_survival.npz")) as stored:
        X, y = stored["X"].astype(float), np.column_stack([stored["time"], stored["event"]])
    path = fp.regularization_path(X, y, family="cox", alphas=[0.1, 0.05], standardize=True)
    assert_array_equal(path.n_nonzero, [18, 68])
    assert_allclose(np.abs(path.coefs).sum(axis=1), [4.37027878798, 18.6564011818], rtol=1e-6)
    assert_allclose(path.deviance_explained, [0.083661656704, 0.220491891886], rtol=1e-6)
