"""The partial likelihood (Cox, 1972), summed along the edges of a graph of risk sets.

The first nodes are the rows, and each other node is the sum of those with an edge into it. The
loss is the logarithm of each node times the weight of its events, less their predictors. Nothing
is ever subtracted from a sum. An edge's *share* is the part of its target that it supplies: a sweep
forwards by shares averages over each risk set, and one backwards hands its events to its rows.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastprox.jit import Compiled, Indices, Interface, Vector, kernel, vectorized
from fastprox.kernels.linalg.conjugate_gradients import conjugate_gradients
from fastprox.kernels.linalg.elementary import exp, log
from fastprox.kernels.linalg.vectors import assign, dot, fill, total, zeros

# Risks within this many e-folds of each other can share one scale. Otherwise each node has its own.
_WIDEST_SPREAD = 500.0
# The rounding error of one entry of the gradient, and of its sum over a long chain of risk sets.
_ENTRY_ROUNDING, _CHAIN_ROUNDING = 1e-15, 1e-12
_MOST_GRADIENT_STEPS = 2000


class RiskSums(Interface):
    def log_sums(self, eta: Vector, out: Vector) -> None:
        """Write the logarithm of each node's sum of weight * exp(eta)."""

    def find_riskiest(self, eta: Vector, out: Indices) -> None:
        """Write the row with the highest predictor under each node."""


