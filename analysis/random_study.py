"""`auto` on generated problems, or on sums of two. It fails if an answer is confirmed and wrong."""

import argparse
import sys
from functools import partial
from typing import NamedTuple

import numpy as np

from analysis.common import shared_out, show
from analysis.generated import generated
from analysis.sums import joined

WRONG = 4.0  # standard errors


class Outcome(NamedTuple):
    kind: str
    covered: bool
    gap: float  # in standard errors
    confirmed: bool
    seconds: float


def outcome(number: int, sums: bool) -> Outcome:
    problem = joined(number) if sums else generated(number)
    result = problem.estimate(seed=number)
    gap = (result.estimate - problem.exact) / result.std_error if result.estimate else -np.inf
    covered = result.ci95[0] <= problem.exact <= result.ci95[1]
    confirmed = result.confirmation.status == "confirmed"
    found = Outcome(problem.kind, covered, gap, confirmed, result.seconds)
    print(number, found, file=sys.stderr, flush=True)
    return found


def main(sums: bool, first: int, count: int) -> int:
    found, rows = shared_out(partial(outcome, sums=sums), range(first, first + count)), []
    for kind in [*dict.fromkeys(x.kind for x in found), "all"]:
        _, covered, gaps, confirmed, seconds = map(
            np.array, zip(*(x for x in found if kind in (x.kind, "all")))
        )
        wrong = int(((abs(gaps) > WRONG) & confirmed).sum())
        shares = [f"{x.mean():.0%}" for x in (covered, confirmed)]
        times = [f"{x:.1f}" for x in (np.median(seconds), seconds.max())]
        rows.append([kind, len(gaps), *shares, wrong, f"{max(gaps, key=abs):+.1f}", *times])
    header = ["kind", "problems", "covered", "confirmed", "confirmed and wrong", "worst, in s.e."]
    show(
        "Sums" if sums else "Generated problems", [*header, "median seconds", "most seconds"], rows
    )
    return wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--sums", action="store_true")
    sys.exit(main(**vars(parser.parse_args())) > 0)
