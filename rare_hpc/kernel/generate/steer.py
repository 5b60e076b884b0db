"""The change of law and the guide at a state."""

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.emit import Source
from rare_hpc.kernel.generate.rows import STATUS, columns_of, first_shift, lane, over_lanes
from rare_hpc.kernel.options import GROUP, SCORE, STAGE, Steering
from rare_hpc.language.calculus import dependents
from rare_hpc.language.graph import (
    TIME,
    all_of,
    literal,
    select,
    slot,
)
from rare_hpc.language.system import System


def steer_source(system: System, steering: Steering) -> Source:
    """The change of law at a state: for one particle, and for all lanes if it changes in flight."""
    source, columns = Source(), columns_of(system) | {SCORE: at.SCORE, GROUP: at.GROUP}
    held = dict(enumerate([*steering.shifts, *steering.rates], start=first_shift(system)))
    if steering.guide is not None:
        held[at.GUIDE] = steering.guide
    outputs = {f"row[{column}]": x for column, x in held.items()}
    outputs |= {f"out[{k}]": x for k, x in enumerate([*steering.branches, *steering.draws])}
    inputs = {x: f"row[{column}]" for x, column in columns.items()}
    body = source.block(inputs | {STAGE: "index"}, outputs)
    source.define("steer", "row, out, table", "Shifts, factors, the guide and tilts.", body)

    # Lanes move by steps, or, in a model without flows, by jumps.
    changing = system.moving if system.needs_steps else {TIME, GROUP, *system.variables}
    varying = dependents(held.values(), {*changing, SCORE})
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
    body = over_lanes(source.block(inputs | {STAGE: "index"}, outputs))
    source.define("steer_lanes", "lanes, _, table", "The same, after a step of every lane.", body)
    return source
