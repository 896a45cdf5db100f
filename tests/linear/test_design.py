import numpy as np
import pytest

from fastprox.checks import as_matrix
from fastprox.jit import kernel
from fastprox.linear.design import Design
from tests.support.glm import FORMATS


@kernel
def both_products(operator, x, r, forward, backward):
    operator.multiply(x, forward)
    operator.multiply_transposed(r, backward)


@pytest.mark.parametrize("shape", [(7, 5), (1, 1), (1501, 703)])
@pytest.mark.parametrize("form", FORMATS)
def test_products_match_an_explicitly_standardized_copy(form, shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape) * (rng.random(shape) < 0.5)
    X[:, 0] = 1e9 + rng.normal(size=len(X))
    X[:, -1] = 0.1
    weights, r, x = rng.random(len(X)), rng.normal(size=len(X)), rng.normal(size=shape[1])
    design = Design(
        as_matrix("X", FORMATS[form](X)), weights, center=True, standardize=True, probe=r
    )

    Z = X - X[0]
    Z -= np.average(Z, axis=0, weights=weights)
    spread = np.sqrt(np.average(Z**2, axis=0, weights=weights))
    Z /= np.where(spread > 0, spread, 1)
    forward, backward = np.empty(shape[0]), np.empty(shape[1])
    both_products(design.operator(), x, r, forward, backward)
    # The mean of the first column can be stored only to within 1e-7.
    np.testing.assert_allclose(forward, Z @ x, atol=1e-6)
    np.testing.assert_allclose(backward, Z.T @ r, atol=1e-5)
    np.testing.assert_allclose(design.probe_products, Z.T @ r, atol=1e-9)
    np.testing.assert_allclose(design.norms, spread > 0)
    np.testing.assert_allclose(design.means, np.average(X, axis=0, weights=weights), atol=1e-14)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("entry", "cause"), [(np.nan, "NaN"), (np.inf, "infinity"), (1e160, "too large")]
)
def test_bad_entries_are_refused_even_in_a_row_without_weight(form, entry, cause):
    X = np.arange(12.0).reshape(4, 3)
    X[2, 1] = entry
    weights = np.array([1, 1, np.isfinite(entry), 1.0])
    with pytest.raises(ValueError, match=f"X .*{cause}"):
        Design(as_matrix("X", FORMATS[form](X), check_finite=False), weights, center=True)
