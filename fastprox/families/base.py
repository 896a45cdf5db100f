"""What every family is made of."""

import functools
import inspect
import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fastprox.families.compiled import GuardedRowSums, NumericalLink, RowSums, mix
from fastprox.jit import Vector, handle, inlined
from fastprox.kernels import calls
from fastprox.kernels.interfaces import Likelihood, LinkFunctions
from fastprox.penalties.parameters import Parameterized, unwritten

# What holds for one loss only. A subclass that changes the loss does not inherit these.
_TIED_TO_THE_LOSS = (
    *("quadratic", "conjugate_at", "_gap_at", "_has_gap"),
    *("_link", "_well_curved", "_hinge"),
)
# Over a move of the predictor this short, the curvature hardly changes.
_SHORT_MOVE = 1e-4
# A least loss below this is only where the search for it gave up.
_BOTTOMLESS = -1e40
_NAMED: dict[str, type["Family"]] = {}


class Family(Parameterized):
    """A loss ``l(y, eta)`` of one observation y and its linear predictor eta.

    A subclass declares its parameters as annotated fields, and writes `value_at` and
    `derivatives_at` in the Python that Numba compiles. `conjugate_at`, `mean_at` and
    `check_y` are optional. The loss is taken less its least value for each y, so a
    negative log-likelihood becomes half the deviance.
    """

    # Whether the loss is (y - eta)^2 / 2, so that one Newton model is exact.
    quadratic: ClassVar[bool] = False
    # Whether y may count successes out of `trials`.
    takes_trials: ClassVar[bool] = False
    # Whether y is a label, with an output for each class.
    has_classes: ClassVar[bool] = False
    # Whether y has a column for each output, and all are fitted together.
    _joins_targets: ClassVar[bool] = False
    # Whether y is times to an event. The loss then couples the rows, and ignores an intercept.
    _has_risk_sets: ClassVar[bool] = False
    # Whether the curvature is positive, and near enough to a secant's to be used as it is.
    _well_curved: ClassVar[bool] = False
    # Whether the slope is mean - y with a dispersion of 1, and whether the mean is exp(eta).
    _canonical: ClassVar[bool] = False
    _has_log_link: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        parent: Any = super(cls, cls)
        if "value_at" in vars(cls) and not hasattr(parent.value_at, "unwritten"):
            for name in set(_TIED_TO_THE_LOSS) - vars(cls).keys():
                setattr(cls, name, vars(Family)[name])
        if "mean_at" in vars(cls) and "mean" not in vars(cls):
            cls.mean = Family.mean  # type: ignore[method-assign]  # not a parent's faster form
        if {"value_at", "mean_at"} & vars(cls).keys():
            cls._canonical = vars(cls).get("_canonical", False)
        for name, method in vars(cls).items():
            if name.endswith("_at") and inspect.isfunction(method):
                inlined(method)
        super().__init_subclass__()
        if cls.__module__ == f"fastprox.families.{cls.__name__.lower()}":
            _NAMED.setdefault(cls.__name__.lower(), cls)

    def _vet(self) -> None:
        arguments = {"value_at": 2, "derivatives_at": 2, "conjugate_at": 2, "mean_at": 1}
        self._vet_methods(
            arguments, lambda: handle(self._bind(np.empty(0), np.empty(0)), Likelihood)
        )

    @property
    def name(self) -> str:
        """The class's name in lower case, which for a built-in family may stand for it."""
        return type(self).__name__.lower()

    @unwritten
    def value_at(self, y: float, eta: float) -> float:
        """Return l(y, eta). Compiled."""
        raise NotImplementedError

    @unwritten
    def derivatives_at(self, y: float, eta: float) -> tuple[float, float]:
        """Return the first and the second derivative of l in eta. Compiled."""
        raise NotImplementedError

    def conjugate_at(self, y: float, u: float) -> float:
        """Return the supremum of ``u * eta - l(y, eta)`` over eta, which may be inf. Compiled."""
        return math.inf

    def mean_at(self, eta: float) -> float:
        """Return the prediction at eta: the inverse link. Compiled."""
        return eta

    def check_y(self, y: NDArray[np.float64]) -> None:
        """Raise a ValueError if some y is outside the family's range."""

    def mean(self, eta: ArrayLike) -> NDArray[Any]:
        """Return `mean_at` for each entry of `eta`, in its shape."""
        if self._has_identity_link:
            return np.asarray(eta)
        values = np.array(eta, np.float64, order="C")
        calls.apply_inverse_link(self._link_functions(), values.reshape(-1))
        return values

    @inlined
    def _gap_at(self, y: float, eta: float, u: float) -> float:
        """Return the Fenchel-Young gap l(eta) + l*(u) - u eta, or a tight bound on it."""
        return self.value_at(y, eta) + self.conjugate_at(y, u) - u * eta

    @property
    def _has_gap(self) -> bool:
        """Whether `_gap_at` is known. If not, solvers stop on an estimate and report no gap."""
        cls = type(self)
        return cls.conjugate_at is not Family.conjugate_at or cls._gap_at is not Family._gap_at

    @property
    def _has_identity_link(self) -> bool:
        """Whether eta is in the units of y. If not, a change of 1 in eta is a large one."""
        return type(self).mean_at is Family.mean_at

    @property
    def _hinge(self) -> tuple[float, float] | None:
        """The slopes under and over eta = y, if the loss is straight on both sides of it."""
        return None

    def _link_functions(self) -> LinkFunctions:
        return handle(mix(NumericalLink, self), LinkFunctions)

    def _link(self, y: Vector) -> Vector:
        """Return the eta at which each y has its least loss; it may be -inf or inf."""
        best = np.empty(len(y))
        calls.saturate(self._link_functions(), np.array(y, np.float64), np.ones(len(y)), best)
        return best

    def _least_loss(self, y: Vector, weights: Vector) -> float:
        """Return the saturated model's loss, for a `_well_curved` family."""
        return 0.0

    def _bind(self, y: Vector, weights: Vector) -> Any:
        """Return the compiled `Likelihood` of these rows. Its `_least` is what it takes off."""
        if self._well_curved:
            least = self._least_loss(y, weights)
            return mix(RowSums, self, _y=y, _weights=weights, _least=least)
        best = np.empty(len(y))
        least = calls.saturate(self._link_functions(), np.array(y), np.array(weights), best)
        if least < _BOTTOMLESS and np.isinf(best).any():
            raise ValueError(
                f"y is outside the range of family {self!r}: for some of its values, from "
                f"{y.min():g} to {y.max():g}, the loss falls without bound"
            )
        rows = {"_y": y, "_weights": weights, "_least": least, "_best": best}
        return mix(GuardedRowSums, self, **rows, _certifies=self._has_gap)


