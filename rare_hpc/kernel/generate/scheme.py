"""One integration step, as expressions.

The default is Platen's explicit scheme of weak order two (Kloeden and Platen 1992, 15.1), which
is Heun's method when there is no noise. It leaves out the Levy areas, so the order drops to one
for noises that do not commute. A linear system with multiplicative noise also gets its terms of
third order: its rare paths grow exponentially, and feel them. A size that changes with the time
enters by its root mean square; see sizes.py.
"""

import itertools
from collections.abc import Mapping

from rare_hpc.kernel.generate.sizes import changing, root_mean_square, sure_speeds
from rare_hpc.language.calculus import depends, is_affine, slopes, substitute
from rare_hpc.language.graph import HALF, ONE, TIME, TWO, ZERO, Expr, literal, total
from rare_hpc.language.system import System

_QUARTER = literal(0.25)


def euler(system: System, span: Expr, root: Expr, noise: Mapping[str, Expr]) -> dict[Expr, Expr]:
    """The moving components after a step of length `span`, whose square root is `root`."""
    end = {state: state + drift * span for state, drift in system.drift.items()}
    for name, column in system.diffusion.items():
        for state, size in column.items():
            end[state] = end[state] + size * noise[name]
    return {**end, TIME: TIME + span}


def second_order(
    system: System, span: Expr, root: Expr, noise: Mapping[str, Expr], whole: System | None = None
) -> dict[Expr, Expr]:
    """`whole` also has the flows of what the sizes read, where `system` is only an agent's."""
    guess = euler(system, span, root, noise)
    late = substitute(list(system.drift.values()), guess)
    end = {
        state: state + (drift * span if drift is after else (drift + after) * (HALF * span))
        for (state, drift), after in zip(system.drift.items(), late)
    }
    for name, column in system.diffusion.items():
        for state, size in column.items():
            term = _affine_noise if is_affine(size, system.moving) else _general_noise
            end[state] = end[state] + term(system, size, name, span, root, noise)
    sizes = [size for column in system.diffusion.values() for size in column.values()]
    linear = all(is_affine(x, system.moving) for x in (*system.drift.values(), *sizes))
    third = linear and any(depends(size, system.drift) for size in sizes)
    if third:
        end = {x: y + term for (x, y), term in zip(end.items(), _third_order(system, span, noise))}
    uneven = set(changing(whole or system))
    for name, column in system.diffusion.items():
        for state, size in column.items():
            if size in uneven:
                due = root_mean_square(whole or system, size, span)
                end[state] = end[state] + (due - _mean(system, size, span, third)) * noise[name]
    return {**end, TIME: guess[TIME]}


def _mean(system: System, size: Expr, span: Expr, third: bool) -> Expr:
    """The mean of a size along the sure motion, as the other terms have taken it."""
    speeds = sure_speeds(system)
    (late,) = substitute([size], {x: x + speed * span for x, speed in speeds.items()})
    bend = slopes(slopes([size], speeds), speeds)[0] if third else ZERO
    return HALF * (size + late) + bend * (span * span * literal(1 / 6))


def _third_order(system: System, span: Expr, noise: Mapping[str, Expr]) -> list[Expr]:
    """Each way of applying the drift and one noise three times, with its Hermite polynomial."""
    terms = [ZERO] * len(system.drift)
    for name in (None, *system.diffusion):
        ways = [{**system.drift, TIME: ONE}] + ([system.diffusion[name]] if name else [])
        dw = noise[name] if name else ZERO
        hermite = [span * span * span if name is None else ZERO, span * span * dw]
        hermite += [span * (dw * dw - span), dw * (dw * dw - literal(3) * span)]
        for order in itertools.product(range(len(ways)), repeat=3):
            values = list(system.drift)
            for way in order:
                values = slopes(values, ways[way])
            terms = [term + value * hermite[sum(order)] for term, value in zip(terms, values)]
    return [term * literal(1 / 6) for term in terms]


def _product(noise: Mapping[str, Expr], name: str, other: str, span: Expr) -> Expr:
    return noise[name] * noise[other] - (span if name == other else ZERO)


def _affine_noise(
    system: System, size: Expr, name: str, span: Expr, root: Expr, noise: Mapping[str, Expr]
) -> Expr:
    """For an affine coefficient Platen's differences are its exact slopes, which cost less."""
    trend = slopes([size], {**system.drift, TIME: ONE})[0]
    loadings = system.loadings([size])
    second = total(loading * _product(noise, name, o, span) for o, (loading,) in loadings.items())
    return (size + trend * (HALF * span)) * noise[name] + HALF * second


def _general_noise(
    system: System, size: Expr, name: str, span: Expr, root: Expr, noise: Mapping[str, Expr]
) -> Expr:
    drifted = {x: x + drift * span for x, drift in {**system.drift, TIME: ONE}.items()}
    result = size * noise[name]
    for other, column in system.diffusion.items():
        if other != name and not depends(size, column):
            continue
        centre = drifted if other == name else {}
        up, down = (
            substitute([size], centre | {x: centre.get(x, x) + b * way for x, b in column.items()})
            for way in (root, -root)
        )
        result = result + _QUARTER * (up[0] + down[0] - TWO * size) * noise[name]
        result = result + _QUARTER * (up[0] - down[0]) * _product(noise, name, other, span) / root
    return result
