"""The cut sequence of a path through a fault tree: the failures that it needed, in their order.

A failure that was repaired, or that struck elsewhere in the tree, is on the path but not in its
cut. Each event is left out in turn, the latest first, and stays out if the top event still
follows from the rest.
"""

import functools

import numpy as np

from rare_hpc import particles as p
from rare_hpc.language.chains import Stepper, odds_of
from rare_hpc.language.graph import TIME
from rare_hpc.language.system import System
from rare_hpc.particles import Array

_AT_START = -1  # in place of the outcome, for an event that had failed from the start
Step = tuple[int, int]  # a basic event's column, and the outcome that moved it on


class Cuts:
    def __init__(self, system: System) -> None:
        self.system, self.stepper = system, Stepper(system.variables)
        self.events = {mode.index for mode in system.basic_events}
        self.columns = [k for k, x in enumerate(system.variables) if x in self.events]
        self.jump_of = [k for k, jump in enumerate(system.jumps) for _ in jump.branches]
        self._shortest = functools.cache(self._shortened)

    def of(self, trace: Array) -> tuple[str, ...]:
        """`trace` begins where the path has started."""
        states = trace[:, p.STATE : -p.TRACE_EXTRA]
        steps = [(k, _AT_START) for k in self.columns if states[0, k]]
        coins = {}  # the branch that each forced jump took last
        for row in np.flatnonzero(trace[:, p.EVENT] == p.JUMPED):
            outcome = int(trace[row, p.SUBJECT])
            jump = self.system.outcomes[outcome][0]
            worse = (k for k in self.columns if states[row, k] > states[row - 1, k])
            steps = [step for step in steps if states[row, step[0]]]
            if jump.rate is not None:
                steps += [(k, outcome) for k in worse]
            elif len(jump.branches) > 1:
                number = self.jump_of[outcome]
                if self.events.intersection(jump.branches[0].assignments):
                    # It draws the failures at the start. Its last branch draws no more of them.
                    steps += [(k, _AT_START) for k in worse]
                    outcome = self.jump_of.index(number) + len(jump.branches) - 1
                coins[number] = outcome
        start = states[0].copy()
        start[self.columns] = 0
        needed = self._shortest(tuple(start), tuple(steps), tuple(coins.items()))
        order = dict.fromkeys(column for column, _ in reversed(needed))
        return tuple(self.system.variables[column].value for column in reversed(order))

    def _shortened(
        self, start: tuple[float, ...], steps: tuple[Step, ...], coins: tuple[tuple[int, int], ...]
    ) -> tuple[Step, ...]:
        for column in dict.fromkeys(column for column, _ in reversed(steps)):
            fewer = tuple(step for step in steps if step[0] != column)
            if self._fails(np.array([start]), fewer, dict(coins)):
                steps = fewer
        return steps

    def _fails(self, row: Array, steps: tuple[Step, ...], coins: dict[int, int]) -> bool:
        system, waiting = self.system, [step for step in steps if step[1] != _AT_START]
        for column, outcome in steps:
            if outcome == _AT_START:
                row[0, column] = len(system.modes[column].values) - 1
        while not self.stepper.values([system.target], row).item():
            (odds,), (lasts,) = odds_of(system, row)
            if not lasts:
                jump = int(odds.argmax())
                outcome = coins.get(jump, self.jump_of.index(jump))
            elif not waiting or not odds[self.jump_of[outcome := waiting.pop(0)[1]]]:
                return False
            assigned = system.outcomes[outcome][1].assignments
            columns = [k for x in assigned for k, y in enumerate(system.variables) if x is y]
            row[:, columns] = self.stepper.values(list(assigned.values()), row, {TIME: 0.0})
        return True
