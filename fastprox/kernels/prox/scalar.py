"""Proximal operators of one number."""

from fastprox.jit import routine


@routine
def soft_threshold(v: float, threshold: float) -> float:
    return v - min(max(v, -threshold), threshold)
