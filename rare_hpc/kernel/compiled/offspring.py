"""The random part of the splitting rules, which engine/splitting.py states."""

from typing import Any

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.compiled.intrinsics import Reals, compiled, floor, integers, offset, reals
from rare_hpc.kernel.compiled.streams import seed, uniform


@compiled
def _with_replacement(stream: Reals, ends: Reals, size: int, draws: int, drawn: Reals) -> None:
    for _ in range(draws):
        point, low, width = uniform(stream) * ends[size - 1], 0, size
        if ends[size - 1] == size:  # equal weights, as every weight is at most 1
            low, width = min(int(point), size - 1), 1
        while width > 1:
            half = width // 2
            low += half * (ends[low + half - 1] <= point)
            width -= half
        drawn[low] += 1


@compiled
def _without_replacement(stream: Reals, size: int, draws: int, drawn: Reals) -> None:
    for i in range(size):
        taken = uniform(stream) * (size - i) < draws
        drawn[i] = taken
        draws -= taken


@compiled
def _systematic(stream: Reals, ends: Reals, size: int, draws: int, drawn: Reals) -> None:
    shift, before = uniform(stream), 0.0
    for i in range(size):
        upto = min(floor(ends[i] / ends[size - 1] * draws + shift), float(draws))
        drawn[i], before = upto - before, upto


def draw_offspring(request: Any) -> None:
    """`request`: rule, level, groups, then the addresses of the key, a stream, the groups'
    table (replicate, number, start, size, draws), the relative weights and the counts."""
    rule, stream, table = request[0], reals(request[4]), integers(request[5])
    for row in range(0, 5 * request[2], 5):
        start, size, draws = table[row + 2], table[row + 3], table[row + 4]
        ends, drawn = offset(reals(request[6]), start), offset(reals(request[7]), start)
        seed(stream, integers(request[3]), table[row], request[1], table[row + 1], 2)
        for i in range(1, size):
            ends[i] += ends[i - 1]
        if rule == at.ASSIGN:
            _without_replacement(stream, size, draws, drawn)
        elif rule == at.SYSTEMATIC:
            _systematic(stream, ends, size, draws, drawn)
        else:
            _with_replacement(stream, ends, size, draws, drawn)
