"""The quadratic models for several outputs that share their rows' curvatures and nothing else.

The Hessian is then one Gram matrix of the features, repeated for each output (Obozinski, Taskar
and Jordan, 2010). A penalty on groups adds a low-rank term, which Woodbury's identity solves.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from fastprox.jit import Compiled, Indices, Matrix, Vector, routine, zero_matrix
from fastprox.kernels.inner.gram_model import GramModel
from fastprox.kernels.inner.residual_model import ResidualModel
from fastprox.kernels.linalg.cholesky import PADDING, append_columns, solve_in_place
from fastprox.kernels.linalg.vectors import add_scaled, assign, dot, fill, rescale, total, zeros
from fastprox.kernels.newton.parts import COUPLING, CURVATURE

_NONE = -1
# The solves and the test of a Newton step take this many sweeps' time.
_STEP_OVERHEAD = 4
# A factor and an inverse of side m take as long as m^3 of a sweep's multiply-adds, times this.
_FACTOR_COST = 0.4
# A call through an interface takes as long as this many multiply-adds.
_CALL_COST = 100


class SharedHessian(Compiled):
    """A `Hessian` that is the same diagonal in each output."""

    curvature: Vector
    fit_intercept: bool
    n_rows: int
    inverse: float = 0.0  # of one output's total curvature, or 0 without intercepts
    mutable_fields = ("inverse",)

    def factorize(self) -> float:
        level = total(self.curvature[: self.n_rows])
        self.inverse = 1 / level if self.fit_intercept and level > 0 else 0.0
        return level

    def solve_intercepts(self, sums: Vector) -> None:
        rescale(sums, self.inverse)

    def balance(self, v: Vector, shifts: Vector) -> float:
        decrement = 0.0
        for k in range(len(shifts)):
            part = v[k * self.n_rows : (k + 1) * self.n_rows]
            excess = total(part)
            shifts[k] = -excess * self.inverse
            add_scaled(part, shifts[k], self.curvature)
            decrement -= excess * shifts[k]
        return decrement

    def multiply(self, v: Vector, out: Vector, shifts: Vector) -> None:
        curvature = self.curvature[: self.n_rows]
        for k in range(len(shifts)):
            move, product = v[k * self.n_rows :], out[k * self.n_rows :]
            shift = shifts[k] = -dot(curvature, move) * self.inverse
            for i in range(len(curvature)):
                product[i] = curvature[i] * (move[i] + shift)


@routine
def _invert(factor: Matrix, size: int, inverse: Matrix) -> None:
    """Write the lower triangle of the inverse of U'U."""
    for i in range(size):
        line = inverse[i, : i + 1]
        fill(line, 0.0)
        line[i] = 1.0
        for above in range(i):
            add_scaled(line[: above + 1], -factor[above, i], inverse[above])
        rescale(line, 1 / factor[i, i])
    for i in range(size - 1, -1, -1):
        line = inverse[i, : i + 1]
        for below in range(i + 1, size):
            add_scaled(line, -factor[i, below], inverse[below])
        rescale(line, 1 / factor[i, i])


