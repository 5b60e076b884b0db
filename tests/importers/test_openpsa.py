import itertools
import json
import math
import random
import re

import numpy as np
import pytest
from scipy import linalg

from rare_hpc.errors import InputError
from rare_hpc.importers import read_model
from rare_hpc.language.decision_diagram import diagram_of
from tests.helpers import SIGMAS, cli
from tests.importers.building import fails_by


def exact(model):
    return diagram_of(model.system(), model.horizon).probabilities()[-1]


def tag(name, /, *inside, **attributes):
    """A number inside is a <float>, and a plain word a reference to an event."""
    parts = [
        tag("float", value=x)
        if not isinstance(x, str)
        else x
        if x[0] == "<"
        else tag("event", name=x)
        for x in inside
    ]
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{name}{listed}>{''.join(parts)}</{name}>\n"


def define(kind, name, *inside, **attributes):
    return tag(f"define-{kind}", *inside, **attributes).replace(">", f' name="{name}">', 1)


def reference(kind, name):
    return f'<{kind} name="{name}"/>'


def plant(formula, *more):
    return tag("opsa-mef", define("fault-tree", "plant", define("gate", "top", formula), *more))


TIME = "<system-mission-time/>"
CHANCES = {"a": 0.1, "b": 0.2, "c": 0.3}
ABC = [define("basic-event", name, chance) for name, chance in CHANCES.items()]


@pytest.fixture
def read(tmp_path):
    def model(text, horizon=None, encoding="utf-8", **options):
        (tmp_path / "plant.xml").write_text(text, encoding)
        return read_model(tmp_path / "plant.xml", horizon=horizon, **options)

    return model


@pytest.mark.parametrize(
    ("formula", "holds"),
    [
        (tag("and", "a", tag("or", "b", "c", "b")), lambda a, b, c: a and (b or c)),
        (tag("atleast", "a", "b", "c", min=2), lambda *x: sum(x) >= 2),
        (tag("cardinality", "a", "b", "c", min=1, max=2), lambda *x: 1 <= sum(x) <= 2),
        (tag("nand", "a", tag("nor", "b", "c")), lambda a, b, c: not a or b or c),
        (tag("xor", "a", "b", "c"), lambda *x: sum(x) % 2),
        (tag("iff", "a", tag("not", "b")), lambda a, b, c: a != b),
        (tag("imply", "a", "b"), lambda a, b, c: b or not a),
        (tag("and", "a", tag("constant", value="true")), lambda a, b, c: a),
    ],
)
def test_gates_against_their_truth_tables(formula, holds, read):
    expected = sum(
        math.prod(p if x else 1 - p for x, p in zip(down, CHANCES.values()))
        for down in itertools.product([0, 1], repeat=3)
        if holds(*down)
    )
    assert exact(read(plant(formula, *ABC))) == pytest.approx(expected)


def inspected(rate, repair, period, first, time):
    """Up, failed unseen and under repair; a test moves the second to the third."""
    moves = np.array([[-rate, rate, 0], [0, 0, 0], [repair, 0, -repair]])
    law = np.array([1.0, 0, 0])
    for start, end in itertools.pairwise([0, *np.arange(first, time, period), time]):
        law = np.array([law[0], 0, law[1] + law[2]]) @ linalg.expm(moves * (end - start))
    return 1 - law[0]


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (tag("exponential", 1e-15, TIME), 1e-13),
        (tag("Weibull", 200, 2, 20, TIME), fails_by(0.16)),
        (
            tag("GLM", 0.1, 0.002, 0.01, TIME),
            ([0.9, 0.1] @ linalg.expm([[-0.2, 0.2], [1, -1]]))[1],
        ),
        (tag("periodic-test", 0.01, 30, 15, TIME), fails_by(0.25)),
        (tag("periodic-test", 0.01, 0.1, 0.3, TIME), fails_by(0.001)),
        (tag("periodic-test", 0.01, 0.05, 30, 15, TIME), inspected(0.01, 0.05, 30, 15, 100)),
        (tag("periodic-test", 0.01, 0.01, 25, 50, TIME), inspected(0.01, 0.01, 25, 50, 100)),
        (tag("div", tag("sub", 9, 2, 3), 2, tag("pow", 10, 2)), 0.02),
        (tag("ite", tag("gt", TIME, 50), 0.25, tag("log", -1)), 0.25),
        (tag("switch", tag("case", tag("bool", value="false"), 0.1), 0.2), 0.2),
        (tag("lognormal-deviate", 1e-3, 3, 0.95), 1e-3),
        (tag("histogram", 0, tag("bin", 0.2, 3), tag("bin", 0.4, 1)), 0.15),
    ],
)
def test_probabilities_at_the_mission_time(law, value, read):
    model = read(plant("e", define("basic-event", "e", law)), 100.0)
    assert exact(model) == pytest.approx(value, rel=1e-9, abs=0)
    assert bool(model.notes) == bool(re.search("GLM|test|deviate|histogram", law))


def group(model, factors, members="abc"):
    listed = [tag("factor", x, level=level) for level, x in factors.items()]
    inside = tag("members", *(reference("basic-event", x) for x in members))
    inside += tag("distribution", 0.1) + tag("factors", *listed)
    return define("CCF-group", "pumps", inside, model=model)


