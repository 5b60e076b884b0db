import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rare_hpc as rh
from rare_hpc.kernel.generate.horner import collected
from rare_hpc.language.calculus import evaluate, slopes
from rare_hpc.language.graph import ONE, real, slot
from rare_hpc.language.parse import parse
from rare_hpc.models.car import car
from rare_hpc.models.gbm import gbm

# Each entry: the expression, and the same in plain Python.
FUNCTIONS = {
    "exp": (rh.exp, math.exp),
    "log": (rh.log, math.log),
    "log10": (rh.log10, math.log10),
    "sqrt": (rh.sqrt, math.sqrt),
    "sin": (rh.sin, math.sin),
    "cos": (rh.cos, math.cos),
    "tan": (rh.tan, math.tan),
    "tanh": (rh.tanh, math.tanh),
    "sinh": (rh.sinh, math.sinh),
    "cosh": (rh.cosh, math.cosh),
    "atan": (rh.atan, math.atan),
    "atan2": (lambda x: rh.atan2(2, -x), lambda x: math.atan2(2, -x)),
    "hypot": (lambda x: rh.hypot(x, 2), lambda x: math.hypot(x, 2)),
    "abs": (lambda x: abs(x - 3), lambda x: abs(x - 3)),
    "sign": (lambda x: rh.sign(-x), lambda x: -1),
    "floor": (rh.floor, math.floor),
    "ceil": (rh.ceil, math.ceil),
    "clip": (lambda x: rh.clip(x, 0, 1) + rh.clip(x, 1, 2), lambda x: 1 + x),
    "erf": (rh.erf, math.erf),
    "norm": (
        lambda x: rh.norm(x, 2) + rh.norm([1, x]),
        lambda x: math.hypot(x, 2) + math.hypot(1, x),
    ),
    "interp": (
        lambda x: sum(rh.interp(k * x, [0, 1, 2, 4], [1, 5, -1, 2]) for k in (-1, 0.5, 1, 2, 9)),
        lambda x: sum(np.interp(k * x, [0, 1, 2, 4], [1, 5, -1, 2]) for k in (-1, 0.5, 1, 2, 9)),
    ),
    "numpy functions": (lambda x: np.exp(x) + np.maximum(np.square(x), 1) + np.arctan(x),) * 2,
    "numpy arrays": (lambda x: (np.array([1.0, 2.0]) * x).sum(),) * 2,
    "any and all": (lambda x: x * rh.any_of(x > 9, x > 1) + rh.all_of(x > 9, x > 1), lambda x: x),
    "powers": (lambda x: x**5 + x**-2 + x**0.3 + 2**x,) * 2,
    "remainder": (lambda x: (-x) % 0.5 + x // 0.5,) * 2,
    "numpy scalar": (lambda x: np.float64(2) * x - np.int64(1) / x,) * 2,
    "counting": (lambda x: (x > 1) + (x > 0) + (x > 5),) * 2,
    "logic": (lambda x: rh.where((x > 1) ^ ~(x < 2), x, -x), lambda x: x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_value_and_slope(name):
    ours, theirs = FUNCTIONS[name]
    x = slot("x")
    expr = ours(x)
    value, slope = evaluate([expr, *slopes([expr], {x: ONE})], {x: 1.3})
    assert value == pytest.approx(theirs(1.3), rel=1e-14)
    assert slope == pytest.approx((theirs(1.3 + 1e-6) - theirs(1.3 - 1e-6)) / 2e-6, abs=1e-7)


def test_compiled_functions_give_the_same_values(tmp_path):
    m = rh.Model()
    x = m.state("x", initial=1.3)
    for name, (ours, _) in FUNCTIONS.items():
        m.state(name, initial=ours(x))
    m.target(m.state("coin", initial=rh.uniform()) >= 0)
    rh.estimate(m, 1, method={"name": "mc", "particles": 1, "replicates": 1}, out=tmp_path)
    states = rh.load(tmp_path).survivors(1)["states"]
    for name, (_, theirs) in FUNCTIONS.items():
        assert states[name][0] == pytest.approx(theirs(1.3), rel=1e-14), name


LEAVES = [slot("a"), slot("b")]
polynomials = st.recursive(
    st.sampled_from(LEAVES) | st.floats(-2, 2).map(real),
    lambda inner: st.builds(
        lambda op, a, b: (a + b, a - b, a * b, -a)[op], st.integers(0, 3), inner, inner
    ),
    max_leaves=12,
)


@given(polynomials, st.floats(-2, 2), st.floats(-2, 2))
def test_horner_form_keeps_the_value(expr, a, b):
    before, after = evaluate([expr, collected(expr, set(LEAVES))], dict(zip(LEAVES, (a, b))))
    assert after == pytest.approx(before, abs=1e-9)


def test_fingerprint_follows_the_model_and_nothing_else():
    prints = [model.system().fingerprint for model in (car(), car(), car(0.7), gbm())]
    assert prints[0] == prints[1]
    assert len(set(prints)) == 3


def test_job_expressions_see_components():
    system = car().system()
    expr = parse("where(phase == 'delay' and y > 1, 2 ** z, component('v')) + time", system)
    values = dict(zip(system.variables, (1, 5.0, 20.0, 3.0))) | {rh.Model.time: 0.5}
    assert evaluate([expr], values)[0] == 8.5


@pytest.mark.parametrize(
    "text", ["__import__('os')", "y.real", "[y]", "y +", "speed", "'a' * 9", "exp(1, 2)"]
)
def test_job_expressions_are_not_python(text):
    with pytest.raises(rh.InputError, match="cannot read the expression"):
        parse(text, car().system())
