"""The functions that make a model known to the driver, in three files.

The files are compiled and cached apart, so that trying another change of law compiles little.
"""

import math

from rare_hpc.kernel import conditions, scheme
from rare_hpc.kernel import layout as at
from rare_hpc.kernel.conditions import Watch
from rare_hpc.kernel.emit import Source, case, indent
from rare_hpc.kernel.options import GROUP, SCORE, STAGE, Options, Steering
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import dependents, depends, is_affine, substitute, walk
from rare_hpc.language.graph import (
    HALF,
    INFINITY,
    ONE,
    TIME,
    TWO,
    ZERO,
    Expr,
    all_of,
    any_of,
    literal,
    real,
    select,
    slot,
    total,
)
from rare_hpc.language.system import System

SPAN, ROOT, STATUS = slot("span"), slot("root"), slot("status")


def first_shift(system: System) -> int:
    return at.STATE + len(system.variables)


def first_factor(system: System) -> int:
    return first_shift(system) + len(system.diffusion)


def _columns(system: System) -> dict[Expr, int]:
    return {TIME: at.TIME, **{x: at.STATE + k for k, x in enumerate(system.variables)}}


def _lane(column: int) -> str:
    return f"lanes[{column * at.STRIDE} + lane]"


def _over_lanes(body: list[str]) -> list[str]:
    return [f"for lane in range({at.LANES}):", *indent(body)]


def _step(system: System, name: str, noise: dict[str, Expr]) -> dict[Expr, Expr]:
    stepper = system.stepper or (scheme.euler if name == "euler" else scheme.second_order)
    return stepper(system, SPAN, ROOT, noise)


def _midway_variance(system: System, margin: Expr, variance: Expr) -> Expr:
    """The variance halfway to the boundary, where a bridge that touches it spends its time."""
    if not depends(variance, system.moving):
        return variance
    loadings = system.loadings([margin])
    moved: dict[Expr, Expr] = {}
    for name, column in system.diffusion.items():
        for x, size in column.items():
            moved[x] = moved.get(x, x) - size * loadings[name][0] * (HALF * margin / variance)
    midway = substitute([variance], moved)[0]
    return select((midway > HALF * variance) & (midway < TWO * variance), midway, variance)


def scalar_source(system: System, watch: Watch, scheme_name: str) -> Source:
    """What the scalar path calls, on one particle in `row`."""
    source, columns = Source(), _columns(system)
    inputs = {x: f"row[{column}]" for x, column in columns.items()}

    forced = literal(-1)
    for k, jump in reversed(list(enumerate(system.forced))):
        forced = select(jump.when, literal(k), forced)
    seen = [real(system.target), real(system.abandon), forced, system.score, system.group]
    seen += [*system.rates, *watch.margins, *map(real, watch.fixed), *conditions.switches(system)]
    body = source.block(inputs, {f"out[{k}]": x for k, x in enumerate(seen)})
    purpose = "Target, abandon, first forced jump, score, group, rates, and what is watched."
    source.define("observe", "row, out, _", purpose, body)

    spreads = zip(watch.margins, conditions.variances(system, watch.margins))
    outputs = {
        f"out[{k}]": _midway_variance(system, margin, variance)
        for k, (margin, variance) in enumerate(spreads)
        if variance is not ZERO
    }
    purpose = "The variance per unit time of each watched margin."
    source.define("spread", "row, out, _", purpose, source.block(inputs, outputs))

    noise = {name: slot(f"dw {name}") for name in system.diffusion}
    piece = {SPAN: at.PIECE_SPAN, ROOT: at.PIECE_ROOT}
    piece |= {dw: at.PIECE_NOISE + k for k, dw in enumerate(noise.values())}
    end, plain = _step(system, scheme_name, noise), scheme.euler(system, SPAN, ROOT, noise)
    if system.stepper is None:
        # The predictor may leave the domain, as with sqrt(x) beside a boundary at zero.
        end = {x: select(f.abs(y) < INFINITY, y, plain[x]) for x, y in end.items()}
    body = source.block(
        inputs | {x: f"piece[{column}]" for x, column in piece.items()},
        {f"out[{column}]": end.get(x, x) for x, column in columns.items()},
    )
    source.define("flow", "row, out, piece", "The state after a piece of a step.", body)

    body = ["out[0] = 1.0"]
    for k, jump in enumerate(system.jumps):
        outputs = {f"out[{i}]": branch.probability for i, branch in enumerate(jump.branches)}
        if len(outputs) > 1 or jump.branches[0].probability is not ONE:
            body += case(k, jump.name, source.block(inputs, outputs))
    source.define("odds", "row, out, _", "The probabilities of a jump's branches.", body)

    body, first = [], 0
    for k, (_, branch) in enumerate(system.outcomes):
        draws = {draw: f"draws[{first + i}]" for i, draw in enumerate(branch.draws)}
        first += len(draws)
        outputs = {inputs[x]: value for x, value in branch.assignments.items()}
        body += case(k, system.outcome_names[k], source.block(inputs | draws, outputs))
    source.define("reset", "row, draws, _", "Make the assignments of one branch.", body)
    return source


