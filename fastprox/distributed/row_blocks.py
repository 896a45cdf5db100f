"""Rows that stay with Dask."""

from typing import Any

import numpy as np

from fastprox.checks import require_some_weight
from fastprox.distributed import alignment
from fastprox.distributed.pairing import RowsDifferError
from fastprox.distributed.shards import Shards, worker_memories
from fastprox.distributed.survey import Survey, check_block, merge_surveys, survey
from fastprox.families.base import Family

# Blocks are kept only if they leave this much room for their source, temporaries and the user.
_KEPT_SHARE_OF_MEMORY = 0.25


class Rows:
    """The checked blocks of a data set: kept if they fit in memory, or else read on every pass."""

    def __init__(self, X: Any, family: Family, companions: dict[str, Any]) -> None:
        self.family = family
        self._X, self._companions = alignment.as_collection(X), companions
        self.n_features = alignment.column_count(self._X)
        if self.n_features == 0:
            raise ValueError("X has 0 feature(s) while a minimum of 1 is required.")
        self.memories, self._nbytes = worker_memories(), 0
        self._blocks, self.is_kept = Shards({}, []), False

    def _keep_if_small(self, nbytes: int) -> None:
        if not self.is_kept and nbytes <= _KEPT_SHARE_OF_MEMORY * sum(self.memories):
            self._blocks, self.is_kept = self._blocks.keep(), True

    def _read(self, complete: bool, *, guess: bool) -> Survey:
        X, sizes, companions = alignment.align(self._X, self._companions, guess=guess, send=True)
        self._blocks, self.is_kept = X.map(check_block, *companions, self.family), False
        if sizes is not None:
            self._keep_if_small(8 * sum(sizes) * (self.n_features + 3))
        found: Survey = self._blocks.map(survey, complete).reduce(merge_surveys)
        return found

    def survey(self, *, complete: bool) -> Survey:
        """Check all rows and return their moments, with the whole covariance if `complete`."""
        try:
            found = self._read(complete, guess=True)
        except RowsDifferError:
            found = self._read(complete, guess=False)
        if found.rows == 0:
            raise ValueError("X has 0 sample(s) while a minimum of 1 is required.")
        require_some_weight(found.weight)
        if found.weight == np.inf:
            raise ValueError("sample_weight is too large to sum in floating point; rescale it")
        self._nbytes = found.nbytes
        return found

    @property
    def blocks(self) -> Shards:
        """The blocks, for the passes after the survey; a fit that needs none keeps nothing."""
        self._keep_if_small(self._nbytes)
        return self._blocks
