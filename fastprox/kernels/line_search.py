"""The one line search: backtracking by halves (Armijo, 1966)."""

from fastprox.jit import Compiled, interrupted

# Armijo's condition asks a step for this share of the decrease that its slope promises.
SUFFICIENT_DECREASE = 1e-4
# Enough to cross the whole range of doubles.
_HALVINGS = 1100


class Backtracking(Compiled):
    """A line search for a subclass that writes `accepts`."""

    def accepts(self, step: float) -> bool:
        """Form the trial point of this step and judge it; NaN must fail."""

    def search(self, step: float, smallest: float) -> float:
        """Halve the step until it is accepted and return it, or 0 once it is below `smallest`."""
        for _ in range(_HALVINGS):
            if self.accepts(step):
                return step
            step /= 2
            if step <= smallest or interrupted():
                break
        return 0.0
