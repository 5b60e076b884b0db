"""`auto` finds every route, whatever the target's spelling, units and order."""

import itertools
import math

import numpy as np
import pytest
from scipy import integrate, stats

import rare_hpc as rh
from analysis.generated import absorbed, exit_chance
from analysis.references import normal_tail
from rare_hpc.language.calculus import evaluate
from rare_hpc.language.graph import all_of
from rare_hpc.methods.routes.parts import parts_of
from rare_hpc.methods.routes.slices import blocks_of
from tests.helpers import SIGMAS, assert_agrees, assert_same

SPELLINGS = {
    "abs": lambda x, c: abs(x) >= c,
    "or": lambda x, c: (x >= c) | (x <= -c),
    "square": lambda x, c: x**2 >= c**2,
    "minimum": lambda x, c: rh.minimum(1e3 * (c - x), 1e-3 * (c + x)) <= 0,
    "negation": lambda x, c: ~((x < c) & (x > -c)),
    "product": lambda x, c: (x - c) * (x + c) >= 0,
    "flat": lambda x, c: rh.where(abs(x) >= c, 1, 0) == 1,
}


def normals(m, count):
    return [m.state(f"x{k}", rh.normal()) for k in range(count)]


def assert_confirmed(result, exact, bias=0.0):
    assert_agrees(result, exact, 0.03, bias)
    assert (result.confirmation.status, result.warnings) == ("confirmed", [])
    assert sum(route.estimate for route in result.routes) == pytest.approx(result.estimate)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_draw_in_any_spelling_and_units(spelling):
    rng, m = np.random.default_rng(list(spelling.encode())), rh.Model()
    unit, depth = 10 ** rng.uniform(-6, 6), rng.uniform(4, 7)
    m.target(SPELLINGS[spelling](m.state("x", rh.normal(0, unit)), depth * unit))
    assert_confirmed(rh.estimate(m, seed=1), 2 * normal_tail(depth))


def wandering(unsafe, unit=1.0, order=(0, 1, 2)):
    """The sum of two like Ornstein-Uhlenbeck processes is one; the third state is a bystander."""
    m = rh.Model()
    states = {k: m.state(f"x{k}") for k in order}
    for x in states.values():
        m.flow(x, drift=-x, diffusion=unit * math.sqrt(0.5))
    m.target(unsafe(states[0] + states[1], 4 * unit))
    return rh.estimate(m, 4, 0.02, seed=1)


@pytest.mark.parametrize(
    ("spelling", "unit", "order"),
    [("square", 1e5, (2, 1, 0)), ("minimum", 1e-4, (1, 2, 0)), ("product", 1.0, (0, 1, 2))],
)
def test_two_walls_in_any_spelling_units_and_order(spelling, unit, order):
    result = wandering(SPELLINGS[spelling], unit, order)
    assert_confirmed(result, exit_chance(1.0, -4, 4), bias=0.01)


def test_mirroring_a_target_doubles_it_and_the_routes_say_so():
    one, both = wandering(lambda y, c: y >= c), wandering(SPELLINGS["abs"])
    assert sorted(x.name for x in both.routes) == ["x0 + x1 <= -4", "x0 + x1 >= 4"]
    for route in both.routes:
        assert_same(route, one, 0.04)


@pytest.mark.parametrize("seed", range(30))
def test_the_parts_are_the_target(seed):
    rng, m = np.random.default_rng(seed), rh.Model()
    states = normals(m, 3)

    def number(depth):
        if not depth:
            return states[rng.integers(3)]
        a, b, c = number(depth - 1), number(rng.integers(depth)), rng.normal()
        options = [abs(a), -a, a * c, c - a, a / c, a + b, a - b, a * a, a * b, rh.exp(a / 9)]
        options += [rh.maximum(a, b), rh.minimum(a, b), rh.sqrt(abs(a)), rh.log(abs(a))]
        return options[rng.integers(len(options))]

    def condition(depth):
        if not depth:
            a, c = number(3), rng.normal(0, 1.5)
            return [a >= c, a < c, rh.minimum(c, 9) <= a, a > number(1)][rng.integers(4)]
        a, b = condition(depth - 1), condition(rng.integers(depth))
        return [a & b, a | b, ~a][rng.integers(3)]

    target, values = condition(2), dict(zip(states, rng.normal(0, 2, (3, 2000))))
    whole, *parts = evaluate([target, *map(all_of, parts_of(target))], values)
    assert np.array_equal(whole, np.any(np.broadcast_arrays(whole & False, *parts), axis=0))


def test_only_parts_that_share_nothing_are_apart():
    m = rh.Model()
    a, b, c, d = (m.state(name) for name in "abcd")
    for x, noise in ((a, "wind"), (b, "wind"), (c, "own")):
        m.flow(x, drift=m.time, diffusion={noise: 1.0})
    m.jump("step", rate=1.0, then={d: d + 1})
    m.target(rh.any_of([a >= 9, c >= 9, b >= 9, d >= 9, *(x >= 9 for x in normals(m, 2))]))
    assert blocks_of(m.system()) == [(0, 2), (1,), (3,), (4, 5)]


