"""Dynamic fault trees in the Galileo format. docs/importing.md states their semantics."""

from typing import Any

from rare_hpc.errors import InputError, suggest
from rare_hpc.importers.galileo.behaviour import model_of
from rare_hpc.importers.galileo.syntax import parse
from rare_hpc.importers.imported import Imported

_PROPERTIES = ("unreliability", "unavailability")


def read(text: str, asked: str | None, params: dict[str, Any]) -> Imported:
    if asked and asked.lower() not in _PROPERTIES:
        raise InputError(f"a fault tree has no property {asked!r}. {suggest(asked, _PROPERTIES)}")
    notes: list[str] = []
    model = model_of(parse(text, params, notes))
    model.notes += notes
    model.long_run = (asked or "").lower() == "unavailability"
    return model
