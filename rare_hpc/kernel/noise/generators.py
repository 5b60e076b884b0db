"""The bits and the batches of a simulator whose paths follow given noise."""

from collections.abc import Callable

import numpy as np

from rare_hpc.kernel import native
from rare_hpc.kernel.noise import layout as at
from rare_hpc.language.simulators.inverting import redirect
from rare_hpc.language.simulators.row_streams import RowStreams
from rare_hpc.particles import Array


class Bits(np.random.BitGenerator):
    def __init__(self, table: Array) -> None:
        super().__init__(0)
        self.words = np.zeros(at.BITS_WIDTH, np.int64)
        self.words[at.SOURCES] = table.ctypes.data
        redirect(self, self.words.ctypes.data, native.noise_library().address)


class BatchStreams(RowStreams):
    """The `rng` of one step over a batch. `normals(first, count)` gives each row's next draws."""

    def __init__(self, rows: int, normals: Callable[[int, int], Array]) -> None:
        self._state, self._drawn, self._normals = np.empty(rows), 0, normals

    def _uniforms(self, first: int, count: int) -> Array:
        from scipy.special import ndtr

        return np.minimum(ndtr(self._normals(first, count)), 1 - 2.0**-53)
