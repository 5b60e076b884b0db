"""The search for every route to the target.

The first subproblems hold the parts of the target. Each later one takes away the routes that have
been found, and searches what is left: first without the parts that were hit, then with the sources
that the hits depend on held at ordinary values. Within a subproblem, each band of the noise is
searched on its own, until it reaches the target or its chance is negligible.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine.team import Exhausted
from rare_hpc.kernel.noise import vectors
from rare_hpc.kernel.noise.paths import PEAK, Paths, ends_of
from rare_hpc.kernel.noise.sources import ENDLESS, SEEDS
from rare_hpc.language.calculus import depends
from rare_hpc.language.graph import TIME
from rare_hpc.methods import settings
from rare_hpc.methods.estimators.subset import runs, subproblems
from rare_hpc.methods.estimators.subset.band_chains import BandChains
from rare_hpc.methods.estimators.subset.bands import Bands
from rare_hpc.methods.estimators.subset.stored import Design, Stratum
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.pilots.search.level_finder import MOVES, LevelFinder
from rare_hpc.methods.pilots.search.local import run_here
from rare_hpc.methods.pilots.search.sample import Hits
from rare_hpc.methods.problem import Subproblem
from rare_hpc.methods.routes.labels import Routes
from rare_hpc.particles import Array, Task

_USUAL_PATHS = 64
_CHAINS = 64, 256  # of a band, for 1000 pilot particles: at least, and for cheap paths
_LEVEL_COST = 3e6  # nanoseconds, within which a level gets the more chains
_BY_SOURCE = 150  # first vectors of a band for each source: a rare draw's route then has about 8
_FIRST = 40  # and for each chain, so that most chains pass the first level
_NEGLIGIBLE, _SMALLEST = 3e-4, 1e-17  # the chance of a band: beside the hits so far, and at all
ROUGHNESS = 5.0  # the factor by which a pilot may have underestimated that chance
_TOGETHER = 0.02  # bands advance together while their chances are within this of the largest
# A band is flat if its score has not risen in so many paths, or for this cost. The first band is
# where most of the probability lies.
_FLAT_PATHS, _FLAT_COST, _FIRST_BAND = 15_000, 1.5e8, 10
# That a band should get at its deeper neighbour's rate. It is 20 times as likely, so an edge of it
# with 4% of that neighbour's risk then gives 3 hits.
_EDGE_HITS = 1500
# If the next band reached the target, a flat band gets up to this many times _FLAT_PATHS. It may
# hide a route until it has had paths enough for _SURE_HITS at that band's rate.
_LONGEST_PLATEAU, _SURE_HITS = 100, 20
# The part of a union that leads a search may crowd out likelier ones. So found parts are removed so
# many times; and to the end, if so few are left and that is cheap.
_REMOVALS, _FEW_PARTS = 3, 16
_MOST_FREEZES, _MOST_GUARDS = 2, 2
_FOUND = 0.85  # of the hits' weight: the parts that hold it count as found
_PROBED_HITS, _DEPENDS = 48, 2  # hits, and how many of them a fresh source must spoil
FAULTS = 0.05  # of the answer: faults that are likelier stop the run


@dataclass
class Found:
    design: Design | None  # None without a hit
    masses: list[float]  # the pilot's estimate for each stratum
    hits: list[Hits]  # the pilot's, by subproblem
    bound: float  # on the strata that were given up; infinite if the search was cut short


class Search:
    def __init__(self, pilot: Pilot, allowance: float) -> None:
        self.pilot, self.problem, self.limit = pilot, pilot.problem, pilot.cost + allowance
        self.random = pilot.generator()
        with pilot.team.stop.interruptible():
            self.model = self.problem.paths()
        self.layout, self.total = self.model.blank, 0.0
        self.subproblems: list[Subproblem] = []
        self.finders: list[list[LevelFinder]] = []  # of each subproblem
        self._faulty: tuple[float, BandChains, Task] | None = (
            None  # the task with the likeliest faults
        )
        before, seeds = pilot.spent, self.random.standard_normal((_USUAL_PATHS, self.layout.width))
        self.usual = self._make_room(self.model, seeds, tolerant=False)
        self.path_cost = (pilot.cost - before.cost) / _USUAL_PATHS + self.layout.width
        self.path_steps = pilot.spent.since(before).steps / _USUAL_PATHS
        cheap = np.clip(_LEVEL_COST / (MOVES * self.path_cost), *_CHAINS)
        self.count = max(round(cheap * pilot.particles / settings.PILOT_PARTICLES), 8)

    def run(self) -> Found:
        self.pilot.announce("searching the noise for routes")
        try:
            self._search_subproblems()
        except Exhausted:
            return replace(self._found(), bound=math.inf)
        return self._found()

    # ---- subproblems

    def _search_subproblems(self) -> None:
        groups = subproblems.part_groups(self.problem.target_parts)
        for parts in groups:
            found = self._search(Subproblem(tuple(parts) if len(groups) > 1 else None))
            removals, limit = 0, self.pilot.cost + settings.CANDIDATE
            while found and len(parts) > 1:
                can_finish = len(parts) <= _FEW_PARTS and self.pilot.cost < limit
                if removals >= _REMOVALS and not can_finish:
                    break
                if not (parts := self._parts_left(found, parts)):
                    break
                found, removals = self._search(Subproblem(tuple(parts))), removals + 1
        frozen: list[str] = []
        for _ in range(_MOST_FREEZES):
            needed = [x for x in self._needed_sources() if x not in frozen]
            frozen += needed
            if not needed or self.layout.ranges.keys() <= {SEEDS, *frozen}:
                break
            self._search(Subproblem(frozen=tuple(frozen), reference=self._reference()))
        for guard in self._rare_guards() if self.layout.ranges.keys() - {SEEDS, *frozen} else ():
            self._search_bands(
                Subproblem(frozen=tuple(frozen), guard=guard, reference=self._reference())
            )

    def _rare_guards(self) -> list[int]:
        """Forced jumps that neither ordinary paths nor the hits take. The way to one of these may
        not show in the distance to the target."""
        model = self.problem.equations
        if not (model and model.forced):
            return []
        usual = self.random.standard_normal((_USUAL_PATHS, self.layout.width))
        found = [x.noise[:: math.ceil(len(x.noise) / _PROBED_HITS)] for x in self._hits()]
        runner = self.model.runner(self.layout, lambda _: self.pilot.team.check(), True, ENDLESS)
        ends_of(runner, np.concatenate([usual, *found]))
        rows = p.in_id_order(runner.trace, self.model.width + p.TRACE_EXTRA)
        taken = np.unique(rows[rows[:, p.EVENT] == p.JUMPING, p.SUBJECT]).astype(np.int64)
        seen = {model.outcomes[k][0] for k in taken}
        rare = (
            k for k, x in enumerate(model.forced) if x not in seen and not depends(x.when, [TIME])
        )
        return list(rare)[:_MOST_GUARDS]

    def _search(self, subproblem: Subproblem) -> list[LevelFinder]:
        """The bands that reached the target."""
        if not (arrived := self._search_bands(subproblem)) and self.problem.has_own_score:
            return self._search_bands(replace(subproblem, by_score=True))
        return arrived

    def _paths(self, subproblem: Subproblem) -> Paths:
        with self.pilot.team.stop.interruptible():
            return subproblems.subproblem_paths(self.problem, subproblem)

    def _ends(self, paths: Paths, noise: Array) -> Array:
        return run_here(self.pilot, paths, self.layout, noise).ends

    def _parts_left(self, found: list[LevelFinder], parts: list[int]) -> list[int]:
        rows, model = np.concatenate([x.rows for x in found]), self.problem.equations
        weight = np.exp(rows[:, p.LOG_WEIGHT])
        if model:
            risk = np.bincount(Routes(model).part_of(rows), weight, max(parts) + 1)[parts]
        else:
            noise = np.concatenate([x.noise for x in found])
            ends = (self._ends(self._paths(Subproblem((k,))), noise) for k in parts)
            risk = np.array([weight @ (x[:, PEAK] == math.inf) for x in ends])
        order = np.argsort(-risk, kind="stable")
        count = np.searchsorted(np.cumsum(risk[order]), _FOUND * risk.sum()) + 1
        return sorted(parts[k] for k in order[count:])

    def _needed_sources(self) -> list[str]:
        """Those for which fresh values spoil some hits."""
        if not (hits := self._hits()):
            return []
        noise = np.concatenate([x.noise for x in hits])
        weights = np.sqrt(np.concatenate([x.weights for x in hits]))  # a small route counts too
        noise = noise[self.random.choice(len(noise), _PROBED_HITS, p=weights / weights.sum())]
        needed: list[str] = []
        for name, columns in self.layout.ranges.items():
            changed = noise.copy()
            changed[:, columns] = self.random.standard_normal(changed[:, columns].shape)
            peaks = self._ends(self.model, changed)[:, PEAK]
            needed += [name] * bool(np.count_nonzero(peaks != math.inf) >= _DEPENDS)
        return needed

    def _reference(self) -> Array:
        """An ordinary path that stays far from the target."""
        noise = self.random.standard_normal((_USUAL_PATHS, self.layout.width))
        peaks = self._ends(self._paths(self.subproblems[0]), noise)[:, PEAK]
        return noise[np.argsort(np.where(peaks > -math.inf, peaks, math.inf))[0]]

    # ---- bands

    @property
    def _floor(self) -> float:
        return max(_NEGLIGIBLE * self.total, _SMALLEST)

    @property
    def _flat_moves(self) -> float:
        paths = min(_FLAT_PATHS, _FLAT_COST / self.path_cost)
        return paths * (self.pilot.particles / settings.PILOT_PARTICLES / self.count)

    def _begun(self, bands: Bands, band: int, vectors: float = 0.0) -> LevelFinder:
        flat = self._flat_moves
        most = max(math.ceil(flat * (1 if band or bands.frozen else _FIRST_BAND)), 2 * MOVES)
        first = max(vectors, _BY_SOURCE * bands.sources * bool(band), _FIRST * self.count)
        moves = min(first / self.count, max(_FIRST_BAND * flat, most))
        return LevelFinder(band, bands.beyond(band), math.ceil(moves), most)

    def _search_bands(self, subproblem: Subproblem) -> list[LevelFinder]:
        subproblem = replace(subproblem, scales=self.problem.scales(subproblem, self.usual))
        self.subproblems.append(subproblem)
        bands, paths, before = (
            Bands(self.layout, subproblem.frozen),
            self._paths(subproblem),
            self.total,
        )
        self.finders.append(finders := [self._begun(bands, band) for band in range(bands.count)])
        looked_again: set[int] = set()
        while True:
            self.total = before + sum(x.mass for x in finders if x.has_arrived)
            going = [x for x in finders if x.is_under_way and x.mass > self._floor]
            if going:
                going = [x for x in going if x.mass >= _TOGETHER * max(y.mass for y in going)]
                first = [x for x in going if not x.levels]
                self._advance(first or going, paths)
            elif edges := [x for x in self._edges(finders) if x[0] not in looked_again]:
                for band, rate in edges:
                    looked_again.add(band)
                    again = self._begun(bands, band, _EDGE_HITS / rate)
                    if finders[band].levels or again.moves > finders[band].moves:
                        finders[band] = again
            elif lost := [x for x in finders if self._has_lost_hits(x)]:
                for finder in lost:
                    finders[finder.band] = self._without_levels(bands, finder)
            elif not self._prolonged(finders):
                return [x for x in finders if x.has_arrived]

    def _has_lost_hits(self, finder: LevelFinder) -> bool:
        """Its levels led past them, to a dead end."""
        return finder.is_flat and bool(finder.levels) and finder.seen_risk > self._floor

    def _without_levels(self, bands: Bands, lost: LevelFinder) -> LevelFinder:
        mass = bands.beyond(lost.band)
        moves = _SURE_HITS * mass / lost.seen_risk / self.count
        moves = math.ceil(min(moves, _LONGEST_PLATEAU * self._flat_moves))
        return LevelFinder(lost.band, mass, moves, moves, math.inf, seen_risk=lost.seen_risk)

    def _plateaus(self, finders: list[LevelFinder]) -> list[tuple[LevelFinder, float]]:
        """Flat bands whose deeper neighbour reached the target, each with the hits that one move
        of its chains would give at that neighbour's hardest level."""
        return [
            (upper, self.count * min(x.chance for x in lower.levels))
            for upper, lower in zip(finders, finders[1:])
            if upper.is_flat and lower.has_arrived and lower.mass > self._floor
        ]

    def _prolonged(self, finders: list[LevelFinder]) -> bool:
        """A coincidence of ordinary draws, such as two outages at once, is about as rare in every
        band. So a band may be flat only because it has had too few paths."""
        for finder, rate in self._plateaus(finders):
            moves = math.ceil(min(_SURE_HITS / rate, _LONGEST_PLATEAU * self._flat_moves))
            if moves > max(finder.moves, finder.most_moves):
                finder.is_flat, finder.most_moves = False, moves
        return any(x.is_under_way and x.mass > self._floor for x in finders)

    def _edges(self, finders: list[LevelFinder]) -> list[tuple[int, float]]:
        """Bands that may hold the start of a route of rare draws, with its rate in the next."""
        return [
            (upper.band, lower.levels[0].chance)
            for upper, lower in zip(finders, finders[1:])
            if lower.has_arrived and len(lower.levels) == 1 and lower.mass > self._floor
            if not (upper.has_arrived and len(upper.levels) == 1)
            if not (upper.has_arrived and upper.mass > lower.mass)
        ]

    def _advance(self, finders: list[LevelFinder], paths: Paths) -> None:
        """Try the next level of each. All or none of them are at their first."""
        if self.pilot.cost > self.limit:
            raise Exhausted("pilot_particles")
        paths_needed = self.count * sum(x.next_level.moves for x in finders)
        if paths_needed * self.path_steps > self.pilot.meter.left.steps:
            raise Exhausted("max_steps")  # the meter would take each chain for one path at first
        count = self.count
        strata = tuple(Stratum(0, x.band, (*x.levels[-1:], x.next_level)) for x in finders)
        design = Design(self.layout, strata, True, (self.subproblems[-1],))
        edges = count * np.arange(len(finders) + 1)
        mutator = BandChains(
            model=self.model, subproblems=[paths], design=design, edges=edges, is_pilot=True
        )
        task = mutator.pilot_task(
            self.pilot.key(), [(x.rows, x.noise) for x in finders if x.levels]
        )
        output = self.pilot.mutate(mutator, task)
        census = p.in_id_order(output.census, p.CENSUS_WIDTH)
        rows = p.in_id_order(output.survivors, self.model.width)
        noise = runs.noise_in((output.objects[int(k)] for k in rows[:, p.ID]), self.layout)
        for number, finder in enumerate(finders):
            own = rows[:, p.ID] // count == number
            finder.learn(census[census[:, p.ID] // count == number], rows[own], noise[own], count)
            if finder.faults > (self._faulty[0] if self._faulty else 0.0):
                self._faulty = finder.faults, mutator, task
        self._make_room(paths, noise[:: max(len(noise) // _USUAL_PATHS * 4, 1)])

    def _make_room(self, paths: Paths, noise: Array, tolerant: bool = True) -> Array:
        """Lengthen the layout to hold these paths, and return their ends."""
        ends, _, steps = run_here(self.pilot, paths, old := self.layout, noise, tolerant)
        self.layout = new = old.holding(paths.sources, steps)
        if new is not old:
            for finder in (x for finders in self.finders for x in finders if len(x.noise)):
                finder.noise = vectors.extended(finder.noise, old, new)
            self.subproblems = [
                replace(x, reference=vectors.extended(x.reference[None], old, new)[0])
                if x.reference is not None
                else x
                for x in self.subproblems
            ]
        return ends

    # ---- what was found

    def _hits(self) -> list[Hits]:
        arrived = ([x for x in finders if x.has_arrived] for finders in self.finders)
        return [
            Hits(
                np.concatenate([x.noise for x in own]),
                np.exp(np.concatenate([x.rows[:, p.LOG_WEIGHT] for x in own])),
            )
            for own in arrived
            if sum(x.mass for x in own) > self._floor
        ]

    def _found(self) -> Found:
        kept, strata, masses, bound = list[Subproblem](), [], list[float](), 0.0
        self.total = sum(x.mass for finders in self.finders for x in finders if x.has_arrived)
        for number, (subproblem, finders) in enumerate(zip(self.subproblems, self.finders)):
            live = [x for x in finders if x.has_arrived and x.mass > self._floor]
            given_up = [x for x in finders if x not in live and not x.is_flat]
            unborn = [x.mass for x in given_up if not x.levels]
            bound += ROUGHNESS * sum(x.mass for x in given_up if x.levels) + sum(unborn)
            bound += ROUGHNESS * sum(x.seen_risk for x in finders if x.is_flat)
            # Frozen subproblems often have nothing left to find. A part of the target must be
            # explained.
            if not (
                subproblem.frozen
                or subproblem.guard is not None
                or self._has_arrived(subproblem.parts)
            ):
                bound += sum(x.beyond_plateau(self.count) for x in finders if x.is_flat)
            for finder, rate in self._plateaus(finders):
                if finder.moves * rate < _SURE_HITS:
                    unseen = (x for x in finders[: finder.band + 1] if x.is_flat)
                    bound += sum(x.beyond_plateau(self.count) for x in unseen)
            strata += [Stratum(len(kept), x.band, tuple(x.levels)) for x in live]
            masses, kept = (
                masses + [x.mass for x in live],
                kept + [self._narrowed(number)] * bool(live),
            )
        faults = self._faults()
        design = Design(self.layout, tuple(strata), faults > 0, tuple(kept)) if strata else None
        return Found(design, masses, self._hits(), float(bound + faults))

    def _narrowed(self, number: int) -> Subproblem:
        """Without the parts that the next subproblem has taken over, whose hits it would waste its
        chains on. It keeps them if that one found no way in a band where this one did."""
        own, *later = self.subproblems[number : number + 2]
        parts = set(own.parts or range(len(self.problem.target_parts)))
        if not (later and later[0].parts and set(later[0].parts) < parts) or own.by_score:
            return own
        if any(x.has_arrived and y.is_flat for x, y in zip(*self.finders[number : number + 2])):
            return own
        return replace(own, parts=tuple(sorted(parts - set(later[0].parts))))

    def _has_arrived(self, parts: tuple[int, ...] | None) -> bool:
        same = (
            x
            for subproblem, x in zip(self.subproblems, self.finders)
            if subproblem.parts == parts and not subproblem.frozen
        )
        return any(x.has_arrived for finders in same for x in finders)

    def _faults(self) -> float:
        """A model need not be written for noise that is far rarer than its target."""
        if not self._faulty:
            return 0.0
        chance, mutator, task = self._faulty
        if chance > FAULTS * self.total > 0:
            self.pilot.mutate(
                replace(mutator, design=replace(mutator.design, tolerant=False)), task
            )
        return chance
