"""Pictures of paths, cross-validation, convergence and signals.

Each function draws on a matplotlib Axes, a new one by default, and returns it.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "fastprox.plot needs matplotlib. Install the plot extra from a checkout of fastprox: "
        'pip install ".[plot]"'
    ) from error

from fastprox.plot.histories import convergence
from fastprox.plot.paths import path
from fastprox.plot.scores import cross_validation
from fastprox.plot.signals import signal

__all__ = ["convergence", "cross_validation", "path", "signal"]
