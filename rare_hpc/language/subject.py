"""What every finished model tells of itself, whichever kind it is."""

from collections.abc import Sequence
from typing import Any, Protocol

from rare_hpc.language.about import About
from rare_hpc.language.graph import Expr, Mode


class Subject(Protocol):
    @property
    def fingerprint(self) -> str:
        """A hash of what decides its paths. Run folders hold it, so it must stay stable."""

    @property
    def width(self) -> int:
        """The numbers in a particle's state."""

    @property
    def columns(self) -> dict[str, Any]:
        """Their names, as a manifest holds them: `modes` with their values, and `states`."""

    @property
    def has_score(self) -> bool:
        """Whether the score was declared or implied, and is more than a guess at the distance."""

    @property
    def target_score(self) -> float | None:
        """The score at which the target begins, where that is known."""

    @property
    def group_count(self) -> int | None: ...

    @property
    def about(self) -> About: ...

    @property
    def notes(self) -> Sequence[str]:
        """Warnings that go with every result."""


def named_columns(modes: Sequence[Mode], states: Sequence[Expr]) -> dict[str, Any]:
    values = {mode.value: list(map(str, mode.values)) for mode in modes}
    return {"modes": values, "states": [state.value for state in states]}
