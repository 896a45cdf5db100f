"""The terms of a partial likelihood, stated afresh."""

from collections.abc import Iterator
from typing import Any

import numpy as np


def risk_sets(
    y: np.ndarray, ties: str, sample_weight: Any = None, strata: Any = None
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each logarithm's multiple, and the weight of every row in its sum."""
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    strata = np.zeros(len(y)) if strata is None else strata
    starts, stops = y[:, 0] if y.shape[1] == 3 else -1, y[:, -2]
    failed = (y[:, -1] > 0) & (weights > 0)
    for stratum, time in sorted(set(zip(strata[failed], stops[failed], strict=True))):
        at_risk = (strata == stratum) & (starts < time) & (time <= stops)
        dying = at_risk & failed & (stops == time)
        for k in range(dying.sum()):
            gone = dying * (k / dying.sum() if ties == "efron" else 0)
            yield weights[dying].mean() / weights.sum(), weights * (at_risk - gone)
