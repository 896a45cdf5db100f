"""Penalties: small frozen objects with a value, a prox and a Moreau envelope."""

from fastprox.penalties.base import Penalty, SeparablePenalty
from fastprox.penalties.elastic import L1, ElasticNet, SquaredL2

__all__ = ["L1", "ElasticNet", "Penalty", "SeparablePenalty", "SquaredL2"]
