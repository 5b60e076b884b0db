"""The longest step that a model's flows allow.

The scheme is explicit. On a decay at rate r it misses the stationary variance by (r dt)^2 / 4, and
beyond r dt = 2 it diverges. The rates are the eigenvalues of the drift's Jacobian, taken at the
start and after each jump. A drift that steepens along the path is left to survey.py.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rare_hpc.kernel.generate import conditions
from rare_hpc.kernel.generate.prepare import prepared
from rare_hpc.language.calculus import (
    constant_value,
    degrees,
    dependents,
    depends,
    evaluate,
    is_affine,
    slopes,
    walk,
)
from rare_hpc.language.graph import ONE, TIME, ZERO, Expr, slot
from rare_hpc.language.system import System
from rare_hpc.particles import Array

# Of r dt: the most that is left alone, and what a step that must be shortened is given. A tail at
# z standard deviations is off by z^2 / 2 times the variance's error: at z = 4, by 3% and by 0.5%.
_NOISY_LIMITS = 0.125, 0.05
_SURE_LIMITS = 0.5, 0.1  # a sure path's error per time constant is (r dt)^2 / 6: 4% and 0.2%
_TAIL_ERROR, _USUAL_DEPTH = 0.03, 8.0  # the same limit, and z^2 / 2 at z = 4
_FINER, _LONG = (
    64,
    2.0**20,
)  # the reference's steps to one of ours; steps for no horizon
_PROBES = 24
_SWITCHES = 6  # of one drift are tried in every combination; further ones follow these
_MOST_STATES = 400  # beyond it the eigenvalues take seconds, and only the diagonal is used


@dataclass(frozen=True)
class Stiffness:
    state: str
    time_constant: float
    step: float  # one that works


def _probes(system: System, horizon: float) -> dict[Expr, Any]:
    """The start, and states whose constant components have gone through some of the jumps."""
    values: dict[Expr, Any] = {TIME: 0.0, **system.typical_draws}
    for jump in system.initial:
        assigned = jump.branches[0].assignments
        values |= zip(assigned, evaluate(list(assigned.values()), values))
    number, constant = np.arange(_PROBES), set(system.states) - system.moving
    for k, mode in enumerate(system.modes):
        values[mode.index] = (number + k * (number // len(mode.values))) % len(mode.values)
    for k, (jump, branch) in enumerate(system.outcomes):
        held = {x: y for x, y in branch.assignments.items() if x in constant}
        taken = (number > 0) & (number % 4 == k % 4) & (jump not in system.initial)
        for x, new in zip(held, evaluate(list(held.values()), values)):
            values[x] = np.where(taken & np.isfinite(new), new, values[x])
    return values | {TIME: (number + 0.5) / _PROBES * (horizon if horizon < math.inf else 1.0)}


def _steepest_piece(slope: Expr, system: System, values: dict[Expr, Any]) -> Any:
    """Of a slope that is constant between switches, such as that of a spring beyond a stop."""
    varying = dependents([slope], system.moving)
    tests = dict.fromkeys(x.args[0] for x in walk([slope]) if x.op == "where")
    ways = np.arange(2**_SWITCHES)[:, None]
    forced = {
        test: (ways >> (k % _SWITCHES)) % 2 == 1
        for k, test in enumerate(filter(varying.__contains__, tests))
    }
    found = evaluate([slope], values | forced)[0]
    return np.broadcast_to(found, (len(ways), _PROBES)).min(axis=0)


def _jacobians(system: System, horizon: float) -> Array:
    states, drifts, values = (
        list(system.drift),
        list(system.drift.values()),
        _probes(system, horizon),
    )
    size, result = len(states), np.zeros((_PROBES, len(states), len(states)))
    directions = {x: slot(f"direction {k}") for k, x in enumerate(states)}
    units = {
        way: (np.arange(size) == k)[:, None] * 1.0 for k, way in enumerate(directions.values())
    }
    for row, entries in enumerate(evaluate(slopes(drifts, directions), values | units)):
        result[:, row] = np.broadcast_to(entries, (size, _PROBES)).T
    for k, (x, drift) in enumerate(system.drift.items()):
        (slope,) = slopes([drift], {x: ONE})
        if degrees([slope], {x})[slope]:  # a steep start need not last
            at_zero = evaluate([slope], values | {x: np.float64(0)})[0]
            result[:, k, k] = np.where(
                abs(at_zero) < abs(result[:, k, k]), at_zero, result[:, k, k]
            )
        elif depends(slope, system.moving) and not degrees([slope], system.moving)[slope]:
            result[:, k, k] = np.minimum(result[:, k, k], _steepest_piece(slope, system, values))
    return np.nan_to_num(result, nan=0.0, posinf=0.0, neginf=0.0)


def _fastest(jacobians: Array) -> tuple[float, int]:
    """The fastest decay or oscillation, and the state that takes most part in it."""
    if jacobians.shape[1] > _MOST_STATES:
        decays = -np.diagonal(jacobians, axis1=1, axis2=2).min(axis=0)
        return float(decays.max()), int(decays.argmax())
    rates, shapes = np.linalg.eig(np.unique(jacobians, axis=0))
    sizes = np.where(rates.real <= abs(rates.imag), abs(rates), 0.0)
    probe, which = np.unravel_index(sizes.argmax(), sizes.shape)
    return float(sizes.max()), int(abs(shapes[probe, :, which]).argmax())


def _tail_error(system: System, flow: Array, horizon: float, dt: float) -> float:
    """For a linear diffusion: by what share the step moves the watched margins' Gaussian tails at
    the horizon. A structure's fast modes often add nothing to them. Infinity for other models."""
    from scipy.linalg import expm

    states, start = list(system.drift), _probes(system, horizon)
    margins = conditions.watch(prepared(system), with_target=True).margins
    sizes = [[constant_value(c.get(x, ZERO)) for c in system.diffusion.values()] for x in states]
    linear = all(is_affine(x, states) for x in system.drift.values())
    noise = np.array(sizes, dtype=float)
    if system.spontaneous or system.forced or not linear or np.isnan(noise).any():
        return math.inf

    def at_start(roots: list[Expr]) -> Array:
        return np.array([np.ravel(x)[0] for x in evaluate(roots, start)], dtype=float)

    def variances(move: Array, kick: Array, steps: float) -> Array:
        spread = kick @ kick.T
        for _ in range(math.ceil(math.log2(steps))):
            spread, move = spread + move @ spread @ move.T, move @ move
        return np.einsum("ik,kl,il->i", rows, spread, rows)

    rows = np.array([at_start(slopes(margins, {x: ONE})) for x in states]).T
    half, fine, steps = np.eye(len(flow)) + flow * dt / 2, dt / _FINER, min(horizon / dt, _LONG)
    with np.errstate(all="ignore"):
        ours = variances(np.eye(len(flow)) + flow * dt @ half, half @ noise * dt**0.5, steps)
        true = variances(
            expm(flow * fine), expm(flow * fine / 2) @ noise * fine**0.5, _FINER * steps
        )
        depth, ratio = (at_start(margins) ** 2 / true / 2)[true > 0], (true / ours)[true > 0]
        weight = np.exp(depth.min(initial=math.inf) - depth)
        error = (
            weight @ np.abs(np.expm1(np.maximum(depth, _USUAL_DEPTH) * (1 - ratio))) / weight.sum()
        )
    return float(error) if np.isfinite(error) else math.inf


def stiffness(system: System, horizon: float, dt: float) -> Stiffness | None:
    """What makes `dt` too long, if anything does."""
    states, jacobians, found = list(system.drift), _jacobians(system, horizon), []
    noisy = [k for k, x in enumerate(states) if x in system.noisy]
    for among, (most, given) in ((list(range(len(states))), _SURE_LIMITS), (noisy, _NOISY_LIMITS)):
        rate, k = _fastest(jacobians[:, among][:, :, among]) if among else (0.0, 0)
        if rate * dt > most:
            # Two digits, so that the step does not depend on the linear algebra library.
            step = float(f"{given / rate * (1 + 1e-9):.2g}")
            found.append(Stiffness(states[among[k]].value, 1 / rate, step))
    single = found and len(states) <= _MOST_STATES and len(np.unique(jacobians, axis=0)) == 1
    if single and _tail_error(system, jacobians[0], horizon, dt) < _TAIL_ERROR:
        return None
    return min(found, key=lambda x: x.step, default=None)
