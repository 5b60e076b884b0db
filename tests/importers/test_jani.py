import copy
import json
import math
import random

import pytest
from scipy import stats

from rare_hpc.errors import InputError, SimulationError
from rare_hpc.importers import read_model
from rare_hpc.importers.jani.distributions import DISTRIBUTIONS
from rare_hpc.importers.jani.expressions import Scope
from rare_hpc.language.calculus import draws_in, evaluate, walk
from tests.helpers import assert_agrees, cli
from tests.importers.building import (
    automaton,
    e,
    edge,
    fails_by,
    go,
    imported,
    jani,
    reach,
    saved,
    simulated,
    solved,
    variable,
)

X, Y = variable("x", 0, (0, 9)), variable("y", 0, (0, 9))
CLOCK, DEADLINE = variable("c", 0, "clock"), variable("d", "Exponential(2)", "real")
ARRAY = {"kind": "array", "base": "int"}
TWO = {"l": {}, "m": {}}
WALK = automaton(
    "a", edge(go("x := x + 1", chance=0.25), go("x := x - 1", chance=0.75), guard="x > 0")
)
WALKER = [variable("x", 1, (0, 9))]


def one(kind, question, *edges, variables=(X, Y), locations=None, **more):
    return jani(
        kind, list(variables), [automaton("a", *edges, locations=locations)], question, **more
    )


def coins(kind, count):
    """All of them are tossed in one step: 3^count ways, if edges and sides are multiplied out."""
    toss = [go("heads := 1", chance=0.25), go("heads := 2", chance=0.75)]
    rate = {"rate": 1} if kind == "ctmc" else {}
    edges = [
        edge(*toss, guard="heads == 0", action="t", **rate),
        edge("", guard="heads == 7", action="t", **rate),
    ]
    automata = [
        json.loads(json.dumps(automaton("heads", *edges)).replace('"heads"', f'"h{k}"'))
        | {"name": f"a{k}"}
        for k in range(count)
    ]
    names = [f"h{k}" for k in range(count)]
    question = reach(" + ".join(names) + f" == {count + 1}")
    return jani(kind, [variable(x) for x in names], automata, question, [["t"] * count])


