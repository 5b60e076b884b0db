"""What a model tells its readers. None of it bears on the paths, or on the fingerprint."""

from collections.abc import Callable
from dataclasses import dataclass, field

from rare_hpc.language.graph import Expr


@dataclass(frozen=True)
class About:
    groups: tuple[str, ...] = ()  # their names
    exposure: tuple[float | Callable[[float], float], str] | None = None  # amount, and unit
    notes: tuple[str, ...] = ()
    sensitivities: dict[str, list[Expr]] = field(default_factory=dict)  # see sensitivity.py
