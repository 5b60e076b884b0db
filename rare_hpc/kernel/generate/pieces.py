"""Whether a piece of a step needs care, and what its rates add up to."""

import math

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.generate import edges, sizes, survey
from rare_hpc.kernel.generate.conditions import Watch
from rare_hpc.kernel.generate.emit import Source
from rare_hpc.kernel.generate.integrals import has_curved_rates, integrals
from rare_hpc.kernel.generate.rows import columns_of
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import depends, is_affine, substitute, walk
from rare_hpc.language.graph import (
    FALSE,
    HALF,
    TIME,
    TWO,
    ZERO,
    Expr,
    all_of,
    literal,
    real,
    select,
    slot,
)
from rare_hpc.language.system import System

_REFINED, _CEILING, _FLOOR = slot("refined"), slot("ceiling"), slot("floor")
# A landing on a boundary moves the noise as if its size were constant, and a weight feels the
# error in the first order. So near a boundary the size may change by this share only.
_LANDING_REACH = 0.01
_PAST_LEVEL = literal(1e-9)  # a wait ends this share past a level, so that rounding has it passed


def may_hold(system: System, watch: Watch, end: dict[Expr, Expr], span: Expr) -> Expr:
    """Whether a watched condition may hold anywhere in the step; compiled/crossings.py decides."""
    starts, huge = watch.margins, literal(1e150)
    for k, start in enumerate(starts):
        if any(x.op == "constant" and math.isinf(x.value) for x in walk([start])):
            starts[k] = f.clip(start, -huge, huge)
    middles = substitute(starts, {x: HALF * (x + y) for x, y in end.items()})
    variances = system.variances(watch.margins)
    # A comparison that is enough by itself cannot hold at the start of a step.
    conjoined = set(walk(gate for gate in watch.gates if gate.op == "and"))
    near = {}
    for test, g0, middle, g1, variance in zip(
        watch.comparisons, starts, middles, substitute(starts, end), variances
    ):
        curved = not is_affine(g0, system.moving)
        if curved:
            bulge = TWO * middle - (g0 + g1)
            bulge = select(bulge > ZERO, bulge, ZERO)
            g0, g1 = g0 + bulge, g1 + bulge
        limit = variance * (literal(at.NEAR) * span)
        near[test] = ~(g1 < ZERO) if variance is ZERO else ~(g0 * g1 > limit)
        if curved or test in conjoined:
            near[test] = near[test] | ~(g0 < ZERO)
    for gate in watch.gates:
        a, b = (near.get(arg, arg) for arg in gate.args)
        near[gate] = a & b if gate.op == "and" else a | b
    return near.get(watch.root, watch.root)


def _is_cramped(system: System, watch: Watch, end: dict[Expr, Expr]) -> Expr:
    """Whether a piece may touch a boundary as well as a wall or an edge, which misleads a bridge.

    It is decided from the start alone: cutting a piece draws its reflection anew.
    """
    result, span = FALSE, end[TIME] - TIME
    for x, walls in edges.near_walls(system, span):
        if len(walls) == 2 and x in system.noisy:
            result = result | all_of(near for _, near in walls)
        for wall, near in walls if depends(watch.root, [x]) else ():
            others = {y: z for y, z in end.items() if y not in system.walls}
            result = result | (near & may_hold(system, watch, others | {x: wall}, span))
    return result


def _is_uneven(system: System, watch: Watch, end: dict[Expr, Expr]) -> Expr:
    """Whether the size of a noise changes too much in a piece."""
    if not sizes.changing(system):
        return FALSE
    span = end[TIME] - TIME
    slightly = sizes.is_uneven(system, watch.margins, span, _LANDING_REACH)
    near = may_hold(system, watch, end, span)
    return sizes.is_uneven(system, watch.margins, span) | (slightly & near)


def findings_of_step(
    system: System, watch: Watch, end: dict[Expr, Expr], refined: Expr | None = None
) -> survey.Findings:
    cramped = survey.Findings(delicate=_is_cramped(system, watch, end))
    uneven = survey.Findings(delicate=_is_uneven(system, watch, end))
    return survey.of_step(system, watch, end, refined) | cramped | uneven


def _findings_of_wait(
    system: System, watch: Watch, end: dict[Expr, Expr], steady: bool
) -> survey.Findings:
    """A wait also ends where the score passes a level."""
    tests = [watch.root, system.target] if steady else [watch.root]
    tests.append(system.score >= _CEILING + _PAST_LEVEL * f.abs(_CEILING))
    tests.append(system.score < _FLOOR - _PAST_LEVEL * f.abs(_FLOOR))
    return survey.of_wait(system, tests, end)


def define_pieces(source: Source, system: System, watch: Watch, steady: bool) -> None:
    """Define `survey` and `integrate`, where the model needs them."""
    if not (system.needs_steps or system.is_timed):
        return
    columns = columns_of(system)
    end = {x: slot(f"later {columns[x]}") for x in (TIME, *system.drift)}
    inputs = {x: f"row[{column}]" for x, column in columns.items()}
    inputs |= {y: f"later[{columns[x]}]" for x, y in end.items()}
    inputs |= {_REFINED: "index", _CEILING: f"row[{at.CEILING}]", _FLOOR: f"row[{at.FLOOR}]"}
    if system.needs_steps:
        found = findings_of_step(system, watch, end, _REFINED > ZERO)
    else:
        found = _findings_of_wait(system, watch, end, steady)
    if found.doubt is not FALSE or not system.needs_steps:
        body = source.block(inputs, {f"out[{k}]": real(x) for k, x in enumerate(found.parts)})
        source.define("survey", "row, out, later", "What may happen inside a piece.", body)
    if has_curved_rates(system) or not system.needs_steps:
        sums, last = integrals(system, end)
        body = source.block(inputs, {f"out[{k}]": x for k, x in enumerate([*sums, *last])})
        purpose = "Each rate's integral over a piece, then its value at the end."
        source.define("integrate", "row, out, later", purpose, body)
