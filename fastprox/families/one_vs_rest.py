"""Predictions from a binomial fit of each class against the rest."""

from typing import Any, ClassVar

from numpy.typing import ArrayLike
from scipy.special import log_expit

from fastprox.families.base import Family, as_family
from fastprox.families.multinomial import Multinomial


class OneVsRest(Multinomial):
    """The classes' own probabilities, scaled to sum to one. It predicts, and is never fitted."""

    name: ClassVar[str] = "one_vs_rest"
    _joint: ClassVar[bool] = False

    def _logits(self, eta: ArrayLike) -> Any:
        return log_expit(eta)


def stored_family(family: str | Family) -> Family:
    """Return the family that a fitted classifier or a path names."""
    return OneVsRest() if family == OneVsRest.name else as_family(family)
