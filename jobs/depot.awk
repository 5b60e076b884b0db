#!/usr/bin/awk -f
# A program that knows nothing of rare-hpc: one event at a repair depot.
#   depot.awk -v seed=N -v load=X RESTART > NEXT
# The restart file has a line for each waiting part, with its age in events.

{ ages[NR] = $1 + 1 }

END {
    srand(seed)
    arrives = rand() < load / (1 + load)
    for (k = arrives ? 1 : 2; k <= NR; k++) print ages[k]
    if (arrives) print 0
}
