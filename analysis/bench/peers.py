"""Against the `particles` package, and against OpenTURNS."""

import json
import subprocess
import time
from collections.abc import Sequence
from math import sqrt
from pathlib import Path
from statistics import median

from scipy import stats

import rare_hpc as rh
from analysis import hard_study
from analysis.bench.kernel import per_step
from analysis.bench.tools import Rows
from analysis.references import HARD, REFERENCES, gbm_exact

SEEDS = (1, 2, 3)
RIGHT = 3.5  # standard errors
PRECISION = 0.055  # +-5%, as printed


def _auto(precision: float) -> tuple[float, float]:
    """Relative variance times CPU seconds, pilots included; and those seconds."""
    began = time.process_time()
    result = REFERENCES["gbm"].estimate({"precision": precision})
    spent = time.process_time() - began
    return ((result.std_error or 0) / gbm_exact()) ** 2 * spent, spent


def against_particles(python: str | None) -> Rows:
    if python is None:
        return [("against `particles`", "not run: give --particles-python")]
    theirs = json.loads(
        subprocess.check_output([python, Path(__file__).with_name("with_particles.py")])
    )
    their_step, our_step = (
        1e9 * theirs["seconds"] / theirs["steps"],
        min(per_step("gbm") for _ in range(5)),
    )
    merit = theirs["variance"] / gbm_exact() ** 2 * theirs["seconds"]
    rows = [
        ("its estimate over the exact value", f"{theirs['mean'] / gbm_exact():.3f}"),
        ("`gbm` steps against `particles`", f"{their_step / our_step:.1f}x ({their_step:.1f} ns)"),
    ]
    for precision, rounds in ((0.01, 4), (0.0005, 1)):  # the first round compiles
        ours, spent = min(_auto(precision) for _ in range(rounds))
        label = f"variance times CPU time, `auto` to ±{precision:.2%} ({spent:.1f} s)"
        rows.append((label, f"{merit / ours:.0f}x"))
    return rows


def _ours(name: str, seed: int) -> tuple[float, float, float]:
    began = time.process_time()
    result = hard_study.run((name, seed))
    return result.estimate, result.precision or 0.0, time.process_time() - began


def _verdict(exact: float, attempts: Sequence[Sequence[float]]) -> str:
    """The median time, if every seed was right and precise; else what went wrong."""
    seconds = f"{median(x[2] for x in attempts):.2g} s"
    if not all(estimate for estimate, *_ in attempts):
        return f"no answer ({seconds})"
    wrong = [x / exact for x, width, *_ in attempts if abs(x - exact) > RIGHT * x * width / 1.96]
    if wrong:
        return f"wrong on {len(wrong)} of {len(attempts)}: {median(wrong):.2g} times ({seconds})"
    widest = max(width for _, width, *_ in attempts)
    return seconds if widest <= PRECISION else f"stopped at ±{widest:.0%} ({seconds})"


def _calls(name: str, dimension: int, formula: str, theirs: list[list[float]]) -> tuple[str, str]:
    """The limit state as a black box. Their calls leave out the run that finds their size."""
    inputs = {f"x{k + 1}": stats.norm() for k in range(dimension)}
    function = eval(f"lambda {', '.join(inputs)}: -({formula.replace('^', '**')})", {"sqrt": sqrt})
    results = [rh.estimate(rh.Function(function, 0, inputs=inputs), seed=x) for x in SEEDS]
    verdict = _verdict(HARD[name][0], [(x.estimate, x.precision, x.seconds) for x in results])
    confirmed = sum(x.confirmation.status == "confirmed" for x in results)
    ours, others = median(x.calls for x in results), median(x[3] for x in theirs)
    said = f"{ours:.2g} against {others:.2g}, or {others / ours:.1f}x fewer"
    return f"{name}: calls of `rh.Function`", f"{said}; {confirmed} confirmed; {verdict}"


def against_openturns(python: str | None) -> Rows:
    """CPU seconds to a right +-5%, without imports. Ours include pilots and the second opinion."""
    if python is None:
        return [("against OpenTURNS", "not run: give --openturns-python")]
    script = Path(__file__).with_name("with_openturns.py")
    theirs = json.loads(subprocess.check_output([python, script, *map(str, SEEDS)]))
    rows = []
    for name, (dimension, formula, methods) in theirs.items():
        first = _ours(name, 0)[2]  # it loads, and may compile
        ours = _verdict(HARD[name][0], [_ours(name, seed) for seed in SEEDS])
        rows.append((f"{name}: `auto`", f"{ours}; a first run took {first:.2f} s"))
        rows += [(f"{name}: {way}", _verdict(HARD[name][0], x)) for way, x in methods.items()]
        rows.append(_calls(name, dimension, formula, methods["subset sampling"]))
    return rows
