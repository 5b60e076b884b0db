"""Calls of the compiled code that draws, moves and weighs vectors of noise."""

import ctypes
from typing import Any

import numpy as np

from rare_hpc.kernel import native
from rare_hpc.kernel.noise import layout as at
from rare_hpc.kernel.noise.paths import addresses_of
from rare_hpc.kernel.noise.sources import Layout
from rare_hpc.particles import Array

_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)
_SPARE = 16  # scratch values beyond a vector's


class Request:
    """The argument of those functions. It keeps the arrays alive whose addresses it holds."""

    def __init__(self, function: str, width: int, **values: Any) -> None:
        self._function = _FUNCTION(native.noise_library().address(function))
        self._memory, self._held = np.zeros(1, at.REQUEST), dict[str, Array]()
        self._address, self._turn = float(self._memory.ctypes.data), self._memory["turn"]
        for name, value in (values | {"width": width, "scratch": np.zeros(width + _SPARE)}).items():
            if isinstance(value, np.ndarray):
                assert value.flags.c_contiguous and value.itemsize == 8
                self._held[name], value = value, value.ctypes.data
            self._memory[name] = value

    def __call__(self, turn: int = 0) -> None:
        """Each turn has randomness of its own."""
        self._turn[0] = turn
        self._function(self._address)


def extended(noise: Array, old: Layout, new: Layout) -> Array:
    """The same paths in a layout that holds more steps."""
    longer = np.empty((len(noise), new.width))
    longer[:, : old.seeds] = noise[:, : old.seeds]
    Request(
        "extend_noise",
        new.width,
        count=len(noise),
        old=addresses_of(noise),
        new=addresses_of(longer),
        sources=old.table(new.sources, old.dt),
        source_count=len(new.sources),
        ranges=np.array([(first, x.steps) for first, x in zip(new.firsts, new.sources)]),
    )()
    return longer


def step_normals(table: Array, vectors: Array, step: int, first: int, count: int) -> Array:
    """For each of a simulator's paths, `count` draws of this step, from the number `first` on."""
    normals = np.empty((len(vectors), count))
    given = {"old": np.ascontiguousarray(vectors), "new": addresses_of(normals)}
    Request("read_draws", count, count=len(vectors), sources=table, first_draw=first, **given)(step)
    return normals
