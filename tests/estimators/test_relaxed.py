"""Relaxed fits, against refits written afresh and against glmnet."""

import pickle
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, PredefinedSplit

import fastprox as fp
from fastprox import penalties
from fastprox.estimators.loading import load_data
from fastprox.fitting import relaxed
from fastprox.fitting.problem import Fits, GlmData
from fastprox.fitting.separation import _rests_on_faded_rows
from fastprox.linear import Difference

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 8)) * RNG.uniform(0.5, 3, 8) + 1
ETA = (X[:, :3] - 1) @ [0.4, -0.3, 0.2]
WEIGHTS, OFFSET, FOLDS = RNG.uniform(0.5, 2, 120), RNG.normal(0, 0.2, 120), np.arange(120) % 4
TARGETS = {
    "gaussian": ETA + RNG.normal(size=120),
    "binomial": 1.0 * (3 * ETA + RNG.logistic(size=120) > 0),
    "poisson": RNG.poisson(np.exp(ETA)),
    "gamma": RNG.gamma(3, np.exp(ETA)),
    "tweedie": RNG.poisson(np.exp(ETA)) * RNG.gamma(3, 1, 120),
    "huber": ETA + RNG.standard_t(2, 120),
    "multinomial": np.digitize(3 * ETA + RNG.logistic(size=120), [-1, 1]),
    "multitask": np.outer(ETA, [1, -2]) + RNG.normal(size=(120, 2)),
    "cox": np.column_stack([RNG.exponential(np.exp(-ETA)), RNG.random(120) < 0.7]),
    "quantile": ETA + RNG.laplace(size=120),
}
PROGRAM = """
if (!requireNamespace("glmnet", quietly = TRUE)) quit(status = 77)
read <- function(name) as.matrix(read.table(name))
X <- read("X"); folds <- read("folds")[, 1] + 1
glmnet::glmnet.control(fdev = 0, devmax = 1)
for (family in c("gaussian", "binomial", "poisson")) {
  y <- read(family)[, 1]
  cv <- glmnet::cv.glmnet(X, y, family = family, foldid = folds, relax = TRUE, thresh = 1e-20,
                          lambda = read("alphas")[, 1], maxit = 1e7)
  save <- function(x, to) write.table(x, paste(family, to), row.names = FALSE, col.names = FALSE)
  save(t(as.matrix(coef(cv$glmnet.fit, gamma = 0.25))), "coefs")
  save(sapply(cv$relaxed$statlist, "[[", "cvm"), "errors")
  save(unlist(cv$relaxed[c("lambda.min", "gamma.min", "lambda.1se", "gamma.1se")]), "choices")
}
"""


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.booleans(), st.booleans(), st.booleans())
def test_gaussian_refits_are_least_squares_on_the_support(seed, intercept, sparse, positive):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([25, 200]), rng.integers(2, 20)
    A = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * 10.0 ** rng.integers(-2, 3, p)
    y, offset = A @ (rng.normal(size=p) / A.std(axis=0)) + rng.normal(3, 1, n), rng.normal(size=n)
    root = np.sqrt(rng.uniform(0.1, 1, n))
    options = {"fit_intercept": intercept, "positive": positive, "standardize": True}
    options |= {"sample_weight": root**2, "offset": offset, "alphas": 20, "relax": True}
    path = fp.regularization_path(scipy.sparse.csr_array(A) if sparse else A, y, **options)
    found = path.decision_function(A, gamma=0)
    for support, predictor in zip(path.coefs != 0, found.T, strict=True):
        columns = np.column_stack([np.full(n, float(intercept)), A[:, support]])
        lower = np.r_[-np.inf, np.full(support.sum(), 0 if positive else -np.inf)]
        best = scipy.optimize.lsq_linear(
            columns * root[:, None], (y - offset) * root, (lower, np.inf), "bvls", tol=1e-14
        )
        assert_allclose(predictor, columns @ best.x, atol=1e-5 * y.std())


