"""The contrast of the thesis's tables 3.5 to 3.7: particle diversity under the three clocks."""

import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import rare_hpc as rh
from analysis.common import OUT, show
from analysis.references import CAR_LEVELS, REFERENCES

CLOCKS = {"carried": {}, "refreshed": {}, "thinning": {"rate_bound": 10}}
PUBLISHED_DISTINCT_SURVIVORS = {
    "carried": [997.96, 92.62, 7.59, 1.41, 1],
    "refreshed": [998.25, 92.14, 82.10, 92.28, 98.80],
    "thinning": [1, 1, 1, 1, 98.42],
}
_COLUMNS = (
    "distinct_at_start",
    "distinct_after_mutation",
    "survivors",
    "distinct_survivors",
    "alive",
)


def diversity(clock: str, replicates: int = 100) -> Any:
    method = {"levels": CAR_LEVELS[0.8], "clock": clock, "replicates": replicates, **CLOCKS[clock]}
    with tempfile.TemporaryDirectory() as folder:
        REFERENCES["car 0.8"].estimate(method, out=folder)
        return rh.load(folder).diversity()


def main(out: Path = OUT, replicates: int = 100) -> None:
    panels = Figure(figsize=(9, 3), layout="constrained").subplots(1, 3, sharey=True)
    rows = []
    for axes, clock in zip(panels, CLOCKS):
        found, theirs = diversity(clock, replicates), PUBLISHED_DISTINCT_SURVIVORS[clock]
        for name in _COLUMNS:
            rows.append([clock, name.replace("_", " "), *(f"{x:.4g}" for x in found.columns[name])])
        rows.append([clock, "distinct survivors, published", *(f"{x:.4g}" for x in theirs)])
        axes.plot(found.level, found.survivors, "o-", label="survivors")
        axes.plot(found.level, found.distinct_survivors, "s--", label="distinct survivors")
        axes.plot(found.level, theirs, "kx", label="distinct, published")
        axes.set(title=f"{clock} clock", xlabel="level", yscale="log", xticks=found.level)
    panels[0].set_ylabel("mean per replicate")
    panels[1].legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    panels[0].figure.savefig(out / "diversity.png", dpi=110)
    show("Tables 3.5 to 3.7", ["clock", "level", *map(str, range(1, 6))], rows)


if __name__ == "__main__":
    main()
