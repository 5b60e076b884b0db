"""A NumPy bit generator that reads a simulator's noise. The n-th draw of a step is a source."""

from typing import Any

from numba import int64, uint32, uint64

from rare_hpc.kernel.compiled.addressed import UNIFORM, normal_at, source_at, variate
from rare_hpc.kernel.compiled.intrinsics import Reals, Word, compiled, integers, reals, to_bits
from rare_hpc.kernel.compiled.streams import mix
from rare_hpc.kernel.noise import layout as at
from rare_hpc.kernel.noise.compiled.moves import request_at

_LEADING = 44  # bits of a word that rise with the normal; the others are a hash of it


@compiled
def _draw(sources: int, noise: Reals, step: int, draw: int) -> float:
    """The step 0 is the start."""
    if draw >= at.MOST_DRAWS:  # the last source, which is all hashed
        return normal_at(source_at(sources, 2 * at.MOST_DRAWS), noise, (step << 32) + draw, 0)
    source = source_at(sources, draw + at.MOST_DRAWS * (step > 0))
    return normal_at(source, noise, max(step - 1, 0), 0)


@compiled
def _next_uniform(state: Any) -> float:
    if state[at.STEP_SEEN] != state[at.STEP]:
        state[at.STEP_SEEN], state[at.DRAWS] = state[at.STEP], 0
    z = _draw(state[at.SOURCES], reals(state[at.VECTOR]), state[at.STEP], state[at.DRAWS])
    state[at.DRAWS] += 1
    state[at.LAST_NORMAL] = int64(to_bits(z))
    return variate(UNIFORM, z)


@compiled
def _next_word(state: Any) -> Word:
    leading = uint64(_next_uniform(state) * 2.0**_LEADING) << uint64(64 - _LEADING)
    return leading | (mix(uint64(state[at.LAST_NORMAL])) >> uint64(_LEADING))


def next_double(state: Any) -> float:
    return _next_uniform(state)


def next_uint64(state: Any) -> Word:
    return _next_word(state)


def next_uint32(state: Any) -> Any:
    return uint32(_next_word(state) >> uint64(32))


def read_draws(address: float) -> float:
    """For a batch: `width` draws of the step `turn`."""
    r = request_at(int(address), 0)
    for row in range(r.count):
        noise, out = reals(integers(r.old)[row]), reals(integers(r.new)[row])
        for k in range(r.width):
            out[k] = _draw(r.sources, noise, r.turn, r.first_draw + k)
    return 0.0


EXPORTS = [next_double, next_uint64, next_uint32, read_draws]
