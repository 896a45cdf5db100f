"""Families: the loss of an observation, as a function of its linear predictor."""

from fastprox.families.base import Family
from fastprox.families.binomial import Binomial
from fastprox.families.cox import Cox
from fastprox.families.gamma import Gamma
from fastprox.families.gaussian import Gaussian
from fastprox.families.huber import Huber
from fastprox.families.multinomial import Multinomial
from fastprox.families.multitask import MultiTask
from fastprox.families.negative_binomial import NegativeBinomial
from fastprox.families.poisson import Poisson
from fastprox.families.quantile import Quantile
from fastprox.families.tweedie import Tweedie
from fastprox.naming import publish

__all__ = [
    "Binomial",
    "Cox",
    "Family",
    "Gamma",
    "Gaussian",
    "Huber",
    "MultiTask",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "Tweedie",
]
publish(globals())
