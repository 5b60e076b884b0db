"""Particle diversity per level (the columns of the thesis's tables 3.5 to 3.7, and more)."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rare_hpc import particles as p
from rare_hpc.particles import Array
from rare_hpc.population import Population, count_distinct
from rare_hpc.run.record import Record

COLUMNS = (
    *("level", "threshold", "particles", "distinct_at_start", "distinct_after_mutation"),
    *("survivors", "distinct_survivors", "alive", "distinct_ancestors", "effective_sample_size"),
    *("entry_time_mean", "entry_time_p05", "entry_time_median", "entry_time_p95"),
)
_QUANTILES = np.linspace(0, 1, 201)  # what is kept of each batch's entry times


@dataclass(frozen=True)
class Diversity:
    """Every name in COLUMNS is an attribute: an array with one entry per level.

    Counts are means over replicates: those that began the level for the first three, those with a
    survivor for the rest. Particles are distinct if their time, state or running clock differ.
    """

    columns: dict[str, Array]
    group_weights: dict[int, Array]  # each group's share of the weight
    collapse_level: int | None
    advice: str
    group_names: tuple[str, ...] = ()  # where the model has them

    def name_of(self, group: int) -> str:
        names = self.group_names
        return names[group] if 0 <= group < len(names) and names[group] else f"group {group}"

    def __getattr__(self, name: str) -> Array:
        if name not in COLUMNS:
            raise AttributeError(name)
        return self.columns[name]

    def rows(self) -> list[dict[str, Any]]:
        def plain(value: Any) -> Any:
            return None if np.isnan(value) else value.item()

        return [
            {name: plain(column[k]) for name, column in self.columns.items()}
            | {"group_weights": {label: float(x[k]) for label, x in self.group_weights.items()}}
            for k in range(len(self.columns["level"]))
        ]


@dataclass
class _Level:
    """What the batches have shown of one level so far."""

    counts: dict[str, list[Array]] = field(default_factory=lambda: defaultdict(list))
    groups: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    entries: list[tuple[float, float, Array]] = field(default_factory=list)

    def add(self, population: Population, parents: tuple[Array, Array] | None) -> None:
        tally, rows = population.tally, population.rows
        local, size = population.replicate - tally.first_replicate, tally.replicates
        began, alive, at_start = tally.started > 0, tally.survivors > 0, tally.distinct_born
        if parents:
            used = population.offspring > 0
            at_start = count_distinct(parents[0][used], parents[1][used], size)
        found = {
            "particles": tally.started[began],
            "distinct_at_start": at_start[began & (at_start >= 0)],
            "distinct_after_mutation": tally.distinct_after[began & (tally.distinct_after >= 0)],
            "survivors": tally.survivors[alive],
            "distinct_survivors": count_distinct(rows[:, p.DIGEST], local, size)[alive],
            "alive": alive,
            "distinct_ancestors": count_distinct(population.founder, local, size)[alive],
            "effective_sample_size": np.exp(2 * tally.log_total[alive] - tally.log_squares[alive]),
        }
        for name, values in found.items():
            self.counts[name].append(values)
        if len(rows):
            weight, time = np.exp(population.log_weight), rows[:, p.TIME]
            labels, inverse = np.unique(rows[:, p.GROUP], return_inverse=True)
            for label, mass in zip(labels, np.bincount(inverse, weight)):
                self.groups[int(label)] += mass
            relative = np.exp(population.log_weight - population.log_weight.max())
            quantiles = np.quantile(time, _QUANTILES, weights=relative, method="inverted_cdf")
            self.entries.append((weight.sum(), np.average(time, weights=relative), quantiles))

    def summary(self) -> dict[str, float]:
        values = {name: np.concatenate(parts) for name, parts in self.counts.items()}
        result = {name: x.mean() if len(x) else np.nan for name, x in values.items()}
        result["survivors"] = np.nan_to_num(result["survivors"])
        times = [np.nan] * 4
        if self.entries:
            masses, means, quantiles = map(np.array, zip(*self.entries))
            weights = np.repeat(masses + 1e-300, len(_QUANTILES))
            levels = (0.05, 0.5, 0.95)
            times = [np.average(means, weights=masses + 1e-300)]
            times += [
                *np.quantile(quantiles.ravel(), levels, weights=weights, method="inverted_cdf")
            ]
        return result | dict(zip(COLUMNS[-4:], times))


def diversity(record: Record) -> Diversity:
    batches = record.history.batches
    levels = [_Level() for _ in batches[0]] if batches else []
    for number, batch in enumerate(batches):
        parents = None
        for level, tally in zip(levels, batch):
            population = record.folder.population(number, tally.level, with_states=False)
            level.add(population, parents)
            local = population.replicate - tally.first_replicate
            parents = population.rows[:, p.DIGEST].copy(), local
    summaries = [level.summary() for level in levels]
    columns = {
        "level": np.arange(1, len(levels) + 1),
        "threshold": np.array(record.thresholds[: len(levels)], dtype=float),
        **{name: np.array([summary[name] for summary in summaries]) for name in COLUMNS[2:]},
    }
    totals = np.array([sum(level.groups.values()) or 1.0 for level in levels])
    labels = sorted({label for level in levels for label in level.groups})
    shares = {g: np.array([level.groups.get(g, 0.0) for level in levels]) / totals for g in labels}
    known = record.plan.routes if record.plan else {}
    names = tuple(known.get("classes") or known.get("groups", ()))
    for number, summary in enumerate(summaries, start=1):
        if reason := _collapse(summary, number, record.job.method.clock):
            advice = f"Diversity collapses at level {number}: {reason}"
            return Diversity(columns, shares, number, advice, names)
    advice = "Diversity holds." if levels else "No level is done yet."
    return Diversity(columns, shares, None, advice, names)


def _collapse(level: dict[str, float], number: int, clock: str) -> str | None:
    survivors, distinct = level["survivors"], level["distinct_survivors"]
    if distinct < 0.2 * survivors and distinct < 50:
        remedy = (
            'They share a jump clock: set method.clock = "refreshed".'
            if clock == "carried"
            else "Their fate was settled before they were split: put levels earlier, where chance "
            "still acts, or use a score that looks further ahead."
        )
        return f"{survivors:.3g} survivors are copies of only {distinct:.3g} particles. {remedy}"
    if level["alive"] < 0.9 or survivors < 5:
        return (
            f"{level['alive']:.0%} of the replicates have a survivor, and those have "
            f"{survivors:.3g}. Add a level below this one, or use more particles."
        )
    if level["effective_sample_size"] < min(3, 0.05 * survivors):
        return (
            f"{survivors:.3g} survivors weigh as much as {level['effective_sample_size']:.2g}. Use "
            'a milder change of law, or splitting = "systematic", which evens out weights.'
        )
    if level["distinct_ancestors"] < 2 and number > 1:
        return (
            f"the survivors descend from {level['distinct_ancestors']:.2g} initial particles a "
            'replicate. Use more particles, or name = "auto", whose levels allow for the time left.'
        )
    return None
