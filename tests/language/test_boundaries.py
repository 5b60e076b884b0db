"""Random expressions: a plain condition is the same condition, and bounds are bounds."""

import operator

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import rare_hpc as rh
from rare_hpc.language.boundaries import plain
from rare_hpc.language.bounds import ranges
from rare_hpc.language.calculus import evaluate, is_affine, walk
from rare_hpc.language.graph import ORDERINGS, slot

# Each is defined on the whole line; `k` is a state that does not move.
SMOOTH = [
    lambda x, k: 2 * x - 0.3,
    lambda x, k: 1 - x / 3,
    lambda x, k: k * x,
    lambda x, k: x**3,
    lambda x, k: x**2,
    lambda x, k: (x - 1) * (x + k),
    lambda x, k: abs(x),
    lambda x, k: rh.exp(rh.minimum(x, 3)),
    lambda x, k: 0.5 ** rh.clip(x, -3, 3),
    lambda x, k: rh.log(abs(x) + 0.5),
    lambda x, k: rh.sqrt(rh.maximum(x, 0)),
    lambda x, k: rh.maximum(x, 0) ** 1.5,
    lambda x, k: rh.tanh(x / 9),
    lambda x, k: rh.atan(x),
    lambda x, k: 1 / (x - 0.123),
]
SWITCHING = [
    lambda x, k: rh.floor(x),
    lambda x, k: rh.ceil(x),
    lambda x, k: rh.sign(x),
    lambda x, k: rh.where(x > 0.5, 1.0, x),
    lambda x, k: rh.interp(x, [-1, 0, 1], [2, 0.1, 1]),
]
WAVES = [lambda x, k: rh.sin(3 * x), lambda x, k: x * rh.cos(x), lambda x, k: rh.atan2(k, x)]


def composed(functions):
    m = rh.Model()
    x, k = m.state("x"), m.state("k")
    m.flow(x, diffusion=1.0)
    value = x
    for function in functions:
        value = function(value, k)
    return m, x, k, value


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(SMOOTH + SWITCHING), min_size=1, max_size=3),
    st.sampled_from([operator.ge, operator.gt, operator.le, operator.lt]),
    st.sampled_from([-2, -0.4, 0, 0.7, 1, 8]),
)
def test_a_plain_condition_holds_where_the_original_does(functions, compare, level):
    m, x, k, value = composed(functions)
    m.target(compare(value, level))
    system = m.system()
    points = {x: np.random.default_rng(1).normal(0, 2, (200, 1)), k: np.array([-1.5, 0.0, 2.0])}
    ours, theirs, exact = evaluate([plain(system, system.target), system.target, value], points)
    rounded = (abs(exact - level) < 1e-9) & (exact != level)
    assert np.all((ours == theirs) | rounded)


@given(st.lists(st.sampled_from(SMOOTH[6:] + SWITCHING), min_size=1, max_size=2))
def test_what_is_left_to_compare_is_the_state_itself(functions):
    m, x, _, value = composed([lambda x, k: x**3, *functions])
    m.target(value >= 0.7)
    nodes = walk([plain(m.system(), m.system().target)])
    assert all(is_affine(a, {x}) for item in nodes if item.op in ORDERINGS for a in item.args)


@settings(max_examples=200)
@given(st.lists(st.sampled_from(SMOOTH + WAVES), min_size=1, max_size=3))
def test_bounds_hold_all_along_a_piece(functions):
    _, x, k, value = composed(functions)
    rng, end = np.random.default_rng(1), slot("end")
    a, b = rng.normal(0, 1, (2, 100, 1))
    low, high = evaluate(ranges([value], {x: end})[value], {x: a, end: b, k: -1.5})
    (along,) = evaluate([value], {x: a + (b - a) * np.linspace(0, 1, 50), k: -1.5})
    slack = 1e-9 * (1 + abs(along))
    assert np.all((low - slack <= along) & (along <= high + slack))
