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
def _fields(cls: Any) -> tuple[dict[str, Any], list[str], list[str]]:
    """Return each field's default or blank, and the names of the required fields and of floats."""
    fields, start = dataclasses.fields(cls), {}
    for field in fields:
        blank = _BLANKS.get(field.type) if field.name in cls.mutable_fields else None
        start[field.name] = blank if field.default is dataclasses.MISSING else field.default
    required = [field.name for field in fields if field.default is dataclasses.MISSING]
    return start, required, [field.name for field in fields if field.type is float]


def build(cls: Any, interface: type[Handle], shared: Mapping[str, Any], /, **own: Any) -> Handle:
    """Return a handle to a new object. A field that it assigns itself may start blank."""
    start, required, floats = _fields(cls)
    fields = start | {name: shared[name] for name in required if name in shared} | own
    if len(fields) > len(start):
        raise TypeError(f"{cls.__name__} has no fields {sorted(own.keys() - start.keys())}")
    for name in floats:
        fields[name] = float(fields[name])
    return handle(cls, interface, fields)
