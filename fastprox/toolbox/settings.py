"""The options of a solve."""

import dataclasses
from typing import Any

from fastprox.checks import as_choice, as_count, as_flag, as_number

DEFAULT_TOL = 1e-9


@dataclasses.dataclass(frozen=True)
class Settings:
    """Checked options; see `minimize`."""

    tol: float = DEFAULT_TOL
    max_iter: int | None = None
    step: float | None = None
    rho: float | None = None
    restart: bool = True
    backtrack: bool = True
    form: str | None = None
    blocks: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"tol": as_number("tol", self.tol, at_least=0)}
        for name in ("restart", "backtrack"):
            checked[name] = as_flag(name, getattr(self, name))
        for name in ("step", "rho"):
            if getattr(self, name) is not None:
                checked[name] = as_number(name, getattr(self, name), above=0)
        for name in ("max_iter", "blocks"):
            if getattr(self, name) is not None:
                checked[name] = as_count(name, getattr(self, name), at_least=1)
        if self.form is not None:
            as_choice("form", self.form, ("multiplicative", "additive"))
        if not self.backtrack and self.step is None:
            raise ValueError("backtrack=False needs a step: the automatic one relies on the search")
        vars(self).update(checked)

    @property
    def chosen(self) -> set[str]:
        """The names of the options that were set, of those that only some methods take."""
        return {name for name in ("step", "rho", "form", "blocks") if getattr(self, name)}

    @property
    def automatic(self) -> bool:
        """Whether the method is free to rescale the variables and adapt its steps."""
        return self.step is None and self.rho is None
