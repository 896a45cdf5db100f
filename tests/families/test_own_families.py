"""A user's own family, in every estimator."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.utils import get_tags

import fastprox as fp
from fastprox import families, penalties
from fastprox.linear import Difference
from tests.support import own_families as own
from tests.support.regressions import simulate

pytestmark = pytest.mark.filterwarnings("error", "ignore:The best alpha")
GROUPS = penalties.Group(penalties.L1(), 2)
UNITS = pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
MODELS = {
    "lasso": fp.Lasso(0.03, tol=1e-6),
    "bridge": fp.Bridge(0.03),
    "fused": fp.FusedLasso(0.03, sparsity=0.01),
    "trend": fp.FusedLasso(0.03, order=1),
    "group": fp.PenalizedRegressor(GROUPS, alpha=0.03),
    "cv": fp.PenalizedRegressorCV(alphas=[0.1, 0.03, 0.01], cv=3),
}


def with_outliers():
    X, y = simulate()
    return X, y + 30 * (np.arange(len(y)) % 11 == 0)


@UNITS
@pytest.mark.parametrize("scale", [0.05, 1])
@pytest.mark.parametrize("kind", [own.LogCosh, own.Huber, own.CertifiedHuber])
def test_a_robust_path_is_optimal_in_any_units(kind, scale, unit):
    (X, y), scale = with_outliers(), scale * unit
    path = fp.regularization_path(X, unit * y, family=kind(scale), alphas=5, eps=0.05, tol=1e-12)
    assert (path.dual_gaps is None) == (kind is not own.CertifiedHuber)
    assert path.n_nonzero[0] == 0 < path.n_nonzero[1]
    for mean, coef, alpha in zip(path.predict(X).T, path.coefs, path.alphas, strict=True):
        errors = (mean - unit * y) / scale
        slopes = np.tanh(errors) if kind is own.LogCosh else np.clip(errors, -1, 1)
        own.assert_lasso_optimal(X, scale * slopes, coef, alpha, 1e-3)


@UNITS
@pytest.mark.parametrize("kind", [own.Huber, own.CertifiedHuber])
@pytest.mark.parametrize("name", ["group", "fused", "trend"])
def test_structured_huber_fits_match_clarabel(name, kind, unit):
    (X, y), w, level = with_outliers(), cp.Variable(8), cp.Variable()
    options, penalty = {
        "group": ({"penalty": GROUPS}, 2**0.5 * sum(cp.norm(w[k : k + 2]) for k in (0, 2, 4, 6))),
        "fused": ({"B": Difference(8)}, cp.norm1(cp.diff(w))),
        "trend": ({"B": Difference(8, order=1)}, cp.norm1(cp.diff(w, 2))),
    }[name]
    loss = cp.sum(cp.huber(y - X @ w - level, 0.5)) / (2 * len(y))
    null_loss = cp.Problem(cp.Minimize(loss), [w == 0]).solve("CLARABEL")
    least = cp.Problem(cp.Minimize(loss + 0.03 * penalty)).solve("CLARABEL")
    model = fp.PenalizedRegressor(alpha=0.03 * unit, family=kind(0.5 * unit), **options)
    model.fit(scipy.sparse.csc_array(X), unit * y)
    w.value, level.value = model.coef_ / unit, model.intercept_ / unit
    assert (loss + 0.03 * penalty).value == pytest.approx(least, rel=1e-6)
    assert model.score(X, unit * y) == pytest.approx(1 - loss.value / null_loss, abs=1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("kind", "builtin"),
    [(own.Counts, "poisson"), (own.CertifiedCounts, "poisson"), (own.Logistic, "binomial")],
)
def test_a_rewritten_family_gives_the_built_in_fit(kind, builtin, name):
    X, y = simulate(builtin)
    rows = {"sample_weight": np.arange(60) % 4, "offset": np.linspace(-0.5, 0.5, 60)}
    expected = clone(MODELS[name]).set_params(family=builtin).fit(X, y, **rows)
    found = clone(MODELS[name]).set_params(family=kind()).fit(X, y, **rows)
    found = pickle.loads(pickle.dumps(found))
    assert_allclose(found.predict(X), expected.predict(X), rtol=1e-3)
    assert_allclose(found.score(X, y, **rows), expected.score(X, y, **rows), rtol=1e-4)
    assert (found.dual_gap_ is None) == (kind is not own.CertifiedCounts or name == "bridge")
    if name == "cv":
        assert_allclose(found.cv_errors_, expected.cv_errors_, rtol=1e-3)
        assert_allclose(found.path_.deviance_explained, expected.path_.deviance_explained, 1e-4)


def test_a_fold_without_events_is_left_out():
    X, y = simulate("binomial")
    y[:40] = 1
    with pytest.warns(UserWarning, match="fold 2 have only events"):
        model = fp.LassoCV(family=own.Logistic(), alphas=[0.1, 0.05], cv=3).fit(X, y)
    assert np.isnan(model.mse_path_).any(axis=0).tolist() == [False, False, True]


def test_single_precision():
    X, y = simulate("poisson")
    narrow, model = X.astype(np.float32), fp.Lasso(0.05, family=own.Counts())
    predicted = model.fit(narrow, y).predict(narrow)
    assert model.coef_.dtype == predicted.dtype == np.float32
    assert_allclose(predicted, model.fit(X, y).predict(X), rtol=1e-4)


def test_the_check_of_y_is_heard():
    assert get_tags(fp.Lasso(family=own.Counts())).target_tags.positive_only
    assert not get_tags(fp.Lasso(family=own.Huber())).target_tags.positive_only
    with pytest.raises(ValueError, match="must hold counts"):
        fp.Lasso(family=own.Counts()).fit(*simulate())


def test_a_subclass_predicts_with_its_own_mean():
    class Doubled(families.Poisson):
        def mean_at(self, eta):
            return 2 * math.exp(eta)

    assert_allclose(Doubled().mean([0.0, 1.0]), [2, 2 * math.e])


def test_bad_families_are_refused():
    class Incomplete(families.Family):
        def value_at(self, y, eta):
            return (y - eta) ** 2

    class Uncompilable(Incomplete):
        def derivatives_at(self, y, eta):
            return scipy.special.huber(y, eta), "two"

    class Halved(Incomplete):
        def derivatives_at(self, y, eta):
            return eta - y, 1.0

    with pytest.raises(TypeError, match="needs a method derivatives_at"):
        Incomplete()
    with pytest.raises(TypeError, match="Uncompilable"):
        Uncompilable()
    with pytest.raises(ValueError, match="disagrees with its value_at"):
        fp.Lasso(family=Halved()).fit(*simulate())
    for family in (own.Huber, "huber ", "one_vs_rest", None):
        with pytest.raises(ValueError, match="family must be one of"):
            fp.Lasso(family=family).fit(*simulate())


def test_a_y_whose_loss_has_no_least_value_is_refused():
    X, y = simulate("binomial")
    with pytest.raises(ValueError, match=r"outside the range of family Logistic.*from -1 to 1"):
        fp.Lasso(0.01, family=own.Logistic()).fit(X, 2 * y - 1)


def test_a_flat_stretch_of_the_loss_is_no_separation():
    class Tolerant(families.Family):
        def value_at(self, y, eta):
            return max(abs(eta - y) - 10, 0.0) ** 2 / 2

        def derivatives_at(self, y, eta):
            excess = max(abs(eta - y) - 10, 0.0)
            return math.copysign(excess, eta - y), 1.0 * (excess > 0)

    X, y = simulate()
    y = 5 + y / np.abs(y).max()
    assert np.abs(fp.Lasso(0.01, family=Tolerant()).fit(X, y).predict(X) - y).max() <= 10


def test_a_loss_that_needs_a_positive_predictor():
    class Reciprocal(families.Family):
        def value_at(self, y, eta):
            return y * eta - math.log(eta) if eta > 0 else math.inf

        def derivatives_at(self, y, eta):
            return y - 1 / eta, 1 / eta**2

    (X, y), offset = own.simulate_amounts(2), np.linspace(-1, 1, 80)
    model = fp.Lasso(0.05, family=Reciprocal(), tol=1e-12).fit(X, y, offset=offset)
    own.assert_lasso_optimal(X, y - 1 / model.predict(X, offset=offset), model.coef_, 0.05)
    with pytest.raises(ValueError, match=r"Reciprocal.*no finite loss"):
        model.set_params(fit_intercept=False).fit(X, y)


def test_a_low_estimate_of_the_gap_does_not_certify_a_structured_fit():
    class Overcurved(families.Family):
        def value_at(self, y, eta):
            return (eta - y) ** 2 / 2

        def derivatives_at(self, y, eta):
            return eta - y, 100.0

    def objective(family):
        model = fp.FusedLasso(0.01, order=1, family=family).fit(X, y)
        return np.mean((model.predict(X) - y) ** 2) / 2 + 0.01 * abs(np.diff(model.coef_, 2)).sum()

    X, y = simulate()
    assert objective(Overcurved()) == pytest.approx(objective("gaussian"), abs=1e-9)
