"""Penalties and families as values: frozen, compared, copied and pickled by their parameters."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from fastprox.checks import as_array, as_number
from fastprox.penalties.extensible import Extensible, as_field

Method = TypeVar("Method", bound=Callable[..., Any])


def unwritten(method: Method) -> Method:
    """Mark a method that every concrete subclass must replace."""
    method.unwritten = True  # type: ignore[attr-defined]
    return method


def number(default: Any = dataclasses.MISSING, **limits: float) -> Any:
    """Declare a field that is a finite number, within the limits of `as_number`."""
    return dataclasses.field(default=default, metadata={"limits": limits})


@functools.cache
def _limits(cls: Any) -> dict[str, Any]:
    """Return the limits of each `number`, which hold even if a subclass changes its default."""
    bases = filter(dataclasses.is_dataclass, reversed(cls.__mro__))
    fields = [field for base in bases for field in dataclasses.fields(base)]
    return {field.name: field.metadata["limits"] for field in fields if "limits" in field.metadata}


def _comparable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, tuple(value.ravel().tolist())
    return value


def as_number_or_array(name: str, value: Any, *, allow_inf: bool = False) -> Any:
    """Return a float, or an array with an entry for each coordinate."""
    array = as_array(name, value, allow_inf=allow_inf)
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    return array if array.ndim else float(array)


def require_entries(name: str, value: Any, size: int) -> None:
    """Refuse an array from `as_number_or_array` that does not fit vectors of this size."""
    if np.ndim(value) and value.size != size:
        raise ValueError(f"{name} has {value.size} entries, but the penalty is given {size} values")


class Parameterized(Extensible):
    """An object that is nothing more than its parameters.

    Some parameters give a penalty more abilities: a box with the same bounds for
    all coordinates is separable. The object then takes a private subclass, its
    variant, which shows in neither its repr nor its pickle.
    """

    _variant_of: ClassVar[Any] = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        generated = cls.__init__

        @functools.wraps(generated)
        def initialize(self: Self, *arguments: Any, **keywords: Any) -> None:
            generated(self, *arguments, **keywords)
            self._seal()

        cls.__init__ = initialize  # type: ignore[method-assign,assignment]

    def __post_init__(self) -> None:
        for name, limits in _limits(self._public_class).items():
            as_number(name, getattr(self, name), **limits)

    def _seal(self) -> None:
        """Finish construction, after `__post_init__`: keep read-only copies of arrays."""
        raw = self._has_raw_fields()
        for name, value in self.get_params(deep=False).items():
            if raw and not isinstance(value, tuple):
                value = as_field(name, value)
                self._set(name, value)
            if isinstance(value, np.ndarray | np.generic | list):
                copy = np.array(value, order="C")
                copy.setflags(write=False)
                self._set(name, copy if copy.ndim else copy.item())
        if "_vetted" not in vars(type(self)):
            self._vet()
            type(self)._vetted = True  # type: ignore[attr-defined]

    def _vet(self) -> None:
        """Check the class, when its first instance is made."""

    def _vet_methods(self, counts: dict[str, int], compile_all: Callable[[], object]) -> None:
        """Report a missing or uncompilable method now, and not from the depths of a solver."""
        cls = type(self)
        for name, count in counts.items():
            method = getattr(cls, name)
            if hasattr(method, "unwritten"):
                arguments = ", ".join(inspect.signature(method).parameters)
                raise TypeError(f"{cls.__name__} needs a method {name}({arguments})")
            if not inspect.isfunction(method) or method.__code__.co_argcount != count + 1:
                raise TypeError(
                    f"{cls.__name__}.{name} must be a plain method, with no decorator, "
                    f"that takes {count + 1} arguments including self"
                )
        if cls.__module__.startswith("fastprox."):
            return
        try:
            compile_all()
        except Exception as error:
            raise TypeError(
                f"{cls.__name__} does not compile. Its methods may use its fields (numbers and "
                "arrays), its other methods, loops, math, most of NumPy and numba.njit functions, "
                f"but no other Python code, properties or super(). The compiler says:\n{error}"
            ) from None

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    @property
    def _public_class(self) -> Any:
        return vars(type(self)).get("_variant_of") or type(self)

    def _use_variant(self, variant: Any, suitable: bool) -> None:
        """Take the class `variant` if it is suitable. A user's subclass keeps its own class."""
        if self._public_class is variant._variant_of:
            self._set("__class__", variant if suitable else variant._variant_of)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters by name; with `deep`, a nested penalty's too, as ``a__b``."""
        parameters = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}
        for name, value in list(parameters.items()):
            if deep and isinstance(value, Parameterized):
                parameters |= {f"{name}__{key}": item for key, item in value.get_params().items()}
        return parameters

    def with_params(self, **changes: Any) -> Self:
        """Return a copy with some parameters changed, named as in `get_params`."""
        parameters = self.get_params(deep=False)
        nested: dict[str, dict[str, Any]] = {}
        for key, value in changes.items():
            name, _, rest = key.partition("__")
            if name not in parameters or (rest and not isinstance(parameters[name], Parameterized)):
                raise ValueError(f"{self!r} has no parameter {key!r}")
            if rest:
                nested.setdefault(name, {})[rest] = value
            else:
                parameters[name] = value
        for name, inner in nested.items():
            parameters[name] = parameters[name].with_params(**inner)
        return self._public_class(**parameters)

    def _key(self) -> Hashable:
        return self._public_class, *map(_comparable, self.get_params(deep=False).values())

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Parameterized) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(self._public_class, **self.get_params(deep=False)), ()

    def __sklearn_clone__(self) -> Self:
        return self

    def __repr__(self) -> str:
        parameters = ", ".join(f"{k}={value!r}" for k, value in self.get_params(deep=False).items())
        return f"{self._public_class.__name__}({parameters})"