CHAINS = {
    "time bound and constants": (
        one(
            "ctmc",
            reach("x == n", time="2 * t"),
            edge("x := x + 1", guard="x < n", rate="t * 4"),
            constants=[
                {"name": "n", "type": "int", "value": 3},
                {"name": "t", "type": "real", "value": e("1 / 2")},
                {"name": "unused", "type": "int"},
            ],
        ),
        stats.gamma.cdf(2, 3),
    ),
    "a deadlock is a miss": (jani("dtmc", WALKER, [WALK], reach("x == 5")), 2 / 242),
    "until": (jani("dtmc", WALKER, [WALK], reach("x == 5", left="x != 3")), 0.0),
    "step bound": (jani("dtmc", WALKER, [WALK], reach("x == 3", steps=4)), 1 / 16 + 3 / 256),
    "exclusive step bound": (
        jani("dtmc", WALKER, [WALK], reach("x == 3", steps={"upper": 4, "upper-exclusive": True})),
        1 / 16,
    ),
    "least steps": (
        jani("dtmc", WALKER, [WALK], reach("x == 2", steps={"lower": 2, "upper": 3})),
        6 / 64,
    ),
    "least steps without a most": (
        one(
            "dtmc",
            reach("x == 1", steps={"lower": 3}),
            edge(go("x := 1", chance=0.25), go("x := 2", chance=0.75), guard="x == 0"),
            edge("", guard="x > 0"),
        ),
        0.25,
    ),
    "self-loops are steps": (
        one("dtmc", reach("x == 1", steps=3), edge(go("x := 1", chance=0.1), go(chance=0.9))),
        1 - 0.9**3,
    ),
    "weights in a dtmc": (
        one("dtmc", reach("x == 1"), *(edge(f"x := {k}", guard="x == 0", rate=k) for k in (1, 3))),
        1 / 4,
    ),
    "locations": (
        one(
            "ctmc",
            reach("x == 1", time=1),
            edge(go(to="m"), rate=2),
            edge(go("x := 1", to="m"), rate=2, at="m"),
            locations=TWO,
        ),
        stats.gamma.cdf(2, 2),
    ),
    "rates multiply, and edges add up": (
        jani(
            "ctmc",
            [X, Y],
            [
                automaton(
                    "a", edge("x := 1", rate=2, action="s"), edge("x := 2", rate=1, action="s")
                ),
                automaton("b", edge("y := x + 1", rate=0.5, guard="y == 0", action="r")),
            ],
            reach("x == 1 and y == 1", time=1),
            [["s", "r"]],
        ),
        fails_by(1.5) * 2 / 3,
    ),
    "input-enabling": (
        jani(
            "ctmc",
            [X, Y],
            [
                automaton("a", edge("x := x + 1", rate=2, action="s")),
                automaton("b", edge("y := 1", rate=3, guard="x == 1", action="s")),
            ],
            reach("x == 2 and y == 1", time=1),
            [["s", "s"]],
            [{"automaton": "a"}, {"automaton": "b", "input-enable": ["s"]}],
        ),
        1 - 1.5 * math.exp(-2) + 0.5 * math.exp(-6),
    ),
    "instances have their own variables": (
        jani(
            "ctmc",
            [X],
            [
                automaton(
                    "a",
                    edge("x := x + 1; done := True", guard="not done", rate=1),
                    variables=[variable("done", False, "bool")],
                )
            ],
            reach("x == 3", time=1),
            elements=[{"automaton": "a"}] * 3,
        ),
        fails_by(1) ** 3,
    ),
    "a value is passed through a transient": (
        jani(
            "ma",
            [X, Y, variable("wire", 0, transient=True)],
            [
                automaton("a", edge(go("wire := 4", chance=0.3), go(chance=0.7), action="s")),
                automaton(
                    "b", edge("x := wire + 1 @ 1; y := wire + 1", guard="x == 0", action="s")
                ),
            ],
            reach("x == 5 and y == 1 and wire == 0"),
            [["s", "s"]],
        ),
        0.3,
    ),
    "transient values of locations": (
        one(
            "ctmc",
            reach("label", time=1),
            edge(go(to="m"), rate=2),
            variables=[variable("label", False, "bool", transient=True)],
            locations={"l": {}, "m": {"transient-values": [{"ref": "label", "value": True}]}},
        ),
        fails_by(2),
    ),
    "arrays": (
        one(
            "ctmc",
            reach("a == [5, 5, 0]", time=1),
            edge("a[x] := 5; x := x + 1", guard="x < 3 and a[x] == 0", rate="[1, 3, 9][x]"),
            variables=[
                X,
                variable("a", {"op": "ac", "var": "i", "length": 3, "exp": e("i - i")}, ARRAY),
            ],
        ),
        1 - 1.5 * math.exp(-1) + 0.5 * math.exp(-3),
    ),
    "functions": (
        one(
            "ctmc",
            reach("x == 1", time=1),
            edge("x := 1", rate="factorial(3) / 4"),
            functions=[
                {
                    "name": "factorial",
                    "type": "int",
                    "parameters": [{"name": "n", "type": "int"}],
                    "body": e("x + 1 if n == 0 else n * factorial(n - 1)"),
                }
            ],
        ),
        fails_by(1.5),
    ),
    "an immediate edge goes before a rate": (
        one(
            "ma",
            reach("x == 2"),
            edge("x := 1", guard="x == 0"),
            edge("x := 2", guard="x == 0", rate=9),
        ),
        0.0,
    ),
    "an order that changes only a record": (
        jani(
            "ma",
            [X, Y, variable("last")],
            [
                automaton(
                    "a",
                    edge(
                        go("x := 1; last := 1", chance=0.2),
                        go("x := 2; last := 1", chance=0.8),
                        guard="x == 0",
                    ),
                ),
                automaton(
                    "b",
                    edge(
                        go("y := 1; last := 2", chance=0.5),
                        go("y := 2; last := 2", chance=0.5),
                        guard="y == 0",
                    ),
                ),
            ],
            reach("x == 1 and y == 1"),
        ),
        0.1,
    ),
    "an initial state by restriction": (
        jani(
            "dtmc",
            [{"name": "x", "type": "int"}],
            [WALK],
            reach("x == 3"),
            **{"restrict-initial": {"exp": e("x == 2")}},
        ),
        8 / 26,
    ),
    "a deadlock meets a later bound": (
        jani("dtmc", WALKER, [WALK], reach("x == 0", steps={"lower": 2, "upper": 2})),
        0.75,
    ),
    "unless it is not allowed": (
        jani("dtmc", WALKER, [WALK], reach("x == 0", "x > 0", steps={"lower": 2, "upper": 3})),
        9 / 64,
    ),
    "the logarithm of a power": (
        one("ctmc", reach("x == 1", time=1), edge("x := 1", rate="floor(log(y + 1000, 10))")),
        fails_by(3),
    ),
    "the deadlock predicate": (
        jani("dtmc", WALKER, [WALK], reach({"op": "deadlock"}, steps=1)),
        0.75,
    ),
    "long run of a ctmc": (
        one(
            "ctmc",
            {"op": "Smin", "exp": e("x == 9")},
            edge("x := x + 1", guard="x < 9", rate=1),
            edge("x := x - 1", guard="x > 0", rate=10),
        ),
        9 / (10**10 - 1),
    ),
    "long run of a periodic dtmc": (
        one("dtmc", {"op": "Smax", "exp": e("x == 0")}, edge("x := (x + 1) % 3")),
        1 / 3,
    ),
    **{
        f"coins of a {kind}": (coins(kind, 7), 7 * 0.75 * 0.25**6)
        for kind in ("ctmc", "dtmc", "ma")
    },
}


