"""Model files of other tools, as ordinary models. Nothing in a file is executed."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.importers import galileo, jani, openpsa
from rare_hpc.importers.imported import Imported
from rare_hpc.importers.text import model_text

_READERS = {".dft": galileo.read, ".jani": jani.read}
_OPEN_PSA = ".xml"


def is_model_file(name: str) -> bool:
    return Path(name).suffix.lower() in (*_READERS, _OPEN_PSA)


def read_model(
    path: str | os.PathLike[str],
    property: str | None = None,
    params: Mapping[str, Any] | None = None,
    horizon: float | None = None,
) -> Imported:
    """A JANI model, or a fault tree in Galileo or Open-PSA. `params` sets the constants that it
    leaves open. `horizon` is the mission time, at which Open-PSA's probabilities are taken."""
    path = Path(path)
    if not is_model_file(path.name):
        raise InputError(f"{path} is not a .jani, .dft or .xml file. Give it one of these endings.")
    text = model_text(path)
    try:
        if path.suffix.lower() == _OPEN_PSA:
            return openpsa.read(text, property, dict(params or {}), horizon)
        return _READERS[path.suffix.lower()](text, property, dict(params or {}))
    except InputError as error:
        raise InputError(f"in {path}: {error}") from None
    except RecursionError:
        raise InputError(
            f"in {path}: expressions or gates are nested too deeply. Flatten or balance them."
        ) from None
