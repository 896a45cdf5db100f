"""The parts of the proximal Newton loop, from the inside out.

The working set is a list of columns. A slot is a position in that list, and short vectors are
indexed by slot. A group's columns sit in consecutive slots. With K outputs, column j * K + k is
feature j in output k, and a vector by row holds the rows of each output in turn.
"""

from fastprox.jit import Indices, Interface, Matrix, Vector

# A status: this model does not suit the problem, and the caller should go on with another.
UNSUITED = -1
# The rows of the table that `Terms.describe_face` fills.
SLOPE, CURVATURE, COUPLING, LOW, HIGH = range(5)
FACE_ROWS = 5
# A decrease below this share of the null loss may be rounding error.
LEAST_DECREASE = 1e-14


class Terms(Interface):
    """The penalty, with its factors and bounds. A group goes by its first column."""

    def set_alpha(self, alpha: float) -> None:
        """Choose the penalty's strength."""

    def prox_one(self, column: int, v: float, step: float) -> float:
        """Return the prox of a term that has one coefficient."""

    def prox_group(self, column: int, v: Vector, step: float) -> None:
        """Overwrite v with the prox of a term that has several."""

    def change(self, columns: Indices, old: Vector, new: Vector) -> tuple[float, float]:
        """Return penalty(new) - penalty(old), and a bound on that figure's rounding error."""

    def score(self, gradient: Vector, level: float, margin: float, scores: Vector) -> None:
        """Rank all terms by how much they would gain by leaving zero; positive means they would.

        Gradients count `1 + margin` times. A column's curvature is `level` times its squared norm.
        """

    def dual_scales(
        self, columns: Indices, x: Vector, gradient: Vector, noise: float
    ) -> tuple[float, float]:
        """Return how far to shrink the gradient for a finite conjugate, and for a small one.

        An excess of up to `noise` times the column's norm is rounding error.
        """

    def fenchel_young_gap(
        self, columns: Indices, x: Vector, gradient: Vector, scale: float, noise: float
    ) -> float:
        """Return g(x) + g*(u) - u'x at u = -scale * gradient: the penalty's share of the gap."""

    def describe_face(self, columns: Indices, x: Vector, face: Matrix) -> None:
        """Describe the active face: the smooth piece of the penalty that holds x.

        It spans LOW to HIGH, which are equal for a coefficient that cannot move. Its Hessian
        is diag(CURVATURE), less the outer product of COUPLING within each group.
        """


class Hessian(Interface):
    """The loss's Hessian H in the predictor, with the intercepts profiled out.

    It shares an array of curvatures with its owner. A shift is a change in an intercept.
    """

    def factorize(self) -> float:
        """Take in new curvatures, and return their sum over the rows of an average output."""

    def solve_intercepts(self, sums: Vector) -> None:
        """Divide by the intercepts' own Hessian; without intercepts the result is zero."""

    def balance(self, v: Vector, shifts: Vector) -> float:
        """Add to v the H times shifts that makes it sum to zero; return shifts' H shifts."""

    def multiply(self, v: Vector, out: Vector, shifts: Vector) -> None:
        """Set out = H v, and balance it."""


class QuadraticModel(Interface):
    """The loss's second-order model on the working set, with the intercepts at their optimum."""

    def retain(self, slots: Indices) -> None:
        """Forget all but these slots, which are ascending."""

    def rebuild(self, columns: Indices, curvature: Vector, kept: int) -> None:
        """Take in the slots from `kept` on. Unless it is 0, the last curvature stays in force."""

    def start(self, theta: Vector, gradient: Vector) -> None:
        """Centre the model on a point, given the loss's gradient by row and by slot."""

    def settle(self) -> int:
        """Let the intercepts catch up with the moves; return how many curvatures it has had."""

    def step_curvature(self, slot: int, width: int) -> float:
        """Return a bound on the curvature within a run of slots, exact for a single one."""

    def gradient_at(self, slot: int) -> float:
        """Return one entry of the model's gradient."""

    def move(self, slot: int, change: float) -> None:
        """Change one coefficient."""

    def gradient_into(self, out: Vector) -> None:
        """Write the model's whole gradient."""

    def multiply(self, direction: Vector, out: Vector) -> None:
        """Set out to the model's Hessian times a direction."""

    def probe(self, direction: Vector) -> float:
        """Return the model's change along a direction, and remember the direction."""

    def advance(self) -> None:
        """Move along the direction last probed."""

    def solve_cost(self, slots: Indices, face: Matrix) -> float:
        """Estimate what a Newton step on these slots costs, in sweeps of coordinate descent."""

    def solve(
        self, slots: Indices, groups: Indices, face: Matrix, x: Vector, accuracy: float
    ) -> bool:
        """Divide x[slots] by the Hessian of model and face; False means that it is indefinite."""


class FaceStep(Interface):
    """A Newton step on the coefficients that are off their kinks and bounds."""

    def attempt(
        self, columns: Indices, x: Vector, budget: float, accuracy: float
    ) -> tuple[float, float]:
        """Step if that costs at most `budget` sweeps; return the cost and the decrease."""


class Guess(Interface):
    """A move that is likely to save sweeps."""

    def attempt(self, columns: Indices, x: Vector) -> float:
        """Make it if it descends, and return the decrease."""


class InnerSolver(Interface):
    """A minimiser of the quadratic model plus the penalty."""

    def minimize(self, columns: Indices, x: Vector, forcing: float, inflation: float) -> bool:
        """Move x until its error shrinks by `forcing`, with steps `inflation` times shorter.

        False means that it gave up, for another model to take over.
        """


class Predictor(Interface):
    """The current fit's linear predictor, and the loss's derivatives there."""

    def restart(self, columns: Indices, x: Vector) -> None:
        """Compute the predictor afresh."""

    def state(self) -> tuple[float, float, float, bool]:
        """Return the loss, the total curvature, the intercepts' squared Newton decrement, and
        whether the last step looked like one along a direction of recession."""

    def advance(self, columns: Indices, x: Vector, goal: Vector) -> tuple[float, float]:
        """Move x towards `goal`; return the share of the way that it went, and the decrease."""


class Optimality(Interface):
    """How far the current fit is from a solution."""

    def error(self, columns: Indices, x: Vector, gradient: Vector) -> float:
        """Return the duality gap over these columns or, without one, the fixed-point residual."""


class Subproblem(Interface):
    """The problem on the working set."""

    def refine(
        self,
        columns: Indices,
        kept: Indices,
        x: Vector,
        gradient: Vector,
        target: float,
        final: bool,
    ) -> tuple[int, float]:
        """Solve roughly, or if `final` to an error of `target`. Return a status and the decrease.

        The first slots are the last call's slots `kept`; with none, the model starts afresh.
        """

    def left_gradient(self) -> bool:
        """Say whether the last call left in `gradient` the one at its final point."""


class SupportSearch(Interface):
    """A search for a better local minimum of a non-convex penalty."""

    def improve(self, alpha: float, gradient: Vector, target: float, first: bool) -> bool:
        """Change the support if that gains, and say so. `first` renews the allowance of work.

        The gradient of all columns may be rough. The design is left prepared for other columns.
        """
