"""The commands that only read run folders: status, analyze, report and merge."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError, RareHpcError
from rare_hpc.offline import merge as merging
from rare_hpc.offline.paths import CriticalPaths
from rare_hpc.offline.run import Run, load
from rare_hpc.report import tables
from rare_hpc.results import listings, text
from rare_hpc.run.questions.folders import answer_in, question_in
from rare_hpc.run.sweep import Point
from rare_hpc.store.files import to_json, write_json, write_text
from rare_hpc.store.folder import RESULT, Folder

_NOT_REPLAYED = "Replay needs the model, and executes its file. Add --replay to allow that."
_FROM_PYTHON = (
    "This run was made from Python. Replay it with rh.load(folder).critical_paths(model)."
)
_SWEEP = "sweep.json"
_ANSWERS = {
    "verdict": tables.verdict_table,
    "uncertainty": tables.uncertainty_table,
    "sensitivities": tables.sensitivity_table,
}
_ANALYSED = (
    *("status", "warnings", "estimate", "std_error", "ci95", "confirmation", "exposure"),
    *("routes", "classes", "encounters", "milestones", "by_time", "sensitivities"),
    *("verdict", "limit", "uncertainty"),
)


def status(args: Namespace) -> None:
    if question_in(args.folder):
        content = Folder(args.folder).optional(RESULT)
        print(to_json(content) if args.json else answer_in(args.folder))
        return
    run = load(args.folder)
    batches = run.record.history.batches
    position = {"batch": len(batches), "level": len(batches[-1]) if batches else 0}
    position["levels"] = len(run.record.thresholds)
    usage = run.record.usage
    spent = usage and {"seconds": usage.parts(), "useful_ranks": usage.useful_ranks}
    if args.json:
        print(to_json(run.to_dict() | {"checkpoint": position, "usage": spent}))
        return
    print(text.describe(run, verbose=True))
    if run.status != "finished":
        newest = (
            "batch {batch}, level {level} of {levels}".format(**position) if batches else "none"
        )
        print(f"newest checkpoint: {newest}")
    if usage and (total := sum(usage.parts().values())):
        shares = (f"{name.replace('_', ' ')} {x / total:.0%}" for name, x in usage.parts().items())
        print(f"time of all ranks: {total:.1f} s; {', '.join(shares)}")
        print(f"useful ranks: about {usage.useful_ranks}, at 80% efficiency")


def analyze(args: Namespace) -> None:
    if args.csv and (args.json or args.replay):
        raise InputError("--csv prints one table alone. Drop --json and --replay, or it.")
    if args.table and not args.csv:
        raise InputError("--table chooses what --csv prints. Add that, or drop it.")
    run = load(args.folder)
    found = run.diversity()
    critical = run.critical_paths(count=args.paths) if args.replay else None
    if args.table in _ANSWERS:
        print(tables.to_csv(_ANSWERS[args.table](run)), end="")
    elif args.csv and args.table not in (None, "diversity"):
        print(tables.to_csv(tables.part_table(getattr(run, args.table))), end="")
    elif args.csv:
        print(tables.to_csv(tables.diversity_table(found)), end="")
    elif args.json:
        content = {key: value for key, value in run.to_dict().items() if key in _ANALYSED}
        content |= {"levels": found.rows(), "collapse_level": found.collapse_level}
        content |= {"group_names": {k: found.name_of(k) for k in found.group_weights}}
        content |= {"advice": found.advice} | (_paths_json(critical) if critical else {})
        print(to_json(content))
    else:
        levels = filter(None, [tables.diversity_listing(found), tables.group_listing(found)])
        parts = [*map(text.listed, levels), found.advice]
        parts += [*map(text.listed, listings.breakdown(run, brief=False)), text.verdict(run)]
        parts += _paths_text(critical) if critical else [f"For critical paths: {_NOT_REPLAYED}"]
        print(*parts, sep="\n\n")


def _paths_text(critical: CriticalPaths) -> list[str]:
    if not critical.paths:
        return ["No path has reached the target."]
    found = [tables.cut_listing(critical), *tables.path_listings(critical)]
    found.append(tables.timeline(critical))
    return [*map(text.listed, filter(None, found)), tables.replay_note(critical)]


def _paths_json(critical: CriticalPaths) -> dict[str, Any]:
    paths = [
        vars(path)
        | {"time": path.time.tolist(), "score": path.score.tolist()}
        | {"states": {name: values.tolist() for name, values in path.states.items()}}
        | {"jumps": [event._asdict() for event in path.jumps]}
        for path in critical.paths
    ]
    content: dict[str, Any] = {
        key: [{"events": events, "share": share} for events, share in getattr(critical, key)]
        for key in ("sequences", "rare_sequences", "cut_sequences")
    }
    content["conditions"] = [{"modes": x, "share": share} for x, share in critical.conditions]
    content |= {"counts": critical.counts, "ordinary": critical.ordinary}
    return content | {"events": dict(critical.events), "paths": paths}


def _replayed(run: Run, args: Namespace) -> CriticalPaths | str:
    name = run.record.job.model
    if args.replay:
        return run.critical_paths(count=args.paths)
    if not name or ":" in name:
        return _NOT_REPLAYED if name else _FROM_PYTHON
    try:
        # A built-in is our own code, and a model file is only read.
        return run.critical_paths(count=args.paths)
    except RareHpcError as error:
        return f"Not replayed: {error}"


def _sweep_points(folder: Path) -> list[Point]:
    try:
        return tables.sweep_points(Folder(folder).optional(_SWEEP) or {})
    except (KeyError, TypeError):
        raise InputError(
            f"{folder / _SWEEP} is damaged. Run the sweep again to restore it."
        ) from None


def report(args: Namespace) -> None:
    from rare_hpc.report import figures, page

    if len(args.folders) == 1 and (args.folders[0] / _SWEEP).is_file():
        html, drawn = page.of_sweep(args.folders[0], _sweep_points(args.folders[0]))
    elif len(args.folders) == 1 and question_in(args.folders[0]):
        html, drawn = page.of_answer(args.folders[0], answer_in(args.folders[0]))
    else:
        runs = page.labelled([load(folder) for folder in args.folders])
        html, drawn = page.build(runs, {name: _replayed(run, args) for name, run in runs.items()})
    out = args.out or args.folders[0]
    out = out / "report.html" if out.is_dir() else out
    out.parent.mkdir(parents=True, exist_ok=True)
    write_text(out, html)
    if args.figures:
        args.figures.mkdir(parents=True, exist_ok=True)
        for name, figure in drawn.items():
            (args.figures / f"{name}.{args.format}").write_bytes(
                figures.render(figure, args.format)
            )
    print(out)


def merge(args: Namespace) -> None:
    result = merging.merge([load(folder) for folder in args.folders])
    if args.out:
        if Folder(args.out).exists():
            raise InputError(
                f"{args.out} is a run folder, whose result would be lost. Pick another."
            )
        args.out.mkdir(parents=True, exist_ok=True)
        write_json(args.out / RESULT, result.to_dict())
    print(to_json(result.to_dict()) if args.json else result)
