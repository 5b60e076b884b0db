"""Model files of other tools, as ordinary models. Nothing in a file is executed."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.importers import galileo, jani
from rare_hpc.importers.imported import Imported
from rare_hpc.importers.text import model_text

_READERS = {".dft": galileo.read, ".jani": jani.read}


def is_model_file(name: str) -> bool:
    return Path(name).suffix.lower() in _READERS


def read_model(
    path: str | os.PathLike[str],
    property: str | None = None,
    params: Mapping[str, Any] | None = None,
) -> Imported:
    """A JANI model or a Galileo fault tree. `params` sets the constants that it leaves open."""
    path = Path(path)
    if not is_model_file(path.name):
        raise InputError(
            f"{path} is neither a .jani nor a .dft file. Give it one of these endings."
        )
    text = model_text(path)
    try:
        return _READERS[path.suffix.lower()](text, property, dict(params or {}))
    except InputError as error:
        raise InputError(f"in {path}: {error}") from None
    except RecursionError:
        raise InputError(
            f"in {path}: expressions or gates are nested too deeply. Flatten or balance them."
        ) from None
