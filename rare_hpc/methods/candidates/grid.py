"""For a diffusion in one or two dimensions: solve its backward equation on a grid.

The drift is diffusion . grad log u, which takes every channel in its right share. The rates between
nodes are Scharfetter and Gummel's, which stay positive under any drift. The box grows until paths
leave it far less often than they hit.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rare_hpc.language.calculus import constant_value, depends, evaluate
from rare_hpc.language.graph import TIME, Expr
from rare_hpc.language.system import System
from rare_hpc.methods.guides import backward
from rare_hpc.methods.scene import (
    EQUATIONS,
    Candidate,
    Proposal,
    Scene,
    certain_modes,
    initial_values,
)
from rare_hpc.particles import Array

_NODES = {1: (400, 600), 2: (64, 160)}  # along each state: to size the box, and to solve
_TIMES = {1: 96, 2: 24}
_FIRST_BOX, _GROWTH, _MOST_GROWTHS = 10.0, 1.3, 30  # the first is in deviations of one step
_LEAKAGE = 1e-3  # through a side, as a share of the hits
# Far from the likely paths u falls steeply, and so would the weights. Below this share of its
# value at the start, paths are left alone.
_FLOOR = 0.1
_NODE_COST = 3e3  # nanoseconds for a factorisation


def _noise_sizes(system: System) -> Array | None:
    """By state and Brownian motion; None unless constant, with each state's noises its own."""
    sizes = [
        [constant_value(c[x]) if x in c else 0.0 for c in system.diffusion.values()]
        for x in system.drift
    ]
    table = np.array(sizes, dtype=float)
    apart = np.isfinite(table).all() and ((table != 0).sum(axis=0) <= 1).all()
    return table if apart and table.any(axis=1).all() else None


def _chain(
    system: System, start: dict[Expr, Any], sizes: Array, box: Array, nodes: int
) -> tuple[Any, Array, Array]:
    """The generator among all nodes, of which those in the target or the abandon set and on the
    sides have no way out; which are in the target; and which are free."""
    from scipy import sparse
    from scipy.special import exprel

    axes = np.meshgrid(*(np.linspace(low, high, nodes) for low, high in box.T), indexing="ij")
    roots = [system.target, system.abandon, *system.drift.values()]
    target, abandon, *drifts = np.broadcast_arrays(
        *evaluate(roots, start | dict(zip(system.drift, axes))), axes[0]
    )[:-1]
    index, inner = np.arange(target.size).reshape(target.shape), np.zeros(target.shape, dtype=bool)
    inner[(slice(1, -1),) * len(axes)] = True
    free = (inner & ~target & ~abandon & np.isfinite(drifts).all(axis=0)).ravel()
    rates = sparse.csr_array((index.size, index.size))
    for axis, (drift, width) in enumerate(zip(drifts, box[1] - box[0])):
        low, high = (np.delete(index, k, axis).ravel() for k in (-1, 0))
        spacing, spread = width / (nodes - 1), (sizes[axis] ** 2).sum() / 2
        push = np.nan_to_num(drift.ravel()[low] + drift.ravel()[high]) / 2 * spacing / spread
        both = spread / spacing**2 / exprel(np.clip(np.r_[-push, push], -1e6, 200))
        rows = np.r_[low, high]
        rates = rates + sparse.csr_array((both * free[rows], (rows, np.r_[high, low])), rates.shape)
    return rates, target, free


def _among(rates: Any, free: Array) -> Any:
    from scipy import sparse

    return (rates - sparse.diags_array(rates.sum(axis=1)))[free][:, free]


def _node(box: Array, nodes: int, point: Array) -> int:
    place = np.round((point - box[0]) / (box[1] - box[0]) * (nodes - 1)).astype(np.int64)
    return int(np.ravel_multi_index(tuple(place.clip(1, nodes - 2)), (nodes,) * len(point)))


def propose(scene: Scene) -> Iterator[Proposal]:
    problem = scene.model
    if not (problem and problem.dt and len(problem.system.drift) in _NODES):
        return
    system, modes, dimensions = (
        problem.system,
        certain_modes(problem.system),
        len(problem.system.drift),
    )
    if system.spontaneous or system.forced or system.draws or modes is None:
        return
    timed = any(depends(x, [TIME]) for x in (system.target, system.abandon, *system.drift.values()))
    if timed or (sizes := _noise_sizes(system)) is None:
        return
    scene.pilot.announce("solving the backward equation on a grid")
    start = initial_values(system, modes)
    origin, (rough, fine) = np.array([start[x] for x in system.drift]), _NODES[dimensions]
    reach = np.outer([-1, 1], np.linalg.norm(sizes, axis=1)) * _FIRST_BOX * math.sqrt(problem.dt)
    for _ in range(_MOST_GROWTHS):
        rates, target, free = _chain(system, start, sizes, origin + reach, rough)
        first, generator = _node(origin + reach, rough, origin), _among(rates, free)
        scene.pilot.charge(_NODE_COST * target.size)
        if not free[first]:
            return
        places = np.indices(target.shape)
        ends = [target, *((x == edge) & ~target for edge in (0, rough - 1) for x in places)]
        # An exponential horizon is near enough for this, and takes one solution.
        solver = backward.factored(generator, 1 / problem.horizon + backward.least_leak(generator))
        chances = solver.solve(rates[free] @ np.array(ends, dtype=float).reshape(len(ends), -1).T)
        hit, *leaks = chances[free[:first].sum()]
        leaky = np.reshape(leaks, reach.shape) > _LEAKAGE * hit
        if not leaky.any():
            break
        reach = reach * np.where(
            leaky & (np.reshape(leaks, reach.shape) > _LEAKAGE * max(leaks)), _GROWTH, 1
        )
    if not hit:
        return
    box = origin + reach
    rates, target, free = _chain(system, start, sizes, box, fine)
    inside = backward.solve(
        _among(rates, free), rates[free] @ target.ravel(), problem.horizon, _TIMES[dimensions]
    )
    scene.pilot.charge(_NODE_COST * target.size * math.sqrt(len(inside)))
    u = np.tile(target.ravel().astype(float), (len(inside), 1))
    u[:, free] = inside
    log_u = np.log(u + _FLOOR * u[:, [_node(box, fine, origin)]] + 1e-300).reshape(
        -1, *target.shape
    )
    slope = [
        np.gradient(log_u, width / (fine - 1), axis=1 + k)
        for k, width in enumerate(box[1] - box[0])
    ]
    tables = {
        "shifts": (np.stack(slope, axis=-1) @ sizes).astype(np.float32),
        "low": box[0],
        "high": box[1],
    }
    yield scene.by_law("backward equation on a grid", "field", tables)


CANDIDATE = Candidate(EQUATIONS, propose)
