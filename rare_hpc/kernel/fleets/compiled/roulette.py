"""Russian roulette for a particle whose chance has passed.

After an encounter has gone by, the rest of the path costs as much as any other's, but it carries
only a split particle's weight. So one that falls halfway back to the first level goes on with
probability 1 / ODDS and ODDS times the weight, which keeps every expectation.
"""

from rare_hpc.kernel.compiled.intrinsics import Context, compiled, inlined, reals
from rare_hpc.kernel.compiled.streams import uniform
from rare_hpc.kernel.fleets import layout as at
from rare_hpc.kernel.fleets.compiled.slots import notes

# It is played once a level, from the fourth on. By then a path has been split about a hundredfold,
# so a winner is still lighter than the paths that it has fallen back among.
ODDS, _FEWEST_LEVELS = 8.0, 3
_NONE = -1e300  # a particle's values are finite


@compiled
def set_floor(c: Context) -> None:
    """For a particle that has just passed a level."""
    marks = notes(c)
    if c.stage == 0:
        marks[at.FIRST_LEVEL] = c.threshold
    halfway = 0.5 * (marks[at.FIRST_LEVEL] + c.threshold)
    marks[at.FLOOR] = halfway if c.stage + 1 >= _FEWEST_LEVELS else _NONE


@inlined
def loses_roulette(c: Context) -> bool:
    if c.stage == 0 or c.stake != 1.0 or not c.height < notes(c)[at.FLOOR]:
        return False
    c.stake = ODDS if uniform(reals(c.stream)) * ODDS < 1.0 else 0.0
    return c.stake == 0.0