def ring():
    m = rh.Model()
    m.target(rh.hypot(*normals(m, 2)) >= 6)
    return m, 1, None, math.exp(-18)


def pairs():
    """870 parts: the range of 30 draws."""
    m = rh.Model()
    m.target(rh.any_of(abs(a - b) >= 9 for a, b in itertools.combinations(normals(m, 30), 2)))

    def lowest_at(u):
        beyond = -math.expm1(29 * math.log1p(-normal_tail(u + 9) / normal_tail(u)))
        return 30 * stats.norm.pdf(u) * normal_tail(u) ** 29 * beyond

    return m, 1, None, integrate.quad(lowest_at, -10, 1)[0]


def corners():
    m = rh.Model()
    draws = [m.state(f"u{k}", rh.uniform()) for k in range(4)]
    m.target(rh.all_of(x <= 0.01 for x in draws) | rh.all_of(x >= 0.99 for x in draws))
    return m, 1, None, 2e-8


def one_large_claim():
    """Given the other claims, the largest has a Pareto tail; their sum is near its mean."""
    m = rh.Model()
    x = m.state("x")
    m.jump("claim", rate=1.0, then={x: x + rh.pareto(2.5, 1.0)})
    m.target(x >= 3000)
    return m, 10, None, 10 * (3000 - 10 * 2.5 / 1.5) ** -2.5


def walk_of_draws():
    m = rh.Model()
    x, n = m.state("x"), m.state("n")
    m.jump("step", when=n < 16, then={n: n + 1, x: x + rh.normal()})
    m.target((n >= 16) & (abs(x) >= 4 * 5.4))
    return m, 1, None, 2 * normal_tail(5.4)


def deadlock():
    """Five philosophers; the target is that no jump is enabled, which gives nothing to climb."""
    m, enabled = rh.Model(), []
    diners = [m.mode(f"p{k}", [0, 1, 2]) for k in range(5)]

    def moves(s, k):
        return [(s[k - 1] != 2, 0.1), (s[(k + 1) % 5] == 0, 5.0), (True, 3.0)]

    for k, diner in enumerate(diners):
        for value, (free, rate) in enumerate(moves(diners, k)):
            enabled.append((diner == value) & free)
            m.jump("moves", when=enabled[-1], rate=rate, then={diner: (value + 1) % 3})
    m.target(~rh.any_of(enabled))
    number = {s: k for k, s in enumerate(itertools.product(range(3), repeat=5))}
    rates = np.zeros((len(number), len(number)))
    for s, k in itertools.product(number, range(5)):
        rates[number[s], number[(*s[:k], (s[k] + 1) % 3, *s[k + 1 :])]] = math.prod(
            moves(s, k)[s[k]]
        )
    return m, 1, None, absorbed(rates, 1.0)[0, number[(1,) * 5]]


def three_kinds_on_one_state():
    """A diffusion, a large draw and a run of failures, which no slicing can separate."""
    m = rh.Model()
    x, n = m.state("x"), m.state("n")
    m.flow(x, diffusion=1.0)
    m.jump("fails", rate=0.01, then={n: n + 1})
    m.jump("third", when=n >= 3, then={x: x + 100, n: 0})
    m.jump("shock", rate=1.0, then={x: x + rh.where(rh.normal() >= 5.2, 100, 0)})
    m.target(x >= 5.3)
    return m, 1, 0.02, 2 * normal_tail(5.3) + normal_tail(5.2) + stats.poisson.sf(2, 0.01)


@pytest.mark.parametrize(
    "problem",
    [
        *(ring, corners, one_large_claim, walk_of_draws, deadlock),
        three_kinds_on_one_state,
        pytest.param(pairs, marks=pytest.mark.studies),
    ],
)
def test_routes_of_every_kind(problem):
    model, horizon, dt, exact = problem()
    assert_confirmed(rh.estimate(model, horizon, dt, seed=1), exact)


def test_a_speck_of_a_target_is_not_passed_by():
    m = rh.Model()
    a, b = normals(m, 2)
    m.target((rh.hypot(a - 3.5, b) <= 0.02) | (b <= -5))
    speck, result = stats.ncx2.cdf(0.02**2, 2, 3.5**2), rh.estimate(m, seed=1)
    assert_agrees(result, speck + normal_tail(5), 0.03)
    assert abs(result.routes[0].estimate - speck) <= SIGMAS * result.routes[0].std_error


def test_a_path_that_enters_two_blocks_counts_once():
    m = rh.Model()
    x, n = m.state("x"), m.state("n")
    m.flow(x, diffusion=1.0)
    m.jump("tick", rate=0.7, then={n: n + 1})
    m.target((x >= 0.5) | (n >= 1) | (m.state("z", rh.normal()) >= 0.3))
    missed = (1 - 2 * normal_tail(0.5)) * math.exp(-0.7) * normal_tail(-0.3)
    assert_confirmed(rh.estimate(m, 1, 0.02, seed=1), 1 - missed)