def _may_hold(system: System, watch: Watch, end: dict[Expr, Expr]) -> Expr:
    """Whether a watched condition may hold anywhere in the step; compiled/crossings.py decides."""
    starts, huge = watch.margins, literal(1e150)
    for k, start in enumerate(starts):
        if any(x.op == "constant" and math.isinf(x.value) for x in walk([start])):
            starts[k] = f.clip(start, -huge, huge)
    middles = substitute(starts, {x: HALF * (x + y) for x, y in end.items()})
    variances = conditions.variances(system, watch.margins)
    near = {}
    for test, g0, middle, g1, variance in zip(
        watch.comparisons, starts, middles, substitute(starts, end), variances
    ):
        if not is_affine(g0, system.moving):
            bulge = TWO * middle - (g0 + g1)
            bulge = select(bulge > ZERO, bulge, ZERO)
            g0, g1 = g0 + bulge, g1 + bulge
        if variance is ZERO:
            near[test] = ~((g0 < ZERO) & (g1 < ZERO))
        else:
            limit = variance * (literal(at.NEAR) * SPAN)
            near[test] = ~(g0 * g1 > limit) | (g0 >= ZERO)
    for gate in watch.gates:
        a, b = (near.get(arg, arg) for arg in gate.args)
        near[gate] = a & b if gate.op == "and" else a | b
    return near.get(watch.root, watch.root)


