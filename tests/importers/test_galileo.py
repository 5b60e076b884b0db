import itertools
import json
import math
import random

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import rare_hpc as rh
from rare_hpc.errors import InputError
from rare_hpc.importers import read_model
from tests.helpers import assert_agrees, cli
from tests.importers.building import fails_by, imported, saved, simulated, solved

AB = '"A" lambda=1 dorm=0; "B" lambda=2 dorm=0.25; "C" lambda=3 dorm=0;'
A, B, C = map(fails_by, (1, 2, 3))


def tree(gates, events=AB):
    return f'toplevel "T"; "T" {gates}; {events}'


def by_hand(*moves):
    """P(state -1 by time 1) of a chain that starts in 0, from (source, rate, next)."""
    q = np.zeros((8, 8))
    for source, rate, after in moves:
        q[source, after] += rate
        q[source, source] -= rate
    return linalg.expm(q)[0, -1]


A_THEN_B = by_hand((0, 1, 1), (0, 2, 2), (1, 2, -1))
CASES = {
    "and": (tree('and "A" "B"'), A * B),
    "or": (tree('or "A" "B"'), fails_by(3)),
    "vote": (tree('2of3 "A" "B" "C"'), A * B + A * C + B * C - 2 * A * B * C),
    "wide vote": (
        tree("vot4 " + " ".join("abcdefghi"), " ".join(f"{x} lambda=0.1;" for x in "abcdefghi")),
        stats.binom.sf(3, 9, fails_by(0.1)),
    ),
    "pand": (tree('pand "A" "B"'), A_THEN_B),
    "por": (tree('por "A" "B"'), fails_by(3) / 3),
    "pand of a tie": (tree('pand "A" "G"; "G" or "A" "B"'), fails_by(3) / 3),
    "strict pand of a tie": (
        tree('pand-excl "G" "A"; "G" or "A" "B"'),
        by_hand((0, 2, 1), (0, 1, 2), (1, 1, -1)),
    ),
    "strict por of a tie": (tree('por< "G" "A"; "G" or "A" "B"'), fails_by(3) * 2 / 3),
    "cold spare": (tree('csp "A" "C"'), by_hand((0, 1, 1), (1, 3, -1))),
    "warm spare": (tree('wsp "A" "B"'), by_hand((0, 1, 1), (0, 0.5, 2), (1, 2, -1), (2, 1, -1))),
    "subtree as spare": (
        tree('wsp "A" "G"; "G" or "B" "C"'),
        by_hand((0, 1, 1), (0, 0.5, 2), (1, 5, -1), (2, 1, -1)),
    ),
    "shared spare": (
        tree('or "G" "H"; "G" wsp "A" "C"; "H" wsp "B" "C"'),
        by_hand((0, 1, 1), (0, 2, 2), (1, 5, -1), (2, 4, -1)),
    ),
    "sand": (tree('sand "A" "C"'), by_hand((0, 1, 1), (1, 3, -1))),
    "seq": (tree('or "B"; "S" seq "A" "B"'), by_hand((0, 1, 1), (1, 2, -1))),
    "seq as a gate": (tree('seq "A" "B"'), by_hand((0, 1, 1), (1, 2, -1))),
    "mutex": (tree('or "B"; "S" mutex "A" "B"'), fails_by(3) * 2 / 3),
    "fdep": (tree('and "F" "A" "B"; "F" fdep "C" "A" "B"'), C + (1 - C) * A * B),
    "fdep of a gate": (
        tree('and "G" "A"; "G" and "A" "B"; "F" fdep "C" "G"'),
        A * (1 - (1 - B) * (1 - C)),
    ),
    "a subtree stays awake after it has failed": (
        tree('or "P"; "P" lambda=0; "F" fdep "C" "P"; "S" wsp "G" "B"; "G" or "A" "C"'),
        C,
    ),
    "a spare that cannot fail is still used": (
        tree('wsp "A" "G" "C"; "G" and "B" "E"; "E" lambda=0'),
        0.0,
    ),
    "pdep": (tree('and "A" "B"; "F" pdep=0.3 "C" "A" "B"'), 0.3 * C + (1 - 0.3 * C) * A * B),
    "trigger first": (tree('pand-excl "C" "A"; "F" fdep "C" "A"'), fails_by(4) * 3 / 4),
    "prob": (tree('and "A" "P"; "P" prob=0.2'), 0.2 * A),
    "phases": (tree('or "E"; "E" lambda=2 phases=3'), stats.gamma.cdf(1, 3, scale=0.5)),
    "res": (tree('or "E"; "E" lambda=10 res=0.9'), A),
    "res sets the wear back": (
        tree('or "E"; "E" lambda=2 phases=3 res=0.25'),
        by_hand((0, 1.5, 1), (1, 1.5, 2), (2, 1.5, -1), (1, 0.5, 0), (2, 0.5, 0)),
    ),
    "a fraction": (tree('or "E"; "E" lambda=3*1/2/* half of three */'), fails_by(1.5)),
    "what shares a gate with a spare rests with it": (
        tree('or "Z"; "Z" lambda=0; "G" wsp "A" "C"; "W" and "C" "B"; "F" fdep "B" "Z"'),
        by_hand((0, 1, 1), (0, 0.5, -1), (1, 2, -1)),
    ),
    "a repair waits for an inspection": (
        tree('and "A" "E"; "E" lambda=2 repair=5; "I" 1insp3 "E"'),
        by_hand((0, 1, 1), (0, 2, 2), (2, 3, 3), (3, 5, 0), (1, 2, -1), (2, 1, -1), (3, 1, -1)),
    ),
    "repair": (
        tree('and "A" "E"; "E" lambda=2 repair=5'),
        by_hand((0, 1, 1), (0, 2, 2), (2, 5, 0), (1, 2, -1), (2, 1, -1)),
    ),
    "inspection sees wear": (
        tree('or "E"; "E" lambda=2 phases=3 interval=2; "I" 1insp5 "E"'),
        by_hand((0, 2, 1), (1, 2, 2), (2, 5, 0), (2, 2, -1)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_unreliability(name, tmp_path):
    text, exact = CASES[name]
    assert solved(tmp_path, text, 1.0) == pytest.approx(exact, rel=1e-6)


def both_down(density):
    """Two events of rate 0.1, at an age since the last inspection that has this density."""
    return integrate.quad(lambda age: density(age) * fails_by(0.1, age) ** 2, 0, 50, points=[2])[0]


SLOW = '"A" lambda=0.1; "B" lambda=0.1;'
INSPECTED = both_down(lambda age: stats.gamma.sf(age, 2, scale=0.5))


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (
            tree('and "A" "B"', '"A" lambda=1e-4 repair=2; "B" lambda=1e-5 repair=0.01;'),
            1e-4 / 2.0001 / 1001,
        ),
        (tree('and "A" "B"; "I" 2insp2 "A" "B"', SLOW), INSPECTED),
        (tree('pand "A" "B"; "I" 2insp2 "A" "B"', SLOW), INSPECTED / 2),
        # Far slower than the repairs, and in the end all that counts.
        (tree('or "A" "B"', '"A" lambda=1 repair=9; "B" lambda=1e-5;'), 1.0),
    ],
)
def test_unavailability(text, exact, tmp_path):
    assert solved(tmp_path, text, property="Unavailability") == pytest.approx(exact, rel=2e-3)


def test_unavailability_with_a_fixed_period(tmp_path):
    text = tree('and "A" "B"; "I" insp2 "A" "B"', SLOW)
    result = simulated(tmp_path, text, paths=100_000, property="unavailability")
    assert_agrees(result, both_down(lambda age: (age < 2) / 2), error=0.04)
    assert "forgotten its start" in result.warnings[0]


@pytest.mark.parametrize("seed", range(8))
def test_static_trees_against_their_truth_tables(seed, tmp_path):
    draw = random.Random(seed)
    rates = {f"e{k}": draw.uniform(0.01, 1) for k in range(6)}
    gates = {}
    for name in "ghijT":
        inputs = draw.sample([*rates, *gates], 3) + list(gates)[-1:]
        gates[name] = draw.randint(1, 3), list(dict.fromkeys(inputs))
    exact = 0.0
    for bits in itertools.product([0, 1], repeat=len(rates)):
        down = dict(zip(rates, bits))
        chance = math.prod(abs(1 - down[x] - fails_by(rate)) for x, rate in rates.items())
        for name, (count, inputs) in gates.items():
            down[name] = sum(down[x] for x in inputs) >= count
        exact += chance * down["T"]
    lines = [f"{name} {k}of{len(x)} {' '.join(x)};" for name, (k, x) in gates.items()]
    lines += [f"{name} lambda={rate!r};" for name, rate in rates.items()]
    draw.shuffle(lines)
    assert solved(tmp_path, "toplevel T;" + "".join(lines), 1.0) == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_any_way_of_saving_gives_the_same_model(encoding, end, tmp_path):
    clean = imported(
        tmp_path, 'toplevel "T";"T" wsp "Ä 1" "B";"Ä 1" lambda=0.5;"B" lambda=2 dorm=0;'
    )
    lines = ["// a pump", "TopLevel T; /* and; its", 'spare */ T\tWSP "Ä 1"', " B ;"]
    lines += ['"Ä 1" LAMBDA = .5 cov=1;', "B lambda=2E0 Dorm=0.0; // end"]
    (path := tmp_path / "other.DFT").write_bytes(end.join(lines).encode(encoding))
    assert read_model(path).system().fingerprint == clean.system().fingerprint


def test_params_and_warnings(tmp_path):
    assert solved(
        tmp_path, "param x; toplevel A; A lambda=x;", 1.0, params={"x": 2}
    ) == pytest.approx(B)
    (note,) = imported(tmp_path, tree('csp "A" "E"; "E" lambda=1')).notes
    assert "'E' has no `dorm`, so 0" in note
    (note,) = imported(tmp_path, tree('pand "A" "B"; "F" fdep "C" "A" "B"')).notes
    assert "order" in note
    (note,) = imported(tmp_path, tree('2of4 "A" "B"')).notes
    assert "when 2 of them have" in note


@pytest.mark.parametrize(
    ("gates", "words"),
    [
        ('and "A" "S"; "S" seq "A" "B"', "Storm ignores such an input"),
        ('or "E"; "E" lambda=1 res=0.5', "Storm ignores `res`"),
        ('wsp "A" "E"; "E" lambda=3 phases=3 dorm=0', "Storm runs some phases"),
        ('csp "A" "E"; "E" lambda=1', "Storm takes 1"),
        ('or "E"; "E" lambda=1 phases=2; "F" fdep "A" "E"', "only from the last"),
        ('or "P"; "P" prob=0.5; "S" seq "A" "P"', "applies the restriction"),
        ('pand "P" "Q"; "P" prob=0.5; "Q" prob=0.5', "puts them in an order"),
        ('wsp "A" "G" "E"; "G" por "B" "C"; "E" lambda=1 dorm=0', "passes on to the next"),
        ('wsp "G" "C"; "G" wsp "A" "C"', "spare gate beneath it"),
        ('wsp "A" "C"; "W" or "C" "B"; "F" fdep "W" "A"', "dormant until that is used"),
        ('or "E"; "E" lambda=1 repair=1; "I" insp2 "E"', "only when an inspection"),
        ('or "E"; "E" shape=2 rate=3', "read as the Weibull scale"),
        ('or "E"; "E" mean=2 stddev=3', "lifetime's logarithm"),
    ],
)
def test_a_difference_between_tools_is_named(gates, words, tmp_path):
    (note,) = imported(tmp_path, tree(gates)).system().notes
    assert words in note


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (AB, "one `toplevel"),
        (tree('and "A" "X"'), "line 1: 'T' has the undefined input 'X'"),
        (tree('and "A" "G"; "G" or "T" "B"'), "circle"),
        (tree('3of2 "A" "B"'), "has 2 inputs"),
        (tree('xor "A" "B"'), "'xor', which is not supported"),
        (tree('or "E";\n"E" lambda=0,5'), "line 2: 'E': lambda is '0,5'"),
        (tree('or "E"; "E" lambda=-1'), "not negative"),
        (tree('or "E"; "E" lambda=1 cov=0.5'), "cov=0.5, which is not supported"),
        (tree('or "E"; "E" shape=2'), "needs `shape` and `scale`"),
        (tree('or "E"; "E" shape=0 scale=1'), "above 0"),
        (tree('or "E"; "E" mu=0 sigma=1 phases=2'), "cannot go with"),
        (tree('or "E"; "E" lambda=1/0'), "divides by 0"),
        (tree('or "A", "B", "C"'), "commas between its inputs"),
        (tree("or A,B"), "commas between its inputs"),
        (tree('or "G" "C"\n"G" and "A" "B"'), "definition of 'G' on line 2. Put the missing `;`"),
        (tree('or "E"\n"E" lambda=1'), "definition of 'E' on line 2"),
        (tree('or "A" "A"'), "lists the input 'A' twice"),
        (tree('or "E"; "E" lambda=1 prob=0.5'), "both lambda and prob"),
        (tree('or "A"; "A" lambda=1'), "defined twice"),
        (tree('or "E"; "E" lambda=1 repair=1; "F" fdep "B" "T"'), "makes the gate 'T' fail"),
        (tree('or "A"')[:-1], "no `;`"),
        ("param x; toplevel A; A lambda=x;", "needs params.x"),
    ],
)
def test_errors(text, words, tmp_path):
    with pytest.raises(InputError, match=words):
        imported(tmp_path, text)