@pytest.mark.parametrize(
    ("model", "factors", "chances"),
    [
        ("beta-factor", {3: 0.2}, (0.08, 0, 0.02)),
        ("MGL", {2: 0.2, 3: 0.25}, (0.08, 0.0075, 0.005)),
        ("MGL", {2: 0.2}, (0.08, 0.01, 0)),
        ("alpha-factor", {1: 0.7, 2: 0.2, 3: 0.1}, (0.07 / 1.4, 0.02 / 1.4, 0.03 / 1.4)),
        ("phi-factor", {1: 0.7, 2: 0.2, 3: 0.1}, (0.07, 0.02, 0.01)),
    ],
)
def test_common_causes(model, factors, chances, read):
    one, two, three = (1 - x for x in chances)
    # By inclusion and exclusion over the members that are up.
    all_fail = 1 - three * (3 * one * two**2 - 3 * one**2 * two**3 + one**3 * two**3)
    found = exact(read(plant(tag("and", *"abc"), group(model, factors))))
    assert found == pytest.approx(all_fail)


def test_private_names_house_events_parameters_and_the_top_event(read):
    def train(name, chance):
        pump = define("basic-event", "pump", chance)
        return define("component", name, define("gate", "fails", "pump"), pump, role="private")

    text = plant(
        tag("and", "one.fails", tag("or", "two.fails", "outage")),
        train("one", reference("parameter", "q")),
        train("two", 0.5),
        define("basic-event", "pump", 0.9),
        define("house-event", "outage"),
        define("parameter", "q", tag("label", "<b/>"), 0.1),
    )
    assert exact(read(text)) == pytest.approx(0.05)
    assert exact(read(text, params={"outage": True, "q": 0.3})) == pytest.approx(0.3)
    assert exact(read(text, property="plant.two.fails")) == pytest.approx(0.5)


@pytest.mark.parametrize("encoding", ["UTF-16", "ISO-8859-1"])
def test_any_way_of_saving_gives_the_same_model(encoding, read):
    text = plant("Kühler", define("basic-event", "Kühler", 0.1))
    head = f'<?xml version="1.0" encoding="{encoding}"?>\r\n<!DOCTYPE opsa-mef>'
    saved = read(head + text, encoding=encoding)
    assert saved.system().fingerprint == read(text).system().fingerprint


GOOD = plant(tag("and", *"abc"), *ABC)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('<!DOCTYPE opsa-mef [<!ENTITY q "0.1">]>' + GOOD, "never expanded"),
        ('<!DOCTYPE opsa-mef SYSTEM "mef.dtd">' + GOOD.replace("0.1", "0.&q;1"), "never expanded"),
        (GOOD.replace("0.1", "&q;"), "never expanded"),
        (GOOD[:-20], "not valid XML"),
        ("<html/>", "root is not <opsa-mef>"),
        (GOOD.replace("0.1", "0,1"), "decimal point"),
        (GOOD.replace("0.1", "1.1"), "'a' has the probability 1.1"),
        (plant("a"), "line 1: <event> 'a' is not defined"),
        (plant("a", *ABC, define("gate", "other", "b")), "2 top events"),
        (plant("g", define("gate", "g", "top")), "circle"),
        (plant("a", *ABC, group("MGL", {2: 0.1})), "group defines its members"),
        (plant("a", group("MGL", {3: 0.1})), "no factor of level 2"),
        (plant("a", group("MGL", dict.fromkeys(range(2, 14), 0.1), "abcdefghijklm")), "8,191"),
        (plant("a", define("basic-event", "a", tag("exponential", 1, TIME))), "`horizon`"),
        (plant("a", define("basic-event", "a", tag("exponential", -1, 1))), "its rate is -1"),
        (plant("a", *ABC, define("substitution", "s")), "may change the answer"),
        (plant("a", *ABC, '<include file="more.xml"/>'), "not opened"),
        (plant("h", define("house-event", "h")), "probability 0, whatever fails"),
    ],
    ids=lambda x: x if len(x) < 40 else "",
)
def test_errors(text, words, read):
    with pytest.raises(InputError, match=words):
        read(text)


def test_any_damage_gives_a_model_or_an_input_error(read):
    draw, outcomes = random.Random(1), set()
    law = tag("periodic-test", 0.01, 0.05, tag("mul", 3, 10), 15, TIME)
    formula = tag("atleast", "a", tag("xor", "b", "c"), "e", min=2)
    lines = plant(formula, group("MGL", {2: 0.1}), define("basic-event", "e", law))
    words = ["0", "-1", "1e308", "", "a", "top", "not", "ite", "switch", "histogram", "factor"]
    for _ in range(300):
        old = draw.choice(re.findall(r'(?<=")[\w.]+(?=")|(?<=<)[\w-]+', lines))
        text = re.sub(rf'(?<=["</]){re.escape(old)}(?=[" />])', draw.choice(words), lines)
        try:
            outcomes.add(bool(read(text, 100.0).system().fingerprint))
        except InputError:
            outcomes.add(False)
    assert outcomes == {True, False}


def test_a_job_waits_for_every_draw_under_a_negation(tmp_path):
    a = define("basic-event", "a", tag("exponential", 0.1, TIME))
    (tmp_path / "plant.xml").write_text(plant(tag("and", "a", tag("not", "c")), a, ABC[2]))
    job = 'model = "plant.xml"\nhorizon = 10.0\nseed = 1\n[method]\nname = "mc"\nparticles = 500\n'
    (tmp_path / "job.toml").write_text(job)
    done = cli("run", tmp_path / "job.toml", "--out", tmp_path / "run", "--json")
    found = json.loads(done.stdout)
    assert abs(found["estimate"] - 0.7 * fails_by(1)) < SIGMAS * found["std_error"] < 0.03
