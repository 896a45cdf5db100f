"""Envelopes: the smooth surrogates behind the algorithms, as functions to evaluate and plot."""

from fastprox.envelopes.base import Envelope
from fastprox.envelopes.bregman import Bregman
from fastprox.envelopes.majorizers import HalfQuadratic, LogisticQuadratic
from fastprox.envelopes.moreau import DouglasRachford, ForwardBackward, Moreau
from fastprox.naming import publish

__all__ = [
    "Bregman",
    "DouglasRachford",
    "Envelope",
    "ForwardBackward",
    "HalfQuadratic",
    "LogisticQuadratic",
    "Moreau",
]
publish(globals())
