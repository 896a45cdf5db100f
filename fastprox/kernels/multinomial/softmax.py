"""The multinomial log loss of a design, with its derivatives and its share of a duality gap."""

import math

from fastprox.jit import Compiled, Indices, Interface, Matrix, Vector, vectorized
from fastprox.kernels.multinomial.products import BlockOperator

# A correction that takes nearly all of some probability away is chasing it to zero.
_LEAST_KEPT_SHARE = 0.1


class ClassLoss(Interface):
    """A loss at a current point. With `columns` false, only the intercepts take part."""

    def aim(self, direction: Matrix, columns: bool) -> None:
        """Choose the direction of `evaluate`, `move` and `correct`."""

    def evaluate(self, step: float) -> float:
        """Return the loss a step away, and keep the probabilities there."""

    def move(self, step: float) -> None:
        """Take the step last evaluated."""

    def gradient(self, out: Matrix) -> None:
        """Write the gradient, and make the probabilities the dual point."""

    def hessian_diagonal(self, columns: bool, out: Matrix) -> None:
        """Write the Hessian's diagonal."""

    def hessian_product(self, direction: Matrix, columns: bool, out: Matrix) -> None:
        """Write the Hessian times a direction."""

    def correct(self, out: Matrix) -> bool:
        """Move the dual point along the direction, to first order, and write its gradient.

        Return False if that leaves the interior of the simplex.
        """

    def mismatch(self, scale: float) -> float:
        """Return the loss's share of the gap, for the dual point shrunk towards the labels."""


class Softmax(Compiled):
    """sum_i weights_i (log sum_k exp(scores_ik) - scores_i,label). Arrays are rows by classes."""

    design: BlockOperator
    labels: Indices
    weights: Vector
    scores: Matrix
    probabilities: Matrix
    change: Matrix
    dual: Matrix
    scratch: Matrix

    def aim(self, direction: Matrix, columns: bool) -> None:
        self.design.multiply(direction, columns, self.change)

    def evaluate(self, step: float) -> float:
        loss = 0.0
        for i in range(len(self.labels)):
            row, top = self.probabilities[i], 0
            for k in range(len(row)):
                row[k] = self.scores[i, k] + step * self.change[i, k]
                top = k if row[k] > row[top] else top
            largest, others = row[top], 0.0
            margin = largest - row[self.labels[i]]
            for k in range(len(row)):
                row[k] = math.exp(row[k] - largest)
                others += row[k] if k != top else 0.0
            share = 1 / (1 + others)
            for k in range(len(row)):
                row[k] *= share
            loss += self.weights[i] * (margin + math.log1p(others))
        return loss

    def move(self, step: float) -> None:
        for i in range(len(self.labels)):
            for k in range(self.scores.shape[1]):
                self.scores[i, k] += step * self.change[i, k]

    def gradient(self, out: Matrix) -> None:
        for i in range(len(self.labels)):
            for k in range(self.dual.shape[1]):
                self.dual[i, k] = self.probabilities[i, k]
        self._dual_gradient(out)

    def _dual_gradient(self, out: Matrix) -> None:
        for i in range(len(self.labels)):
            row, label = self.scratch[i], self.labels[i]
            # The label's p - 1 comes from the other classes, where it has all its digits.
            others = 0.0
            for k in range(len(row)):
                row[k] = self.weights[i] * self.dual[i, k] if k != label else 0.0
                others += row[k]
            row[label] = -others
        self.design.multiply_transposed(self.scratch, True, False, out)

    def hessian_diagonal(self, columns: bool, out: Matrix) -> None:
        for i in range(len(self.labels)):
            for k in range(self.scratch.shape[1]):
                probability = self.probabilities[i, k]
                self.scratch[i, k] = self.weights[i] * probability * (1 - probability)
        self.design.multiply_transposed(self.scratch, columns, True, out)

    @vectorized
    def hessian_product(self, direction: Matrix, columns: bool, out: Matrix) -> None:
        block, probabilities = self.scratch, self.probabilities
        self.design.multiply(direction, columns, block)
        for i in range(len(block)):
            mean, weight = 0.0, self.weights[i]
            for k in range(block.shape[1]):
                mean += probabilities[i, k] * block[i, k]
            for k in range(block.shape[1]):
                block[i, k] = weight * probabilities[i, k] * (block[i, k] - mean)
        self.design.multiply_transposed(block, columns, False, out)

    def correct(self, out: Matrix) -> bool:
        for i in range(len(self.labels)):
            if self.weights[i] == 0:
                continue
            mean = 0.0
            for k in range(self.dual.shape[1]):
                mean += self.probabilities[i, k] * self.change[i, k]
            for k in range(self.dual.shape[1]):
                kept = 1 + self.change[i, k] - mean
                if self.probabilities[i, k] > 0 and not kept > _LEAST_KEPT_SHARE:
                    return False
                self.dual[i, k] = self.probabilities[i, k] * kept
        self._dual_gradient(out)
        return True

    def mismatch(self, scale: float) -> float:
        divergence = 0.0
        for i in range(len(self.labels)):
            if self.weights[i] == 0:
                continue
            for k in range(self.dual.shape[1]):
                fitted = self.probabilities[i, k]
                dual = scale * self.dual[i, k] + (1 - scale if k == self.labels[i] else 0.0)
                if dual != fitted:
                    entropy = dual * math.log(dual / fitted) if dual > 0 else 0.0
                    divergence += self.weights[i] * (entropy - dual + fitted)
        return divergence
