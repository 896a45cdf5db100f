"""Penalties: small frozen objects with a value, a prox and a Moreau envelope."""

from fastprox.naming import publish
from fastprox.penalties.base import Penalty, SeparablePenalty
from fastprox.penalties.bounded import InverseAbs, InverseRoot
from fastprox.penalties.box import Box
from fastprox.penalties.calculus import PlusLinear, PlusQuadratic, Precomposed, Scaled, Shifted
from fastprox.penalties.concave import MCP, SCAD, DoublePareto
from fastprox.penalties.conjugate import Conjugate
from fastprox.penalties.elastic import L1, ElasticNet, SquaredL2
from fastprox.penalties.groups import Group, SparseGroup
from fastprox.penalties.half_quadratic import HalfQuadratic
from fastprox.penalties.lq import Lq, Power
from fastprox.penalties.norms import Nuclear, SortedL1
from fastprox.penalties.priors import (
    Chi,
    Exponential,
    Gamma,
    GeneralizedInverseGaussian,
    MaxEntropy,
    Triangular,
    Weibull,
)
from fastprox.penalties.robust import Charbonnier, Huber, LogCosh, SmoothedLaplace
from fastprox.penalties.sets import L1Ball, L2Ball, Simplex
from fastprox.penalties.total_variation import TotalVariation

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Box",
    "Charbonnier",
    "Chi",
    "Conjugate",
    "DoublePareto",
    "ElasticNet",
    "Exponential",
    "Gamma",
    "GeneralizedInverseGaussian",
    "Group",
    "HalfQuadratic",
    "Huber",
    "InverseAbs",
    "InverseRoot",
    "L1Ball",
    "L2Ball",
    "LogCosh",
    "Lq",
    "MaxEntropy",
    "Nuclear",
    "Penalty",
    "PlusLinear",
    "PlusQuadratic",
    "Power",
    "Precomposed",
    "Scaled",
    "SeparablePenalty",
    "Shifted",
    "Simplex",
    "SmoothedLaplace",
    "SortedL1",
    "SparseGroup",
    "SquaredL2",
    "TotalVariation",
    "Triangular",
    "Weibull",
]
publish(globals())
