import math

import pytest

import rare_hpc as rh

SLIPS = [
    (lambda m, x, k: m.state("x"), "declared twice"),
    (lambda m, x, k: m.state("y", initial=math.inf), "must be finite"),
    (lambda m, x, k: m.state("y", initial=math.nan), "NaN"),
    (lambda m, x, k: m.mode("j", ["a", "a"]), "distinct"),
    (lambda m, x, k: m.mode("j", ["a", "b"], {"a": 0.5, "b": 0.4}), "sum to 0.9"),
    (lambda m, x, k: k == "of", "Did you mean 'off'"),
    (lambda m, x, k: k + 1, "not numbers"),
    (lambda m, x, k: x > 0 & x < 1, "parentheses"),
    (lambda m, x, k: 0 < x < 1, "no truth value"),
    (lambda m, x, k: max(x, 0), "rh.maximum"),
    (lambda m, x, k: math.exp(x), "rh.exp"),
    (lambda m, x, k: m.flow(k, drift=1), "m.state"),
    (lambda m, x, k: m.flow(x, drift=rh.normal()), "random draw"),
    (lambda m, x, k: (m.flow(x, drift=1), m.flow(x, drift=1)), "declared twice"),
    (lambda m, x, k: m.jump("j", then={x: 0}), "needs `when`"),
    (lambda m, x, k: m.jump("j", rate=-1, then={x: 0}), "rate -1"),
    (lambda m, x, k: m.jump("j", rate=1), "`then` must be"),
    (lambda m, x, k: m.jump("j", rate=1, then={"x": 0}), "keys of `then`"),
    (lambda m, x, k: m.jump("j", rate=1, then={k: rh.where(x > 0, "on", "of")}), "no value 'of'"),
    (lambda m, x, k: m.jump("j", rate=1, then=[(1.5, {}), (-0.5, {})]), "negative"),
    (lambda m, x, k: m.jump("j", when=x, then={}), "expected a condition"),
    (lambda m, x, k: rh.normal(0, -1), "must not be negative"),
    (lambda m, x, k: m.system(), "no target"),
    (lambda m, x, k: (m.target(x > 1), m.target(x > 2)), "called twice"),
    (lambda m, x, k: (m.target(rh.Model().state("z") > 1), m.system()), "another model"),
    (lambda m, x, k: [m.state(f"s{i}") for i in range(5000)], "at most 5000"),
]


@pytest.mark.parametrize(("slip", "message"), SLIPS)
def test_slips_are_named(slip, message):
    m = rh.Model()
    with pytest.raises(rh.InputError, match=message):
        slip(m, m.state("x"), m.mode("k", ["on", "off"]))


def test_default_score_and_group():
    m = rh.Model()
    x, a, b = m.state("x"), m.mode("a", [0, 1]), m.mode("b", ["p", "q", "r"])
    m.target(x <= -3)
    system = m.system()
    assert (system.target_score, system.score.op, system.group_count) == (3, "neg", 6)
    m.group(a + (b == "q"))
    assert m.system().group_count == 3


def test_repeated_jump_names_are_told_apart():
    m = rh.Model()
    x = m.state("x")
    for _ in range(3):
        m.jump("fails", rate=1, then={x: x + 1})
    m.target(x >= 2)
    assert [j.name for j in m.system().spontaneous] == ["fails", "fails (2)", "fails (3)"]