@pytest.mark.parametrize("family", TARGETS)
def test_every_family_refits_its_support(family):
    y, rows = TARGETS[family], {"family": family, "sample_weight": WEIGHTS}
    rows["offset"] = None if family == "multinomial" else OFFSET
    path = pickle.loads(pickle.dumps(fp.regularization_path(X, y, alphas=12, relax=True, **rows)))
    assert path.refitted.all()
    alpha, penalized = path.alphas[2], path.coefs[2]
    support = np.atleast_2d(penalized).any(axis=0)
    assert 0 < support.sum() < 8
    free = fp.regularization_path(X[:, support], y, alphas=[0], **rows)
    assert not path.at(alpha, gamma=0)[0][..., ~support].any()
    expected = free.predict(X[:, support], alpha=0)
    assert_allclose(path.predict(X, alpha=alpha, gamma=0), expected, rtol=1e-4, atol=1e-5)
    assert_allclose(path.at(alpha, 0.25)[0], penalized / 4 + 0.75 * path.relaxed_coefs[2])
    assert_array_equal(path.at(alpha)[0], penalized)


def test_each_distinct_support_is_refitted_once(monkeypatch):
    solved, solve = [], relaxed._Columns.solve
    monkeypatch.setattr(relaxed._Columns, "solve", lambda *given: solved.append(1) or solve(*given))
    path = fp.regularization_path(X, TARGETS["gaussian"], relax=True)
    assert len(solved) == len(np.unique(path.coefs != 0, axis=0)) - 1 < 12


@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox", "multitask"])
def test_cross_validation_scores_each_blend(family):
    y, alphas, folds = TARGETS[family], np.geomspace(0.5, 0.005, 6), PredefinedSplit(FOLDS)
    options = {"family": family, "alphas": alphas}
    model = fp.PenalizedRegressorCV(relax=[0, 0.5], cv=folds, rule="1se", **options).fit(X, y)
    assert model.gammas_.tolist() == [1, 0.5, 0]
    assert_allclose(model.coef_, model.path_.at(model.alpha_1se_, model.gamma_1se_)[0])
    means = model.relaxed_errors_.mean(axis=2)
    figures = model.summary().fits.to_frame()
    assert figures.loc["min", ["gamma", "error"]].tolist() == [model.gamma_min_, means.min()]
    assert_allclose(model.cv_mean_, means[model.gammas_ == model.gamma_][0])
    if family == "gaussian":
        path = fp.regularization_path(X[FOLDS > 0], y[FOLDS > 0], relax=True, **options)
        residuals = path.predict(X[FOLDS == 0], gamma=0.5) - y[FOLDS == 0, None]
        assert_allclose(model.relaxed_errors_[1, :, 0], np.mean(residuals**2, axis=0))
    plain = model.relaxed_errors_[0]
    assert_array_equal(model.set_params(relax=False).fit(X, y).cv_errors_, plain)
    assert not hasattr(model, "gamma_")


@pytest.mark.parametrize("multiclass", ["multinomial", "one_vs_rest"])
def test_classifiers(multiclass):
    y, options = TARGETS["multinomial"], {"alphas": 8, "cv": 3, "scoring": "neg_log_loss"}
    model = fp.PenalizedClassifierCV(relax=True, multiclass=multiclass, **options).fit(X, y)
    assert model.gamma_ < 1
    assert model.dual_gap_ is None
    expected = model.path_.predict(X, alpha=model.alpha_, gamma=model.gamma_)
    assert_allclose(model.predict_proba(X), expected)
    if multiclass == "one_vs_rest":
        one = fp.regularization_path(X, y == 2, family="binomial", alphas=model.alphas_, relax=True)
        assert_allclose(model.path_.relaxed_coefs[:, 2], one.relaxed_coefs, atol=1e-5)