@pytest.mark.parametrize("name", CHAINS)
def test_chains(name, tmp_path):
    document, exact = CHAINS[name]
    assert solved(tmp_path, document) == pytest.approx(exact, rel=2e-3 if "long" in name else 1e-6)
    assert imported(tmp_path, document).notes == []


def test_synchronisation_is_not_multiplied_out(tmp_path):
    assert len(imported(tmp_path, coins("ctmc", 30)).system().outcomes) < 200


def sampling(deadline=DEADLINE, guard="c >= d", progress="implies(x == 0, c <= d)", **question):
    done = edge("x := 1", guard=f"x == 0 and {guard}")
    variables = [X, CLOCK, deadline]
    return one(
        "sta", reach("x == 1", **question), done, variables=variables, locations={"l": progress}
    )


def tank(guard):
    """It fills as 2 - 2 exp(-t) until a sampled time, and drains after it."""
    return one(
        "sha",
        reach("x == 1", time=5),
        edge(go(to="m"), guard="c >= d"),
        edge(go("x := 1", to="m"), guard=guard),
        variables=[X, CLOCK, DEADLINE, variable("h", 0, "continuous")],
        locations={"l": "der(h) == 2 - h and h <= 1 and c <= d", "m": "der(h) == -1 and h <= 1"},
    )


