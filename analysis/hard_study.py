"""The jobs in jobs/hard/ and jobs/remainder/, on several seeds, one core to a run."""

import argparse
import math

import rare_hpc as rh
from analysis.commands import JOBS
from analysis.common import number, shared_out, show
from analysis.references import HARD, REMAINDER
from rare_hpc.job import files, loader

ANSWERS = HARD | REMAINDER


def run(item: tuple[str, int]) -> rh.Result:
    name, seed = item
    folder = JOBS / ("hard" if name in HARD else "remainder")
    job = files.job_of(files.read_table(folder / f"{name}.toml"), folder)
    model = loader.find(job.model, folder)(**job.params)
    return rh.estimate(model, job.horizon, job.dt, seed=seed)


def main(names: list[str], count: int) -> None:
    seeds = range(1, count + 1)
    results, rows = iter(shared_out(run, [(name, seed) for name in names for seed in seeds])), []
    for name in names:
        exact, own_error, source = ANSWERS[name]
        found = [next(results) for _ in seeds]
        gaps = [(x.estimate - exact) / math.hypot(x.std_error, own_error * exact) for x in found]
        ratios = [x.estimate / exact for x in found]
        rows.append([
            name,
            f"{number(exact, 4)} ({source})",
            f"{min(ratios):.3f} to {max(ratios):.3f}",
            sum(x.ci95[0] <= exact <= x.ci95[1] for x in found),
            f"{max(gaps, key=abs):+.1f}",
            sum(x.confirmation.status == "confirmed" and x.precision <= 0.05 for x in found),
            number(max(x.steps for x in found), 2),
            f"{max(x.seconds for x in found):.0f}",
        ])  # fmt: skip
    header = ["job", "reference", "ours over it", "covered", "worst, in s.e."]
    show("Hard problems", [*header, "±5% and confirmed", "most steps", "most seconds"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(ANSWERS))
    parser.add_argument("--seeds", type=int, default=5, dest="count")
    main(**vars(parser.parse_args()))