def test_all_levels_of_a_factor_refit_to_its_means():
    frame = pd.DataFrame({"soil": np.array(list("abcd"))[FOLDS]})
    y = pd.Series(TARGETS["gaussian"] + FOLDS)
    path = fp.regularization_path(frame, y, penalties.Group(penalties.L1()), relax=True)
    assert_allclose(path.predict(frame, gamma=0)[:, 1], y.groupby(FOLDS).transform("mean"))


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_supports_that_are_too_wide_or_separate_have_no_refit(family):
    wide = np.random.default_rng(1).normal(size=(24, 60))
    y = wide[:, :9].sum(axis=1)
    y = y > 0 if family == "binomial" else y
    options = {"family": family, "alphas": 30, "eps": 1e-3, "relax": True}
    with pytest.warns(UserWarning, match="no refit at") as caught:
        path = fp.regularization_path(wide, y, **options)
    assert len(caught) == 1

    def separates(support):
        signed = np.column_stack([np.ones(24), wide[:, support]]) * (2.0 * y - 1)[:, None]
        zeros = np.zeros(signed.shape[1])
        return scipy.optimize.linprog(zeros, -signed, -np.ones(24), bounds=(None, None)).success

    lacks = [separates(s) if family == "binomial" else s.sum() >= 23 for s in path.coefs != 0]
    assert_array_equal(~path.refitted, lacks)
    row = np.argmax(lacks)
    with pytest.warns(UserWarning, match="no refit at 1 of"):
        assert_array_equal(path.at(path.alphas[row], gamma=0)[0], path.coefs[row])
    model = fp.PenalizedRegressorCV(cv=KFold(3), **options).fit(wide, y)
    assert np.isnan(model.relaxed_errors_[1:, lacks]).all()
    assert np.isfinite(model.relaxed_errors_[0]).all()
    assert np.isfinite(model.cv_mean_[model.alphas_ == model.alpha_])


def test_a_refit_that_rests_on_rows_far_down_their_tails_is_none():
    y, levels = np.array([1.0, 2, 3, 0, 0]), np.eye(2)[[0, 0, 0, 1, 1]]
    stopped = Fits.empty(np.zeros(1), 2)
    stopped.coefs[:] = np.log(2), -40

    def rests(y):
        data = load_data(levels, y, family=fp.families.Poisson())
        rows, free = GlmData(data.X, data.responses[0]), np.ones(data.n_features, bool)
        return _rests_on_faded_rows(rows, stopped.coefs[0], stopped.intercepts[0], free, True)

    assert rests(y)
    assert not rests(y + np.eye(5)[3])
    with pytest.warns(UserWarning, match="no refit"):
        path = fp.regularization_path(levels, y, family="poisson", alphas=3, relax=True)
    assert path.refitted.tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"B": Difference(8)}, "relax .* B or b"),
        ({"penalty": penalties.TotalVariation()}, "relax cannot be given with TotalVariation"),
        ({"penalty": penalties.Box(0, 1)}, "relax cannot be given with"),
        ({"relax": [0.5, 2]}, "relax must be"),
        ({"relax": "yes"}, "relax must be"),
    ],
)
def test_refusals(options, cause):
    y, options = TARGETS["gaussian"], {"relax": True} | options
    with pytest.raises((TypeError, ValueError), match=cause):
        fp.regularization_path(X, y, **options)
    with pytest.raises((TypeError, ValueError), match=cause):
        fp.PenalizedRegressorCV(**options).fit(X, y)
    with pytest.raises(ValueError, match="relax=True"):
        fp.regularization_path(X, y, alphas=[1.0]).at(1.0, gamma=0)


def test_paths_errors_and_choices_agree_with_glmnet(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    alphas, families = np.geomspace(0.8, 0.004, 15), ["gaussian", "binomial", "poisson"]
    inputs = {"X": X, "folds": FOLDS, "alphas": alphas} | {name: TARGETS[name] for name in families}
    for name, values in inputs.items():
        np.savetxt(tmp_path / name, values)
    (tmp_path / "run.R").write_text(PROGRAM)
    run = subprocess.run(["Rscript", "run.R"], cwd=tmp_path, capture_output=True, text=True)
    if run.returncode == 77:
        pytest.skip("R's glmnet package is not installed")
    assert run.returncode == 0, run.stderr
    for family in families:
        options = {"alphas": alphas, "cv": PredefinedSplit(FOLDS), "standardize": True}
        model = fp.PenalizedRegressorCV(family=family, relax=True, tol=1e-12, **options)
        coefs, intercepts = model.fit(X, TARGETS[family]).path_.at(None, gamma=0.25)
        theirs = [np.loadtxt(tmp_path / f"{family} {x}") for x in ("coefs", "errors", "choices")]
        assert_allclose(np.column_stack([intercepts, coefs]), theirs[0], atol=1e-6)
        # glmnet takes a gamma of 0 to be 1e-5.
        assert_allclose(model.relaxed_errors_.mean(axis=2)[::-1].T, theirs[1], rtol=1e-5)
        choices = [model.alpha_min_, model.gamma_min_, model.alpha_1se_, model.gamma_1se_]
        assert_allclose(choices, theirs[2])