SIMULATED = {
    "a sampled deadline": (sampling(time=1), fails_by(2)),
    "an equation of a clock": (sampling(guard="c == d", time=1), fails_by(2)),
    "a timelock is a miss": (sampling(progress="c <= min(d, 0.5)"), fails_by(2, 0.5)),
    "clocks are reset": (
        one(
            "sta",
            reach("x == 3", time=1.5),
            edge("x := x + 1; c := 0; d := Uniform(0, 1)", guard="c >= d"),
            variables=[X, CLOCK, variable("d", 0.5, "real")],
            locations={"l": "c <= d"},
        ),
        0.5,
    ),
    "derivatives": (tank("h >= 1"), 1 / 4),
    "an equation of a flow": (tank("h == 1"), 1 / 4),
    "an interval of time": (
        one(
            "ctmc",
            reach("x == 1", time={"lower": 1, "upper": 2}),
            edge("x := x + 1", guard="x < 2", rate=1),
        ),
        math.exp(-1) * (1 + fails_by(1)),
    ),
    "paths that circle for ever": (
        one(
            "dtmc",
            reach("x == 1"),
            edge(
                go("x := 1", chance=0.2),
                go("x := 2", chance=0.4),
                go("x := 3", chance=0.4),
                guard="x == 0",
            ),
            edge("x := 2", guard="x == 2"),
            edge("y := (y + 1) % 4", guard="x == 3"),
        ),
        0.2,
    ),
    "members that draw in turn": (coins("dtmc", 4), 4 * 0.75 * 0.25**3),
}


@pytest.mark.parametrize("name", SIMULATED)
def test_simulated(name, tmp_path):
    document, exact = SIMULATED[name]
    result = simulated(tmp_path, document, dt=0.01)
    assert_agrees(result, exact, error=0.02)
    assert ["time stops" in x for x in result.warnings] == [True] * ("timelock" in name)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-7 % 3 + 7 % 3", 3),
        ("5 % -3 + 10 * (-5 % -3)", 12),
        ("floor(log(1000, 10)) + 10 * floor(log(999, 10)) + 100 * ceil(log(125, 5))", 323),
        ("trc(-1.5) + floor(-1.5) * 10 + ceil(1.2) * 100", 179),
        ("sgn(-3) * abs(-4) + min(1, 2) - max(1, 2)", -5),
        ("log(8, 2) + 2 ** 0.5 + 1 / 2", 3.5 + 2**0.5),
        ("sin(acos(0.6))", 0.8),
        ("1 if implies(1 > 2, False) and (True != False) and not 2 <= 1 else 1 / 0", 1),
    ],
)
def test_operators(text, value):
    assert Scope({}, {}).value(e(text)) == pytest.approx(value)


LAWS = {
    "DiscreteUniform(2, 5)": stats.randint(2, 6),
    "Bernoulli(0.3)": stats.bernoulli(0.3),
    "Geometric(0.3)": stats.geom(0.3),
    "Uniform(-1, 3)": stats.uniform(-1, 4),
    "Normal(1, 2)": stats.norm(1, 2),
    "FoldedNormal(1, 2)": stats.foldnorm(0.5, scale=2),
    "LogNormal(1, 2)": stats.lognorm(2, scale=math.e),
    "Exponential(4)": stats.expon(scale=1 / 4),
    "Erlang(3, 4)": stats.gamma(3, scale=1 / 4),
    "Gamma(0.5, 4)": stats.gamma(0.5, scale=1 / 4),
    "InverseGamma(3, 4)": stats.invgamma(3, scale=4),
    "Weibull(3, 4)": stats.weibull_min(3, scale=4),
    "Rayleigh(2)": stats.rayleigh(scale=2),
    "Pareto(2, 3)": stats.pareto(3, scale=2),
    "Cauchy(1, 2)": stats.cauchy(1, 2),
    "Chi(3)": stats.chi(3),
    "ChiSquared(3)": stats.chi2(3),
    "FisherSnedecor(3, 8)": stats.f(3, 8),
    "StudentT(1, 2, 3)": stats.t(3, 1, 2),
    "Laplace(1, 2)": stats.laplace(1, 2),
    "Beta(2, 5)": stats.beta(2, 5),
    "Triangular(1, 5, 2)": stats.triang(0.25, 1, 4),
}


