"""Problems and independent objectives for the tests of fits on Dask."""

import dask.array as da
import numpy as np
from scipy.special import expit, kl_div
from sklearn.base import clone

FAMILIES = ("gaussian", "binomial", "poisson")


def simulate(family, rows=300, columns=12, seed=0):
    """Return correlated, off-centre columns and a response with runs of equal coefficients."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns)) + 0.5 * rng.normal(size=(rows, 1))
    eta = 0.5 * X[:, :3].sum(axis=1) - 0.4 * X[:, 3:6].sum(axis=1) + 0.3
    draws = {
        "gaussian": lambda: eta + rng.normal(size=rows),
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }
    return X + rng.uniform(-2, 2, columns), draws[family]().astype(float)


def simulate_classes():
    """Return off-centre columns, and three classes that depend on half of them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 6)) + 0.5 * rng.normal(size=(300, 1))
    return X + rng.uniform(-1, 1, 6), (X[:, :3] + rng.gumbel(size=(300, 3))).argmax(axis=1)


def lazy(array, rows=70):
    return da.from_array(array, chunks=(rows, *array.shape[1:]), asarray=False)


def mean_loss(family, model, X, y, sample_weight=1.0, offset=0.0, trials=1.0):
    """Half the mean deviance, afresh in NumPy."""
    eta, y = X @ np.ravel(model.coef_) + model.intercept_ + offset, y / trials
    if family == "gaussian":
        terms = (y - eta) ** 2 / 2
    elif family == "poisson":
        terms = kl_div(y, np.exp(eta))
    else:
        terms = kl_div(y, expit(eta)) + kl_div(1 - y, expit(-eta))
    return np.average(terms, weights=np.ones(len(y)) * sample_weight * trials)


def objective(model, X, y, **extras):
    """The objective of a lasso or a `FusedLasso`."""
    terms = np.diff(model.coef_) if hasattr(model, "order") else model.coef_
    return mean_loss(model.family, model, X, y, **extras) + model.alpha * np.abs(terms).sum()


def assert_fits_as_in_memory(model, X, y, lazy_X=None, lazy_y=None, atol=2e-5, **extras):
    """Fit on Dask and in memory, and return the first once their coefficients agree."""
    expected = clone(model).fit(X, y, **extras)
    lazy_X = lazy(X) if lazy_X is None else lazy_X
    found = clone(model).fit(lazy_X, lazy(y) if lazy_y is None else lazy_y, **extras)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=atol)
    np.testing.assert_allclose(found.intercept_, expected.intercept_, atol=10 * atol)
    return found
