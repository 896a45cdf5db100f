"""Parameters given as a Series or a dict, which are matched to coordinates by name."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self

from fastprox.checks.labels import align, labels_of, unlabeled
from fastprox.penalties.parameters import Parameterized


def _keeping_labels(initialize: Callable[..., None]) -> Callable[..., None]:
    """Make a constructor give its fields the entries of a Series or dict, and keep the whole."""

    @functools.wraps(initialize)
    def wrapper(self: Any, *arguments: Any, **keywords: Any) -> None:
        fields = [field.name for field in dataclasses.fields(self) if field.init]
        given: dict[Any, Any] = dict(enumerate(arguments)) | keywords
        labeled, order = {}, None
        for key, value in given.items():
            name = fields[key] if isinstance(key, int) and key < len(fields) else key
            if name in fields and (labels := labels_of(value)):
                labeled[name], order = copy.deepcopy(value), order or labels
                # Parameters with the same labels, like the sides of a box, must pair up.
                paired = set(labels) == set(order)
                given[key] = align(name, value, order) if paired else unlabeled(value)
        initialize(self, *[given.pop(index) for index in range(len(arguments))], **given)
        if labeled:
            self._set("_labeled", labeled)

    return wrapper


class Labeled(Parameterized):
    """Its fields hold plain entries, and its parameters keep their labels."""

    _labeled: ClassVar[dict[str, Any]] = {}  # the parameters that came as a Series or a dict

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__init__ = _keeping_labels(cls.__init__)  # type: ignore[method-assign]

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters by name; with `deep`, a nested penalty's too, as ``a__b``."""
        return super().get_params(deep) | {k: copy.copy(v) for k, v in self._labeled.items()}

    def _key(self) -> Hashable:
        if not self._labeled:
            return super()._key()
        given = sorted(self._labeled.items())
        plain = {name: getattr(self, name) for name, _ in given}
        labels = tuple((name, *(labels_of(value) or ())) for name, value in given)
        return self.with_params(**plain)._key(), labels

    def _aligned(self, names: Any) -> Self:
        """Return the penalty with its labelled parameters in the order of the coordinates."""
        changes = {}
        for name, value in self.get_params(deep=False).items():
            if name in self._labeled:
                changes[name] = align(name, value, self._term_names(names))
            elif isinstance(value, Labeled) and (inner := value._aligned(names)) is not value:
                changes[name] = inner
        return self.with_params(**changes) if changes else self

    def _term_names(self, names: Any) -> Any:
        raise NotImplementedError
