"""The memory that the fleets' driver and their generated functions share.

The agents that are present fill the first slots of their kind, in blocks of LANES. A block has a
row of STRIDE numbers for each column, and there are three arrays of blocks. `early` and `late` hold
what moves, at the start and at the planned end of each agent's current piece of path; `own` holds
what does not. A piece ends with the step, unless an event cuts it short, or the size of a noise
changes so much that the step is taken in parts.
"""

import numpy as np

from rare_hpc.kernel.layout import LANES as LANES
from rare_hpc.kernel.layout import STRIDE as STRIDE

VECTOR = 8  # counts are rounded up to this, so that no loop has a scalar tail
ARGUMENTS = "early, late, own, shared_early, shared_late, shared_own, listed, out, given, table"

# The first columns of `early` and `late`. CLOCK is the hazard left until the next spontaneous jump,
# GAIN the log of the true law over the tilted one, and ODDS that of the focus's over the tilted.
TIME, CLOCK, GAIN, ODDS, FIRST_MOVING = range(5)
# The first columns of `own`. SPEED is the clock's at the start of the piece.
AGENT, FOCUSED, UNBOXED, SPEED, FIRST_OWN = range(5)
# The entries of `given`. From VALUES on: draws, a bridge's luck, or a push on each noise.
UNTIL, SINCE, STAGE, BRIDGED, STEP_END, VALUES = range(6)
# The outputs of a probe. From PUSHES on: what each noise must add for the touch.
MAY_HOLD, UNDEFINED, CROSSED_AT, CROSSED, TOUCHED_AT, TOUCHED, PUSHES = range(7)
# The flags of `advance`.
DUE, BROKEN = 1, 2

# What a reduction is read by.
DYNAMIC, WATCHED, SCORED = 1, 2, 4
SUM, MIN, MAX = range(3)
# Whom a jump concerns beside its agent: its partners, sums that only the model reads, or all.
PARTNERS, SUMS, ALL = 1, 2, 4
TARGET, ABANDON = -1, -2  # the roles of a watch; a milestone's is its number

# What a particle's notes are, as in language/fleets/system.py.
CULPRIT_KIND, CULPRIT, CULPRIT_PARTNER, MILESTONES, FOCUS, FOCUS_PARTNER = range(6)
FIRST_LEVEL, FLOOR, FIRST_FOCUS_NOTE = range(6, 9)
FOCUS_ODDS, FOCUS_SHARE, BEST_PARTNER = range(3)

# A row of the particles to move, and of how each ended.
PARENT, ID, REPLICATE, INDEX, LOG_WEIGHT, ORDER_WIDTH = range(6)
END_PEAK, END_LOG_WEIGHT, END_DIGEST, END_BIRTH, END_MILESTONES, END_FATE, END_TIME = range(7)
END_STAKE, END_WIDTH = 7, 8  # the factor of roulette, which END_LOG_WEIGHT leaves out

# Faults. After the first two, the particle is moved again with more room.
NO_ROOM_FOR_PAIRS, NO_ROOM_FOR_TRACE = 1, 2
BAD_STATE, BAD_RATE, BAD_BRANCHES, BAD_TILT, BAD_SCORE, BAD_GROUP, BAD_CONDITION = range(3, 10)
CASCADE, ENDLESS = range(10, 12)


def _record(whole: str, real: str = "") -> np.dtype:
    fields = [(name, "i8") for name in whole.split()] + [(name, "f8") for name in real.split()]
    return np.dtype(fields, align=True)


KIND = _record(
    "number count first_agent active early late own block frame_columns own_columns normals noises "
    "links link_count parameters parameter_count first_parameter presence presence_column "
    "entry_column entry_reach first_jump spontaneous first_initial jump_count predicts "
    "shake predict advance cut rates strays rebox guards guards_curved chances reset "
    "first_source first_firing survey divide"
)
LINK = _record("row_column moves column")  # of a component
JUMP = _record("reach first_outcome branches noisy draws")
OUTCOME = _record("number first_draw draws")  # its draws are counted within the jump
PAIRS = _record("kind axes first_box periods room lists degrees flat flat_count stale")
STAGE_RECORD = _record("function kind pairs first_fold folds need moves tallied")
FOLD = _record("op column", "initial")
WATCH = _record("doubt probe kind pairs role moves curved noisy")
CONTEXT = _record(
    "kinds kind_count jumps outcomes draw_kinds wide pair_sets pair_count stages stage_count "
    "folds watches watch_count score score_kind score_pairs label label_kind label_paired "
    "focus_kind focusing scouts scored stepping constants table given out "
    "width first_note first_count home result slots causes dues tree leaves touched few flags "
    "stream births lanes pool pool_size pool_used key stage stride trace_every "
    "parents orders ends order_count cursor survivors survivor_count survivor_room "
    "trace trace_count trace_room tracing highest_rates fired surveying "
    "zero trace_kept steps_kept moves_kept budget under_way scouting fate leader "
    "leader_partner steps moves path_steps chain changed parted parts flips "
    "sources vectors firings firing_count increments odds "
    "first_jump_source first_outcome_source first_draw_source "
    "last_kind last_jump fault fault_kind fault_subject fault_agent",
    "start horizon dt threshold now until fate_time gain peak height fault_value "
    "focus_share stake salt step_end finest",
)