class LogLinkFamily(Family):
    """A family of responses that are not negative, whose mean is exp(eta)."""

    _well_curved: ClassVar[bool] = True
    _has_log_link: ClassVar[bool] = True

    def mean_at(self, eta: float) -> float:
        return math.exp(eta)

    def _gap_at(self, y: float, eta: float, u: float) -> float:
        # Near the slope the exact formula cancels. There |l'''| <= l'' bounds it by a square.
        slope, curvature = self.derivatives_at(y, eta)
        exact = self.value_at(y, eta) + self.conjugate_at(y, u) - u * eta
        move = (u - slope) / curvature
        return (u - slope) * move * (0.5 + abs(move)) if abs(move) < _SHORT_MOVE else exact

    def mean(self, eta: ArrayLike) -> NDArray[Any]:
        return np.asarray(np.exp(eta))

    def check_y(self, y: NDArray[np.float64]) -> None:
        if y.min(initial=0.0) < 0:
            raise ValueError(f"y must not be negative for the {self.name} family, got {y.min():g}")

    def _link(self, y: Vector) -> Vector:
        with np.errstate(divide="ignore"):
            return np.log(y)


@functools.cache
def _with_defaults(name: str) -> Family:
    return _NAMED[name]()


def as_family(family: Any) -> Family:
    """Return a family, given it or the lower-case name of a built-in one."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in _NAMED:
        return _with_defaults(family)
    names = ", ".join(map(repr, sorted(_NAMED)))
    raise ValueError(
        f"family must be one of {names}, or an instance of a fastprox.families.Family, "
        f"got {family!r}"
    )
