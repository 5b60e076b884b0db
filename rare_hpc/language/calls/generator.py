"""The `rng` of an `rh.Function`. Each draw is an increasing function of one standard normal.

The first few distinct laws that a call draws from get a stream of normals each, and the rest share
one. So a queue's k-th service time stays the same when its arrivals come in another order.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from rare_hpc.language.calls.inputs import variate
from rare_hpc.language.simulators.inverting import Inverting, not_negative, redirect, shape_of

STREAMS = 8  # each costs the search some calls, and few models have more laws that matter
_BELOW_ONE, _ROOT_HALF = 1 - 2.0**-53, math.sqrt(0.5)
_LEADING = 44  # bits of a word that rise with the normal; the others are a hash of it
_SMALLEST = 1e-300  # of a tail's chance
_UNIFORM = "uniform", None

# For a stream's number: at least so many of its normals, from the first on.
Normals = Callable[[int, int], list[float]]


class _Bits(np.random.BitGenerator):
    """For the laws that NumPy draws in C."""

    def __init__(self, uniform: Callable[[], float]) -> None:
        def word() -> int:
            rest = 64 - _LEADING
            return int((u := uniform()) * 2**_LEADING) << rest | hash(u) % 1_000_003 % 2**rest

        def callback(kind: Any, function: Callable[[], Any]) -> Any:
            return ctypes.CFUNCTYPE(kind, ctypes.c_void_p)(lambda _: function())

        super().__init__(0)
        self._held = {
            "next_uint64": callback(ctypes.c_uint64, word),
            "next_uint32": callback(ctypes.c_uint32, lambda: word() >> 32),
            "next_double": callback(ctypes.c_double, uniform),
        }
        state = id(self)  # nothing reads it, but numba needs an address
        redirect(self, state, lambda x: ctypes.cast(self._held[x], ctypes.c_void_p).value or 0)


class Streams(Inverting):
    def __init__(self) -> None:
        super().__init__(_Bits(self.random))
        self.begin(lambda stream, count: [])

    def begin(self, normals: Normals) -> Self:
        self.used, self._normals = [0] * STREAMS, normals
        self._held: list[list[float]] = [[]] * STREAMS
        self._laws: dict[tuple[str, float | None], int] = {}
        return self

    def drawn(self, stream: int) -> tuple[str, list[float]]:
        """Its first law, and its standard variates so far."""
        kind, scale = list(self._laws)[stream]
        law = f"standard {kind}" + f" for the scale {scale}" * (scale not in (None, 1))
        return law, variate(kind, np.array(self._held[stream][: self.used[stream]])).tolist()

    def _next(self, law: tuple[str, float | None], size: Any) -> Any:
        if (stream := self._laws.get(law)) is None:
            stream = self._laws[law] = min(len(self._laws), STREAMS - 1)
        first = self.used[stream]
        last = self.used[stream] = first + (1 if size is None else int(np.prod(size)))
        if last > len(self._held[stream]):
            self._held[stream] = self._normals(stream, last)
        held = self._held[stream]
        return held[first] if size is None else np.reshape(held[first:last], size)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if dtype is not np.float64 or out is not None:
            return super().random(size, dtype, out)
        if size is None:
            return min(math.erfc(-self._next(_UNIFORM, None) * _ROOT_HALF) / 2, _BELOW_ONE)
        return variate("uniform", self._next(_UNIFORM, size))

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if dtype is not np.float64 or out is not None:
            return super().standard_normal(size, dtype, out)
        return self._next(("normal", 1.0), size)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        z = self._next(("normal", _number(scale)), shape_of(size, loc, scale))
        return loc + not_negative("scale", scale) * z

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        z = self._next(("exponential", _number(scale)), shape_of(size, scale))
        not_negative("scale", scale)
        if isinstance(z, float):
            return -scale * math.log(max(math.erfc(z * _ROOT_HALF) / 2, _SMALLEST))
        return np.multiply(scale, variate("exponential", z))

    def spawn(self, n_children: int) -> list[Any]:
        """Draws from one generator are independent already."""
        return [self] * n_children

    def __copy__(self) -> Self:
        """A copy goes on drawing from the call's noise. Ciw copies a network's distributions."""
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def _number(value: Any) -> float | None:
    return value if isinstance(value, float | int) else None
