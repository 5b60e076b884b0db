"""One step of every lane. A lane in which anything may happen stays put and raises a flag."""

import itertools

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.generate import edges
from rare_hpc.kernel.generate.conditions import Watch
from rare_hpc.kernel.generate.emit import Source
from rare_hpc.kernel.generate.horner import collected
from rare_hpc.kernel.generate.integrals import has_curved_rates, integrals
from rare_hpc.kernel.generate.pieces import findings_of_step, may_hold
from rare_hpc.kernel.generate.rows import (
    ROOT,
    SPAN,
    Lanes,
    first_clock,
    first_shift,
    step,
)
from rare_hpc.kernel.options import Rules
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import substitute
from rare_hpc.language.graph import (
    FALSE,
    HALF,
    ONE,
    TIME,
    ZERO,
    all_of,
    any_of,
    literal,
    real,
    select,
    slot,
    total,
)
from rare_hpc.language.system import Jump, System


def time_step_source(system: System, watch: Watch, rules: Rules, substeps: int) -> Source:
    lanes, noise, gain = Lanes(system, rules), {}, ZERO
    for k, name in enumerate(system.diffusion):
        shift = lanes.column(f"shift {name}", first_shift(system) + k) if lanes.weighted else ZERO
        noise[name] = lanes.noise(f"z {name}", k) * ROOT
        noise[name] = noise[name] if rules.addressed else noise[name] + shift * SPAN
        gain = gain + shift * (HALF * SPAN * shift - noise[name])
    end = step(system, rules.scheme, noise)
    if substeps > 1:
        end = {x: collected(y, {*system.moving, *lanes.noise_rows}) for x, y in end.items()}
    end = edges.confined(system, end, noise)
    lanes.new |= end
    score, inside, *late_rates = substitute([system.score, real(system.target), *system.rates], end)

    doubts = [edges.near_an_edge(system, SPAN)]
    if rules.scheme == "bridge":
        doubts.append(may_hold(system, watch, end, SPAN))
        doubts.append(findings_of_step(system, watch, end).doubt)
    else:
        doubts += substitute([watch.root], end)

    if system.rates:
        means = [a if a is b else HALF * (a + b) for a, b in zip(system.rates, late_rates)]
        if rules.scheme == "bridge" and has_curved_rates(system):
            chords, means = means, [x / SPAN for x in integrals(system, end)[0]]
            # A hazard may be singular after an event, and only the scalar path can trace that.
            misled = (~(f.abs(a - b) <= literal(at.TRACE_ERROR) * b) for a, b in zip(chords, means))
            doubts.append((lanes.column("since", at.SINCE) >= TIME) & any_of(misled))
        speed = total(factor * mean for factor, mean in zip(lanes.factors, means))
        gain = gain + (speed - total(means)) * SPAN
        if rules.clock == "thinning":
            speed = real(rules.rate_bound)
            doubts.append(~(total(a * b for a, b in zip(lanes.factors, late_rates)) <= speed))
        clocks = {"clock": (at.CLOCK, speed)}
        if rules.addressed:
            first = first_clock(system, rules.weighted)
            clocks = {f"clock {k}": (first + k, mean) for k, mean in enumerate(means)}
        for name, (column, rate) in clocks.items():
            lanes.add(name, column, -rate * SPAN)
            doubts.append(~(lanes.new[slot(name)] >= ZERO))
        doubts += [b < ZERO for a, b in zip(system.rates, late_rates) if a is not b]
    if lanes.weighted:
        lanes.add("log_weight", at.LOG_WEIGHT, gain)
    lanes.dwell(HALF * (real(system.target) + inside), end[TIME])
    in_time = end[TIME] <= lanes.column("last", at.LAST)
    return lanes.source(score, any_of(doubts), in_time, substeps)


def _is_plain(jump: Jump) -> bool:
    return (
        len(jump.branches) == 1
        and jump.branches[0].probability is ONE
        and not jump.branches[0].draws
    )


# With more, LLVM's time for that loop grows with their square: minutes at 1,500. The paths are the
# same without it.
_MOST_LANE_JUMPS = 500


def has_lane_events(system: System, rules: Rules) -> bool:
    return (
        rules.clock != "thinning"
        and not (system.is_timed or rules.addressed)
        and any(map(_is_plain, system.spontaneous))
        and len(system.spontaneous) <= _MOST_LANE_JUMPS
    )


def event_source(system: System, watch: Watch, rules: Rules) -> Source:
    """For a model without flows: to the next jump, and through it unless it branches or draws.

    The arithmetic is that of `take_event`, bit for bit, because traced paths go through that.
    """
    lanes = Lanes(system, rules)
    tilted = [factor * rate for factor, rate in zip(lanes.factors, system.rates)]
    *sums, speed = itertools.accumulate(tilted)
    point, wait = lanes.noise("uniform", 1) * speed, lanes.column("clock", at.CLOCK) / speed
    now = {TIME: TIME + wait}
    end, factor, hard, earlier = dict(now), ONE, FALSE, FALSE
    for jump, tilt, upto in zip(system.spontaneous, lanes.factors, [*sums, speed]):
        chosen, earlier = (point < upto) & ~earlier, point < upto
        factor = select(chosen, tilt, factor)
        if not _is_plain(jump):
            hard = hard | chosen
            continue
        assigned = jump.branches[0].assignments
        for x, value in zip(assigned, substitute(list(assigned.values()), now)):
            end[x] = select(chosen, value, end.get(x, x))
    score, group, holds = substitute([system.score, system.group, watch.root], end)

    lanes.new |= end | {slot("clock"): lanes.noise("exponential", 0)}
    lanes.add("steps", at.STEPS, ONE)
    lanes.dwell(real(system.target), end[TIME])
    if lanes.weighted:
        lanes.add("log_weight", at.LOG_WEIGHT, (speed - total(system.rates)) * wait - f.log(factor))
        lanes.new[lanes.column("group", at.GROUP)] = group
    valid = all_of(rate >= ZERO for rate in system.rates) & earlier
    doubt = hard | ~valid | ~(end[TIME] < real(rules.horizon))
    goes_on = ~holds & (slot("steps") < literal(at.MAX_PATH_STEPS))
    return lanes.source(score, doubt, goes_on)
