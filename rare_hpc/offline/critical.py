"""Critical paths: whole trajectories that reached the target, replayed from their keys."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rare_hpc import particles as p
from rare_hpc.engine import loop
from rare_hpc.engine.replay import lineage, replay
from rare_hpc.engine.team import Team
from rare_hpc.errors import InputError
from rare_hpc.job.loader import Subject
from rare_hpc.language.calculus import constant_value
from rare_hpc.language.system import System
from rare_hpc.methods.problem import pose
from rare_hpc.methods.recipes import recipe_of
from rare_hpc.offline.cuts import Cuts
from rare_hpc.particles import Array
from rare_hpc.run.record import Record


class Event(NamedTuple):
    time: float
    name: str  # the jump; "jump/2" for its second branch; "mode = value" for an unlikely start


@dataclass(frozen=True)
class CriticalPath:
    replicate: int
    log_weight: float  # of this particle in its replicate's estimate
    share: float  # of the risk that this path stands for, among those replayed
    time: Array
    score: Array
    states: dict[str, Array]  # modes hold their values, as strings
    jumps: list[Event]
    cut: tuple[str, ...] | None = None  # in a fault tree: the failures that it needed, in order


@dataclass(frozen=True)
class CriticalPaths:
    paths: list[CriticalPath]  # by share, descending
    tracks: dict[str, tuple[str, str]]  # what the model declared with m.track

    @property
    def sequences(self) -> list[tuple[tuple[str, ...], float]]:
        """Sequences of events with their share of the risk, largest first."""
        return self._ranked(lambda path: [tuple(event.name for event in path.jumps)])

    @property
    def cut_sequences(self) -> list[tuple[tuple[str, ...], float]]:
        """For a fault tree: the same, of the basic events that the top event needed."""
        return self._ranked(lambda path: [] if path.cut is None else [path.cut])

    @property
    def events(self) -> list[tuple[str, float]]:
        """Single events, with the share of the risk on whose paths they occur."""
        return self._ranked(lambda path: dict.fromkeys(event.name for event in path.jumps))

    def _ranked(self, keys: Callable[[CriticalPath], Iterable[Hashable]]) -> list[Any]:
        shares: dict[Hashable, float] = defaultdict(float)
        for path in self.paths:
            for key in keys(path):
                shares[key] += path.share
        return sorted(shares.items(), key=lambda pair: -pair[1])


def _event_names(subject: Subject) -> list[str | None]:
    """For each outcome; None for the likeliest initial value of a mode, which is no event."""
    if not isinstance(subject, System):
        return []
    names: list[str | None] = [
        name if len(jump.branches) > 1 else jump.name
        for name, (jump, _) in zip(subject.outcome_names, subject.outcomes)
    ]
    initial = sum(len(jump.branches) for jump in subject.initial)
    return [*names[:-initial], *[None] * initial]


def _unlikely_start(subject: Subject, start: Array) -> list[Event]:
    if not isinstance(subject, System):
        return []
    events = []
    for mode, jump, index in zip(subject.modes, subject.initial, start[p.STATE :]):
        usual = max(jump.branches, key=lambda branch: constant_value(branch.probability) or 0.0)
        if constant_value(usual.assignments[mode.index]) not in (index, None):
            events.append(Event(0.0, f"{mode.value} = {mode.values[int(index)]}"))
    return events


def _path(
    record: Record, subject: Subject, rows: Array, cuts: Cuts | None, **about: Any
) -> CriticalPath:
    rows = rows[np.argmax(rows[:, p.EVENT] == p.STARTED) :]
    about["cut"] = cuts.of(rows) if cuts else None
    names, manifest = _event_names(subject), record.folder.manifest
    jumps = _unlikely_start(subject, rows[0])
    for row in rows[rows[:, p.EVENT] == p.JUMPING]:
        jumps.append(Event(float(row[p.TIME]), str(names[int(row[p.SUBJECT])])))
    shown = rows[:, [p.TIME, *range(p.STATE, rows.shape[1] - p.TRACE_EXTRA)]]
    rows = rows[np.append(True, (shown[1:] != shown[:-1]).any(axis=1))]
    states = dict(zip([*manifest["modes"], *manifest["states"]], rows.T[p.STATE :]))
    for name, values in manifest["modes"].items():
        states[name] = np.array(values)[states[name].astype(int)]
    return CriticalPath(
        time=rows[:, p.TIME], score=rows[:, p.SCORE], states=states, jumps=jumps, **about
    )


def critical_paths(record: Record, subject: Subject, count: int, stride: int) -> CriticalPaths:
    """All hits if they are no more than `count`, else a systematic sample by weight."""
    problem, plan, folder = pose(record.job, subject), record.plan, record.folder
    if problem.subject.fingerprint != folder.manifest["fingerprint"]:
        raise InputError(
            f"this model is not the one that made {folder.path} (its fingerprint differs), so its "
            "paths would be others. Restore the model and its parameters."
        )
    if record.job.method.steady_state and record.job.method.name != "auto":
        raise InputError("a steady-state run has no paths that end in the target to replay.")
    tracks, levels = getattr(problem.subject, "tracks", {}), len(record.thresholds)
    finals = [batch[-1] for batch in record.history.batches if len(batch) == levels]
    hits = sum(int(tally.survivors.sum()) for tally in finals)
    if not (plan and hits):
        return CriticalPaths([], tracks)
    recipe = recipe_of(plan.applied(problem), plan.method, plan.guide, "estimate")
    scale = max(tally.log_total.max() for tally in finals)
    total = sum(np.exp(tally.log_total - scale).sum() for tally in finals)

    cuts = Cuts(problem.system) if getattr(problem.subject, "basic_events", ()) else None
    paths, below = [], 0.0
    for batch, tally in enumerate(finals):
        last = folder.population(batch, levels, with_states=False)
        share = np.exp(last.log_weight - scale) / total
        if hits > count:
            edges = np.floor(np.append(below, below + np.cumsum(share)) * count + 0.5)
            below, share = below + share.sum(), np.diff(edges) / count
        chosen = np.flatnonzero(share)
        if not len(chosen):
            continue
        line = lineage((folder.population(batch, k, False) for k in range(levels, 0, -1)), chosen)
        start = loop.origin(recipe, tally.first_replicate, tally.replicates)
        traces = replay(Team().mutate, recipe, start, line, max(stride, 1))
        legs = [
            np.split(t, np.searchsorted(t[:, p.ID], range(1, len(a.row))))
            for a, t in zip(line, traces)
        ]
        for k, row in enumerate(chosen):
            rows = np.concatenate([leg[level.of_chosen[k]] for leg, level in zip(legs, line)])
            about = {"replicate": int(last.replicate[row]), "share": float(share[row])}
            about["log_weight"] = float(last.log_weight[row])
            paths.append(_path(record, problem.subject, rows, cuts, **about))
    return CriticalPaths(sorted(paths, key=lambda path: -path.share), tracks)
