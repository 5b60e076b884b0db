"""Static fault trees in the Open-PSA Model Exchange Format.

The question is whether the top event holds when each basic event has failed with its probability
at the mission time.

For events that are repaired or tested, this is less than the chance that it has held by then, and
the run says so.

In a tree without negations, each event is simulated at the constant rate that gives its probability
at the horizon. So only the state at the horizon has a meaning, and the times of a path and the
order within a cut sequence have none. In any other tree the failures are initial modes.
"""

import math
from dataclasses import replace
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.importers.galileo.behaviour import model_of
from rare_hpc.importers.galileo.tree import Event, Tree
from rare_hpc.importers.imported import Imported
from rare_hpc.importers.openpsa.definitions import Definitions
from rare_hpc.importers.openpsa.document import parsed
from rare_hpc.importers.openpsa.expressions import Values
from rare_hpc.importers.openpsa.formulas import tree_of
from rare_hpc.language.graph import FALSE, TRUE


def _over_time(tree: Tree, horizon: float) -> Tree:
    """Each event fails at the constant rate that gives its probability at the horizon.

    Without negations a top event stays once it holds, so its probability is the same. Splitting
    and tilted rates then reach far rarer ones.
    """
    rates = {name: -math.log1p(-x.chance) / horizon for name, x in tree.events.items()}
    return replace(tree, events={name: Event(name, rate) for name, rate in rates.items()})


def read(text: str, asked: str | None, params: dict[str, Any], horizon: float | None) -> Imported:
    if horizon is not None and not 0 < horizon < math.inf:
        raise InputError(f"horizon is {horizon}, but as the mission time it must be finite.")
    definitions = Definitions(parsed(text))
    values = Values(definitions, params, horizon)
    tree, horizon = tree_of(definitions, values, asked), horizon or 1.0
    model = model_of(_over_time(tree, horizon) if tree.is_coherent else tree)
    if (target := model.system().target) is TRUE or target is FALSE:
        raise InputError(
            f"{tree.top!r} has the probability {int(target is TRUE)}, whatever fails. Check the "
            "house events, and the basic events of probability 0 or 1."
        )
    model.horizon = horizon
    model.notes += definitions.notes + values.notes
    return model
