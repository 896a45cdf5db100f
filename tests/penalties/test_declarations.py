import math

import pytest

from fastprox import penalties as p

DECLARED = [
    p.MCP(2),
    p.SCAD(2),
    p.DoublePareto(2, 3),
    p.InverseAbs(2),
    p.InverseRoot(2),
    *(p.Lq(2, q) for q in (0, 0.5, 1, 1.5)),
    p.Lq(0),
    p.MaxEntropy(2),
    p.Huber(),
    p.SmoothedLaplace(),
    p.Charbonnier(),
    p.LogCosh(),
]


@pytest.mark.parametrize("penalty", DECLARED, ids=repr)
def test_declarations_agree_with_the_values(penalty):
    assert penalty.slope_at_zero == pytest.approx(
        p.SeparablePenalty.slope_at_zero.fget(penalty), rel=1e-6
    )
    assert penalty.concave == p.SeparablePenalty.concave.fget(penalty)


def test_a_subclass_keeps_the_limits_but_not_the_declarations_of_another_function():
    class Root(p.MCP):
        weight: float = 2.0

        def value_at(self, z):
            return self.weight * math.sqrt(abs(z))

    assert Root().slope_at_zero == math.inf
    with pytest.raises(ValueError, match="weight must be at least 0"):
        Root(-1)
