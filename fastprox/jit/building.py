"""Handles to a solver's parts, which take their fields by name from what all the parts share."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastprox.jit.arrays import Indices, Matrix, Vector
from fastprox.jit.objects import Handle, handle

_BLANKS: dict[Any, Any] = {float: 0.0, int: 0, bool: False}
_BLANKS |= {Vector: np.empty(0), Matrix: np.empty((0, 0)), Indices: np.empty(0, np.int64)}


@functools.cache
def _fields(cls: Any) -> tuple[list[str], dict[str, Any]]:
    fields = [field for field in dataclasses.fields(cls) if field.default is dataclasses.MISSING]
    assigned = [f for f in fields if f.name in cls.mutable_fields and f.type in _BLANKS]
    return [field.name for field in fields], {f.name: _BLANKS[f.type] for f in assigned}


def build(cls: Any, interface: type[Handle], shared: Mapping[str, Any], /, **own: Any) -> Handle:
    """Return a handle to a new object. A field that it assigns itself may start blank."""
    names, blanks = _fields(cls)
    taken = {name: shared[name] for name in names if name in shared}
    return handle(cls(**blanks | taken | own), interface)