def advance_source(system: System, watch: Watch, options: Options) -> Source:
    """One step of every lane. A lane in which anything may happen stays put and raises a flag."""
    columns, weighted = _columns(system), options.steering is not None

    def column(name: str, number: int) -> Expr:
        columns[slot(name)] = number
        return slot(name)

    for name, number in (("span", at.SPAN), ("root", at.ROOT), ("status", at.STATUS)):
        column(name, number)
    inputs = {slot("substep"): "index"}
    noise, gain = {}, ZERO
    for k, name in enumerate(system.diffusion):
        inputs[slot(f"z {name}")] = f"noise[{k * at.LANES} + lane]"
        shift = column(f"shift {name}", first_shift(system) + k) if weighted else ZERO
        noise[name] = slot(f"z {name}") * ROOT + shift * SPAN
        gain = gain + shift * (HALF * shift * SPAN - noise[name])
    new = _step(system, options.scheme, noise)
    end, signs = dict(new), conditions.switches(system)
    score, *late_rates = substitute([system.score, *system.rates], end)

    doubts = [~(f.abs(total(y for x, y in end.items() if x is not TIME)) < INFINITY)]
    if options.scheme == "bridge":
        doubts.append(_may_hold(system, watch, end))
        doubts += [a * b < ZERO for a, b in zip(signs, substitute(signs, end))]
    else:
        doubts += substitute([watch.root], end)

    if system.rates:
        means = [a if a is b else HALF * (a + b) for a, b in zip(system.rates, late_rates)]
        factors = [
            column(f"factor {k}", first_factor(system) + k) if weighted else ONE
            for k in range(len(means))
        ]
        speed = total(factor * mean for factor, mean in zip(factors, means))
        if weighted:
            gain = gain + (speed - total(means)) * SPAN
        if options.clock == "thinning":
            speed = real(options.rate_bound)
            doubts.append(~(total(a * b for a, b in zip(factors, late_rates)) <= speed))
        clock = column("clock", at.CLOCK)
        new[clock] = clock - speed * SPAN
        doubts.append(~(new[clock] >= ZERO))
        doubts += [b < ZERO for a, b in zip(system.rates, late_rates) if a is not b]
    if weighted:
        new[column("log_weight", at.LOG_WEIGHT)] = slot("log_weight") + gain
        new[column("score", at.SCORE)] = score
    if options.warmup is not None:
        warmup, (inside,) = real(options.warmup), substitute([real(system.target)], end)
        spent = f.maximum(end[TIME], warmup) - f.maximum(TIME, warmup)
        dwell = column("dwell", at.DWELL)
        new[dwell] = dwell + HALF * (real(system.target) + inside) * spent
    peak = column("peak", at.PEAK)
    new[peak] = select(score > peak, score, peak)

    goes_on = (score < column("ceiling", at.CEILING)) & (end[TIME] <= column("last", at.LAST))
    if options.retrials is not None:
        goes_on = goes_on & (score >= column("floor", at.FLOOR))
    running, doubt = literal(at.RUNNING) == STATUS, any_of(doubts)
    flag = select(goes_on, literal(at.RUNNING), literal(at.SETTLE))
    flag = select(doubt, literal(at.INSPECT) + slot("substep"), flag)
    outputs = {_lane(columns[x]): select(running & ~doubt, y, x) for x, y in new.items()}
    outputs[_lane(at.STATUS)] = select(running, flag, STATUS)
    source = Source()
    body = source.block(inputs | {x: _lane(number) for x, number in columns.items()}, outputs)
    source.define("advance", "lanes, noise, _", "One step of every lane.", _over_lanes(body))
    return source


def steer_source(system: System, steering: Steering) -> Source:
    """The change of law at a state: for one particle, and for all lanes if it changes in flight."""
    source, columns = Source(), _columns(system) | {SCORE: at.SCORE, GROUP: at.GROUP}
    held = dict(enumerate([*steering.shifts, *steering.rates], start=first_shift(system)))
    if steering.guide is not None:
        held[at.GUIDE] = steering.guide
    outputs = {f"row[{column}]": x for column, x in held.items()}
    outputs |= {f"out[{k}]": x for k, x in enumerate([*steering.branches, *steering.draws])}
    inputs = {x: f"row[{column}]" for x, column in columns.items()}
    body = source.block(inputs | {STAGE: "index"}, outputs)
    source.define("steer", "row, out, table", "Shifts, factors, the guide and tilts.", body)

    varying = dependents(held.values(), {*system.moving, SCORE})
    outputs = {_lane(column): x for column, x in held.items() if x in varying}
    if not (outputs and system.needs_steps and steering.in_flight):
        return source
    columns[STATUS] = at.STATUS
    # A factor that is not valid is NaN, which the scalar path must get to see.
    checks = [x == x for x in held.values() if x in varying and x is not steering.guide]
    if steering.guide is not None:
        columns |= {slot("ceiling"): at.GUIDE_CEILING, slot("floor"): at.GUIDE_FLOOR}
        checks += [steering.guide < slot("ceiling"), steering.guide >= slot("floor")]
    stops = (literal(at.RUNNING) == STATUS) & ~all_of(checks)
    outputs[_lane(at.STATUS)] = select(stops, literal(at.SETTLE), STATUS)
    inputs = {x: _lane(column) for x, column in columns.items()}
    body = _over_lanes(source.block(inputs | {STAGE: "index"}, outputs))
    source.define("steer_lanes", "lanes, _, table", "The same, after a step of every lane.", body)
    return source
