"""The change of law and the guide at a state."""

from collections.abc import Callable, Mapping

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.generate.emit import Source, indent
from rare_hpc.kernel.generate.rows import STATUS, columns_of, first_shift, lane, over_lanes
from rare_hpc.kernel.options import GROUP, SCORE, STAGE, Steering, Sums
from rare_hpc.language.calculus import dependents, walk
from rare_hpc.language.graph import (
    TIME,
    ZERO,
    Expr,
    all_of,
    literal,
    real,
    select,
    slot,
)
from rare_hpc.language.system import System


def _block(
    source: Source,
    sums: Sums | None,
    inputs: Mapping[Expr, str],
    outputs: Mapping[str, Expr],
    in_lanes: bool,
) -> list[str]:
    """Compute `outputs`, after those of the sums that they need."""
    repeat: Callable[[list[str]], list[str]] = over_lanes if in_lanes else list
    used = set(walk(outputs.values()))
    needed = [k for k in range(len(sums.terms)) if Sums.total(k) in used] if sums else []
    if not (sums and needed):
        return repeat(source.block(inputs, outputs))
    width = at.LANES if in_lanes else 1
    kept = [*map(Sums.feature, range(len(sums.features))), *map(Sums.total, needed)]
    place = {x: f"_kept[{k * width}{' + lane' * in_lanes}]" for k, x in enumerate(kept)}
    lines = [f"_kept = scratch({len(kept) * width})", *source.block({}, {"_rows": real(sums.rows)})]
    first = dict(zip(place.values(), [*sums.features, *[ZERO] * len(needed)]))
    lines += repeat(source.block(inputs, first))
    entries = {Sums.entry(k): f"table[_row * {sums.width} + {k}]" for k in range(sums.width)}
    added = {place[Sums.total(k)]: Sums.total(k) + sums.terms[k] for k in needed}
    body = source.block(place | entries, added, fused=True, repeats=sums.rows)
    lines += ["for _row in range(int(_rows)):", *indent(repeat(body))]
    return lines + repeat(source.block({**inputs, **place}, outputs))


def steer_source(system: System, steering: Steering) -> Source:
    """The change of law at a state: for one particle, and for all lanes if it changes in flight."""
    source, columns = Source(), columns_of(system) | {SCORE: at.SCORE, GROUP: at.GROUP}
    held = dict(enumerate([*steering.shifts, *steering.rates], start=first_shift(system)))
    if steering.guide is not None:
        held[at.GUIDE] = steering.guide
    outputs = {f"row[{column}]": x for column, x in held.items()}
    outputs |= {f"out[{k}]": x for k, x in enumerate([*steering.branches, *steering.draws])}
    inputs = {x: f"row[{column}]" for x, column in columns.items()}
    sums = steering.sums
    body = _block(source, sums, inputs | {STAGE: "index"}, outputs, in_lanes=False)
    source.define("steer", "row, out, table", "Shifts, factors, the guide and tilts.", body)

    # Lanes move by steps, or, in a model without flows, by jumps.
    changing = system.moving if system.needs_steps else {TIME, GROUP, *system.variables}
    totals = map(Sums.total, range(len(sums.terms) if sums else 0))
    varying = dependents(held.values(), {*changing, SCORE, *totals})
    outputs = {lane(column): x for column, x in held.items() if x in varying}
    if not outputs or (system.needs_steps and not steering.in_flight):
        return source
    columns[STATUS] = at.STATUS
    # A factor that is not valid is NaN, which the scalar path must get to see.
    checks = [x == x for x in held.values() if x in varying and x is not steering.guide]
    if steering.guide is not None:
        columns |= {slot("ceiling"): at.GUIDE_CEILING, slot("floor"): at.GUIDE_FLOOR}
        checks += [steering.guide < slot("ceiling"), steering.guide >= slot("floor")]
    stops = (literal(at.RUNNING) == STATUS) & ~all_of(checks)
    outputs[lane(at.STATUS)] = select(stops, literal(at.SETTLE), STATUS)
    inputs = {x: lane(column) for x, column in columns.items()}
    body = _block(source, sums, inputs | {STAGE: "index"}, outputs, in_lanes=True)
    source.define("steer_lanes", "lanes, _, table", "The same, after a step of every lane.", body)
    return source
