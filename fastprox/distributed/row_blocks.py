"""Rows that stay with Dask."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from fastprox.checks import require_some_weight
from fastprox.distributed.survey import Survey, merge_surveys, survey
from fastprox.families.base import Family
from fastprox.fitting.blocks import alignment
from fastprox.fitting.blocks.pairing import RowsDifferError
from fastprox.fitting.blocks.shards import Shards, worker_memories

# Blocks are kept only if they leave this much room for their source, temporaries and the user.
_KEPT_SHARE_OF_MEMORY = 0.25


class Source:
    """The blocks `prepare(X, *companions)`: kept if they fit in memory, or read on every pass."""

    def __init__(self, X: Any, companions: dict[str, Any], prepare: Callable[..., Any]) -> None:
        self._X, self._companions, self._prepare = alignment.as_collection(X), companions, prepare
        self.n_features, self.dtype = alignment.column_count(self._X), alignment.precision(self._X)
        if self.n_features == 0:
            raise ValueError("X has 0 feature(s) while a minimum of 1 is required.")
        self.memories, self._nbytes = worker_memories(), 0
        self._blocks, self.is_kept = Shards({}, []), False

    def keep_if_small(self, nbytes: int | None = None) -> None:
        """Leave the blocks on the workers if there is room; by default their size is known."""
        nbytes = self._nbytes if nbytes is None else nbytes
        if not self.is_kept and nbytes <= _KEPT_SHARE_OF_MEMORY * sum(self.memories):
            self._blocks, self.is_kept = self._blocks.keep(), True

    def _open(self, *, guess: bool) -> Shards:
        X, sizes, companions = alignment.align(self._X, self._companions, guess=guess, send=True)
        self._blocks, self.is_kept = X.map(self._prepare, *companions), False
        if sizes is not None:
            self.keep_if_small(8 * sum(sizes) * (self.n_features + 3))
        return self._blocks

    def read(self, ask: Callable[[Shards], Any]) -> Any:
        """Make a pass, whose result has `rows` and `nbytes`. The first also pairs the rows."""
        if self._nbytes:
            return ask(self.blocks)
        try:
            found = ask(self._open(guess=True))
        except RowsDifferError:
            found = ask(self._open(guess=False))
        if found.rows == 0:
            raise ValueError("X has 0 sample(s) while a minimum of 1 is required.")
        self._nbytes = max(found.nbytes, 1)
        return found

    @property
    def blocks(self) -> Shards:
        """The blocks, for the passes after the first; a fit that needs none keeps nothing."""
        self.keep_if_small()
        return self._blocks


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A source as one fit sees it. `views` are functions, with arguments, that end in a `Block`."""

    source: Source
    family: Family
    views: tuple[tuple[Any, ...], ...] = ()

    @property
    def n_features(self) -> int:
        return self.source.n_features

    def viewed(self, *call: Any, **changes: Any) -> Self:
        """Return the rows with one more function applied to each block."""
        return dataclasses.replace(self, views=(*self.views, call), **changes)

    def _apply_views(self, blocks: Shards) -> Shards:
        for call in self.views:
            blocks = blocks.map(*call)
        return blocks

    @property
    def blocks(self) -> Shards:
        return self._apply_views(self.source.blocks)

    def survey(self, *, complete: bool) -> Survey:
        """Check all rows and return their moments, with the whole covariance if `complete`."""
        found: Survey = self.source.read(
            lambda blocks: self._apply_views(blocks).map(survey, complete).reduce(merge_surveys)
        )
        require_some_weight(found.weight)
        if found.weight == np.inf:
            raise ValueError("sample_weight is too large to sum in floating point; rescale it")
        return found
