"""Losses: smooth convex functions of the coefficients, each with a prox and a Moreau envelope."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastprox.losses.base import Loss
    from fastprox.losses.glm import Binomial, Gaussian, Poisson
    from fastprox.losses.quadratic import Quadratic

__all__ = ["Binomial", "Gaussian", "Loss", "Poisson", "Quadratic"]


# The estimators need only this package's `response`, so the rest is imported on first use.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fastprox.losses' has no attribute {name!r}")
    home = {"Loss": "base", "Quadratic": "quadratic"}.get(name, "glm")
    return getattr(importlib.import_module(f"fastprox.losses.{home}"), name)


def __dir__() -> list[str]:
    return __all__