class PartialLikelihood(Compiled):
    """A `Likelihood` and `RiskSums`. It remembers the last point at which it was differentiated.

    Curvatures are by row, and then the shares. The Hessian is the diagonal of the rows', less
    each node's events times the outer product of its rows' shares.
    """

    # By edge. None leaves a node before all have come into it.
    sources: NDArray[Any]
    targets: NDArray[Any]
    fractions: Vector  # of their sources, which the last edges add
    node_events: Vector  # by node
    log_weights: Vector  # by row; -inf for one that is in no risk set
    events: Vector  # by row: the weight of its event, or 0
    # By event:
    event_rows: NDArray[Any]
    event_nodes: NDArray[Any]  # its whole risk set
    surprise_weights: Vector
    _least: float
    known_eta: Vector
    known_gradient: Vector
    system_curvature: Vector
    known_loss: float = 0.0
    surprise: float = 0.0  # bounds the chi-squared divergence of the events from their shares
    mutable_fields = ("known_eta", "known_gradient", "system_curvature", "known_loss", "surprise")

    def log_risks(self, eta: Vector, out: Vector) -> float:
        """Write the rows' log risks, less a typical one, which is returned."""
        shift = eta[self.event_rows[0]] + self.log_weights[self.event_rows[0]]
        for i in range(len(eta)):
            log_weight = self.log_weights[i]
            out[i] = eta[i] + log_weight - shift if log_weight > -math.inf else 0.0
        return shift

    def rescale_nodes(self, n: int, tops: Vector, factors: Vector) -> None:
        """Give each node the scale of its largest row, and each edge its change of scale."""
        fill(tops[n:], -math.inf)
        for edge in range(len(factors)):
            target = self.targets[edge]
            tops[target] = max(tops[target], tops[self.sources[edge]])
        for edge in range(len(factors)):
            top = tops[self.sources[edge]]
            fall = top - tops[self.targets[edge]] if top > -math.inf else 0.0
            factors[edge] = exp(fall) if fall > -_WIDEST_SPREAD else 0.0

    def add_up(self, tops: Vector, sums: Vector, factors: Vector) -> bool:
        """Fill in the nodes, as sums * exp(tops) unless they share one scale. Say if they do."""
        n, far = len(self.events), 0
        for i in range(n):
            far += not abs(tops[i]) < _WIDEST_SPREAD / 2
            sums[i] = exp(tops[i])
        fill(sums[n:], 0.0)
        if far:
            fill(sums[:n], 1.0)
            self.rescale_nodes(n, tops, factors)
        else:
            fill(tops[n:], 0.0)
            fill(factors, 1.0)
        partial = factors[len(factors) - len(self.fractions) :]
        for k in range(len(partial)):
            partial[k] *= self.fractions[k]
        for edge in range(len(factors)):
            sums[self.targets[edge]] += factors[edge] * sums[self.sources[edge]]
        return not far

    @vectorized
    def log_terms(self, node_events: Vector, tops: Vector, sums: Vector) -> float:
        result = 0.0
        for node in range(len(node_events)):
            term = node_events[node] * (log(sums[node], 0.0) + tops[node])
            result += term if node_events[node] > 0 else 0.0
        return result

    def evaluate(self, eta: Vector) -> float:
        return self.differentiate(eta, np.empty(len(eta)), np.empty(len(eta) + len(self.sources)))

    def differentiate(self, eta: Vector, gradient: Vector, curvature: Vector) -> float:
        n, sources, targets = len(eta), self.sources, self.targets
        tops, sums, shares = (
            np.empty(len(self.node_events)),
            np.empty(len(self.node_events)),
            curvature[n:],
        )
        self.log_risks(eta, tops)
        surprise = 0.0 if self.add_up(tops, sums, shares) else math.inf
        loss = self.log_terms(self.node_events[n:], tops[n:], sums[n:]) - dot(self.events, tops)
        for k in range(len(self.event_rows)):
            odds = sums[self.event_nodes[k]] / sums[self.event_rows[k]]
            surprise += self.surprise_weights[k] * odds
        inverses, flows = tops, self.node_events.copy()
        for node in range(n, len(sums)):
            inverses[node] = 1 / sums[node] if sums[node] > 0 else 0.0
        for step in range(len(sources)):
            edge = np.uint64(len(sources) - 1 - step)
            source, target = sources[edge], targets[edge]
            shares[edge] = share = shares[edge] * sums[source] * inverses[target]
            flows[source] += share * flows[target]
        for i in range(n):
            curvature[i], gradient[i] = flows[i], flows[i] - self.events[i]
        self.known_loss = max(loss - self._least, 0.0) if math.isfinite(loss) else math.inf
        self.known_eta, self.known_gradient, self.surprise = eta.copy(), gradient.copy(), surprise
        return self.known_loss

    def hessian_product(self, curvature: Vector, v: Vector, out: Vector) -> None:
        n, sources, targets = len(v), self.sources, self.targets
        values, shares = zeros(len(self.node_events)), curvature[n:]
        assign(values[:n], v)
        for edge in range(len(sources)):
            values[targets[edge]] += shares[edge] * values[sources[edge]]
        for i in range(n):
            values[i] *= curvature[i]
        sums, node_events = values[n:], self.node_events[n:]
        for node in range(len(sums)):
            sums[node] *= -node_events[node]
        for step in range(len(sources)):
            back = np.uint64(len(sources) - 1 - step)
            values[sources[back]] += shares[back] * values[targets[back]]
        assign(out, values)

    def apply(self, v: Vector, out: Vector) -> None:
        self.hessian_product(self.system_curvature, v, out)

    def precondition(self, residual: Vector, out: Vector) -> None:
        for i in range(len(out)):
            curvature = self.system_curvature[i]
            out[i] = residual[i] / curvature if curvature > 0 else 0.0

    def divergence(self, eta: Vector, theta: Vector) -> float:
        """Bound the chi-squared divergence, from those at eta, of shares whose gradient is theta.

        If theta is the gradient plus H v, the shares times 1 + v - mean(v) are such, at v'H v.
        """
        n, excess, v = len(eta), np.empty(len(eta)), zeros(len(eta))
        self.system_curvature, scaled = np.empty(n + len(self.sources)), np.empty(n)
        self.differentiate(eta, excess, self.system_curvature)
        for i in range(n):
            rounding = _ENTRY_ROUNDING * (self.events[i] + self.system_curvature[i])
            excess[i] = theta[i] - excess[i] if not abs(theta[i] - excess[i]) <= rounding else 0.0
        residual, floor = excess.copy(), _CHAIN_ROUNDING**2 * total(self.events)
        self.precondition(residual, scaled)
        reduction = math.sqrt(floor / max(dot(residual, scaled), floor))
        conjugate_gradients(self, residual, v, reduction, _MOST_GRADIENT_STEPS)
        self.precondition(residual, scaled)
        solved = dot(residual, scaled) <= 2 * floor
        for i in range(n):
            solved &= abs(v[i]) <= 0.5  # or a share might be negative
        return max(dot(v, excess), 0.0) if solved else math.inf

    def is_known(self, eta: Vector, theta: Vector) -> bool:
        differences = abs(len(eta) - len(self.known_eta))
        for i in range(len(self.known_eta)):
            differences += (eta[i] != self.known_eta[i]) | (theta[i] != self.known_gradient[i])
        return differences == 0

    def fenchel_young_gap(self, eta: Vector, theta: Vector, scale: float) -> float:
        # The gap is at most the Kullback-Leibler divergence of any shares that give the dual
        # point. Those of theta, blended with the events' own, do. The divergence is convex, and
        # below the chi-squared one, whose root is a norm.
        away = 0.0 if self.is_known(eta, theta) else self.divergence(eta, theta)
        if scale == 0 or scale == 1:
            return away if scale else self.known_loss
        root = scale * math.sqrt(away) + (1 - scale) * math.sqrt(self.surprise)
        linear = scale * away + (1 - scale) * self.known_loss
        return root * root if root * root < linear else linear

    def log_sums(self, eta: Vector, out: Vector) -> None:
        sums, shift = np.empty(len(out)), self.log_risks(eta, out)
        self.add_up(out, sums, np.empty(len(self.sources)))
        for node in range(len(eta), len(out)):
            out[node] += shift + log(sums[node], 0.0)

    def find_riskiest(self, eta: Vector, out: Indices) -> None:
        for node in range(len(out)):
            out[node] = node if node < len(eta) else -1
        for edge in range(len(self.sources)):
            row, best = out[self.sources[edge]], out[self.targets[edge]]
            if row >= 0 and (best < 0 or eta[row] > eta[best]):
                out[self.targets[edge]] = row


@kernel
def log_sums(graph: RiskSums, eta: Vector, out: Vector) -> None:
    graph.log_sums(eta, out)


@kernel
def find_riskiest(graph: RiskSums, eta: Vector, out: Indices) -> None:
    graph.find_riskiest(eta, out)
