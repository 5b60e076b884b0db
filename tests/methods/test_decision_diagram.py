"""Models of independent failures, against a sum over all their states."""

import itertools
import math

import numpy as np
import pytest

import rare_hpc as rh
from rare_hpc.language.decision_diagram import diagram_of

HORIZON, COUNT = 2.0, 9


def parts(m, rates):
    modes = [m.mode(f"part {k}", ["up", "down"]) for k in range(len(rates))]
    for mode, rate in zip(modes, rates):
        m.jump(f"{mode.value} fails", when=mode == "up", rate=rate, then={mode: "down"})
    return [mode == "down" for mode in modes]


def formula(seed, down, negations):
    """Of expressions, or of arrays."""
    rng, tests = np.random.default_rng(seed), list(down)
    for _ in range(8):
        a, b, c = (tests[k] for k in rng.choice(len(tests), 3, replace=False))
        options = [a & b, a & b & c, a | (b & c), 1 * a + 2 * b + 1 * c >= 3, a & ~b]
        tests.append(options[rng.integers(4 + negations)])
    return (tests[-1] & tests[-2]) | (tests[-3] & tests[-4])


def random_tree(seed, negations):
    m, rates = rh.Model(), 10.0 ** np.random.default_rng(seed).uniform(-6, -1, COUNT)
    drawn = -np.expm1(-HORIZON * rates[0 if negations else 6 :])
    modes = [
        m.mode(f"part {COUNT - len(drawn) + k}", ["up", "down"], {"up": 1 - x, "down": x})
        for k, x in enumerate(drawn)
    ]
    down = parts(m, rates[: -len(drawn)]) + [x == "down" for x in modes]
    m.target(formula(seed, down, negations))
    states, chances = (
        np.array(list(itertools.product([False, True], repeat=COUNT))),
        -np.expm1(-rates * HORIZON),
    )
    weights = np.where(states, chances, 1 - chances).prod(axis=1) * formula(
        seed, states.T, negations
    )
    return m, states, weights


@pytest.mark.parametrize("negations", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_probability_is_exact(seed, negations):
    m, _, weights = random_tree(seed, negations)
    diagram = diagram_of(m.system(), HORIZON)
    found = diagram.probabilities()[-1] if diagram else 0.0
    assert found == pytest.approx(weights.sum(), rel=1e-12, abs=0)


@pytest.mark.parametrize("negations", [False, True])
def test_auto_gives_it_and_its_hits_have_their_true_law(negations, tmp_path):
    m, states, weights = random_tree(3, negations)
    result = rh.estimate(m, HORIZON, method={"particles": 100, "replicates": 40}, out=tmp_path)
    assert result.estimate == pytest.approx(weights.sum(), rel=1e-9)
    assert result.confirmation.status == "confirmed"
    assert "decision diagram" in result.confirmation.method
    assert not result.warnings
    run = rh.load(tmp_path)
    modes = run.survivors(1)["states"]
    for k, share in enumerate(weights @ states / weights.sum()):
        found = np.mean(modes[f"part {k}"] == "down")
        assert abs(found - share) <= 4 * math.sqrt(share * abs(1 - share) / 4000) + 1e-3
    assert run.critical_paths(m, count=3).paths


def test_a_target_that_can_be_left_again_has_none():
    """One fails before the other, which the last state does not tell."""
    m = rh.Model()
    a, b = parts(m, [0.3, 0.5])
    m.target(a & ~b)
    assert diagram_of(m.system(), HORIZON) is None


@pytest.mark.parametrize("change", ["repair", "load", "age", "common cause", "abandon", "start"])
def test_failures_that_are_not_independent_and_final_have_none(change):
    m = rh.Model()
    (a,) = parts(m, [0.3])
    b = m.mode("b", ["up", "down"], {"up": 0.5, "down": 0.5} if change == "start" else "up")
    rate = {"load": 1 + a, "age": m.time}.get(change, 1.0)
    then = {b: "down"} | ({m.mode("c", ["up", "down"]): "down"} if change == "common cause" else {})
    m.jump("b fails", when=b == "up", rate=rate, then=then)
    if change == "repair":
        m.jump("b is repaired", when=b == "down", rate=1.0, then={b: "up"})
    if change == "abandon":
        m.abandon(a & (b == "up"))
    m.target(a & (b == "down"))
    assert diagram_of(m.system(), HORIZON) is None
