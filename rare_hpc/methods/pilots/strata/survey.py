"""Who meets whom, and who feels whom, on some paths of the whole fleet. Half of them have rare
events, which may bring other agents together. Further paths give a few agents wide noise, to show
whom an extreme draw would bring near."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.fleets.layout import MOST_MEMBERS
from rare_hpc.kernel.layout import SOURCE_USED
from rare_hpc.kernel.noise.scenarios import COARSE, ScenarioPaths, ScenarioRunner, member_sources
from rare_hpc.kernel.noise.sources import Layout, Source
from rare_hpc.methods.estimators.strata import events as ev
from rare_hpc.methods.estimators.strata.building import (
    fleet_paths,
    local_in,
    scenario_paths,
    shape_of,
)
from rare_hpc.methods.estimators.strata.parts import Local
from rare_hpc.methods.estimators.strata.rarities import SURVEYED
from rare_hpc.methods.estimators.strata.scenarios import CHOICES, TIMES
from rare_hpc.methods.estimators.strata.stored import Decomposition, Encounters, Stratum
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.strata import reruns
from rare_hpc.particles import Array, Poll, Task, TaskOutput

_PATHS, _FEWEST_PATHS, _COST = 96, 4, 1e10  # within so many nanoseconds
# Each agent has wide noise on so many paths, within this cost. At three times its size, a draw lies
# beyond 5 standard deviations on either side in one of twenty.
_WIDENED, _WIDE_COST, _WIDE = 100, 1e9, 3.0
_WIDE_WEIGHT = 1e-3  # of what is felt on such a path; it only fills the seats that are left
_LOOKS, _PAIR_COST = 200, 40  # on a path; and nanoseconds for one at a pair
_RANKED = 4  # times the agents: the nearest so many pairs of a path count
_EVEN = 0.1  # of the proposal is spread over all encounters
_WIDTH = 2048  # normals for the Brownian motions of the members; every move copies them
# A row of the census: ID, then what it tells, of which source or pair, and its value.
_WHAT, _OF, _VALUE = range(1, 4)
_USED, _NEAR, _FELT = range(3)


@dataclass(frozen=True, eq=False)
class _Looking:
    paths: ScenarioPaths
    scores: list[int]  # the paths take them in turn
    stride: int
    scenarios: Array  # one for each path
    width, lanes = p.STATE, 1

    def cost(self, steps: int, events: int, births: int = 0) -> float:
        return events

    def attach(self, model: object) -> "_Looking":
        return self

    def mutate(self, task: Task, poll: Poll) -> TaskOutput:
        layout, output = self.paths.layout, TaskOutput()
        is_own = np.repeat([0, *(x.seed for x in layout.sources)], np.diff([0, *layout.firsts]))
        sizes = np.where(is_own, _WIDE, 1.0)
        for number, seed in zip(*reruns.seeds_of(task)):
            runner = ScenarioRunner(self.paths, lambda _: poll(0.0), tolerant=True)
            score, scenario = self.scores[number // 2 % len(self.scores)], self.scenarios[number]
            noise = sizes * np.random.default_rng(int(seed)).standard_normal(len(sizes))
            near, felt = (x.ravel() for x in runner.meetings(noise, scenario, score, self.stride))
            nearest = np.argsort(-near, kind="stable")[: _RANKED * math.isqrt(len(near))]
            nearest, some = nearest[near[nearest] > -math.inf], np.flatnonzero(felt)
            ranks = np.searchsorted(-near[nearest], -near[nearest], "right")
            ranks[near[nearest] == near[nearest[-1:]]] = len(near)  # the tie may go on beyond them
            used = np.maximum(runner.table, runner.other_table)[:-1, SOURCE_USED]
            found = (np.arange(len(used)), used), (nearest, 1 / ranks), (some, felt[some])
            for what, (of, values) in enumerate(found):
                rows = np.zeros((len(values), p.CENSUS_WIDTH))
                rows[:, p.ID], rows[:, _WHAT] = number, what
                rows[:, _OF], rows[:, _VALUE] = of, values
                output.census.append(rows)
            output.steps += runner.steps + 1
            output.events += runner.cost + _PAIR_COST * len(near) * runner.steps // self.stride // 2
        return output


@dataclass(frozen=True, eq=False)
class Surveyed:
    design: Decomposition  # without strata
    proposals: list[Array]  # over each part's encounters
    # Of each of those: the share of what its agents feel that comes from its members.
    coverage: list[Array]
    plain_cost: float  # of a path of the whole fleet
    whole_cost: float  # of the same from its noise, under a scenario

    @property
    def least_coverage(self) -> float:
        """Over the parts of the target, of the mean over their encounters."""
        return min(float(x @ y) for x, y in zip(self.proposals, self.coverage))

    def plain(self, local: Local, part: int) -> Stratum:
        """The stratum without a rare event."""
        score, none = [x for x, _ in local.scores].index(part), np.full((1, at.MOST_EVENTS), -1)
        return Stratum(part, score, none, np.ones(1), self.proposals[part])


def _scenarios(pilot: Pilot, events: Array, agents: range, count: int) -> Array:
    """Every other one has as many events as it holds: a shared one, and the rest on any agents."""
    table, generator = np.full((count, at.SCENARIO_WIDTH), -1.0), pilot.generator()
    slots = table[1::2, at.FIRST_EVENT :].reshape(count // 2, at.MOST_EVENTS, at.EVENT_WIDTH)
    start = -local_in(pilot.problem).model.lead_in
    for seat, places in ((0, range(at.MOST_EVENTS)), (ev.SHARED, range(1))):
        own = events[events[:, ev.SEAT] == seat]
        for place in places if len(own) else ():
            rows = own[generator.integers(len(own), size=len(slots))]
            who = generator.choice(agents, len(slots)) * (seat != ev.SHARED)
            times = generator.uniform(start, pilot.problem.horizon, len(slots))
            when = np.where(rows[:, ev.BRANCH] < 0, times, 0.0)
            slots[:, place] = np.column_stack([who, rows[:, [ev.JUMP, ev.BRANCH]], when])
    table[1::2, at.FIRST_EVENT :] = slots.reshape(len(slots), -1)
    return table


def _by_pair(census: Array, what: int, count: int) -> Array:
    rows = census[census[:, _WHAT] == what]
    table = np.bincount(rows[:, _OF].astype(np.int64), rows[:, _VALUE], count**2).reshape(count, -1)
    return table + np.triu(table, 1).T


def _neighbours(own: Array, felt: Array, near: Array, count: int) -> Array:
    """Those that the agents feel most, then those that these feel, and then the nearest."""
    ties = felt + 1e-3 * (felt @ felt) / max(felt.max(), 1.0) + 1e-6 * near
    found = np.empty((len(own), count), np.int64)
    for first in range(0, len(own) if count else 0, len(felt)):
        rows = own[first : first + len(felt)]
        strength = ties[rows].sum(axis=1)
        np.put_along_axis(strength, rows, -1.0, axis=1)
        found[first : first + len(rows)] = np.argsort(-strength, axis=1, kind="stable")[:, :count]
    return found


def _encounters(local: Local, part: int, census: Array) -> tuple[Array, Array, Array]:
    """Their members within their kind, their proposal, and their coverage."""
    seats, count = local.own_seats(part), len(local.model.kinds[local.kind_of(part)].agents)
    if not seats:
        return np.empty((1, 0), np.int64), np.ones(1), np.ones(1)
    near, felt = (_by_pair(census, what, count) for what in (_NEAR, _FELT))
    own = np.column_stack(np.triu_indices(count, 1)) if seats == 2 else np.arange(count)[:, None]
    signs = [x[own[:, 0], own[:, -1]] for x in (near, np.sqrt(felt))]
    signs = [x / x.sum() for x in signs if x.any()] or [np.full(len(own), 1 / len(own))]
    proposal = (1 - _EVEN) * np.mean(signs, axis=0) + _EVEN / len(own)
    wanted = (min(MOST_MEMBERS, count) - seats) * local.is_coupled(part)
    members = np.column_stack([own, _neighbours(own, felt, near, wanted)])
    within = felt[own[:, :, None], members[:, None, seats:]].sum(axis=(1, 2))
    whole = felt.sum(axis=1)[own].sum(axis=1) - felt[own[:, 0], own[:, -1]] * seats
    return members, proposal, np.where(whole > 1e-9, within / np.maximum(whole, 1e-9), 1.0)


def _layout(sources: list[Source], used: Array, seats: int, steps: int) -> tuple[Layout, int]:
    """And the steps of a block. Only draws and clocks count as extreme: see subset/bands.py."""
    block = math.ceil(steps * sum(x.agents for x in sources if x.is_increment) / _WIDTH) or 1
    block = block if block < COARSE else COARSE * math.ceil(block / COARSE)
    blocks = math.ceil(steps / block)
    sources = [replace(x, most=blocks) if x.is_increment else x for x in sources]
    counts = [blocks if x.is_increment else int(n) for x, n in zip(sources, used)]
    layout = Layout(1 + seats, None).holding(sources, counts)
    kept = (
        replace(x, usual=x.usual * x.name.startswith(("draw", "clock"))) for x in layout.sources
    )
    return replace(layout, sources=(*kept, CHOICES, TIMES)), block


class _Survey:
    def __init__(self, pilot: Pilot) -> None:
        self.pilot, self.local = pilot, local_in(problem := pilot.problem)
        with pilot.team.stop.interruptible():
            self.paths = fleet_paths(self.local, problem.horizon, problem.dt)
        model, program = self.local.model, self.paths.program
        self.seen = program.survey(pilot.key(), SURVEYED, lambda _: pilot.team.check())
        pilot.charge(self.seen.cost)
        self.rare, self.dt = ev.rare_ones(model, self.seen), program.numbers["dt"]
        self.span, self.plain_cost = problem.horizon + model.lead_in, self.seen.cost / SURVEYED
        self.steps = round(self.span / self.dt) * model.needs_steps
        blank = (
            Layout(1 + MOST_MEMBERS, None),
            (),
            False,
            (),
            shape_of(self.local),
            COARSE * self.dt,
        )
        self.blank = Decomposition(*blank, *ev.rare_flags(model, self.rare))
        self.used = np.zeros(len(self.paths.sources))

    def events(self, part: int, roles: list[int]) -> Array:
        kind = self.local.kind_of(part)
        return ev.event_table(self.local.model, self.rare, self.seen, self.span, kind, roles)

    def agents(self, part: int) -> range:
        kind = self.paths.program.tables["kinds"][self.local.kind_of(part)]
        return range(kind["first_agent"], kind["first_agent"] + kind["count"])

    def design(self, seats: int) -> Decomposition:
        """With room for the noise that the paths so far have used."""
        # A rare jump comes when it is imposed, so it needs no column for the race of the jumps.
        idle = {f"choice {x.name}" for x in self.rare if x.is_jump}
        sources = member_sources(self.paths.sources, seats)
        sources = [replace(x, most=0) if x.name in idle else x for x in sources]
        layout, block = _layout(sources, self.used, seats, self.steps)
        return replace(self.blank, layout=layout, block_time=block * self.dt)

    def _looked(self, part: int, design: Decomposition, scenarios: Array) -> Array:
        scores = [k for k, (own, _) in enumerate(self.local.scores) if own == part]
        paths, stride = scenario_paths(self.pilot.problem, design), max(self.steps // _LOOKS, 1)
        return reruns.census_of(
            self.pilot, _Looking(paths, scores, stride, scenarios), len(scenarios)
        )

    def census(self, part: int) -> Array:
        agents, generator = self.agents(part), self.pilot.generator()
        cost = self.plain_cost + _PAIR_COST * len(agents) ** 2 * min(self.steps, _LOOKS) / 2
        count = int(np.clip(_COST / cost, _FEWEST_PATHS, _PATHS))
        scenarios = _scenarios(self.pilot, self.events(part, [0]), agents, count)
        census = self._looked(part, self.blank, scenarios)
        counts = census[census[:, _WHAT] == _USED]
        np.maximum.at(self.used, counts[:, _OF].astype(np.int64), counts[:, _VALUE])
        if len(agents) <= MOST_MEMBERS or not self.local.is_coupled(part):
            return census
        count = math.ceil(min(_WIDENED * len(agents) / MOST_MEMBERS, _WIDE_COST / cost))
        scenarios = np.full((count, at.SCENARIO_WIDTH), -1.0)
        for members in scenarios[:, at.FIRST_MEMBER : at.FIRST_EVENT]:
            members[:] = generator.choice(agents, MOST_MEMBERS, replace=False)
        wide = self._looked(part, self.design(MOST_MEMBERS), scenarios)
        wide[:, _VALUE] *= _WIDE_WEIGHT
        return np.concatenate([census, wide[wide[:, _WHAT] == _FELT]])


def survey(pilot: Pilot) -> Surveyed:
    pilot.announce("finding the encounters")
    of, local = _Survey(pilot), local_in(pilot.problem)
    encounters, proposals, coverage = list[Encounters](), list[Array](), list[Array]()
    for part, scope in enumerate(local.scopes):
        members, proposal, covered = _encounters(local, part, of.census(part))
        members = members + of.agents(part).start
        # Parts that concern the same agents get the same members, and so the same strata.
        if (first := local.scopes.index(scope)) < part:
            members, covered = encounters[first].members, coverage[first]
        roles = [int(seat >= local.own_seats(part)) for seat in range(members.shape[1])]
        encounters.append(Encounters(members, local.own_seats(part), of.events(part, roles)))
        proposals.append(proposal)
        coverage.append(covered)
    design = of.design(max(x.members.shape[1] for x in encounters))
    design = replace(design, encounters=tuple(encounters))
    whole_cost = of.plain_cost + scenario_paths(pilot.problem, design).overhead
    return Surveyed(design, proposals, coverage, of.plain_cost, whole_cost)
