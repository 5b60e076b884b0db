"""The commands that only read run folders: status, analyze, report and merge."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

from rare_hpc.errors import InputError, RareHpcError
from rare_hpc.offline import merge as merging
from rare_hpc.offline.critical import CriticalPaths
from rare_hpc.offline.run import Run, load
from rare_hpc.report import tables
from rare_hpc.results import text
from rare_hpc.store.files import to_json, write_json, write_text
from rare_hpc.store.folder import RESULT, Folder

_SHORT = {
    "distinct_at_start": "distinct",
    "distinct_after_mutation": "distinct after",
    "distinct_survivors": "distinct",
    "distinct_ancestors": "ancestors",
    "effective_sample_size": "ESS",
    **{f"entry_time_{name}": f"t {name}" for name in ("mean", "p05", "median", "p95")},
}
_MOST_GROUPS, _MOST_SEQUENCES = 8, 10
_NOT_REPLAYED = "Replay needs the model, and executes its file. Add --replay to allow that."


def status(args: Namespace) -> None:
    run = load(args.folder)
    batches = run.record.history.batches
    position = {"batch": len(batches), "level": len(batches[-1]) if batches else 0}
    position["levels"] = len(run.record.thresholds)
    usage = run.record.usage
    spent = usage and {"seconds": usage.parts(), "useful_ranks": usage.useful_ranks}
    if args.json:
        print(to_json(run.to_dict() | {"checkpoint": position, "usage": spent}))
        return
    print(run)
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
        raise InputError("--csv prints the diversity table alone. Drop --json and --replay, or it.")
    run = load(args.folder)
    found = run.diversity()
    critical = run.critical_paths(count=args.paths) if args.replay else None
    if args.csv:
        print(tables.to_csv(tables.diversity_table(found)), end="")
    elif args.json:
        content: dict[str, Any] = {"status": run.status, "warnings": run.warnings}
        content |= {"levels": found.rows(), "collapse_level": found.collapse_level}
        content |= {"advice": found.advice} | (_paths_json(critical) if critical else {})
        print(to_json(content))
    else:
        print(text.table(*_for_a_terminal(found)), "", found.advice, sep="\n")
        print(
            f"{run.status}: {text.headline(run)}",
            *(f"warning: {w}" for w in run.warnings),
            sep="\n",
        )
        if critical:
            print(f"\nShare of the risk by sequence of events, from {len(critical.paths)} paths:")
            for sequence, share in critical.sequences[:_MOST_SEQUENCES]:
                print(f"{share:7.1%}  {tables.sequence_text(sequence)}")
        else:
            print(f"For critical paths: {_NOT_REPLAYED}")


def _for_a_terminal(found: Any) -> tables.Table:
    header, rows = tables.diversity_table(found, 1 < len(found.group_weights) <= _MOST_GROUPS)
    names = [_SHORT.get(name, name.replace("weight_group_", "group ")) for name in header]
    return names, [[float(f"{x:.4g}") if isinstance(x, float) else x for x in row] for row in rows]


def _paths_json(critical: CriticalPaths) -> dict[str, Any]:
    paths = [
        asdict(path)
        | {"time": path.time.tolist(), "score": path.score.tolist()}
        | {"states": {name: values.tolist() for name, values in path.states.items()}}
        | {"jumps": [event._asdict() for event in path.jumps]}
        for path in critical.paths
    ]
    sequences = [{"events": events, "share": share} for events, share in critical.sequences]
    return {"sequences": sequences, "events": dict(critical.events), "paths": paths}


def _replayed(run: Run, allowed: bool) -> CriticalPaths | str:
    name = run.record.job.model
    if allowed:
        return run.critical_paths()
    if not name or ":" in name:
        return _NOT_REPLAYED
    try:
        return run.critical_paths()  # a built-in is our own code, and none of the folder's
    except RareHpcError as error:
        return f"Not replayed: {error}"


def report(args: Namespace) -> None:
    from rare_hpc.report import figures, page

    runs = page.labelled([load(folder) for folder in args.folders])
    html, drawn = page.build(runs, {name: _replayed(r, args.replay) for name, r in runs.items()})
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
