"""A model, with what its file says beside the equations."""

from dataclasses import replace

from rare_hpc.importers.deadlines import with_hazards
from rare_hpc.language.graph import Mode
from rare_hpc.language.model import Model
from rare_hpc.language.system import System


class Imported(Model):
    def __init__(self) -> None:
        super().__init__()
        self.horizon: float | None = None  # where the file's property sets one
        self.is_timed = True  # False: it moves in steps, and a horizon would mean nothing
        self.long_run = False  # the property is the long-run share of time in the target
        self.has_deadlines = False  # to be restated by their hazards, where they allow it
        self.notes: list[str] = []
        self.faults: dict[str, str] = {}
        self.basic_events: list[Mode] = []

    def system(self) -> System:
        system = super().system()
        assert isinstance(system, System)  # no file declares a fleet
        return replace(
            with_hazards(system) if self.has_deadlines else system,
            notes=tuple(dict.fromkeys(self.notes)),
            faults=dict(self.faults),
            basic_events=tuple(self.basic_events),
            declared_at={},  # they would be lines of the importer
        )
