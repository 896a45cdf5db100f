"""Roots of the equations behind the scalar proxes, free of cancellation."""

import math

from fastprox.jit import routine

MAX_ROOT_STEPS = 200  # enough to bisect the exponents and then the digits of a double
LAST_DIGIT = 1e-16  # a relative step that no longer moves a root
LAST_NEWTON_STEP = 1e-9  # the next relative step would be its square, which is below rounding
_SQUARE_RANGE, _CLOSED_FORM_RANGE = 1e150, 1e50  # beyond these, squares and closed forms overflow


@routine
def quadratic_root(b: float, c: float) -> float:
    """Return the larger root of z^2 - b z - c, for c >= 0."""
    spread = math.sqrt(b * b + 4 * c)
    if not 1 / _SQUARE_RANGE < spread < _SQUARE_RANGE:
        spread = math.hypot(b, 2 * math.sqrt(c))
    return 0.5 * b + 0.5 * spread if b >= 0 else c / (0.5 * spread - 0.5 * b)


@routine
def cubic_root(p: float, q: float) -> float:
    """Return the real root of y^3 + p y = q, for p > 0 and q >= 0."""
    third = p / 3
    w = (q / 2 + math.sqrt(q * q / 4 + third * third * third)) ** (1 / 3)
    return q / (w * w + third + (third / w) * (third / w))


@routine
def power_root(u: float, k: float, p: float) -> float:
    """Return the r >= 0 with r + p k r^(p - 1) = u, for p > 1: the prox of k |z|^p."""
    if u == 0 or k == 0:
        return u
    if p == 2:
        return u / (1 + 2 * k)
    if k > 1 / _CLOSED_FORM_RANGE and max(k, u) < _CLOSED_FORM_RANGE:
        if p == 1.5:
            root = quadratic_root(-1.5 * k, u)
            return root * root
        if p == 3:
            return 2 * u / (1 + math.sqrt(1 + 12 * k * u))
        if p == 4:
            return cubic_root(0.25 / k, 0.25 * u / k)
        if p == 4 / 3:
            root = cubic_root(4 * k / 3, u)
            return root * root * root
    # Newton's method in ln r falls monotonically from this upper bound.
    r = min(u, math.exp((math.log(u) - math.log(p * k)) / (p - 1)))
    for _ in range(MAX_ROOT_STEPS):
        if r == 0:
            break
        shrinkage = p * k * r ** (p - 1)
        ratio = (u / (r + shrinkage)) ** ((r + shrinkage) / (r + (p - 1) * shrinkage))
        if not 0 <= ratio < math.inf:
            break
        r *= ratio
        if p * abs(ratio - 1) < LAST_NEWTON_STEP:
            break
    return r


@routine
def weibull_root(a: float, c: float, p: float, k: float, v: float) -> float:
    """Return the z > 0 with a z + c z^(p - 1) - k / z = v, for a >= 0, p > 1 and c, k > 0."""
    low, high = 1e-308, 1e308
    z = quadratic_root(v / a, k / a) if a > 0 else (k / c) ** (1 / p)
    last = before_last = math.inf
    # Newton's method on the logarithms of both sides, which are nearly straight in ln z.
    for _ in range(MAX_ROOT_STEPS):
        shrinkage = c * z ** (p - 1)
        rising, falling = a * z + shrinkage + max(-v, 0.0), k / z + max(v, 0.0)
        if rising > falling:
            high = z
        else:
            low = z
        move = math.log(falling / rising) / (
            (a * z + (p - 1) * shrinkage) / rising + k / z / falling
        )
        trial = z * math.exp(move)
        if p * abs(move) < LAST_NEWTON_STEP / 10:
            return trial
        if not (low < trial < high and abs(move) < 0.5 * before_last):
            trial = math.sqrt(low) * math.sqrt(high)
        if trial == z:
            break
        before_last, last, z = last, abs(math.log(trial / z)), trial
    return z


@routine
def inverse_gaussian_root(b: float, k: float, rho: float) -> float:
    """Return the z > 0 with z - k / z - rho / z^2 = b, for k, rho > 0."""
    z = quadratic_root(b, k) + (math.sqrt(rho / -b) if b < -(rho ** (1 / 3)) else rho ** (1 / 3))
    # Newton's method on the cubic, divided through by z, falls monotonically from this bound.
    for _ in range(MAX_ROOT_STEPS):
        lower = z * ((2 * z - b + rho / z / z) / (3 * z - 2 * b - k / z))
        if not 0 < lower < z:
            break
        z = lower
    return z
