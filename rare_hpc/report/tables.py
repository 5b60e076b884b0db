"""Diversity, critical paths and sweeps as rows, and rows as CSV."""

import csv
import io
import itertools
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rare_hpc.offline.diversity import COLUMNS, Diversity
from rare_hpc.offline.paths import CriticalPaths
from rare_hpc.results import listings
from rare_hpc.results.digits import cell, percent, signed
from rare_hpc.results.findings import Route, Slope
from rare_hpc.results.listings import Listing
from rare_hpc.results.result import Result
from rare_hpc.run.sweep import Point, Sensitivity

Table = tuple[list[str], list[list[Any]]]
_MOST_SHOWN, _FIRST_SHOWN = 12, 3  # events of a sequence that fit two lines; those before a gap
_MOST_SEQUENCES, _MOST_CUTS, _MOST_GROUPS, _MOST_LEVELS = 10, 25, 12, 8
_SHORT = {
    "particles": "particles",
    "distinct_at_start": "at start",
    "distinct_after_mutation": "at end",
    "survivors": "survivors",
    "distinct_states": "states",
    "distinct_clocks": "clocks",
    "distinct_survivors": "either",
    "distinct_ancestors": "ancestors",
    "effective_sample_size": "ESS",
    "alive": "alive",
    **{f"entry_time_{name}": f"t {name}" for name in ("mean", "p05", "median", "p95")},
}
_DISTINCT = (
    '"at start" and "at end" count distinct particles. "states", "clocks" and "either" count the '
    "survivors that differ in the model's state, in their hidden clocks, and in either."
)


def to_csv(table: Table) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
        return f"'{value}" if is_formula else value

    def line(row: Sequence[Any]) -> str:
        # Python 3.11 quotes only the line ends that its terminator holds, so give it both.
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerow(map(inert, row))
        return text.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, [table[0], *table[1]]))


def diversity_table(diversity: Diversity) -> Table:
    labels = list(diversity.group_weights)
    rows = [
        [row[name] for name in COLUMNS] + [row["group_weights"][label] for label in labels]
        for row in diversity.rows()
    ]
    return [*COLUMNS, *(f"weight_group_{label}" for label in labels)], rows


def part_table(parts: Sequence[Route]) -> Table:
    """Classes, encounters or milestones. A place has a column for each coordinate."""
    rows = [asdict(x) for x in parts]
    rows = [{k: x for k, x in row.items() if k != "place"} | row.get("place", {}) for row in rows]
    header = list(
        dict.fromkeys(["name", "estimate", "std_error", *(k for row in rows for k in row)])
    )
    return header, [[row.get(key) for key in header] for row in rows]


def verdict_table(result: Result) -> Table:
    limit = asdict(result.limit) if result.limit else {}
    row = {
        "verdict": result.verdict,
        "estimate": result.estimate,
        "limit": limit.pop("value", None),
    }
    return [*row, *limit], [[*row.values(), *limit.values()]]


def uncertainty_table(result: Result) -> Table:
    """A share or a swing has the name of its parameter."""
    rows: list[list[Any]] = []
    if found := result.uncertainty:
        values = {"mean": found.mean, **found.quantiles, "chance_met": found.chance_met}
        rows += [[key, None, x, found.std_errors.get(key)] for key, x in values.items()]
        rows.append(["surface_error", None, found.surface_error, None])
        for name, share in found.shares.items():
            own = zip(("share", "at_0.05", "at_0.95"), (share, *found.swings[name]))
            rows += [[key, name, x, None] for key, x in own]
    return ["quantity", "parameter", "value", "std_error"], rows


def sensitivity_table(result: Result) -> Table:
    rows = [[name, x.value, x.std_error] for name, x in listings.ranked(result)]
    return ["name", "value", "std_error"], rows


def diversity_listing(diversity: Diversity) -> Listing:
    """For people: short headings, and means to three digits."""
    rows = [
        [
            str(row["level"]),
            *(_mean(row[name]) for name in _SHORT),
            "target" if row["threshold"] is None else cell(row["threshold"]),
        ]
        for row in diversity.rows()
    ]
    return Listing(["level", *_SHORT.values(), "threshold"], rows, _DISTINCT)


