"""Random problems with exact answers, so that `auto` is tuned to no list.

Each piece declares its components on a model, and returns its target and that target's chance. The
chances come from closed forms, quadrature and matrix exponentials, never from a simulation.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special, stats

import rare_hpc as rh

Rng = np.random.Generator
Piece = Callable[[rh.Model, Rng, float, str], tuple[rh.Expr, float]]
HORIZON, DT = 4.0, 0.01


def _units(rng: Rng, count: int) -> np.ndarray:
    return 10.0 ** rng.uniform(-3, 3, count)


def _rotation(rng: Rng, size: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((size, size)))[0]


def _dot(row: np.ndarray, values: list[rh.Expr]) -> rh.Expr:
    return sum(float(a) * x for a, x in zip(row, values))


def _union(rng: Rng, margins: list[rh.Expr]) -> rh.Expr:
    """That any margin is positive, in one of several spellings, each margin in its own units."""
    scaled = [x * unit for x, unit in zip(margins, _units(rng, len(margins)))]
    spellings = (
        lambda: rh.any_of(x >= 0 for x in scaled),
        lambda: rh.maximum(*scaled) >= 0,
        lambda: rh.minimum(*(-x for x in scaled)) <= 0,
        lambda: ~rh.all_of(x < 0 for x in scaled),
    )
    return spellings[rng.integers(len(spellings))]()


def solved(chance: Callable[[float], float], wanted: float, low: float, high: float) -> float:
    return optimize.brentq(
        lambda x: math.log(max(chance(x), 1e-300) / wanted), low, high, xtol=1e-2
    )


def half_spaces(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    """A polygon's outside in a plane, and slabs along other axes, of a rotated space."""
    size = int(rng.choice([2, 3, 5, 10, 20]))
    normals = []
    for k, unit in enumerate(_units(rng, size)):
        if rng.random() < 0.25:
            normals.append(
                rh.log(m.state(f"{name}x{k}", unit * rh.exp(rh.normal(0, 0.3))) / unit) / 0.3
            )
        else:
            centre = unit * rng.normal(0, 5)
            normals.append((m.state(f"{name}x{k}", rh.normal(centre, unit)) - centre) / unit)
    axes = [_dot(row, normals) for row in _rotation(rng, size)]
    angles = rng.uniform(0, 2 * math.pi, rng.integers(1, 7))
    slabs = int(rng.integers(0, min(size - 2, 5) + 1))
    sides, ends = rng.uniform(0, 0.8, len(angles)), rng.uniform(0, 0.8, (slabs, 2))
    ends[rng.random(slabs) < 0.5, 1] = math.inf
    facing = np.maximum(
        np.cos(np.linspace(0, 2 * math.pi, 20_000, endpoint=False)[:, None] - angles), 1e-9
    )

    def chance(depth: float) -> float:
        polygon = np.mean(np.exp(-(((depth + sides) / facing).min(axis=1) ** 2) / 2))
        return -math.expm1(
            np.log1p(-np.append(stats.norm.sf(depth + ends).sum(axis=1), polygon)).sum()
        )

    depth = solved(chance, wanted, 1.0, 9.0)
    margins = [
        math.cos(a) * axes[0] + math.sin(a) * axes[1] - (depth + s) for a, s in zip(angles, sides)
    ]
    for axis, (up, down) in zip(axes[2:], depth + ends):
        margins += [axis - up, *([-axis - down] if down < math.inf else [])]
    return _union(rng, margins), chance(depth)


def absorbed(rates: np.ndarray, horizon: float) -> np.ndarray:
    """exp(Q horizon) by Taylor's series and squaring. Nothing is subtracted, so tiny entries keep
    their digits."""
    out, identity = rates.sum(axis=1), np.eye(len(rates))
    squarings = max(math.ceil(math.log2(out.max() * horizon)), 0) + 4
    step = horizon / 2**squarings
    shifted = (rates + np.diag(out.max() - out)) * step
    result = term = identity
    for k in range(1, 12):
        term = term @ shifted / k
        result = result + term
    result = result * math.exp(-out.max() * step)
    for _ in range(squarings):
        result = result @ result
    return result


