"""The fields of a user's own penalty or loss, in the forms that compiled code needs."""

import itertools
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from fastprox.checks.arrays import as_real, require_unmasked
from fastprox.jit import Frozen, handle

# Each trial costs a compilation. This many cover every choice among four integer arrays.
_MOST_TRIALS = 15
# For each class and its fields' types, the arrays that compile only as they are.
_INDEX_FIELDS: dict[tuple[Any, ...], tuple[str, ...]] = {}


def as_field(name: str, value: Any) -> Any:
    """Return anything like an array as a plain contiguous one, or as a number if it has no axes."""
    label = f"field {name!r}"
    if scipy.sparse.issparse(value):
        raise TypeError(
            f"{label} is a sparse matrix, which compiled code cannot take; make it dense, "
            "or declare its data, indices and indptr as three fields"
        )
    if not (isinstance(value, list | tuple | range) or hasattr(value, "__array__")):
        return value
    require_unmasked(label, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{label} is not a rectangular array: {error}") from None
    if array.dtype.kind in "OSUT":
        array = as_real(label, array)
    dtype = np.float64 if array.dtype.kind == "f" else array.dtype.newbyteorder("=")
    return np.require(array, dtype, ["C", "A"]) if array.ndim else array.item()


def _with_floats(fields: dict[str, Any], names: set[str]) -> dict[str, Any]:
    return fields | {name: fields[name].astype(np.float64) for name in names}


class Extensible(Frozen):
    """A base for users' classes, whose fields may come in any dtype and layout.

    Integer and boolean arrays become float64, which `@` needs and in which sums neither wrap
    nor truncate. Only the compiler can tell which of them must stay, as indices or masks.
    """

    _interface: ClassVar[Any]

    @classmethod
    def _has_raw_fields(cls) -> bool:
        """Say whether the fields are a user's, which no class of the package has prepared."""
        inherited = cls.compiled_fields is Extensible.compiled_fields
        return inherited and not cls._home.startswith("fastprox.")

    def compiled_fields(self) -> dict[str, Any]:
        """Return what `self` holds in compiled code."""
        fields = super().compiled_fields()
        if not self._has_raw_fields():
            return fields
        fields = {name: as_field(name, value) for name, value in fields.items()}
        kinds = {
            name: (value.dtype, value.ndim) if isinstance(value, np.ndarray) else type(value)
            for name, value in fields.items()
        }
        whole = [
            name
            for name, value in fields.items()
            if isinstance(value, np.ndarray) and value.dtype.kind in "biu"
        ]
        key = type(self), *kinds.values()
        if key not in _INDEX_FIELDS:
            _INDEX_FIELDS[key] = self._find_index_fields(fields, whole)
        return _with_floats(fields, {*whole} - {*_INDEX_FIELDS[key]})

    def _find_index_fields(self, fields: dict[str, Any], whole: list[str]) -> tuple[str, ...]:
        fewest_first = itertools.chain.from_iterable(
            itertools.combinations(whole, count) for count in range(len(whole))
        )
        for kept in (*itertools.islice(fewest_first, _MOST_TRIALS), tuple(whole)):
            try:
                handle(self, self._interface, _with_floats(fields, {*whole} - {*kept}))
            except Exception as error:
                failure = error
            else:
                return kept
        described = ", ".join(
            f"{name}: {value.ndim}-d {value.dtype} array"
            if isinstance(value, np.ndarray)
            else f"{name}: {type(value).__name__}"
            for name, value in fields.items()
        )
        raise TypeError(f"{type(self).__name__}({described}) cannot be compiled: {failure}")
