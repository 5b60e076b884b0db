"""Jumps with `after`, written in the jumps and states that every method knows.

A delay gets a hidden state, which is negative while it is not running, and two forced jumps that
start and drop it. They go before all others, so they see every change of `when`.

A lifetime with a known hazard becomes a spontaneous jump at that hazard. Its end then stays
undecided until it comes: copies of a particle part ways, and a change of law can hasten a failure
just when it matters. Any other delay becomes a deadline.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from rare_hpc.language import functions as f
from rare_hpc.language.boundaries import plain
from rare_hpc.language.calculus import constant_value, depends, draws_in, substitute
from rare_hpc.language.defaults import margin
from rare_hpc.language.draws.lifetimes import HAZARDS
from rare_hpc.language.graph import (
    FALSE,
    ONE,
    OPPOSITE,
    ORDERINGS,
    TIME,
    TRUE,
    ZERO,
    Expr,
    literal,
    node,
    select,
)
from rare_hpc.language.hidden import Hidden, also_assigning
from rare_hpc.language.system import TYPICAL_DRAWS, Branch, Jump, System

_IDLE = literal(-1)
_NEVER = literal(1e300)  # states must be finite
# Noise recrosses a boundary without end, so a delay starts this far inside, in units of the noise
# over the delay. Getting there takes a third of its square: 0.03% of the delay.
_INSET = literal(0.03)


def with_delays(system: System, delays: Mapping[str, Expr]) -> System:
    """`system`, in which the forced jumps that `delays` names wait for their delays."""
    if not delays:
        return system
    hidden, keepers, jumps = Hidden(system, _IDLE), [], []
    for jump in system.forced:
        if jump.name not in delays:
            jumps.append(jump)
            continue
        delay = delays[jump.name]
        timed, start = _waiting(system, jump, delay, hidden.state)
        jumps.append(timed)
        if start:
            timer, idle = next(iter(start)), dict.fromkeys(start, _IDLE)
            begins = (timer < ZERO) & _well_inside(system, plain(system, jump.when), delay)
            keepers.append(_forced(hidden.name(f"{jump.name} starts"), begins, start))
            if (drops := (timer >= ZERO) & ~jump.when) is not FALSE:
                keepers.append(_forced(hidden.name(f"{jump.name} is dropped"), drops, idle))
    return replace(
        hidden.system,
        spontaneous=(*system.spontaneous, *(jump for jump in jumps if jump.rate is not None)),
        forced=(*keepers, *(jump for jump in jumps if jump.rate is None)),
    )


def _forced(name: str, when: Expr, assignments: dict[Expr, Expr]) -> Jump:
    return Jump(name, when, None, (Branch(ONE, assignments),))


def _has_hazard(delay: Expr) -> bool:
    if delay.law is None or draws_in(delay.law[1]):
        return False
    # An exponential delay may have the mean 0, and then has no rate.
    return delay.law[0] != "exponential" or bool(constant_value(delay.law[1][0]))


def _waiting(
    system: System, jump: Jump, delay: Expr, state: Callable[[str], Expr]
) -> tuple[Jump, dict[Expr, Expr]]:
    """The jump that ends the delay, and the assignments that start it, its timer's first."""
    if not (delay.law and _has_hazard(delay)):
        due = state(f"{jump.name} due")
        ended = replace(jump, when=(due >= ZERO) & (due <= TIME))
        return also_assigning(ended, {due: _IDLE}), {due: TIME + f.clip(delay, ZERO, _NEVER)}
    law, parameters = delay.law
    if law == "exponential":  # it has no memory to keep
        return replace(jump, rate=select(jump.when, ONE / parameters[0], ZERO)), {}
    since = state(f"{jump.name} since")
    start, held = {since: TIME}, []
    for k, parameter in enumerate(parameters, start=1):
        if constant_value(parameter) is None:
            start[kept := state(f"{jump.name} parameter {k}")] = parameter
            parameter = kept
        held.append(parameter)
    running = (TRUE if depends(jump.when, system.moving) else jump.when) & (since >= ZERO)
    rate = select(running, HAZARDS[law](TIME - since, *held), ZERO)
    return also_assigning(
        replace(jump, when=running, rate=rate), dict.fromkeys(start, _IDLE)
    ), start


def _well_inside(system: System, when: Expr, delay: Expr) -> Expr:
    """`when`, with each boundary that noise drives moved inward."""
    if not depends(when, system.noisy):
        return when
    if when.op in ("and", "or"):
        parts = (_well_inside(system, part, delay) for part in when.args)
        return node(when.op, *parts, kind="bool")
    if when.op == "not" and (inner := when.args[0]).op in (*ORDERINGS, "and", "or"):
        if inner.op in ORDERINGS:
            return _well_inside(system, node(OPPOSITE[inner.op], *inner.args, kind="bool"), delay)
        a, b = inner.args
        return _well_inside(system, ~a | ~b if inner.op == "and" else ~a & ~b, delay)
    if when.op not in ORDERINGS:
        return when
    typical = {draw: literal(TYPICAL_DRAWS[draw.value]) for draw in draws_in([delay])}
    length = f.clip(substitute([delay], typical)[0], ZERO, _NEVER)
    inset = _INSET * f.sqrt(system.variances([margin(when)])[0] * length)
    return node("ge" if when.op in ("ge", "le") else "gt", margin(when), inset, kind="bool")
