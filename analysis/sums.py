"""Two problems with exact answers, joined by "or". Neither may hide the other.

The pieces of a model are those of generated.py and the ones below. A simulator is a black box, so
its pieces are joined with each other.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy import stats

import rare_hpc as rh
from analysis.generated import DT, HORIZON, Piece, Rng, absorbed, chain, half_spaces, solved, walls


def shock(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    """A common cause: one rare jump, or one rare branch of a frequent one."""
    state = m.mode(f"{name}cause", ["no", "yes"])
    if rng.random() < 0.5:
        m.jump(f"{name}strikes", rate=wanted / HORIZON, then={state: "yes"})
    else:
        chance = wanted / HORIZON / 2
        m.jump(f"{name}test", rate=2.0, then=[(chance, {state: "yes"}), (1 - chance, {})])
    return state == "yes", -math.expm1(-wanted)


def respelt(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    """The tail of a draw that is written by hand from uniform ones."""
    u, v, share = rh.uniform(), rh.uniform(), 10.0 ** rng.uniform(-4, -2)
    value, tail = [
        (rh.sqrt(-2 * rh.log(u)) * rh.cos(2 * math.pi * v), stats.norm.sf),
        (-rh.log(u * v * rh.uniform()), stats.gamma(3).sf),
        (rh.log(u / (1 - u)) * -1, stats.logistic.sf),
        (
            -rh.where(v < share, 3.0, 1.0) * rh.log(u),
            lambda x: share * math.exp(-x / 3) + (1 - share) * math.exp(-x),
        ),
    ][rng.integers(4)]
    level = solved(tail, wanted, 0.0, 200.0)
    return m.state(f"{name}value", value) >= level, float(tail(level))


def _loads(rng: Rng, wanted: float) -> tuple[int, int, float, float]:
    count, needed = int(rng.integers(5, 25)), int(rng.integers(2, 5))

    def chance(level: float) -> float:
        return float(stats.binom.sf(needed - 1, count, stats.norm.sf(level)))

    level = solved(chance, wanted, 0.0, 8.0)
    return count, needed, level, chance(level)


def k_of_n(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    count, needed, level, exact = _loads(rng, wanted)
    loads = (m.state(f"{name}load{k}", rh.normal()) for k in range(count))
    return sum(x >= level for x in loads) >= needed, exact


def fleet_of_loads(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    count, needed, level, exact = _loads(rng, wanted)
    fleet = m.fleet(f"{name}beam", count)
    return rh.sum_over(fleet, fleet.state("load", rh.normal()) >= level) >= needed, exact


def fleet_of_units(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    """A few of them are down at once. Half of these fleets have repairs."""
    count, needed = int(rng.integers(5, 30)), int(rng.integers(2, 5))
    repair, down = float(rng.choice([0.0, rng.uniform(0.2, 1.0)])), np.arange(needed)

    def chance(log_rate: float) -> float:
        rates = np.diag((count - down) * math.exp(log_rate), 1)
        rates[down[1:], down[:-1]] = down[1:] * repair
        return float(absorbed(rates, HORIZON)[0, -1])

    log_rate, fleet = solved(chance, wanted, -25.0, 1.0), m.fleet(f"{name}unit", count)
    health = fleet.mode("health", ["up", "down"])
    fleet.jump("fails", when=health == "up", rate=math.exp(log_rate), then={health: "down"})
    if repair:
        fleet.jump("mended", when=health == "down", rate=repair, then={health: "up"})
    return rh.sum_over(fleet, health == "down") >= needed, chance(log_rate)


def counter(m: rh.Model, rng: Rng, wanted: float, name: str) -> tuple[rh.Expr, float]:
    """Exponential claims add up to a level."""
    rate, total, claims = rng.uniform(0.2, 1.0), m.state(f"{name}total"), np.arange(1, 80)

    def chance(level: float) -> float:
        return float(stats.poisson.pmf(claims, rate * HORIZON) @ stats.gamma.sf(level, claims))

    level = solved(chance, wanted, 1.0, 200.0)
    m.jump(f"{name}claim", rate=rate, then={total: total + rh.exponential(1.0)})
    return total >= level, chance(level)


STEPS = 40
BACKLOG, SPIKE, SWITCH, SUM = range(4)
_OWN = 3  # a simulator's piece holds its kind, its number and its progress, which hits at 1


@numba.njit
def _step(state, rng):
    for first in range(0, len(state), _OWN):
        kind, number = state[first], state[first + 1]
        if kind == BACKLOG:
            move = 1.0 if rng.random() < number else -1.0
            state[first + 2] = max(state[first + 2] + move / 11.999, 0.0)
        elif kind == SPIKE:
            state[first + 2] = rng.standard_normal() / number
        elif kind == SWITCH:
            state[first + 2] += rng.random() < number
        else:
            state[first + 2] += rng.exponential() / number


@numba.njit
def _score(state):
    return state[2::_OWN].max()


def _backlog_chance(log_up: float) -> float:
    moves = np.diag(np.full(12, math.exp(log_up)), 1) + np.diag(
        np.full(12, -math.expm1(log_up)), -1
    )
    moves[0, 0], moves[-1] = -math.expm1(log_up), np.eye(13)[-1]
    return float(np.linalg.matrix_power(moves, STEPS)[0, -1])


def _simulated(kind: int, wanted: float) -> tuple[list[float], float]:
    """The start of one piece, and its chance."""
    chance, low, high = {
        BACKLOG: (_backlog_chance, -8.0, -0.1),
        SPIKE: (lambda x: -math.expm1(STEPS * stats.norm.logcdf(x)), 1.0, 10.0),
        SWITCH: (lambda x: -math.expm1(STEPS * math.log1p(-math.exp(x))), -50.0, -1.0),
        SUM: (stats.gamma(STEPS).sf, STEPS, 300.0),
    }[kind]
    x = solved(chance, wanted, low, high)
    return [kind, math.exp(x) if kind in (BACKLOG, SWITCH) else x, 0.0], float(chance(x))


@dataclass(frozen=True)
class Sum:
    kind: str
    pieces: str
    model: rh.Model | rh.Simulator
    exact: float

    def estimate(self, seed: int) -> rh.Result:
        if self.kind == "simulator":
            return rh.estimate(self.model, STEPS, seed=seed)
        return rh.estimate(self.model, HORIZON, DT, seed=seed)


_PLAIN: list[Piece] = [half_spaces, chain, walls, shock, respelt, k_of_n, counter]
_OF_FLEETS: list[Piece] = [fleet_of_loads, fleet_of_units]


def joined(number: int) -> Sum:
    """Of five, three are plain models, one has a fleet, and one is a simulator."""
    rng, kind = (
        np.random.default_rng([1414, number]),
        ("fleet", "simulator", *["model"] * 3)[number % 5],
    )
    total, share = 10.0 ** rng.uniform(-11, -6), rng.uniform(0.2, 0.8)
    wanted = total * share, total * (1 - share)
    if kind == "simulator":
        kinds = rng.permutation(4)[:2].tolist()
        starts, chances = zip(*map(_simulated, kinds, wanted))
        start, names = np.ravel(starts), [("backlog", "spike", "switch", "sum")[k] for k in kinds]
        model = rh.Simulator(numba.njit(lambda rng: start.copy()), _step, _score, target=1.0)
    else:
        first = _OF_FLEETS if kind == "fleet" else _PLAIN
        pieces = [first[rng.integers(len(first))]]
        others = [x for x in (*_PLAIN, *_OF_FLEETS * (kind == "fleet")) if x is not pieces[0]]
        pieces.append(others[rng.integers(len(others))])
        model, names = rh.Model(), [x.__name__.replace("_", " ") for x in pieces]
        targets, chances = zip(
            *(x(model, rng, p, f"{n} ") for x, p, n in zip(pieces, wanted, "ab"))
        )
        model.target(targets[0] | targets[1])
    return Sum(
        kind, " or ".join(names), model, -math.expm1(sum(map(math.log1p, np.negative(chances))))
    )
