"""python -m analysis.scram_study FOLDER: `auto` on each Open-PSA file, beside `scram`."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import rare_hpc as rh
from analysis.common import number, show, with_interval
from rare_hpc.importers import read_model

MISSION = 8760.0  # hours, which is SCRAM's default
PATIENCE = 5.0  # seconds for SCRAM
BUDGET = 20.0  # and for us


def theirs(path: Path) -> float | None:
    """By its own decision diagram. It lists no products, which would take far longer."""
    arguments = ["scram", "--bdd", "--probability", "true", "--limit-order", "1", path]
    with contextlib.suppress(subprocess.TimeoutExpired):
        done = subprocess.run(arguments, capture_output=True, text=True, timeout=PATIENCE)
        if found := re.search(r'<sum-of-products [^>]*probability="([^"]+)"', done.stdout):
            return float(found[1])
    return None


def main(folder: Path) -> None:
    rows = []
    for path in sorted(folder.glob("*.xml")):
        model, value = read_model(path, None, {}, MISSION, None), theirs(path)
        result = rh.estimate(model, method={"max_seconds": BUDGET}, seed=1)
        allowed = 4 * (result.std_error or 0.0) + 1e-5 * (value or 0.0)  # it prints six digits
        is_close = abs((result.estimate or 0.0) - (value or 0.0)) <= allowed
        agrees = value and result.estimate is not None and ("yes" if is_close else "NO")
        chosen = next((x["method"] for x in result.trials if x["chosen"]), "-")
        found = with_interval(result), result.confirmation.status, chosen, f"{result.seconds:.1f}"
        rows.append([path.stem, number(value) if value else "-", agrees or "-", *found])
        print(*rows[-1], file=sys.stderr)
    show(folder.name, ["tree", "SCRAM", "agrees", "ours", "status", "method", "seconds"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
