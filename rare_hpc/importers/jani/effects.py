"""Assignments: of the destinations that are taken together, and of the locations' transients."""

from collections import defaultdict
from typing import Any, NamedTuple

from rare_hpc.errors import InputError
from rare_hpc.importers.jani.algebra import Value, is_truth, table, truth
from rare_hpc.importers.jani.document import at, get, one_of, only
from rare_hpc.importers.jani.expressions import Scope
from rare_hpc.importers.jani.network import Destination, Edge, Instance, Network
from rare_hpc.importers.jani.variables import Variable
from rare_hpc.language.graph import FALSE, Expr


class Case(NamedTuple):
    """A destination, and when it is the one that its automaton takes."""

    when: Expr
    edge: Edge
    destination: Destination


class _Writer:
    def __init__(self) -> None:
        self.values: dict[Variable, Value] = {}
        self.broken: dict[Variable, Expr] = defaultdict(lambda: FALSE)

    def write(self, instance: Instance, scope: Scope, when: Expr, item: Any) -> Variable:
        target = get(item, "ref")
        indices: list[Value] = []
        while not isinstance(target, str):
            if get(target, "op") != "aa":
                raise InputError("only a variable or an element of an array can be assigned to.")
            indices.insert(0, scope.value(get(target, "index")))
            target = get(target, "exp")
        variable, by = one_of(target, instance.variables, "variable"), scope.algebra
        value = scope.value(get(item, "value"))

        def placed(old: Value, test: Value, indices: list[Value]) -> Value:
            if not indices:
                if is_truth(old) != is_truth(value) or isinstance(old, list) != isinstance(
                    value, list
                ):
                    raise InputError(f"{target!r} is assigned a value of another type.")
                return by.choose(test, value, old)
            if not isinstance(old, list):
                raise InputError(f"{target!r} has too many indices.")
            index = indices[0]
            outside = by.either(by.compare("<", index, 0), by.compare("≥", index, len(old)))
            self.broken[variable] |= truth(by.both(test, outside))
            scope.work.add(len(old))
            hits = (by.both(test, by.compare("=", index, k)) for k in range(len(old)))
            return [x if hit is False else placed(x, hit, indices[1:]) for x, hit in zip(old, hits)]

        self.values[variable] = placed(self.values.get(variable, variable.value), when, indices)
        return variable


def set_transients(network: Network) -> None:
    writer = _Writer()
    for instance in network.instances:
        scope = instance.seeing()
        for name, location in instance.locations.items():
            with at(f"automaton {instance.name!r}, location {name!r}"):
                only(location, "name", "time-progress", "transient-values")
                for item in get(location, "transient-values", list, []):
                    if (
                        variable := writer.write(instance, scope, instance.is_at(name), item)
                    ).cells:
                        raise InputError(f"{variable.name!r} is not transient.")
    for variable, value in writer.values.items():
        variable.value = value


def effect(cases: list[Case]) -> dict[Any, Any]:
    """The `then` of a jump. Assignments of one index are simultaneous, and see the lower ones."""
    writer, instances = _Writer(), dict.fromkeys(case.edge.instance for case in cases)
    by_index = defaultdict(list)
    for case in cases:
        for item in case.destination.assignments:
            with at(case.edge.name):
                by_index[get(item, "index", int, 0)].append((case, item))
                only(item, "ref", "value", "index")
    if by_index:
        seen = (x for instance in instances for x in instance.variables.values())
        writer.values = {x: x.initial for x in seen if not x.cells}
    for _, listed in sorted(by_index.items()):
        scopes = {x: x.seeing(writer.values, may_draw=True) for x in instances}
        writers: dict[Variable, list[Case]] = defaultdict(list)
        for case, item in listed:
            instance = case.edge.instance
            before = dict(writer.values)
            with at(case.edge.name):
                variable = writer.write(instance, scopes[instance], case.when, item)
            if variable.cells and not isinstance(variable.value, list):
                for other in (x for x in writers[variable] if x.edge.instance is not instance):
                    by = scopes[instance].algebra
                    differs = by.compare("≠", before[variable], writer.values[variable])
                    writer.broken[variable] |= other.when & case.when & differs
            writers[variable].append(case)
    then: dict[Any, Any] = {}
    with at(cases[0].edge.name):
        for variable, value in writer.values.items():
            then |= variable.stored(value, writer.broken[variable]) if variable.cells else {}
    for instance in instances:
        own = [x for x in cases if x.edge.instance is instance]
        names = {name: name for name in instance.locations}  # one object for each, for `table`
        moves = [(x.when, names[to]) for x in own if (to := x.destination.location)]
        if moves:
            then[instance.mode] = table(moves, instance.mode if len(moves) < len(own) else None)
    return then
