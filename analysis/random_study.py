"""`auto` on 300 generated problems. It fails if an answer is far off without a warning."""

import sys
from typing import NamedTuple

import numpy as np

from analysis.common import shared_out, show
from analysis.generated import generated

PROBLEMS = 300
SILENT_MISS = 4.0  # standard errors


class Outcome(NamedTuple):
    kind: str
    covered: bool
    gap: float  # in standard errors
    warned: bool
    confirmed: bool
    seconds: float


def outcome(number: int) -> Outcome:
    problem = generated(number)
    result = problem.estimate(seed=number)
    gap = (result.estimate - problem.exact) / result.std_error if result.estimate else -np.inf
    covered = result.ci95[0] <= problem.exact <= result.ci95[1]
    confirmed = result.confirmation.status == "confirmed"
    found = Outcome(problem.kind, covered, gap, bool(result.warnings), confirmed, result.seconds)
    print(number, found, file=sys.stderr, flush=True)
    return found


def main(first: int = 0) -> int:
    found, rows = shared_out(outcome, range(first, first + PROBLEMS)), []
    for kind in [*dict.fromkeys(x.kind for x in found), "all"]:
        _, covered, gaps, warned, confirmed, seconds = map(
            np.array, zip(*(x for x in found if kind in (x.kind, "all")))
        )
        misses = int(((abs(gaps) > SILENT_MISS) & ~warned).sum())
        shares = [f"{x.mean():.1%}" for x in (covered, confirmed, warned)]
        times = [f"{x:.1f}" for x in (np.median(seconds), seconds.max())]
        rows.append([kind, len(gaps), *shares, misses, f"{max(gaps, key=abs):+.1f}", *times])
    header = ["kind", "problems", "covered", "confirmed", "warned", "silent misses"]
    show("Generated problems", [*header, "worst, in s.e.", "median seconds", "most seconds"], rows)
    return misses


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])) > 0)
