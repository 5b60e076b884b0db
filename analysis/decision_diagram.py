"""The exact probability of an imported static fault tree, by a binary decision diagram.

It reads the model's own target and its own laws of failure, so it checks the whole import.
"""

import functools
import math
import sys

from rare_hpc.language.calculus import constant_value, evaluate, walk
from rare_hpc.language.graph import FALSE, TRUE

_FRAMES = 20_000  # a diagram is as deep as the tree has events


class Diagram:
    """Nodes are numbers: 0 and 1 are the leaves, and any other is (event, if up, if failed)."""

    def __init__(self):
        self.nodes, self._numbers = [(sys.maxsize, 0, 0), (sys.maxsize, 1, 1)], {}
        self.choose = functools.cache(self._choose)

    def node(self, event, up, failed):
        if up == failed:
            return up
        if (key := (event, up, failed)) not in self._numbers:
            self._numbers[key] = len(self.nodes)
            self.nodes.append(key)
        return self._numbers[key]

    def _choose(self, test, then, otherwise):
        if test < 2 or then == otherwise:
            return then if test else otherwise
        parts = [(x, *self.nodes[x]) for x in (test, then, otherwise)]
        first = min(event for _, event, _, _ in parts)
        up = self.choose(*(low if event == first else x for x, event, low, _ in parts))
        failed = self.choose(*(high if event == first else x for x, event, _, high in parts))
        return self.node(first, up, failed)

    def at_least(self, count, tests):
        reached = [1, *[0] * count]
        for test in tests:
            reached = [1, *(self.choose(test, a, b) for a, b in zip(reached, reached[1:]))]
        return reached[count]

    def probability(self, root, chances):
        found = [0.0, 1.0]
        for event, up, failed in self.nodes[2 : root + 1]:
            found.append((1 - chances[event]) * found[up] + chances[event] * found[failed])
        return found[root]


def _chances(system, horizon):
    found = {
        mode.index: sum(constant_value(x.probability) for x in jump.branches[1:])
        for mode, jump in zip(system.modes, system.initial)
    }
    for jump in system.spontaneous:
        (event,) = jump.branches[0].assignments
        found[event] = -math.expm1(-horizon * evaluate([jump.rate], {event: 0.0})[0])
    for jump in system.forced:  # that each is drawn next, once the one before it has been
        state = system.initial[-1].branches[0].assignments
        for branch in jump.branches[:-1]:
            (event,) = branch.assignments.keys() & found.keys()
            values = {x: constant_value(state[x]) for x in system.states}
            found[event] = float(evaluate([branch.probability], values)[0])
            state = branch.assignments
    return found


def _counted(term):
    return [x for part in term.args for x in _counted(part)] if term.op == "add" else [term.args[0]]


def exact(model):
    system = model.system()
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _FRAMES))
    diagram, chances, order, known = (
        Diagram(),
        _chances(system, model.horizon),
        {},
        {TRUE: 1, FALSE: 0},
    )
    for item in (x for x in walk([system.target]) if x.kind == "bool" and x not in known):
        if item.op == "eq":
            known[item] = diagram.node(order.setdefault(item.args[0], len(order)), 0, 1)
        elif item.op == "ge" and item.args[0] in set(system.states):
            known[item] = 1  # all the failures have been drawn
        elif item.op == "ge":
            tests = [known[x] for x in _counted(item.args[0])]
            known[item] = diagram.at_least(int(constant_value(item.args[1])), tests)
        else:
            a, b = known[item.args[0]], known[item.args[-1]]
            known[item] = diagram.choose(a, *{"and": (b, 0), "or": (1, b), "not": (0, 1)}[item.op])
    return diagram.probability(known[system.target], [chances[x] for x in order])
