"""Penalties of rescaled variables, g(scales * u): each prox has a step for every coordinate."""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Vector
from fastprox.kernels.interfaces import Proximable, ScalarFunction
from fastprox.kernels.methods.arithmetic import multiply
from fastprox.kernels.prox.chain import chain_prox
from fastprox.kernels.prox.roots import MAX_ROOT_STEPS
from fastprox.kernels.prox.scalar import soft_threshold

_ROUNDING = 1e-16  # of a norm, relatively


class Rescaled(Compiled):
    """A `Proximable`. As it stands it serves a box, whose projection ignores the steps."""

    penalty: Proximable
    scales: Vector
    inverses: Vector
    original: Vector

    def prox_original(self, x: Vector, step: float) -> None:
        """Overwrite x with its prox under the steps step * scales^2."""
        self.penalty.prox_into(x, step, x)

    def evaluate(self, u: Vector) -> float:
        multiply(u, self.scales, self.original)
        return self.penalty.evaluate(self.original)

    def prox_into(self, v: Vector, step: float, out: Vector) -> None:
        multiply(v, self.scales, out)
        self.prox_original(out, step)
        multiply(out, self.inverses, out)

    def dual_scale(self, u: Vector) -> float:
        multiply(u, self.inverses, self.original)
        return self.penalty.dual_scale(self.original)

    def conjugate(self, u: Vector) -> float:
        multiply(u, self.inverses, self.original)
        return self.penalty.conjugate(self.original)


class RescaledSeparable(Rescaled):
    function: ScalarFunction
    factors: Vector
    floor: float  # of a coordinate whose factor is zero

    def prox_original(self, x: Vector, step: float) -> None:
        for j in range(len(x)):
            own = step * self.factors[j] * self.scales[j] ** 2
            x[j] = self.function.prox_at(x[j], own) if own > 0 else max(x[j], self.floor)


class RescaledChain(Rescaled):
    limits: Vector

    def prox_original(self, x: Vector, step: float) -> None:
        for j in range(len(x)):
            self.original[j] = self.inverses[j] ** 2 / step
        chain_prox(x, self.original, self.limits, x)


class RescaledPolytope(Rescaled):
    """The L1 ball if `signed`, and otherwise the simplex."""

    radius: float
    signed: bool

    def prox_original(self, x: Vector, step: float) -> None:
        if self.signed and self.penalty.evaluate(x) == 0:
            return
        sizes, level = self.original, -math.inf
        for j in range(len(x)):
            sizes[j] = abs(x[j]) if self.signed else x[j]
        # Michelot's iteration: the threshold rises until the support stops shrinking.
        for _ in range(len(x) + 1):
            excess, rate = -self.radius, 0.0
            for j in range(len(x)):
                if sizes[j] > level * self.scales[j] ** 2:
                    excess += sizes[j]
                    rate += self.scales[j] ** 2
            if not (rate > 0 and excess / rate > level):
                break
            level = excess / rate
        total = 0.0
        for j in range(len(x)):
            sizes[j] = max(sizes[j] - level * self.scales[j] ** 2, 0.0)
            total += sizes[j]
        if not total > 0:  # rounding took everything
            self.penalty.prox_into(x, step, x)
            return
        for j in range(len(x)):
            sign = x[j] if self.signed else 1.0
            x[j] = math.copysign(sizes[j] * (self.radius / total), sign) + 0.0


class RescaledGroups(Rescaled):
    """l1 sum(|x|) plus a convex, even function of each group's norm."""

    radial: ScalarFunction
    l1: float
    members: Indices
    starts: Indices
    factors: Vector

    def shrink(self, v: Vector, ratios: Vector, kept: float, out: Vector) -> float:
        """Set out = v / (1 + steps * multiplier) / kept; the longest step leaves `kept` of v."""
        square = 0.0
        for k in range(len(v)):
            out[k] = v[k] / (kept + ratios[k] * (1 - kept))
            square += out[k] ** 2
        return math.sqrt(square)

    def prox_group(self, v: Vector, ratios: Vector, step: float, out: Vector) -> None:
        """Find, by the Illinois method, the multiplier at which the norm is its own prox."""
        low, high, kept, side = 0.0, 1.0, 0.0, 0
        above = self.radial.prox_at(self.shrink(v, ratios, low, out), step)
        norm = self.shrink(v, ratios, high, out)
        below = self.radial.prox_at(norm, step) - norm
        if below >= 0:
            return
        for _ in range(MAX_ROOT_STEPS if above > 0 else 0):
            kept = low + (high - low) * (above / (above - below))
            norm = self.shrink(v, ratios, kept, out)
            excess = self.radial.prox_at(norm, step) - kept * norm
            if not (low < kept < high and abs(excess) > _ROUNDING * kept * norm):
                break
            if excess > 0:
                low, above, below, side = kept, excess, below / 2 if side > 0 else below, 1
            else:
                high, below, above, side = kept, excess, above / 2 if side < 0 else above, -1
        if self.radial.value_at(kept * norm) == math.inf:
            kept = self.radial.prox_at(kept * norm, step) / norm
        for k in range(len(v)):
            out[k] = kept * out[k] + 0.0

    def prox_original(self, x: Vector, step: float) -> None:
        values, ratios, out = np.empty(len(x)), np.empty(len(x)), self.original
        for group in range(len(self.starts) - 1):
            start, stop, longest = self.starts[group], self.starts[group + 1], 0.0
            for k in range(start, stop):
                ratios[k] = step * self.scales[self.members[k]] ** 2
                values[k] = soft_threshold(x[self.members[k]], self.l1 * ratios[k])
                longest = max(longest, ratios[k])
            for k in range(start, stop):
                ratios[k], out[k] = ratios[k] / longest, values[k]
            own = longest * self.factors[group]
            if own > 0:
                self.prox_group(values[start:stop], ratios[start:stop], own, out[start:stop])
        for k in range(len(x)):
            x[self.members[k]] = out[k]
