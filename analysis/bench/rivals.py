"""Against the `particles` package."""

import json
import subprocess
import time
from pathlib import Path

from analysis.bench.kernel import per_step
from analysis.bench.tools import Rows
from analysis.references import REFERENCES, gbm_exact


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
    _auto(0.05)  # compiles
    for precision in (0.01, 0.0005):
        ours, spent = _auto(precision)
        label = f"variance times CPU time, `auto` to ±{precision:.2%} ({spent:.1f} s)"
        rows.append((label, f"{merit / ours:.0f}x"))
    return rows