def _mean(value: float | None) -> str:
    return "-" if value is None else f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def group_listing(diversity: Diversity) -> Listing | None:
    """The share of the survivors' weight in each group, where a terminal has room for it."""
    if not (1 < len(diversity.group_weights) <= _MOST_GROUPS and len(diversity.level) > 1):
        return None
    shown = slice(-_MOST_LEVELS, None)
    rows = [
        [*(percent(x) if x else "-" for x in shares[shown]), diversity.name_of(label)]
        for label, shares in diversity.group_weights.items()
    ]
    return Listing([*(f"level {k}" for k in diversity.level[shown]), "weight of the group"], rows)


def sequence_text(sequence: Sequence[str]) -> str:
    runs = [(name, len(list(same))) for name, same in itertools.groupby(sequence)]
    words = [name if times == 1 else f"{name} ({times} times)" for name, times in runs]
    if len(words) > _MOST_SHOWN:
        words[_FIRST_SHOWN : _FIRST_SHOWN - _MOST_SHOWN] = [f"({len(words) - _MOST_SHOWN} more)"]
    return " > ".join(words) or "(no jumps)"


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "<1%"


def _ranking(title: str, shares: Sequence[tuple[str, float]], most: int) -> Listing | None:
    rows = [[_share(share), name] for name, share in shares[:most]]
    return Listing(["share", title], rows) if rows else None


def cut_listing(critical: CriticalPaths) -> Listing | None:
    cuts = [(" > ".join(cut), share) for cut, share in critical.cut_sequences]
    return _ranking("basic events, in the order in which they failed", cuts, _MOST_CUTS)


def path_listings(critical: CriticalPaths) -> list[Listing]:
    """With fleets, the condition at the hit comes first, as few paths may share a sequence."""
    named = [("; ".join(x) or "(all as usual)", share) for x, share in critical.conditions]
    conditions = _ranking("condition at the hit", named, _MOST_SEQUENCES)
    return list(filter(None, [conditions, _sequence_listing(critical), _event_listing(critical)]))


def _sequence_listing(critical: CriticalPaths) -> Listing | None:
    named = [(sequence_text(x), share) for x, share in critical.rare_sequences]
    found = _ranking("sequence of events", named, _MOST_SEQUENCES) if critical.events else None
    routine = [x for x, _ in critical.events if critical.is_routine(x) and x not in critical.timers]
    if not (found and routine):
        return found
    names = ", ".join(routine[:_FIRST_SHOWN]) + ", ..." * (len(routine) > _FIRST_SHOWN)
    note = f"Routine jumps are left out ({names}). A path with no others shows its last few."
    return found._replace(note=note)


def _event_listing(critical: CriticalPaths) -> Listing | None:
    """First come the events that critical paths have and ordinary ones lack."""
    counts, ordinary = critical.counts, critical.ordinary or {}
    events = [(name, share) for name, share in critical.events if name not in critical.timers]
    events.sort(key=lambda x: -x[1] * max(1 - ordinary.get(x[0], 0.0) / counts[x[0]], 0.0))
    rows = [
        [_share(share), _mean(counts[name]), _ordinarily(critical, name), name]
        for name, share in events[:_MOST_SEQUENCES]
    ]
    note = '"times" is the mean number on these paths, and "ordinarily" that on plain Monte Carlo '
    note += "paths" + (", for as many agents." if critical.conditions else ".")
    if any(" = " in row[-1] for row in rows):
        note += ' An event with "=" is a mode in which the path began.'
    return (
        Listing(["share", "times", "ordinarily", "event on the path"], rows, note) if rows else None
    )


def _ordinarily(critical: CriticalPaths, event: str) -> str:
    if critical.ordinary is None:
        return "-"
    return _mean(critical.ordinary[event]) if event in critical.ordinary else "not seen"


def timeline(critical: CriticalPaths) -> Listing | None:
    """Of the heaviest path: its rare events and its last few, with the rest folded."""
    path, rows = critical.paths[0], list[list[str]]()
    events = {k: x for k, x in enumerate(path.jumps) if path.sequence[k] not in critical.timers}
    shown = {*critical.rare_positions(path), *list(events)[-_FIRST_SHOWN:]}
    for is_shown, group in itertools.groupby(events, shown.__contains__):
        stretch = [events[k] for k in group]
        if is_shown or len(stretch) == 1:
            rows += [[f"{event.time:z.4g}", event.name] for event in stretch]
        else:
            rows.append(["-", f"({len(stretch)} routine jumps)"])
    if len(rows) > 2 * _MOST_SHOWN:
        rows[_MOST_SHOWN:-_MOST_SHOWN] = [["-", f"({len(rows) - 2 * _MOST_SHOWN} more rows)"]]
    hit = "hit by " + " and ".join(path.agents) if path.agents else "hit"
    rows.append([f"{path.time[-1]:.4g}", hit])
    return Listing(["time", "on one of the heaviest paths"], rows) if events else None


