"""A NumPy generator on bits of ours, whose draws change little when those bits do.

Every method works and has its right law. NumPy makes normal and exponential variates by a ziggurat,
in which a small change of the bits is no small change of the value. So those, and the laws that are
functions of them, go by inversion here.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np

# NumPy's bitgen_t: the state's address, and four functions of it.
_FUNCTIONS = ("next_uint64", "next_uint32", "next_double", "next_uint64")


def redirect(bits: np.random.BitGenerator, state: int, address: Callable[[str], int]) -> None:
    """Let it call the C functions that have these addresses."""
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    start = pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(bits.capsule, b"BitGenerator")
    fields = (ctypes.c_uint64 * (1 + len(_FUNCTIONS))).from_address(start)
    fields[:] = [state, *map(address, _FUNCTIONS)]


def shape_of(size: Any, *parameters: Any) -> Any:
    if size is not None or all(isinstance(x, float | int) for x in parameters):
        return size
    return np.broadcast_shapes(*map(np.shape, parameters)) or None


def not_negative(name: str, value: Any) -> Any:
    if value < 0 if isinstance(value, float | int) else np.any(np.less(value, 0)):
        raise ValueError(f"{name} < 0")
    return value


class Inverting(np.random.Generator):
    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        from scipy.special import ndtri

        if dtype is not np.float64 or out is not None:
            return super().standard_normal(size, dtype, out)
        return float(ndtri(self.random())) if size is None else ndtri(self.random(size))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        z = self.standard_normal(shape_of(size, loc, scale))
        return loc + not_negative("scale", scale) * z

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        u = self.random(shape_of(size, scale))
        standard = -math.log1p(-u) if isinstance(u, float) else -np.log1p(-u)
        return not_negative("scale", scale) * standard

    def standard_exponential(self, size: Any = None, *more: Any, **named: Any) -> Any:
        if more or named:
            return super().standard_exponential(size, *more, **named)
        return self.exponential(1.0, size)

    def weibull(self, a: Any, size: Any = None) -> Any:
        return self.exponential(1.0, shape_of(size, a)) ** np.divide(1, not_negative("a", a))

    def rayleigh(self, scale: Any = 1.0, size: Any = None) -> Any:
        return not_negative("scale", scale) * np.sqrt(self.exponential(2.0, shape_of(size, scale)))

    def pareto(self, a: Any, size: Any = None) -> Any:
        return np.expm1(self.exponential(1.0, shape_of(size, a)) / not_negative("a", a))

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        from scipy.special import gammaincinv

        u = self.random(shape_of(size, shape, scale))
        standard = np.where(np.equal(shape, 0), 0.0, gammaincinv(not_negative("shape", shape), u))
        return not_negative("scale", scale) * standard[()]
