"""Static fault trees in the Open-PSA Model Exchange Format.

Each basic event has failed with its probability at the mission time, and no time passes.
"""

import math
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.importers.galileo.behaviour import model_of
from rare_hpc.importers.imported import Imported
from rare_hpc.importers.openpsa.definitions import Definitions
from rare_hpc.importers.openpsa.document import parsed
from rare_hpc.importers.openpsa.expressions import Values
from rare_hpc.importers.openpsa.formulas import tree_of
from rare_hpc.language.graph import FALSE, TRUE


def read(text: str, asked: str | None, params: dict[str, Any], horizon: float | None) -> Imported:
    if horizon is not None and not 0 < horizon < math.inf:
        raise InputError(f"horizon is {horizon}, but as the mission time it must be finite.")
    definitions = Definitions(parsed(text))
    values = Values(definitions, params, horizon)
    model = model_of(tree := tree_of(definitions, values, asked))
    if (target := model.system().target) is TRUE or target is FALSE:
        raise InputError(
            f"{tree.top!r} has the probability {int(target is TRUE)}, whatever fails. Check the "
            "house events, and the basic events of probability 0 or 1."
        )
    model.horizon = horizon if values.reads_time else None
    model.notes += definitions.notes + values.notes
    return model
