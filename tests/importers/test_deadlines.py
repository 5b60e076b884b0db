import math

import pytest
from scipy import integrate, stats

from tests.helpers import assert_agrees
from tests.importers.building import (
    automaton,
    edge,
    fails_by,
    imported,
    jani,
    reach,
    simulated,
    solved,
    variable,
)


def timed(first, *edges, target="x == 2", progress="c <= d or x == 2", syncs=(), others=()):
    variables = [variable("x"), variable("d", first, "real")]
    variables += [variable(name, 0, "clock") for name in "ce"]
    automata = [automaton("a", *edges, locations={"l": progress}), *others]
    return jani("sta", variables, automata, reach(target, time=1), syncs)


def twice(first, again):
    return timed(first, edge(f"x := x + 1; {again}", guard="x < 2 and d <= c"))


CHAINS = {
    "phases": (
        twice("Erlang(3, 2)", "c := 0; d := Exponential(2)"),
        stats.gamma.cdf(1, 4, scale=0.5),
    ),
    "a deadline that is cleared": (twice("Exponential(2)", "d := 0"), fails_by(2)),
    "the law depends on the edge of a vector": (
        timed(
            "Exponential(3)",
            edge("x := 1; c := 0; d := Exponential(1)", guard="x == 0 and c >= d", action="go"),
            edge("x := 2; c := 0; d := Exponential(9)", guard="x == 1 and c >= d", action="go"),
            syncs=[["go", "go"]],
            others=[automaton("b", edge("", action="go"))],
        ),
        1 - (3 * math.exp(-1) - math.exp(-3)) / 2,
    ),
}


@pytest.mark.parametrize("name", CHAINS)
def test_memoryless_deadlines_make_a_chain(name, tmp_path):
    document, exact = CHAINS[name]
    assert solved(tmp_path, document) == pytest.approx(exact, rel=1e-6)


LIFE = stats.weibull_min(2, scale=0.7)
OTHERS = {
    "two lives": (
        twice("Weibull(2, 0.7)", "c := 0; d := Weibull(2, 0.7)"),
        integrate.quad(lambda t: LIFE.pdf(t) * LIFE.cdf(1 - t), 0, 1)[0],
        True,
    ),
    "it runs while nothing waits for it": (
        timed(
            "Exponential(2)",
            edge("x := 1", guard="x == 0 and e >= 0.8"),
            edge("x := 2", guard="x == 1 and c >= d"),
            progress="implies(x == 0, e <= 0.8) and implies(x == 1, c <= d)",
        ),
        fails_by(2),
        True,
    ),
    "one sample serves twice": (twice("Exponential(2)", "c := 0"), fails_by(2, 0.5), False),
    "the clock goes on": (twice("Exponential(2)", "d := Exponential(2)"), fails_by(2) ** 2, False),
    "the sample is read": (
        timed(
            "Exponential(2)", edge("x := 2", guard="x < 2 and c >= d"), target="x == 2 and d > 0.5"
        ),
        fails_by(2) - fails_by(2, 0.5),
        False,
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_only_plain_delays_are_restated(name, tmp_path):
    document, exact, is_plain = OTHERS[name]
    assert bool(imported(tmp_path, document).system().draws) != is_plain
    assert_agrees(simulated(tmp_path, document), exact, error=0.02)