class SharedGramModel(GramModel):
    """The inherited Gram matrix has a row, or place, for each feature of the working set."""

    _: dataclasses.KW_ONLY
    n_outputs: int
    features: Indices  # by place
    positions: Indices  # by feature: its place, or -1
    # By slot:
    places: Indices
    outputs: Indices
    # By output and place:
    gradients: Matrix
    products: Matrix  # of the direction last probed
    n_slots: int = 0
    mutable_fields: ClassVar[tuple[str, ...]] = (  # type: ignore[assignment]
        *GramModel.mutable_fields,
        *("gradients", "products", "n_slots"),
    )

    _retain_places, _rebuild_places = GramModel.retain, GramModel.rebuild

    def retain(self, slots: Indices) -> None:
        for feature in self.features[: self.size]:
            self.positions[feature] = _NONE
        for new in range(len(slots)):
            self.places[new], self.outputs[new] = self.places[slots[new]], self.outputs[slots[new]]
            self.positions[self.features[self.places[new]]] = 0
        kept, renamed, count = np.empty(self.size, np.int64), np.empty(self.size, np.int64), 0
        for place in range(self.size):
            feature = self.features[place]
            if self.positions[feature] != _NONE:
                self.positions[feature] = renamed[place] = count
                self.features[count], kept[count], count = feature, place, count + 1
        for slot in range(len(slots)):
            self.places[slot] = renamed[self.places[slot]]
        self._retain_places(kept[:count])

    def rebuild(self, columns: Indices, curvature: Vector, kept: int) -> None:
        known = count = self.size if kept else 0
        for feature in self.features[known : self.size]:
            self.positions[feature] = _NONE
        for slot in range(kept, len(columns)):
            feature, self.outputs[slot] = divmod(columns[slot], self.n_outputs)
            if self.positions[feature] == _NONE:
                self.positions[feature], self.features[count], count = count, feature, count + 1
            self.places[slot] = self.positions[feature]
        self._rebuild_places(self.features[:count], curvature, known)
        self.n_slots = len(columns)
        if len(self.gradients) == 0 or self.gradients.shape[1] < count:
            self.gradients = zero_matrix(self.n_outputs, len(self.gram), self.sums)
            self.products = zero_matrix(self.n_outputs, len(self.gram), self.sums)

    def start(self, theta: Vector, gradient: Vector) -> None:
        for slot in range(self.n_slots):
            self.gradients[self.outputs[slot], self.places[slot]] = gradient[slot]

    def step_curvature(self, slot: int, width: int) -> float:
        # The features' own block bounds that of each output, by its trace or its row sums.
        places, trace, row_bound = self.places[slot : slot + width], 0.0, 0.0
        for a in range(width):
            if a == 0 or places[a] != places[a - 1]:
                line, row_sum = self.gram[places[a]], 0.0
                for b in range(width):
                    row_sum += abs(line[places[b]]) if b == 0 or places[b] != places[b - 1] else 0.0
                trace, row_bound = trace + line[places[a]], max(row_bound, row_sum)
        return min(trace, row_bound)

    def gradient_at(self, slot: int) -> float:
        return self.gradients[self.outputs[slot], self.places[slot]]

    def move(self, slot: int, change: float) -> None:
        gradient = self.gradients[self.outputs[slot], : self.size]
        add_scaled(gradient, change, self.gram[self.places[slot]])

    def pick(self, values: Matrix, out: Vector) -> None:
        for slot in range(self.n_slots):
            out[slot] = values[self.outputs[slot], self.places[slot]]

    def gradient_into(self, out: Vector) -> None:
        self.pick(self.gradients, out)

    def multiply(self, direction: Vector, out: Vector) -> None:
        fill(self.products.reshape(self.products.size), 0.0)
        for slot in range(self.n_slots):
            if direction[slot] != 0:
                product = self.products[self.outputs[slot], : self.size]
                add_scaled(product, direction[slot], self.gram[self.places[slot]])
        self.pick(self.products, out)

    def probe(self, direction: Vector) -> float:
        product, gradient = np.empty(self.n_slots), np.empty(self.n_slots)
        self.multiply(direction, product)
        self.gradient_into(gradient)
        return dot(gradient, direction) + dot(product, direction) / 2

    def advance(self) -> None:
        for k in range(self.n_outputs):
            add_scaled(self.gradients[k, : self.size], 1.0, self.products[k])

    def sort_faces(self, slots: Indices, face: Matrix) -> tuple[Indices, Indices]:
        """Return the free slots of each output in turn, and where each run of outputs starts.

        The outputs of a run have the same free features and curvatures, so one factor.
        """
        starts, count = np.empty(self.n_outputs + 2, np.int64), 0
        for k in range(len(starts)):
            starts[k] = 0
        for slot in slots:
            starts[self.outputs[slot] + 2] += 1
        for k in range(2, len(starts)):
            starts[k] += starts[k - 1]
        ordered, runs = slots.copy(), np.empty(self.n_outputs + 1, np.int64)
        for slot in slots:
            ordered[starts[self.outputs[slot] + 1]] = slot
            starts[self.outputs[slot] + 1] += 1
        for k in range(self.n_outputs):
            size = starts[k + 1] - starts[k]
            same = size == 0 or (k > 0 and size == starts[k] - starts[k - 1])
            for row in range(starts[k], starts[k + 1] if same else 0):
                a, b = ordered[row], ordered[row - size]
                alike = (
                    self.places[a] == self.places[b] and face[CURVATURE, a] == face[CURVATURE, b]
                )
                same = same and alike
            runs[count], count = starts[k], count + (not same)
        runs[count] = len(slots)
        return ordered, runs[: count + 1]

    def solve_cost(self, slots: Indices, face: Matrix) -> float:
        runs = len(self.sort_faces(slots, face)[1]) - 1
        side = min(self.size, len(slots) / self.n_outputs + 1)
        sweep = self.n_slots * (self.size + _CALL_COST)
        return _STEP_OVERHEAD + _FACTOR_COST * runs * side**3 / sweep

    def factorize_run(self, run: Indices, face: Matrix) -> int:
        """Factorise the Hessian of the run's first output; return its size, or 0 if indefinite."""
        size = 0
        while size < len(run) and self.outputs[run[size]] == self.outputs[run[0]]:
            size += 1
        if size + PADDING > len(self.factor):
            self.factor = self.enlarged(self.factor, 0, size)
        diagonal = np.empty(size)
        for a in range(size):
            line, source = self.factor[a], self.gram[self.places[run[a]]]
            for b in range(a, size):
                line[b] = source[self.places[run[b]]]
            line[a] = diagonal[a] = line[a] + face[CURVATURE, run[a]]
        return size if append_columns(self.factor, diagonal, 0, size, self.damping) else 0

    def divide_run(self, run: Indices, size: int, x: Vector) -> None:
        part = np.empty(size)
        for start in range(0, len(run), size):
            for a in range(size):
                part[a] = x[run[start + a]]
            solve_in_place(self.factor, part)
            for a in range(size):
                x[run[start + a]] = part[a]

    def take_off_run(
        self, run: Indices, size: int, numbers: Indices, face: Matrix, capacitance: Matrix
    ) -> None:
        """Subtract V' A^-1 V, where A has been factorised and V holds each group's coupling."""
        inverse, couplings = np.empty((size, size)), np.empty((size, len(run) // size))
        _invert(self.factor, size, inverse)
        for row in range(len(run)):
            couplings[row % size, row // size] = face[COUPLING, run[row]]
        for a in range(size):
            for b in range(a + 1):
                g, h = numbers[run[b]], numbers[run[a]]
                twice = 2 if g == h and a != b else 1
                capacitance[g, h] -= twice * inverse[a, b] * dot(couplings[a], couplings[b])

    def solve(
        self, slots: Indices, groups: Indices, face: Matrix, x: Vector, accuracy: float
    ) -> bool:
        (ordered, runs), numbers = self.sort_faces(slots, face), np.empty(self.n_slots, np.int64)
        count, last, coupled = 0, _NONE, False
        for slot in slots:
            count, last = count + (groups[slot] != last), groups[slot]
            numbers[slot], coupled = count - 1, coupled or face[COUPLING, slot] != 0
        count, size = count if coupled else 0, 0
        capacitance = zero_matrix(count + PADDING, (count // PADDING + 2) * PADDING + 8, x)
        for r in range(len(runs) - 1):
            run = ordered[runs[r] : runs[r + 1]]
            size = self.factorize_run(run, face)
            if size == 0:
                return False
            self.divide_run(run, size, x)
            if coupled:
                self.take_off_run(run, size, numbers, face, capacitance)
        if not coupled:
            return True
        along, diagonal, correction = zeros(count), np.empty(count), np.empty(self.n_slots)
        for g in range(count):
            capacitance[g, g] = diagonal[g] = 1 + capacitance[g, g]
        if not append_columns(capacitance, diagonal, 0, count, self.damping):
            return False
        for slot in slots:
            along[numbers[slot]] += face[COUPLING, slot] * x[slot]
        solve_in_place(capacitance, along)
        for slot in slots:
            correction[slot] = face[COUPLING, slot] * along[numbers[slot]]
        for r in range(len(runs) - 2, -1, -1):  # the last run's factor is still there
            run = ordered[runs[r] : runs[r + 1]]
            size = size if r == len(runs) - 2 else self.factorize_run(run, face)
            if size == 0:
                return False
            self.divide_run(run, size, correction)
        for slot in slots:
            x[slot] += correction[slot]
        return True


class SharedResidualModel(ResidualModel):
    """A residual for each output. `curvature` is that of one."""

    totals: Vector  # by output: what the sweeps kept aside

    def part(self, v: Vector, output: int) -> Vector:
        n_rows = len(v) // len(self.totals)
        return v[output * n_rows : (output + 1) * n_rows]

    _moments_of_feature = ResidualModel.moments

    def moments(self, column: int) -> tuple[float, float]:
        return self._moments_of_feature(column // len(self.totals))

    def start(self, theta: Vector, gradient: Vector) -> None:
        assign(self.residual, theta)
        fill(self.totals, 0.0)

    def step_curvature(self, slot: int, width: int) -> float:
        bound, last = 0.0, _NONE
        for a in range(slot, slot + width):
            feature = self.columns[a] // len(self.totals)
            bound, last = bound + (self.diagonal[a] if feature != last else 0.0), feature
        return bound

    def gradient_at(self, slot: int) -> float:
        feature, output = divmod(self.columns[slot], len(self.totals))
        product = self.features.dot(feature, self.part(self.residual, output))
        return product - self.sums[slot] * self.share * self.totals[output]

    def move(self, slot: int, change: float) -> None:
        feature, output = divmod(self.columns[slot], len(self.totals))
        self.features.add_to(feature, change, self.curvature, self.part(self.residual, output))
        self.totals[output] += change * self.sums[slot]

    def balance(self) -> None:
        self.hessian.balance(self.residual, self.shifts)
        fill(self.totals, 0.0)