def test_any_damage_gives_a_model_or_an_input_error(tmp_path):
    draw, outcomes = random.Random(1), set()
    texts = [text.replace(";", " ;").replace("=", "= ").split(" ") for text, _ in CASES.values()]
    words = [*itertools.chain(*texts), '"', "/*", "1e999", "nan", "0of0", "9" * 400, "\0", "insp0"]
    for _ in range(1500):
        text = list(draw.choice(texts))
        for _ in range(draw.randint(1, 2)):
            k = draw.randrange(len(text))
            text[k : k + draw.randint(0, 1)] = draw.sample(words, draw.randint(0, 1))
        try:
            outcomes.add(bool(imported(tmp_path, " ".join(text)).system().fingerprint))
        except InputError:
            outcomes.add(False)
    assert outcomes == {True, False}


def test_a_job_its_result_and_its_cut_sequences(tmp_path):
    # N fails on most paths, but is needed on none of those that the spare ends.
    events = '"<A>" lambda=2e-3; "B" lambda=3e-3 dorm=0; "C" lambda=1e-6; "N" lambda=2 repair=1;'
    saved(tmp_path, tree('or "G" "H"; "G" csp "<A>" "B"; "H" and "N" "C" "<A>"', events))
    (tmp_path / "job.toml").write_text('model = "model.dft"\nhorizon = 1.0\n')
    found = json.loads(
        cli("run", tmp_path / "job.toml", "--out", tmp_path / "run", "--json").stdout
    )
    assert found["confirmation"]["status"] == "confirmed"
    run = rh.load(tmp_path / "run")
    assert_agrees(run, by_hand((0, 2e-3, 1), (1, 3e-3, -1)), error=0.03, bias=1e-3)
    paths = run.critical_paths()
    assert dict(paths.events)["N fails"] > 0.5
    assert paths.cut_sequences[0] == (("<A>", "B"), pytest.approx(1, abs=0.02))
    cli("report", tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text()
    assert "<td>&lt;A&gt; &gt; B</td>" in page.partition("Cut sequences")[2]


def test_cut_sequences_carry_their_shares(tmp_path):
    events = '"A" lambda=1e-3; "B" lambda=0.1 phases=2; "C" lambda=1e-6; "P" prob=0.5;'
    model = imported(tmp_path, tree('or "G" "H"; "G" and "A" "B"; "H" and "P" "C"', events))
    rh.estimate(model, 0.1, seed=1, out=tmp_path / "run")
    shares = dict(rh.load(tmp_path / "run").critical_paths(model, count=1000).cut_sequences)
    # To first order: both orders of A and the two phases of B, and then P with C.
    risks = {("A", "B"): 1e-8 / 3, ("B", "A"): 1e-8 / 6, ("P", "C"): 5e-8}
    assert shares.keys() == risks.keys()
    for cut, risk in risks.items():
        share = risk / sum(risks.values())
        assert abs(shares[cut] - share) < 4 * math.sqrt(share * (1 - share) / 1000)
