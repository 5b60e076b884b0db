"""States and jumps that a rewriting of a model adds to it, under names that it does not use."""

from dataclasses import replace

from rare_hpc.language.graph import Expr
from rare_hpc.language.system import Branch, Jump, System, unused


def also_assigning(jump: Jump, assignments: dict[Expr, Expr]) -> Jump:
    branches = (Branch(b.probability, b.assignments | assignments) for b in jump.branches)
    return replace(jump, branches=tuple(branches))


class Hidden:
    """Each of its states begins at `initial`."""

    def __init__(self, system: System, initial: Expr) -> None:
        self._system, self._initial, self._states = system, initial, dict[Expr, Expr]()
        self._names = {x.value for x in system.variables} | {x.name for x in system.jumps}

    def name(self, wanted: str) -> str:
        self._names.add(name := unused(wanted, self._names))
        return name

    def state(self, name: str) -> Expr:
        self._states[made := Expr("variable", value=self.name(name))] = self._initial
        return made

    @property
    def system(self) -> System:
        """With the states so far."""
        *modes, start = self._system.initial
        initial = (*modes, also_assigning(start, self._states))
        return replace(self._system, states=(*self._system.states, *self._states), initial=initial)
