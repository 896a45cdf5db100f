"""A problem of the race, and the one objective by which every answer to it is judged."""

import dataclasses
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.special import logsumexp, ndtri

Array: TypeAlias = NDArray[Any]

MCP_GAMMA, HUBER_DELTA, SLOPE_FDR = 3.0, 0.5, 0.1


class Answer(NamedTuple):
    """`coefs` reshapes to (alphas, outputs, features), and `intercepts` to (alphas, outputs)."""

    coefs: Any
    intercepts: Any = 0.0
    seconds: float | None = None  # its own timing, if it runs in another program

    @classmethod
    def of(cls, estimator: Any, problem: "Problem") -> "Answer":
        estimator.fit(problem.X, problem.y)
        return cls(estimator.coef_, estimator.intercept_)


@dataclasses.dataclass(frozen=True)
class Problem:
    """A regression, or without `X` a signal. Several alphas make a path.

    `penalty` is "l1" (with `l1_ratio`), "lq" (with `q`), "mcp", "group" (runs of `group_size`
    columns), "rows" (a column's coefficients for all outputs), "slope", "isotropic" or "fused"
    (differences of `order` along a chain or over an `image`, plus a lasso of weight `sparsity`).
    A Cox `y` holds times and events, with Breslow's ties, and `tau` is the quantile family's.
    """

    X: Any
    y: Array
    family: str = "gaussian"
    penalty: str = "l1"
    alphas: Any = None
    l1_ratio: float = 1.0
    q: float = 1.0
    group_size: int = 1
    order: int = 0
    image: tuple[int, int] | None = None
    sparsity: float = 0.0
    tau: float = 0.5

    @property
    def alpha(self) -> float:
        return float(self.alphas[0])

    @property
    def is_path(self) -> bool:
        return len(self.alphas) > 1

    @property
    def is_convex(self) -> bool:
        return self.penalty not in ("lq", "mcp")

    def indicators(self) -> Array:
        return np.eye(int(self.y.max()) + 1)[self.y.astype(int)]

    def null_gradient(self) -> Array:
        y = self.y
        match self.family:
            case "multinomial":
                y = self.indicators()
            case "gamma":
                y = y / y.mean()
            case "huber":
                y = np.clip(y - np.median(y), -HUBER_DELTA, HUBER_DELTA)
            case "quantile":
                y = 1.0 * (y >= np.quantile(y, self.tau))
            case "cox":
                _, rank, counts = np.unique(y[:, 0], return_inverse=True, return_counts=True)
                hazards = np.bincount(rank, y[:, 1]) / counts[::-1].cumsum()[::-1]
                y = y[:, 1] - hazards.cumsum()[rank]
        return self.X.T @ (y.mean(axis=0) - y) / len(y)

    def sorted_weights(self) -> Array:
        """Return SLOPE's Benjamini-Hochberg sequence."""
        p = self.X.shape[1]
        return -ndtri(SLOPE_FDR * np.arange(1, p + 1) / (2 * p))

    def alpha_max(self) -> float:
        """Return the least alpha that zeroes the fit; for Lq and fused fits, the lasso's."""
        gradient = self.null_gradient()
        if self.penalty in ("group", "rows"):
            groups = gradient.reshape(len(gradient) // self.group_size, -1)
            return float(np.linalg.norm(groups, axis=1).max() / np.sqrt(self.group_size))
        if self.penalty == "slope":
            sums = np.sort(np.abs(gradient))[::-1].cumsum()
            return float((sums / self.sorted_weights().cumsum()).max())
        largest = float(np.abs(gradient).max())
        return largest**2 / 2 if self.q == 0 else largest / self.l1_ratio

    def at(self, share: float, steps: int = 1) -> "Problem":
        """Return the problem at a share of `alpha_max`, or on a path of `steps` down to that."""
        shares = np.geomspace(1, share, steps) if steps > 1 else np.array([share])
        return dataclasses.replace(self, alphas=self.alpha_max() * shares)

    def differences(self) -> Any:
        """Return the matrix whose product with the coefficients a fused penalty sums."""
        size = self.y.size if self.X is None else self.X.shape[1]
        if self.image:
            rows, columns = self.image
            across = scipy.sparse.kron(scipy.sparse.eye(rows), _steps(columns), "csr")
            down = scipy.sparse.kron(_steps(rows), scipy.sparse.eye(columns), "csr")
            return scipy.sparse.vstack([across, down], "csr")
        matrix = _steps(size)
        for _ in range(self.order):
            matrix = _steps(matrix.shape[0]) @ matrix
        return matrix

    def objective(self, answer: Answer) -> Array:
        """Return a value for each alpha; for MCP, whose local minima differ, their mean."""
        count = len(self.alphas)
        size = self.y.size if self.X is None else self.X.shape[1]
        coefs = np.reshape(answer.coefs, (count, -1, size))
        intercepts = np.reshape(answer.intercepts, (count, -1))
        fits = zip(coefs, intercepts, self.alphas, strict=True)
        values = np.array([self._loss(w, b) + self._penalty(w, alpha) for w, b, alpha in fits])
        return values.mean(keepdims=True) if self.penalty == "mcp" else values

    def _loss(self, coefs: Array, intercepts: Array) -> float:
        """Return half the mean deviance, which is positive, so a relative error has a meaning."""
        y = self.y
        if self.X is None:  # a signal's loss is a sum
            return ((coefs[0] - y.ravel()) ** 2).sum() / 2
        eta = np.squeeze(self.X @ coefs.T + intercepts)
        match self.family:
            case "multinomial":
                return np.mean(logsumexp(eta, axis=1) - eta[np.arange(len(y)), y.astype(int)])
            case "binomial":
                return np.mean(np.logaddexp(0, eta) - y * eta)
            case "poisson":
                return np.mean(np.exp(eta) - y * eta - y + y * np.log(np.maximum(y, 1)))
            case "gamma":
                return np.mean(y * np.exp(-eta) - 1 + eta - np.log(y))
            case "huber":
                near = np.minimum(np.abs(y - eta), HUBER_DELTA)
                return np.mean(near * (np.abs(y - eta) - near / 2))
            case "quantile":
                return np.mean(np.maximum(self.tau * (y - eta), (self.tau - 1) * (y - eta)))
            case "cox":
                _, rank = np.unique(y[:, 0], return_inverse=True)
                eta = eta - eta.max()
                at_risk = np.bincount(rank, np.exp(eta))[::-1].cumsum()[::-1]
                return np.mean(y[:, 1] * (np.log(at_risk)[rank] - eta))
        return ((y - eta) ** 2).sum() / (2 * len(y))

    def _penalty(self, coefs: Array, alpha: float) -> float:
        sizes = np.abs(coefs)
        match self.penalty:
            case "lq":
                return alpha * (sizes[sizes > 0] ** self.q).sum()
            case "mcp":
                capped = np.minimum(sizes, MCP_GAMMA * alpha)
                return (alpha * capped - capped**2 / (2 * MCP_GAMMA)).sum()
            case "group" | "rows":
                groups = coefs.T.reshape(coefs.shape[1] // self.group_size, -1)
                return alpha * np.sqrt(self.group_size) * np.linalg.norm(groups, axis=1).sum()
            case "slope":
                return alpha * np.sort(sizes.ravel())[::-1] @ self.sorted_weights()
            case "isotropic":
                grid, squares = coefs.reshape(self.image), np.zeros(self.image)
                squares[:-1] += np.diff(grid, axis=0) ** 2
                squares[:, :-1] += np.diff(grid, axis=1) ** 2
                return alpha * np.sqrt(squares).sum()
            case "fused":
                grid = coefs.reshape(self.image or -1)
                steps = (np.diff(grid, self.order + 1, axis) for axis in range(grid.ndim))
                roughness = sum(np.abs(step).sum() for step in steps)
                return alpha * roughness + self.sparsity * sizes.sum()
        return alpha * (self.l1_ratio * sizes + (1 - self.l1_ratio) * sizes**2 / 2).sum()


def _steps(size: int) -> Any:
    return scipy.sparse.diags([-1.0, 1.0], [0, 1], (size - 1, size), "csr")