def test_distributions():
    assert {text.partition("(")[0] for text in LAWS} == DISTRIBUTIONS.keys()
    standard = {"normal": stats.norm, "exponential": stats.expon, "uniform": stats.uniform}
    for text, law in LAWS.items():
        drawn, size = Scope({}, {}, may_draw=True).value(e(text)), 10_000
        given = {
            x: standard[x.value].rvs(size=size, random_state=k)
            for k, x in enumerate(draws_in([drawn]))
        }
        (sample,) = evaluate([drawn], given)
        for point in law.ppf([0.1, 0.5, 0.9]):
            assert abs((sample <= point).mean() - law.cdf(point)) < 4 * 0.5 / size**0.5, text


@pytest.mark.parametrize(
    ("assignments", "name"), [("x := x + 6", "'x'"), ("a[y] := 1; y := y + 1", "'a\\[0\\]'")]
)
def test_leaving_a_range_stops_the_run(assignments, name, tmp_path):
    variables = [X, Y, variable("a", "[0, 0]", ARRAY)]
    document = one(
        "ctmc", reach("x + y == 4", time=9), edge(assignments, rate=1), variables=variables
    )
    with pytest.raises(SimulationError, match=f"variable {name} a value outside its range"):
        simulated(tmp_path, document, paths=1000)


def late_choice(depth):
    count = variable("n")
    choices = (edge(f"x := {k}", guard=f"n == {depth} and x == 0") for k in (1, 2))
    return one("ma", reach("x == 1"), edge("n := n + 1", rate=1e-9), *choices, variables=[X, count])


RACE = [edge(f"x := {k}", guard="x == 0", action="s") for k in (1, 2)]
GOOD = one("ctmc", reach("x == 1", time=1), edge("x := 1", rate=1))


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (late_choice(500), r"state \(x = 0, n = 500\), both a edge 2 and a edge 3 are enabled"),
        (one("ma", reach("x == 1"), *RACE, syncs=[["s"]]), r"a edge 1 \(s\) and a edge 2 \(s\)"),
        (sampling(progress="c <= d + 1"), "a edge 1 is enabled, but time may also pass"),
        (tank("h >= 0.5"), "a edge 2 is enabled, but time may also pass"),
        (
            json.loads(
                json.dumps(tank("h >= 1")).replace(
                    '"=", "left": {"op": "der"', '"<", "left": {"op": "der"'
                )
            ),
            "range of derivatives",
        ),
        (sampling(variable("d", "Zipf(1, 2)", "real")), "variable 'd': the distribution 'Zipf'"),
        (GOOD | {"type": "mdp"}, "'mdp' is not supported"),
        (GOOD | {"datatypes": []}, "'datatypes' is not supported"),
        (GOOD | {"variables": [{"name": "x", "type": "int"}]}, "several initial states"),
        (one("ctmc", {"op": "Emin", "exp": "x"}), "property 'p': 'Emin' is not supported"),
        (one("ctmc", reach("x == 1"), edge("x := 1")), "a edge 1 has no rate"),
        (one("ctmc", reach("x == 1"), edge("x := z", rate=1)), "a edge 1: 'z' is not known"),
        (one("ctmc", reach("x == 1"), edge("x := True", rate=1)), "another type"),
        (one("dtmc", reach("x == 1"), edge(go("x := 1", chance=0.5))), "must sum to 1"),
        (one("ctmc", reach("x == n"), constants=[{"name": "n", "type": "int"}]), "needs params.n"),
    ],
)
def test_refusals(document, words, tmp_path):
    with pytest.raises(InputError, match=words):
        imported(tmp_path, document)