def chain(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    """Parts that wear in stages, faster while a neighbour is worn, and may be repaired. The target
    is a few random patterns of them, which gives no score to climb."""
    sizes = rng.integers(2, 5, rng.integers(2, 6))
    while sizes.prod() > 200:
        sizes = sizes[1:]
    count = len(sizes)
    wear, load = 10.0 ** rng.uniform(-0.7, 0, count), rng.uniform(0, 3, count)
    repair = np.where(rng.random(count) < 0.7, 10.0 ** rng.uniform(-0.7, 0.7, count), 0.0)
    restores, neighbour = rng.random(count) < 0.5, rng.permutation(count)
    patterns = [
        {
            int(k): int(rng.integers(1, sizes[k]))
            for k in rng.permutation(count)[: rng.integers(2, 5)]
        }
        for _ in range(rng.integers(1, 4))
    ]
    states = list(itertools.product(*map(range, sizes)))
    number = {state: k for k, state in enumerate(states)}
    lost = np.array([any(all(s[k] == x for k, x in p.items()) for p in patterns) for s in states])

    def chance(log_scale: float) -> float:
        rates = np.zeros((len(states), len(states)))
        for s in itertools.compress(states, ~lost):
            for k in range(count):
                worse, better = (
                    (*s[:k], x, *s[k + 1 :]) for x in (s[k] + 1, (s[k] - 1) * (not restores[k]))
                )
                if worse in number:
                    rates[number[s], number[worse]] += (
                        math.exp(log_scale) * wear[k] * (1 + load[k] * (s[neighbour[k]] > 0))
                    )
                if s[k]:
                    rates[number[s], number[better]] += repair[k]
        return float(absorbed(rates, HORIZON)[0, lost].sum())

    log_scale = solved(chance, wanted, -20.0, 3.0)
    parts = [
        m.mode(f"{name}part{k}", [f"stage {x}" for x in range(size)])
        for k, size in enumerate(sizes)
    ]
    for k, part in enumerate(parts):
        rate = math.exp(log_scale) * wear[k] * (1 + load[k] * (parts[neighbour[k]] != "stage 0"))
        for x in range(1, sizes[k]):
            m.jump(
                f"{name}{k} wears",
                when=part == f"stage {x - 1}",
                rate=rate,
                then={part: f"stage {x}"},
            )
            if repair[k]:
                then = {part: f"stage {(x - 1) * (not restores[k])}"}
                m.jump(f"{name}{k} mended", when=part == f"stage {x}", rate=repair[k], then=then)
    target = rh.any_of(rh.all_of(parts[k] == f"stage {x}" for k, x in p.items()) for p in patterns)
    return target, chance(log_scale)


def _linear(m: rh.Model, rng: Rng, name: str, drift: np.ndarray, noise: np.ndarray) -> rh.Expr:
    """Declare dY = drift Y dt + noise dW in random axes and units, and return the first of Y."""
    change = _units(rng, len(drift))[:, None] * _rotation(rng, len(drift))
    back = np.linalg.inv(change)
    states = [m.state(f"{name}x{k}") for k in range(len(drift))]
    for x, row, sizes in zip(states, change @ drift @ back, change @ noise):
        m.flow(
            x,
            drift=_dot(row, states),
            diffusion={f"{name}w{k}": float(s) for k, s in enumerate(sizes)},
        )
    return _dot(back[0], states)


def exit_chance(pull: float, low: float, high: float) -> float:
    """That dY = -pull Y dt + dW from 0 leaves (low, high): by chains on two grids, extrapolated."""
    logs = []
    for nodes in (120, 240):
        y, spacing = np.linspace(low, high, nodes + 1, retstep=True)
        push = -2 * pull * (y[1:] + y[:-1]) / 2 * spacing
        rates = (
            (np.diag(1 / special.exprel(-push), 1) + np.diag(1 / special.exprel(push), -1))
            / 2
            / spacing**2
        )
        rates[[0, -1]] = 0
        log_u = np.log(absorbed(rates, HORIZON)[:, [0, -1]].sum(axis=1))
        near = np.argsort(np.abs(y))[:4]
        logs.append(np.polyfit(y[near], log_u[near], 3)[-1])
    return math.exp((4 * logs[1] - logs[0]) / 3)


def walls(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    """A linear system between two walls: at any time, where one combination of the states is an
    Ornstein-Uhlenbeck process; or at the horizon, where noise reaches it through other states."""
    size, skew = int(rng.integers(1, 5)), rng.uniform(0.93, 1.07)
    twist = rng.normal(0, 1.2, (size, size))
    drift = twist - twist.T - np.diag(rng.uniform(0.1, 1.0, size))
    noise = rng.standard_normal((size, int(rng.integers(1, 3))))
    if size == 1 or rng.random() < 0.4:
        drift[0, 1:], noise[0] = 0.0, noise[0] / np.linalg.norm(noise[0])
        spread = math.sqrt(math.expm1(2 * drift[0, 0] * HORIZON) / (2 * drift[0, 0]))
        high = spread * (stats.norm.isf(wanted / 20))
        y, exact = (
            _linear(m, rng, name, drift, noise),
            exit_chance(-drift[0, 0], -skew * high, high),
        )
        return _union(rng, [y - high, -y - skew * high]), exact
    noise[0] = 0.0
    blocks = linalg.expm(np.block([[-drift, noise @ noise.T], [0 * drift, drift.T]]) * HORIZON)
    spread = math.sqrt((blocks[size:, size:].T @ blocks[:size, size:])[0, 0])  # Van Loan
    depth = stats.norm.isf(wanted / 2)
    y = _linear(m, rng, name, drift, noise) / spread
    exact = stats.norm.sf(depth) + stats.norm.sf(skew * depth)
    return (m.time >= HORIZON) & _union(rng, [y - depth, -y - skew * depth]), exact


@dataclass(frozen=True)
class Generated:
    kind: str
    model: rh.Model
    exact: float

    def estimate(self, seed: int) -> rh.Result:
        return rh.estimate(self.model, HORIZON, DT, seed=seed)


def generated(number: int) -> Generated:
    """The four kinds take turns. A mixture's pieces are independent, and of like risk."""
    rng, pieces = np.random.default_rng([2718, number]), [half_spaces, chain, walls]
    wanted, m = 10.0 ** rng.uniform(-13, -5), rh.Model()
    chosen = pieces[number % 4 :][:1] or [
        pieces[k] for k in rng.permutation(3)[: rng.integers(2, 4)]
    ]
    found = [
        piece(m, rng, wanted * rng.uniform(0.3, 1), f"{'abc'[k]} ")
        for k, piece in enumerate(chosen)
    ]
    m.target(rh.any_of(target for target, _ in found))
    exact = -math.expm1(sum(math.log1p(-chance) for _, chance in found))
    return Generated(
        chosen[0].__name__.replace("_", "-") if len(chosen) == 1 else "mixture", m, exact
    )
