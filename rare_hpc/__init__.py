"""Very small reach probabilities of stochastic hybrid systems.

Names are imported on first use, so that `rare-hpc --help` does not wait for NumPy.
"""

import importlib.util
from typing import TYPE_CHECKING, Any

from rare_hpc.errors import InputError, RareHpcError, SimulationError, Stopped
from rare_hpc.version import __version__

if TYPE_CHECKING:
    from rare_hpc.api import *  # noqa: F403

__all__ = ["InputError", "RareHpcError", "SimulationError", "Stopped", "__version__"]


def __getattr__(name: str) -> Any:
    # Submodules reach this too, through `from rare_hpc import particles`.
    if not name.startswith("_") and not importlib.util.find_spec(f"rare_hpc.{name}"):
        api = importlib.import_module("rare_hpc.api")
        if name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'rare_hpc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *importlib.import_module("rare_hpc.api").__all__]
