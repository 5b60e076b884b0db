"""When an event's failure would leave every `seq` and `mutex` intact."""

from collections.abc import Iterator, Mapping

from rare_hpc.importers.galileo.gates import Gates
from rare_hpc.importers.galileo.tree import Gate
from rare_hpc.language.graph import TRUE, Expr, any_of

# Inputs of a mutex that are each tested against all others. The code grows with their square, and
# takes some seconds to compile at this size.
_MOST_PAIRED = 50


class Restrictions:
    def __init__(self, gates: Gates) -> None:
        self._gates, tree = gates, gates.tree
        rules = [x for x in tree.rules if x.kind in ("seq", "mutex")]
        self._below = {rule: tree.below(rule.inputs) for rule in rules}
        self._any_failed = {x: any_of(gates.failed[y] for y in x.inputs) for x in rules}

    def allow(self, name: str) -> Expr:
        rules = [rule for rule, below in self._below.items() if name in below]
        if not rules:
            return TRUE
        below = (self._below[rule] for rule in rules)
        after = self._gates.given(self._gates.failed | {name: TRUE}, set().union(*below))
        return ~any_of(breach for rule in rules for breach in self._breaches(rule, after))

    def _breaches(self, rule: Gate, after: Mapping[str, Expr]) -> Iterator[Expr]:
        now = self._gates.failed
        changed = [(k, x) for k, x in enumerate(rule.inputs) if after[x] is not now[x]]
        for k, name in changed:
            if rule.kind == "seq":
                clash = k > 0 and ~after[rule.inputs[k - 1]]
            elif len(rule.inputs) <= _MOST_PAIRED:
                clash = any_of(after[x] for x in rule.inputs if x != name)
            else:  # this input has not failed yet, so any that has is another
                clash = any_of(self._any_failed[rule], *(after[x] for _, x in changed if x != name))
            yield after[name] & ~now[name] & clash
