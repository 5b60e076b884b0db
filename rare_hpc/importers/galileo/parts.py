"""The jumps of one basic event: its wear, its failure and its repair."""

from itertools import pairwise
from typing import Any

from rare_hpc.importers.galileo.gates import Gates
from rare_hpc.importers.galileo.lifetimes import Ageing, drawn
from rare_hpc.importers.galileo.tree import FAILED, UP, Event
from rare_hpc.language.functions import where
from rare_hpc.language.graph import FALSE, TRUE, Expr, Mode, all_of

_IDLE, _UNDER_WAY = "idle", "under way"


class Part:
    def __init__(self, gates: Gates, event: Event, mode: Mode, active: Expr, allowed: Expr) -> None:
        """`allowed` tells when no restriction forbids its failure."""
        self.model, self.event, self.mode, self.allowed = gates.model, event, mode, allowed
        tree, name = gates.tree, event.name
        self.active = TRUE if event.dormancy is None and name in tree.primaries else active
        self.dormancy = float(name not in tree.cold) if event.dormancy is None else event.dormancy
        self.shows_wear = mode.isin(mode.values[event.threshold :]) if event.threshold else FALSE
        self.repair, self.ageing = None, None
        if event.repair and name in tree.inspected:
            self.repair = gates.mode(f"{name} repair", [_IDLE, _UNDER_WAY])
        # Without repairs, nothing that has been woken goes back to rest while it still matters.
        starts_once = self.dormancy == 0 and not tree.is_repairable
        is_steady = self.active is TRUE or self.dormancy == 1 or starts_once
        if event.lifetime and not (is_steady and allowed is TRUE and name not in tree.inspected):
            self.ageing = Ageing(gates, mode, event.lifetime)

    def maintenance(self, is_needed: Expr) -> dict[Any, Any]:
        """What an inspection does to it."""
        if self.repair is not None:
            starts = is_needed & (self.ageing is not None or self.mode != UP)
            return {self.repair: where(starts, _UNDER_WAY, self.repair)}
        made_new = {self.mode: where(is_needed, UP, self.mode)}
        return made_new | (self.ageing.renewal(is_needed) if self.ageing else {})

    def declare(self) -> None:
        event, mode, name = self.event, self.mode, self.event.name
        if (event.rate or event.lifetime) and event.dormancy is None and self.active is not TRUE:
            advice = "Give one." if self.dormancy else "Storm takes 1, even under `csp`. Give one."
            self.model.notes.append(
                f"the spare {name!r} has no `dorm`, so {self.dormancy:g} was taken. {advice}"
            )
        if self.ageing:
            self.ageing.declare(where(self.allowed, self._speed(1.0), 0.0))
        elif event.lifetime:
            ages = all_of(mode == UP, self.dormancy == 1 or self.active)
            self.model.jump(
                f"{name} fails", when=ages, after=drawn(event.lifetime), then={mode: FAILED}
            )
        elif event.rate:
            self._wear()
        if event.repair:
            due = mode == FAILED if self.repair is None else self.repair == _UNDER_WAY
            then = self._as_new() | (self.ageing.renewal() if self.ageing else {})
            self.model.jump(f"{name} is repaired", when=due, rate=event.repair, then=then)

    def _as_new(self) -> dict[Any, Any]:
        return {self.mode: UP} | ({} if self.repair is None else {self.repair: _IDLE})

    def _speed(self, rate: float) -> Any:
        return rate if self.active is TRUE else where(self.active, rate, rate * self.dormancy)

    def _wear(self) -> None:
        event, mode, name = self.event, self.mode, self.event.name
        speed = self._speed(event.rate * (1 - event.restoration))
        for now, then in pairwise(mode.values):
            last = then == FAILED
            label = f"{name} fails" if last else f"{name} is {then}"
            due = all_of(mode == now, not last or self.allowed)
            self.model.jump(label, when=due, rate=speed, then={mode: then})
        if event.restoration and event.phases > 1:
            speed, is_worn = (
                self._speed(event.rate * event.restoration),
                mode.isin(mode.values[1:-1]),
            )
            self.model.jump(f"{name} is restored", when=is_worn, rate=speed, then=self._as_new())
