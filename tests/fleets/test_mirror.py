import operator

import numpy as np
import pytest

import rare_hpc as rh
from rare_hpc.kernel.fleets import mirror
from rare_hpc.language.calculus import evaluate, substitute, walk
from rare_hpc.language.graph import Expr

LEAVES = [Expr("variable", value=name) for name in ("x", "u", "other x", "other u")]
SWAP = dict(zip(LEAVES, LEAVES[2:] + LEAVES[:2]))
BINARY = [operator.add, operator.sub, operator.sub, operator.mul, rh.minimum, rh.maximum]
BINARY += [lambda a, b: a / (abs(b) + 1), lambda a, b: (abs(a) + 1) * b / (b - a + 0.37)]
BINARY += [lambda a, b: rh.where((a > b) | (a == b), -a, b), lambda a, b: abs(a - b)]


@pytest.mark.parametrize("seed", range(30))
def test_sharing_changes_no_value(seed):
    rng, nodes = np.random.default_rng(seed), list(LEAVES)
    for _ in range(25):
        a, b = (nodes[k] for k in rng.integers(len(nodes), size=2))
        nodes.append(BINARY[rng.integers(len(BINARY))](a, b))
        nodes += substitute(nodes[-1:], SWAP)
    values = {x: rng.normal(size=50) for x in LEAVES}
    np.testing.assert_array_equal(evaluate(mirror.shared(nodes), values), evaluate(nodes, values))


def test_a_time_to_meet_is_computed_once_and_a_bearing_twice():
    x, u, other_x, other_u = LEAVES
    time, bearing = (x - other_x) / (other_u - u), rh.atan2(x - other_x, u - other_u)
    views = [time, bearing, *substitute([time, bearing], SWAP)]
    found = mirror.shared(views)
    assert [sum(item.op == op for item in walk(found)) for op in ("div", "atan2")] == [1, 2]
    abreast = dict(zip(LEAVES, np.array([1.0, 3.0, 1.0, 2.0])))
    assert evaluate(found, abreast)[3] == np.pi
