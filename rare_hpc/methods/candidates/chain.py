"""For a chain without flows: list its likeliest states, solve it on them, and steer by that.

States are expanded in waves, the likeliest first, so the target's shape does not matter: a fault
tree or a deadlock gives no score to climb. The simulation removes the error of the truncation.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rare_hpc.language.calculus import constant_value, depends, evaluate
from rare_hpc.language.graph import TIME, Expr
from rare_hpc.language.system import System
from rare_hpc.methods import backward
from rare_hpc.methods.scene import EQUATIONS, Candidate, Proposal, Scene, initial_values
from rare_hpc.particles import Array

_MOST_STATES = 6000  # that are expanded; a dense lattice of so many factorises in a second
_MOST_WAVES, _WAVE = 1500, 400
_MOST_VALUES = 2**22  # states times outcomes
_NEGLIGIBLE = 1e-9  # beside the hits so far; low, since one way in is counted, of many
_TIMES = 32
_STATE_COST, _WAVE_COST = 1e3, 2e4  # nanoseconds for each outcome


@dataclass
class _Listing:
    system: System
    multipliers: Array
    number: dict[float, int] = field(default_factory=dict)  # by key
    rows: list[Array] = field(default_factory=list)
    ends: list[tuple[bool, bool]] = field(default_factory=list)  # in the target, abandoned

    def values(self, roots: list[Expr], rows: Array) -> Array:
        found = evaluate(roots, dict(zip(self.system.variables, rows.T)))
        return np.array(np.broadcast_arrays(*found, rows[:, 0])[:-1], dtype=float).T

    def enter(self, rows: Array) -> Array:
        """Their numbers. Keys are rounded, so that 0.1 + 0.2 is the state 0.3."""
        keys, before = np.round(rows @ self.multipliers, 9).tolist(), len(self.number)
        numbers = np.array(
            [self.number.setdefault(key, len(self.number)) for key in keys], dtype=int
        )
        found, firsts = np.unique(numbers, return_index=True)
        new = rows[firsts[found >= before]]
        self.rows += list(new)
        self.ends += (
            self.values([self.system.target, self.system.abandon], new).astype(bool).tolist()
        )
        return numbers


def _initial_law(system: System) -> tuple[Array, Array, Array] | None:
    """The likeliest initial states, their chances, and the branch of each mode that they took."""
    taken, chance = np.zeros((1, 0), dtype=int), np.ones(1)
    indices = []
    for jump in system.initial[:-1]:
        law = [
            [constant_value(x) for x in (b.probability, *b.assignments.values())]
            for b in jump.branches
        ]
        odds, index = np.array(law, dtype=float).T
        if np.isnan(odds + index).any():
            return None
        joint = np.outer(chance, odds).ravel()
        best = np.argsort(-joint, kind="stable")[: min(_MOST_STATES, (joint > 0).sum())]
        taken, chance = np.column_stack([taken[best // len(odds)], best % len(odds)]), joint[best]
        indices.append(index)
    modes = {x.index: index[column] for x, index, column in zip(system.modes, indices, taken.T)}
    values = initial_values(system, modes)
    return np.array([values[x] + 0 * chance for x in system.variables]).T, chance, taken


def _moves(listing: _Listing, rows: Array, count: int) -> tuple[Array, Array, Array]:
    """For the first `count` outcomes: their rates, or their chances where a jump is forced; the
    states that they lead to; and whether time passes."""
    system, place = listing.system, {x: k for k, x in enumerate(listing.system.variables)}
    due = listing.values([jump.when for jump in system.forced], rows).reshape(len(rows), -1) > 0
    lasts, first_due = due.sum(axis=1) == 0, due & (np.cumsum(due, axis=1) == 1)
    rates = np.where(lasts[:, None], listing.values(system.rates, rows).reshape(len(rows), -1), 0.0)
    outcomes = system.outcomes[:count]
    by_jump = np.repeat(
        np.hstack([rates, first_due]),
        [len(j.branches) for j in (*system.spontaneous, *system.forced)],
        axis=1,
    )
    chances = listing.values([b.probability for _, b in outcomes], rows).reshape(len(rows), -1)
    odds = by_jump * np.where(by_jump > 0, chances, 0.0)
    assigned = [
        (k, place[x], value)
        for k, (_, b) in enumerate(outcomes)
        for x, value in b.assignments.items()
    ]
    after = np.repeat(rows[:, None], count, axis=1)
    if assigned:
        which, columns, values = zip(*assigned)
        after[:, which, columns] = listing.values(list(values), rows)
    possible = (odds > 0) & (odds < math.inf) & np.isfinite(after).all(axis=2)
    successors = np.zeros(odds.shape, dtype=int)
    successors[possible] = listing.enter(after[possible])
    return np.where(possible, odds, 0.0), successors, lasts


def propose(scene: Scene) -> Iterator[Proposal]:
    from scipy import sparse

    problem = scene.model
    if not problem or problem.system.drift or problem.system.draws or not problem.system.variables:
        return
    system, pilot = problem.system, scene.pilot
    if any(depends(x, [TIME]) for x in system.expressions) or not (law := _initial_law(system)):
        return
    pilot.announce("solving the chain on its likeliest states")
    listing = _Listing(system, 1 + pilot.generator().random(len(system.variables)))
    count = len(system.outcomes) - sum(len(jump.branches) for jump in system.initial)
    starts = listing.enter(law[0])
    mass: Array = np.bincount(starts, law[1])
    done = np.zeros(0, dtype=bool)
    waves: list[tuple[Array, Array, Array, Array]] = []
    most = min(_MOST_STATES, _MOST_VALUES // max(count, 1))
    while len(waves) < _MOST_WAVES and done.sum() < most:
        done = np.append(done, np.zeros(len(mass) - len(done), dtype=bool))
        hit, lost = np.array(listing.ends).T
        waiting = np.flatnonzero(~(done | hit | lost) & (mass > _NEGLIGIBLE * mass[hit].sum()))
        if not len(waiting):
            break
        wave = waiting[np.argsort(-mass[waiting], kind="stable")[:_WAVE]]
        odds, after, lasts = _moves(listing, np.array([listing.rows[k] for k in wave]), count)
        shares = odds / (odds.sum(axis=1) + lasts / problem.horizon + 1e-300)[:, None]
        added = np.bincount(after.ravel(), (mass[wave, None] * shares).ravel(), len(listing.rows))
        mass, done[wave] = np.append(mass, np.zeros(len(added) - len(mass))) + added, True
        waves.append((wave, odds, after, lasts))
        pilot.charge(count * (_WAVE_COST + _STATE_COST * len(wave)))
    hit, lost = np.array(listing.ends).T
    if not hit.any():
        return

    # The table lists the expanded states in the order of their keys. Then come three that stand
    # for the target, the abandon set and the states that were not reached.
    nothing = starts[:0], np.zeros((0, count)), np.zeros((0, count), dtype=int), hit[:0]
    states, odds, after, lasts = map(np.concatenate, zip(nothing, *waves))
    keys = np.array(listing.rows)[states] @ listing.multipliers
    order, size = np.argsort(keys), len(states)
    place = np.where(hit, size, np.where(lost, size + 1, size + 2))
    place[states[order]] = np.arange(size)
    odds, after = odds[order], place[after[order]]
    u = np.tile([*np.zeros(size), 1.0, 0.0, 0.0], (1 if problem.horizon == math.inf else _TIMES, 1))
    if size:
        rates = sparse.csr_array(
            (odds.ravel(), (np.repeat(np.arange(size), count), after.ravel())), (size, size + 3)
        )
        generator = rates[:, :size] - sparse.diags_array(odds.sum(axis=1))
        with pilot.team.stop.interruptible():
            u[:, :size] = backward.solve(
                generator, rates @ u[0], problem.horizon, _TIMES, lasts[order]
            )
    risk = law[1] * u[-1, place[starts]]
    if not risk.sum() > 0:
        return
    initial = [
        np.bincount(taken, risk / risk.sum(), len(jump.branches))
        / [constant_value(b.probability) or 1 for b in jump.branches]
        for jump, taken in zip(system.initial, law[2].T)
    ]
    u[:, -1] = np.nan
    beyond = np.abs(keys).max(initial=0.0) + np.arange(1.0, 4.0)
    tables = {
        "multipliers": listing.multipliers,
        "keys": np.append(keys[order], beyond + 1 / math.pi),
        "u": u,
        "after": np.vstack([after, np.full((3, count), size + 2)]).astype(float),
        "initial": np.concatenate([*initial, [1.0]]).clip(1e-300),
    }
    yield scene.by_law("solved chain", "doob", tables)


CANDIDATE = Candidate(EQUATIONS, propose)