@pytest.mark.parametrize(
    ("document", "words"),
    [
        (one("ma", reach("x == 1"), *RACE), "'s' of 'a' is in no synchronisation vector"),
        (late_choice(10**6), "the model has more"),
        (one("dtmc", reach("x == 1"), edge("x := 1"), edge("x := 2")), "same probability"),
        (
            one(
                "sta",
                reach("x == 3"),
                edge("x := x + 1; c := 0; d := Exponential(1)", guard="c >= d"),
                variables=[X, CLOCK, variable("d", 0, "real")],
                locations={"l": "c <= d"},
            ),
            "deadlines 'd' start at 0",
        ),
    ],
)
def test_warnings(document, words, tmp_path):
    (note,) = imported(tmp_path, document).notes
    assert words in note


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (edge("x := 1", rate=2, action="f"), "edges with an action are taken, as in Storm"),
        (edge("x := 1", rate="5 % (y - 3)"), "5 % -3 is 2, as in Storm"),
    ],
)
def test_where_tools_differ_storm_is_followed(step, words, tmp_path):
    document = one("ctmc", reach("x == 1", time=1), step)
    del document["system"]["syncs"]
    assert solved(tmp_path, document) == pytest.approx(fails_by(2))
    (note,) = imported(tmp_path, document).notes
    assert words in note


def test_a_special_case_that_no_state_meets_is_left_out(tmp_path):
    model = imported(tmp_path, one("ctmc", reach("x == 1"), edge("x := 1", rate="5 % (3 - y)")))
    assert not model.notes
    assert "abs" not in {item.op for item in walk(model.system().rates)}


def test_encodings_and_nesting(tmp_path):
    clean, path = imported(tmp_path, GOOD).system().fingerprint, tmp_path / "other.JANI"
    text = json.dumps(GOOD | {"comment": "≤"}, ensure_ascii=False, indent=1)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be"):
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
        assert read_model(path).system().fingerprint == clean

    def nested(depth):
        deep = '{"op": "+", "left": "y", "right": ' * depth + "1" + "}" * depth
        path.write_text(
            json.dumps(GOOD).replace('"rate": {"exp": 1}', f'"rate": {{"exp": {deep}}}')
        )
        return read_model(path).system()

    assert nested(1000).fingerprint != clean
    with pytest.raises(InputError, match="nested too deeply"):
        nested(100_000)


def places(item):
    for key in item if isinstance(item, dict) else range(len(item)):
        yield item, key
        if isinstance(item[key], dict | list):
            yield from places(item[key])


def test_any_damage_gives_a_model_or_an_input_error(tmp_path, count=400):
    draw, outcomes = random.Random(1), set()
    cases = [x for name, (x, _) in (CHAINS | SIMULATED).items() if "coins" not in name]
    documents = [json.loads(json.dumps(x)) for x in cases]
    for _ in range(count):
        document = copy.deepcopy(draw.choice(documents))
        owner, key = draw.choice(list(places(document)))
        other, its_key = draw.choice(list(places(document)))
        odd = [None, True, -1, 0, 0.5, 10**400, math.nan, "", "x", [], {}, [[]], "\ud800"]
        owner[key] = draw.choice([draw.choice(odd), copy.deepcopy(other[its_key])])
        (tmp_path / "model.jani").write_text(json.dumps(document))
        try:
            outcomes.add(bool(read_model(tmp_path / "model.jani").system().fingerprint))
        except InputError:
            outcomes.add(False)
    assert outcomes == {True, False}


def test_a_job_resumes_and_has_the_same_bits_on_two_ranks(tmp_path):
    constants = [{"name": "n", "type": "int"}]
    saved(tmp_path, jani("dtmc", WALKER, [WALK], reach("x == n"), constants=constants))
    job = tmp_path / "job.toml"
    job.write_text('model = "model.jani"\nproperty = "p"\n[params]\nn = 9\n')
    alone = json.loads(cli("run", job, "--out", tmp_path / "a", "--json").stdout)
    cli("run", job, "--out", tmp_path / "b", ranks=2)
    again = json.loads(cli("resume", tmp_path / "b", "--json").stdout)
    assert alone["estimate"] == again["estimate"]
    assert abs(alone["estimate"] - 2 / (3**9 - 1)) < 4 * alone["std_error"] < 1e-5
    for setting, words in (("horizon=2", "property sets it"), ("params.n=0.5", "params.n")):
        assert words in cli("run", job, "--out", tmp_path / "c", "--set", setting, status=2).stderr
