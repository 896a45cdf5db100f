"""Public classes go by their public names, so that a pickle outlives a move of their source."""

from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def exported_by(package: str) -> Callable[[Class], Class]:
    """Mark a class of a package that imports its names only on first use."""

    def mark(cls: Class) -> Class:
        cls.__module__ = package
        return cls

    return mark


public = exported_by("fastprox")


def publish(namespace: dict[str, Any]) -> None:
    """Mark the classes in the `__all__` of a subpackage, given its globals."""
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            exported_by(namespace["__name__"])(namespace[name])
