"""Warnings about a choice of alpha."""

import warnings

from fastprox.fitting.outcome import _depth_of_caller


def warn(message: str) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, stacklevel=_depth_of_caller())
