"""generators.Inverting, as numba sees it. Its other methods are those of any generator."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.extending import make_attribute_wrapper, overload_method, register_model
from numba.core.typing.typeof import typeof_impl
from numba.np.random.generator_core import NumPyRandomGeneratorTypeModel

from rare_hpc.kernel.compiled.intrinsics import reals
from rare_hpc.kernel.noise import layout as at
from rare_hpc.language.calls.generator import Streams
from rare_hpc.language.simulators.inverting import Inverting


class InvertingType(types.NumPyRandomGeneratorType):
    def __init__(self) -> None:
        super().__init__("Inverting")
        self.name = "Inverting"


register_model(InvertingType)(NumPyRandomGeneratorTypeModel)
make_attribute_wrapper(InvertingType, "bit_generator", "bit_generator")
make_attribute_wrapper(types.NumPyRandomBitGeneratorType, "state_address", "rare_hpc_state")
typeof_impl.register(Inverting)(lambda value, context: InvertingType())
# A function's generator has no state that compiled code could read, so it stays a plain one.
typeof_impl.register(Streams)(typeof_impl.dispatch(np.random.Generator))


@numba.njit
def _normal(rng: Any) -> float:
    rng.random()
    return reals(numba.int64(rng.bit_generator.rare_hpc_state))[at.LAST_NORMAL]


@numba.njit
def _exponential(rng: Any) -> float:
    z = _normal(rng)
    tail = 0.5 * math.erfc(abs(z) * math.sqrt(0.5))
    return -math.log(tail) if z > 0.0 else -math.log1p(-tail)


def _sized(draw: Callable[[Any], float], size: Any) -> Callable[[Any, Any], Any]:
    def many(rng: Any, size: Any) -> Any:
        values = np.empty(size)
        for k in range(values.size):
            values.flat[k] = draw(rng)
        return values

    is_scalar = size is None or isinstance(size, types.NoneType | types.Omitted)
    return numba.njit((lambda rng, size: draw(rng)) if is_scalar else many)


# Numba wants each implementation to have the signature of its overload, annotations included.
_LAWS: dict[str, Any] = {
    "standard_normal": lambda rng, size=None: (
        lambda z: lambda rng, size=None: z(rng, size)
    )(_sized(_normal, size)),
    "normal": lambda rng, loc=0.0, scale=1.0, size=None: (
        lambda z: lambda rng, loc=0.0, scale=1.0, size=None: loc + scale * z(rng, size)
    )(_sized(_normal, size)),
    "lognormal": lambda rng, mean=0.0, sigma=1.0, size=None: (
        lambda rng, mean=0.0, sigma=1.0, size=None: np.exp(rng.normal(mean, sigma, size))
    ),
    "standard_exponential": lambda rng, size=None: (
        lambda e: lambda rng, size=None: e(rng, size)
    )(_sized(_exponential, size)),
    "exponential": lambda rng, scale=1.0, size=None: (
        lambda rng, scale=1.0, size=None: scale * rng.standard_exponential(size)
    ),
    "weibull": lambda rng, a, size=None: (
        lambda rng, a, size=None: rng.standard_exponential(size) ** (1 / a)
    ),
    "rayleigh": lambda rng, scale=1.0, size=None: (
        lambda rng, scale=1.0, size=None: scale * np.sqrt(2 * rng.standard_exponential(size))
    ),
    "pareto": lambda rng, a, size=None: (
        lambda rng, a, size=None: np.expm1(rng.standard_exponential(size) / a)
    ),
}  # fmt: skip
for _name, _law in _LAWS.items():
    overload_method(InvertingType, _name)(_law)
