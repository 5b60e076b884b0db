"""The build's hook: compile the hand-written libraries, so that a first run need not."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PLACE = "rare_hpc/kernel/bitcode"  # portable.PREPARED


class PrepareBitcode(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = tempfile.mkdtemp()
        folder = Path(self.root, PLACE) if version == "editable" else Path(self.scratch)
        command = [sys.executable, "-B", "-m", "rare_hpc.kernel.portable", folder]
        if subprocess.run(command, cwd=self.root).returncode:
            self.app.display_warning("The drivers are left for the first run to compile.")
        elif version != "editable":
            build_data["force_include"][str(folder)] = PLACE

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)
