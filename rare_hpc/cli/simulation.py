"""The commands that simulate: run, resume, sweep, compare and solve. Every rank calls them."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from rare_hpc.engine import mpi
from rare_hpc.errors import InputError, Stopped
from rare_hpc.importers import is_model_file
from rare_hpc.job import files, loader
from rare_hpc.job.job import Job
from rare_hpc.language.subject import Subject
from rare_hpc.results import text
from rare_hpc.results.answers import Comparison, Solution
from rare_hpc.results.result import Result
from rare_hpc.run.coordinator import Runtime
from rare_hpc.run.progress import Progress
from rare_hpc.run.questions import comparison, follow_up, solution
from rare_hpc.run.questions.folders import question_in
from rare_hpc.run.questions.variants import Variants
from rare_hpc.store.files import to_json, write_json, write_text
from rare_hpc.store.folder import RESULT, Folder

T = TypeVar("T")


@contextlib.contextmanager
def _runtime(args: Namespace, out: Path) -> Iterator[Runtime]:
    """Whatever a model prints goes to standard error, so that --json stays alone."""
    with mpi.team_of(mpi.world(), args.stop) as team, contextlib.redirect_stdout(sys.stderr):
        yield Runtime(team, Progress(not args.quiet and team.rank == 0, verbose=args.verbose), out)


def _answered(args: Namespace, out: Path, work: Callable[[Runtime], T]) -> T | None:
    """None on the ranks that only serve."""
    leads = False
    try:
        with _runtime(args, out) as runtime:
            leads = runtime.team.rank == 0
            found = work(runtime)
    except Stopped:
        if leads and args.json:
            print(to_json(Folder(out).optional(RESULT) or {"status": "stopped"}), flush=True)
        raise
    return found if leads else None


def _run(args: Namespace, out: Path, prepare: Callable[[Runtime], Variants]) -> None:
    def work(runtime: Runtime) -> Result:
        return follow_up.answer(runtime.team.together(lambda: prepare(runtime)), runtime)

    if result := _answered(args, out, work):
        print(
            to_json(result.to_dict()) if args.json else text.describe(result, args.verbose),
            flush=True,
        )


def _loaded(
    table: dict[str, Any], folder: Path, runtime: Runtime | None = None
) -> tuple[Job, Subject]:
    """Reading a model file may take long, and leaves nothing half done, so a signal ends it."""
    job = files.job_of(table, folder)
    if not (runtime and job.model and is_model_file(job.model)):
        return loader.load(job, folder)
    try:
        with runtime.team.stop.interruptible():
            runtime.progress.say(f"reading {job.model}")
            return loader.load(job, folder)
    except Stopped as stop:
        raise Stopped(f"{stop} came while {job.model} was read. Run the command again.") from None
    finally:
        runtime.progress.close()


def _variants(table: dict[str, Any], folder: Path, runtime: Runtime, root: int = 0) -> Variants:
    """Only the job's own model may be cut short, as the others are also read by serving ranks."""
    own = _loaded(table, folder, runtime)
    return Variants(table, lambda x: own if x == table else _loaded(x, folder), folder, root)


def _of_file(path: Path, overrides: list[str], runtime: Runtime, root: int = 0) -> Variants:
    table = files.overridden(files.read_table(path), overrides)
    with files.pointing_into(path, overrides):
        return _variants(table, path.parent, runtime, root)


def run(args: Namespace) -> None:
    _run(args, args.out, lambda runtime: _of_file(args.job, args.set, runtime))


def resume(args: Namespace) -> None:
    def prepare(runtime: Runtime) -> Variants:
        if question := question_in(args.folder):
            raise InputError(f"to go on with {args.folder}, run `rare-hpc {question}` again.")
        manifest = Folder(args.folder).manifest
        if "model" not in manifest["job"]:
            raise InputError(loader.MADE_IN_PYTHON)
        folder = Path(manifest["model_folder"])
        return _variants(files.overridden(manifest["job"], args.set), folder, runtime)

    _run(args, args.folder, prepare)


def _show(args: Namespace, answer: Comparison | Solution | None) -> None:
    if answer is None:
        return
    from rare_hpc.report import answers, figures, tables

    write_text(args.out / f"{args.command}.csv", tables.to_csv(answers.table(answer)))
    (args.out / f"{args.command}.png").write_bytes(figures.render(answers.figure(answer)[0], "png"))
    print(to_json(answer.to_dict()) if args.json else answer, flush=True)


def compare(args: Namespace) -> None:
    def work(runtime: Runtime) -> Comparison:
        a = runtime.team.together(lambda: _of_file(args.job, args.set, runtime))
        b = runtime.team.together(lambda: _of_file(args.other, args.set + args.set_b, runtime, 1))
        return comparison.compare(a, b, runtime)

    _show(args, _answered(args, args.out, work))


def solve(args: Namespace) -> None:
    def work(runtime: Runtime) -> Solution:
        variants = runtime.team.together(lambda: _of_file(args.job, args.set, runtime))
        return solution.solve(variants, args.parameter, args.between, runtime)

    _show(args, _answered(args, args.out, work))


def _grid(options: list[str]) -> dict[str, list[Any]]:
    grid = {}
    for option in options:
        key, _, values = option.partition("=")
        if not values.strip() or key.strip() in grid:
            raise InputError(f"--vary {option!r} must be KEY=A,B,..., with each key given once.")
        listed = files.parse_value(values if values.lstrip().startswith("[") else f"[{values}]")
        if not isinstance(listed, list):
            listed = [files.parse_value(value) for value in values.split(",")]
        grid[key.strip()] = listed
    return grid


def sweep(args: Namespace) -> None:
    from rare_hpc.run.sweep import DEFAULT_STEP, run_sweep

    folder = args.job.parent
    with _runtime(args, args.out) as runtime:
        points = run_sweep(
            runtime.team.together(lambda: files.overridden(files.read_table(args.job), args.set)),
            lambda table: _loaded(table, folder),
            _grid(args.vary),
            args.sensitivity,
            DEFAULT_STEP if args.step is None else args.step,
            replace(runtime, model_folder=folder),
        )
    if runtime.team.rank:
        return
    from rare_hpc.report import figures, tables

    table, content = tables.sweep_table(points), tables.sweep_json(points)
    write_json(args.out / "sweep.json", content)
    write_text(args.out / "sweep.csv", tables.to_csv(table))
    (args.out / "sweep.png").write_bytes(figures.render(figures.sweep(points), "png"))
    shown = text.listed(tables.sweep_listing(points))
    warnings = [f"warning at {p.values}: {w}" for p in points for w in p.result.warnings]
    print(to_json(content) if args.json else "\n".join([shown, *warnings]))