def replay_note(critical: CriticalPaths) -> str:
    effective = 1 / sum(path.share**2 for path in critical.paths)
    return (
        f"From {len(critical.paths)} replayed paths, so a share of the risk may be off by "
        f"{100 / effective**0.5:.0f} points, or more if they have common ancestors."
    )


def _slopes(point: Point) -> dict[str, Slope | Sensitivity]:
    """Those of the run itself, and those of the sweep's paired runs."""
    return {**point.result.sensitivities, **point.sensitivities}


def _columns(point: Point) -> dict[str, Any]:
    result = point.result
    low, high = result.ci95 or (None, None)
    found: dict[str, Any] = {"estimate": result.estimate, "std_error": result.std_error}
    found |= {"ci95_low": low, "ci95_high": high}
    for name, slope in _slopes(point).items():
        found[f"sensitivity_{name}"] = slope.value
        found[f"sensitivity_{name}_std_error"] = slope.std_error
    found |= {"replicates": result.replicates, "steps": result.steps}
    found["warnings"] = len(result.warnings)
    if result.exposure:
        found |= {"exposure_amount": result.exposure.amount, "exposure_rate": result.exposure.rate}
    for kind, parts in (("class", result.classes), ("milestone", result.milestones)):
        for part in sorted(parts, key=lambda x: x.name) if kind == "class" else parts:
            found[f"{kind}_{part.name}"] = part.estimate
            found[f"{kind}_{part.name}_std_error"] = part.std_error if part.estimate else None
    if spread := result.uncertainty:
        values = {"mean": spread.mean, **spread.quantiles, "chance_met": spread.chance_met}
        found |= {f"uncertainty_{key}": x for key, x in values.items()}
    found |= {"verdict": result.verdict} if result.verdict else {}
    checked = result.confirmation
    found["confirmation"] = checked.status if checked else None
    found["remainder_bound"] = checked.remainder.bound if checked and checked.remainder else None
    return found


def sweep_table(points: Sequence[Point]) -> Table:
    """A point that lacks a column, as one without a hit does, leaves it empty."""
    found = list(map(_columns, points))
    names = list(dict.fromkeys(name for row in sorted(found, key=len)[::-1] for name in row))
    rows = [[*point.values.values(), *map(row.get, names)] for point, row in zip(points, found)]
    return [*points[0].values, *names], rows


def _paired_text(found: Sensitivity) -> str:
    if found.value is None or found.ci95 is None:
        return "-"
    return " +- ".join(signed(found.value, found.ci95[1] - found.value))


def sweep_listing(points: Sequence[Point]) -> Listing:
    """The same for people. Each run's own breakdown is left to `status` and `report`."""
    exposure, rows = points[0].result.exposure, []
    is_judged = any(point.result.verdict for point in points)
    for point in points:
        result = point.result
        row = (
            ["-", "-"]
            if result.estimate is None
            else listings.chance(result, result.estimate, result.std_error)
        )
        row += [listings.rate(result, result.estimate, result.std_error)] if exposure else []
        row += map(_paired_text, point.sensitivities.values())
        row.append(result.confirmation.status if result.confirmation else "-")
        row += [result.verdict or "-"] * is_judged
        rows.append([*row, ", ".join(f"{k} = {x}" for k, x in point.values.items()) or "as given"])
    header = ["probability", listings.HALF_WIDTH, *([f"per {exposure.unit}"] if exposure else [])]
    header += [f"sensitivity to {name}" for name in points[0].sensitivities]
    return listings.noted([*header, "second opinion", *["verdict"] * is_judged, "point"], rows)


def sweep_json(points: Sequence[Point]) -> dict[str, Any]:
    return {
        "status": "finished",
        "points": [
            {"values": point.values, **point.result.to_dict()}
            | {"sensitivities": {k: asdict(found) for k, found in _slopes(point).items()}}
            for point in points
        ],
    }


def sweep_points(content: dict[str, Any]) -> list[Point]:
    """The inverse of `sweep_json`."""
    points = []
    for entry in content["points"]:
        slopes = entry["sensitivities"]
        paired = {k: Sensitivity(**x) for k, x in slopes.items() if "variance_gain" in x}
        own = {k: x for k, x in slopes.items() if k not in paired}
        points.append(Point(entry["values"], Result.of(entry | {"sensitivities": own}), paired))
    return points
