"""Penalties written outside the package."""

import math
import pickle

import numpy as np
import pytest

from fastprox import penalties as p


class Pinball(p.SeparablePenalty):
    up: float = 1.0
    down: float = 1.0

    def value_at(self, z):
        return max(self.up * z, -self.down * z)

    def prox_at(self, v, step):
        return v - min(max(v, -step * self.down), step * self.up)


class WeightedRidge(p.Penalty):
    weights: np.ndarray

    def evaluate(self, z):
        return np.sum(self.weights * z * z) / 2

    def prox_into(self, v, step, out):
        out[:] = v / (1 + step * self.weights)


def test_two_methods_give_everything_else():
    penalty = Pinball(1, 2)
    np.testing.assert_array_equal(penalty.prox([3, -1, -3]), [2, 0, -1])
    assert penalty.envelope([3, -1]) == 3
    assert p.Shifted(penalty, 1).prox(4) == 3
    assert pickle.loads(pickle.dumps(penalty)) == penalty
    assert not penalty.has_conjugate
    assert p.PlusQuadratic(penalty, 1).has_conjugate


def test_array_fields_are_copied_whatever_their_layout():
    weights = np.array([3.0, 0.0, 1.0, 0.0])
    penalty = WeightedRidge(weights[::2])
    weights[:] = 0
    np.testing.assert_array_equal(penalty.prox([4, 4]), [1, 2])
    assert penalty == WeightedRidge([3, 1])


def test_an_unknown_conjugate_has_a_prox_and_refuses_a_value():
    dual = p.Conjugate(Pinball(1, 2))
    np.testing.assert_array_equal(dual.prox([5, -5, 0.5]), [1, -2, 0.5])
    with pytest.raises(ValueError, match="no conjugate"):
        dual(0.0)


def test_a_group_version_needs_an_even_penalty():
    class Symmetric(Pinball):
        even = True

    with pytest.raises(ValueError, match="even = True"):
        p.Group(Pinball(), 2)
    np.testing.assert_allclose(p.Group(Symmetric(), 2).prox([3, 4]), [2.4, 3.2])


def test_a_missing_method_is_named():
    class NoProx(p.SeparablePenalty):
        def value_at(self, z):
            return abs(z)

    class NoWeight(Pinball, p.HalfQuadratic):
        pass

    class NoStep(Pinball):
        def prox_at(self, v):
            return v

    with pytest.raises(TypeError, match=r"NoStep\.prox_at must .* takes 3 arguments"):
        NoStep()
    with pytest.raises(TypeError, match=r"NoProx needs a method prox_at\(self, v, step\)"):
        NoProx()
    with pytest.raises(TypeError, match="NoWeight needs a method multiplicative_weight_at"):
        NoWeight()


def uncompiled(z):
    return math.fabs(z)


@pytest.mark.parametrize(
    ("methods", "cause"),
    [
        ({"value_at": lambda self, z: uncompiled(z)}, "uncompiled"),
        ({"value_at": lambda self, z: self.misspelt * z}, "misspelt"),
        ({"value_at": lambda self, z: None}, "value_at"),
    ],
)
def test_code_that_does_not_compile_is_explained(methods, cause):
    broken = type("Broken", (Pinball,), {"__module__": __name__, **methods})
    with pytest.raises(TypeError, match=f"(?s)Broken does not compile.*{cause}"):
        broken()
