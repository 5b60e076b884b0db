"""The README's picture and result: python -m analysis.picture [FINISHED RUN FOLDER]."""

import subprocess
import sys
from pathlib import Path

from matplotlib.ticker import FuncFormatter

import rare_hpc as rh
from analysis.commands import JOBS, command
from analysis.common import OUT
from rare_hpc.report import figures, paths, risk
from rare_hpc.results import listings, text

JOB = JOBS / "air-traffic-tracks.toml"
PICTURE = JOBS.parent / "docs" / "air-traffic.png"


def draw(run: rh.Run, picture: Path) -> None:
    with figures.canvas() as unused:
        figure = unused.figure
        figure.clear()
        figure.set_size_inches(8.6, 3.6)
        panels = figure.subplot_mosaic("ab;ac", width_ratios=[1.35, 1], height_ratios=[7, 6])
        where, how_close, why = panels.values()
        paths.draw_map(where, run.critical_paths(), run.routes)
        for axis in (where.xaxis, where.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda metres, _: f"{metres / 1000:g}"))
        where.set(xlabel="km east", ylabel="km north", title="Which pairs")
        where.legend(fontsize=7, loc="lower left")
        risk.draw_chances(how_close, run, listings.ladder(run), joined=True)
        risk.draw_chances(why, run, run.classes, joined=False)
        how_close.set(xlabel="", title="How close")
        why.set_title("Under which failures")
    picture.write_bytes(figures.render(figure, "png"))


def main(folder: Path | None = None, picture: Path = PICTURE) -> None:
    if folder is None:
        folder = OUT / JOB.stem
        subprocess.run(command("run", JOB, "--out", folder, ranks=2), check=True)
    run = rh.load(folder)
    draw(run, picture)
    print(f"\nFor the README, beside {picture}:\n\n{text.verdict(run)}")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
