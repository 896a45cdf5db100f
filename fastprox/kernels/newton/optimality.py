"""The stopping rules: a duality gap if the penalty has a conjugate, else a fixed-point residual.

The dual point is the loss's gradient, shrunk until it is feasible (Fercoq, Gramfort and
Salmon, 2015), and the gap is the sum of the loss's and the penalty's Fenchel-Young gaps.
"""

import math

import numpy as np

from fastprox.jit import Compiled, Indices, Vector
from fastprox.kernels.interfaces import Likelihood
from fastprox.kernels.linalg.vectors import add_scaled, dot
from fastprox.kernels.newton.parts import Predictor, Terms

# The rounding error of a gradient, relative to its scale. On an unpenalised column no
# shrinking makes the dual point feasible, so the gradient must get this small.
_RELATIVE_NOISE = 1e-13
# Coefficients this many times larger than the residuals add to that error, as they cancel.
_CANCELLING = 16.0
_NUDGE = 1e-3
# Coefficients that have overshot explain something, so the loss curves along them by at least this
# share of the null loss. Without that, the rounding of their slope would leave no fit certified.
_LEAST_CURVATURE = 1e-2
# A ridge's gap is tried at a second, shrunk dual point only if that is this near the first.
_NEARLY_FEASIBLE = 0.99


class DualityGap(Compiled):
    predictor: Predictor
    terms: Terms
    norms: Vector
    likelihood: Likelihood
    eta: Vector
    theta: Vector
    null_loss: float
    quadratic: bool

    def loss_gap(self, scale: float) -> float:
        if not self.quadratic:
            return self.likelihood.fenchel_young_gap(self.eta, self.theta, scale)
        # The residual is the part that the intercepts could remove, and one orthogonal to it.
        loss, _, decrement, _ = self.predictor.state()
        return (1 - scale) ** 2 * (loss - decrement / 2) + decrement / 2

    def radial_descent(self, columns: Indices, x: Vector, gradient: Vector, sign: float) -> float:
        """Return the rate at which the objective falls as all of x grows, or shrinks."""
        scaled = x.copy()
        add_scaled(scaled, sign * _NUDGE, x)
        return max(-sign * dot(x, gradient) - self.terms.change(columns, x, scaled)[0] / _NUDGE, 0)

    def error(self, columns: Indices, x: Vector, gradient: Vector) -> float:
        _, total_curvature, _, receding = self.predictor.state()
        if receding:
            return math.inf
        residual_size, square = math.sqrt(2 * self.null_loss / total_curvature), 0.0
        for slot in range(len(columns)):
            square += (x[slot] * self.norms[columns[slot]]) ** 2
        coef_size = math.sqrt(square) / _CANCELLING
        noise = _RELATIVE_NOISE * total_curvature * (residual_size + coef_size)
        loose, strict = self.terms.dual_scales(columns, x, gradient, noise)
        gap = math.inf
        for scale in (loose, strict):
            share = self.terms.fenchel_young_gap(columns, x, gradient, scale, noise)
            if share < gap:
                gap = min(gap, share + self.loss_gap(scale))
            if not _NEARLY_FEASIBLE < strict < loose:
                break
        if coef_size > residual_size:
            # Large coefficients that cancel let a real slope pass for noise.
            forgiven = noise * math.sqrt(square * len(x))
            inward = self.radial_descent(columns, x, gradient, -1.0)
            inward *= min(inward / (_LEAST_CURVATURE * self.null_loss), 1.0)
            gap = max(gap, min(self.radial_descent(columns, x, gradient, 1.0) + inward, forgiven))
        return max(gap, 0.0)


class FixedPointResidual(Compiled):
    """The longest proximal gradient step of any term, in the loss's own metric."""

    predictor: Predictor
    terms: Terms
    norms: Vector
    widths: Indices
    inflation: float  # of the curvature: steps this much shorter make no jumps

    def error(self, columns: Indices, x: Vector, gradient: Vector) -> float:
        _, total_curvature, decrement, receding = self.predictor.state()
        largest, moved = math.inf if receding else math.sqrt(abs(decrement)), np.empty(len(x))
        for slot in range(len(columns)):
            width, curvature = self.widths[columns[slot]], 0.0
            for k in range(slot, slot + width):
                curvature += self.inflation * total_curvature * self.norms[columns[k]] ** 2
            if curvature > 0:
                for k in range(width):
                    moved[k] = x[slot + k] - gradient[slot + k] / curvature
                if width == 1:
                    moved[0] = self.terms.prox_one(columns[slot], moved[0], 1 / curvature)
                else:
                    self.terms.prox_group(columns[slot], moved[:width], 1 / curvature)
                for k in range(width):
                    change = abs(moved[k] - x[slot + k])
                    largest = max(largest, change * math.sqrt(curvature * self.inflation))
        return largest
