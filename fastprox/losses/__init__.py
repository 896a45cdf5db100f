"""Losses: smooth convex functions of the coefficients, each with a prox and a Moreau envelope."""

from fastprox.losses.base import Loss
from fastprox.losses.glm import Binomial, Gaussian, Poisson
from fastprox.losses.quadratic import Quadratic

__all__ = ["Binomial", "Gaussian", "Loss", "Poisson", "Quadratic"]
