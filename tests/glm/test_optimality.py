"""The working-set solver against Clarabel, and against optimality conditions written afresh."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fastprox as fp
from fastprox import penalties
from fastprox.fitting.working_set import plans
from scripts.stress import judge
from tests.support import data
from tests.support.glm import FAMILIES, FORMATS, conic_fit, mean_loss, mean_of, simulate

MODELS = {"lasso": (fp.Lasso, cp.norm1), "fused": (fp.FusedLasso, cp.tv)}


def assert_matches_clarabel(kind, family, X, y, share, form=lambda X: X):
    estimator, expression = MODELS[kind]
    pull = X.T @ (y - y.mean()) / len(y)
    alpha = share * np.abs(np.cumsum(pull) if kind == "fused" else pull).max()
    model = estimator(alpha, family=family, tol=1e-9).fit(form(X), y)

    def objective(coef, intercept):
        return mean_loss(family, y, X @ coef + intercept) + alpha * expression(coef).value

    ours = objective(model.coef_, model.intercept_)
    theirs = objective(*conic_fit(family, X, y, lambda w: alpha * expression(w)))
    assert ours == pytest.approx(theirs, rel=1e-6)
    assert ours - theirs <= model.dual_gap_ + 1e-12 * theirs


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", MODELS)
def test_simulated_data(kind, family, form):
    for shape in ((50, 120), (150, 20)):
        assert_matches_clarabel(kind, family, *simulate(family, *shape), 0.02, FORMATS[form])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("name", ["golub_leukemia", "gasoline_nir", "gbm_cgh"])
def test_real_data(name, kind, family):
    if name == "gbm_cgh":
        y = data.table(name)["log_ratio"].to_numpy()
        X = sp.eye_array(len(y), format="csc")
    else:
        X, y = data.design_and_response(name)
    if family != "gaussian":
        y = (y > np.median(y)) * 1.0 if family == "binomial" else np.round(2 * (y - y.min()))
    assert_matches_clarabel(kind, family, X, y, 0.02)


@pytest.mark.parametrize(
    "plan",
    [plans.DOUBLE_GRAM, plans.SINGLE_GRAM, plans.RESIDUAL, plans.Plan(None, on_trial=True)],
    ids=["double", "single", "residual", "trial"],
)
def test_random_problems_under_each_quadratic_model(plan, monkeypatch):
    chosen = [plan, plans.DOUBLE_GRAM]
    monkeypatch.setattr("fastprox.fitting.working_set.backend.plans_for", lambda *_: chosen)
    kinds = ("elastic", "path", "multinomial", "power", "group", "sparse-group", "fused")
    assert {judge(seed, kinds) for seed in range(40)} == {"right"}


def lasso_violation(model, X, y):
    residual = mean_of(model.family, X @ model.coef_ + model.intercept_) - y
    gradient, signs = X.T @ residual / len(y), np.sign(model.coef_)
    excess = np.where(signs, np.abs(gradient + model.alpha * signs), np.abs(gradient) - model.alpha)
    return max(excess.max(), abs(residual.mean())) / model.alpha


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("family", FAMILIES)
def test_problems_large_enough_for_both_cores(family, form):
    X, y = simulate(family, 1100, 2500)
    X = FORMATS[form](X * (np.abs(X) > 1.5) if form.startswith("cs") else X)
    assert lasso_violation(fp.Lasso(0.01, family=family, tol=1e-10).fit(X, y), X, y) < 1e-6


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_text(form):
    X, y = data.design_and_response("sms_spam")
    model = fp.Lasso(1e-4, family="binomial", tol=1e-10).fit(FORMATS[form](X), y)
    assert lasso_violation(model, X, y) < 1e-5


def test_a_working_set_too_large_for_its_gram_matrix_and_its_cache(monkeypatch):
    monkeypatch.setattr(plans, "_LEAST_GRAM_BYTES", 8 * 30**2)
    monkeypatch.setattr("fastprox.linear.design._LEAST_CACHE_BYTES", 0)
    X, y = simulate("gaussian", 200, 300)
    assert lasso_violation(fp.Lasso(0.005, tol=1e-10).fit(X, y), X, y) < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("q", [0.0, 0.2, 0.5, 2 / 3, 0.9])
def test_no_single_coefficient_can_improve_an_lq_fit(q, family):
    for seed in range(3):
        X, y = simulate(family, 120, 90, seed)
        model = fp.Bridge(0.04, q=q, family=family).fit(X, y)
        eta = X @ model.coef_ + model.intercept_
        assert model.coef_.any()
        for column, coef in zip(X.T, model.coef_, strict=True):
            values = np.r_[coef, 0, coef + np.linspace(-3, 3, 120), coef + np.array([-1e-4, 1e-4])]
            losses = [mean_loss(family, y, eta + (value - coef) * column) for value in values]
            objectives = losses + 0.04 * (values != 0) * np.abs(values) ** q
            assert objectives[0] <= objectives.min() + 1e-10


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "penalty",
    [None, penalties.Lq(1, 0.5), penalties.SCAD(1, 30), penalties.SparseGroup(1, 5, 0.3)],
    ids=repr,
)
def test_a_path_starts_exactly_where_the_model_turns_null(penalty, family):
    X, y = simulate(family)
    options = {"family": family, "offset": np.linspace(0, 1, len(y)), "positive": True}
    top = fp.regularization_path(X, y, penalty, alphas=1, **options).alphas[0]
    coefs = fp.regularization_path(X, y, penalty, alphas=[top, top * 0.9999], **options).coefs
    assert not coefs[0].any()
    assert coefs[1].any()
