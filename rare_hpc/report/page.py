"""One self-contained HTML file, for one run, several side by side, or a sweep."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from rare_hpc.offline.paths import CriticalPaths
from rare_hpc.offline.run import Run
from rare_hpc.report import answers, figures, paths, question, risk, tables
from rare_hpc.results import listings, text, words
from rare_hpc.results.answers import Comparison, Solution
from rare_hpc.run.record import Record
from rare_hpc.run.sweep import Point
from rare_hpc.store.files import to_json
from rare_hpc.store.folder import MANIFEST, Folder

_MOST_ROUTES, _MOST_TIMES = 15, 10  # rows, so that a table is about as tall as its figure
_NOT_DRAWN = 'The drawing of its modes and nets needs a replay: see "Sample paths".'
_BY_HORIZON = "The probability that a path reaches the target by each horizon."
_UNCHECKED = "not confirmed: no second opinion was asked for (method.confirm)"


@dataclass(frozen=True)
class Drawn:
    name: str  # safe for a file
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Diagram:
    html: str  # in which the names are escaped already


def labelled(runs: Sequence[Run]) -> dict[str, Run]:
    """By folder name, or by the path as given where names repeat."""
    names = [run.path.resolve().name for run in runs]
    return {n if names.count(n) == 1 else str(run.path): run for n, run in zip(names, runs)}


def _drawn(name: str, figure: Figure | None, caption: str) -> Drawn | None:
    return Drawn(name, caption, figure) if figure else None


def _asked(record: Record, varied: tuple[str, ...] = ()) -> dict[str, Any]:
    return {
        "model": question.model_name(record.job),
        "purpose": question.purpose(record.job),
        "question": question.question(record),
        "settings": question.settings(record.job, varied),
    }


def _risk(run: Run, critical: CriticalPaths | None) -> dict[str, list[Any]]:
    routes = listings.routes(run, _MOST_ROUTES) if len(run.routes) > 1 else None
    where = paths.risk_map(critical, run.routes) if critical else None
    ladder = risk.chances(run, listings.ladder(run), joined=True)
    return {
        "Routes": [
            _drawn(
                "map",
                where,
                "Dots mark where replayed paths hit. The riskiest routes are in colour, with their "
                "share of the risk, and the rest of one path's traffic is grey.",
            ),
            listings.encounters(run, _MOST_ROUTES) or routes,
        ],
        "Cut sequences": [critical and tables.cut_listing(critical)],
        "Classes": [
            _drawn("classes", risk.chances(run, run.classes), "Risk by class, with 95% intervals"),
            listings.classes(run),
        ],
        "On the way to the target": [
            _drawn("milestones", ladder, "Each milestone's probability, with its 95% interval"),
            listings.milestones(run),
        ],
        "Against time": [
            _drawn("time", risk.by_time(run), "The risk as it builds up, with its 95% interval"),
            listings.by_time(run, _MOST_TIMES),
        ],
        "Sensitivities": [
            _drawn(
                "sensitivities",
                risk.sensitivities(run),
                "A tornado chart, with 95% intervals. A grey bar cannot be told from zero.",
            ),
            listings.sensitivities(run),
        ],
        "Uncertain parameters": [
            _drawn(
                "tornado",
                answers.tornado(run),
                "A tornado chart: one parameter is low or high, and the others at their medians.",
            ),
            listings.causes(run),
            listings.spread(run),
        ],
    }


def _model(run: Run, critical: CriticalPaths | str) -> list[Any]:
    if isinstance(critical, str):
        return [_NOT_DRAWN] if run.record.folder.manifest["modes"] else []
    return [Diagram(html)] if (html := critical.drawing) else []


def _paths(critical: CriticalPaths | str) -> list[Any]:
    if isinstance(critical, str) or not critical.paths:
        return [critical if isinstance(critical, str) else "No path has reached the target."]
    return [
        *tables.path_listings(critical),
        _drawn("tracks", paths.encounter(critical, False), "Tracks of one of the heaviest paths"),
        _drawn("encounter", paths.encounter(critical, True), "Its end, from close by"),
        _drawn("paths", paths.sample_paths(critical), "Paths that reached the target"),
        tables.timeline(critical),
        tables.replay_note(critical),
    ]


def _workings(run: Run, alone: bool) -> dict[str, list[Any]]:
    """With one level, nothing is split, and these figures would show one point."""
    found = run.diversity()
    split, groups = len(found.level) > 1, len(found.group_weights) > 1
    levels = figures.probability({"": run}) if split and alone else None
    return {
        "Probability per level": [
            _drawn("probability", levels, "With 95% intervals"),
            listings.levels(run),
        ],
        "Diversity": [
            found.advice,
            _drawn(
                "diversity",
                figures.diversity(found) if split else None,
                "Particles, survivors and how many of them differ",
            ),
            _drawn(
                "genealogy",
                figures.genealogy(run) if split else None,
                "Survivors of one replicate, and the lines of descent of the last",
            ),
            _drawn(
                "groups",
                figures.group_weights(found) if split and groups else None,
                "Weight of each group among the survivors",
            ),
            tables.diversity_listing(found) if len(found.level) else None,
        ],
    }


def _column(run: Run, critical: CriticalPaths | str, alone: bool) -> dict[str, Any]:
    """`critical` is the reason, where paths were not replayed."""
    replayed = critical if not isinstance(critical, str) and critical.paths else None
    sections = _risk(run, replayed) | {"The model": _model(run, critical)}
    sections |= {"Sample paths": _paths(critical)} | _workings(run, alone)
    if replayed and replayed.cut_sequences:
        sections["Cut sequences"].append(tables.replay_note(replayed))
    converging = figures.convergence(run) if run.estimate and run.replicates > 2 else None
    manifest, checked = run.record.folder.manifest, words.trust(run)
    return _asked(run.record) | {
        "answer": words.answer(run),
        "exposure": words.exposure(run),
        "verdict": words.verdict(run),
        "uncertainty": words.uncertainty(run),
        "status": run.confirmation.status if run.confirmation else "unasked",
        "confirmation": checked or (_UNCHECKED if run.estimate is not None else None),
        "how": words.method(run),
        "remarks": list(filter(None, [words.step_check(run), words.effort(run)])),
        "warnings": run.warnings,
        "convergence": _drawn("convergence", converging, "The estimate as replicates were added"),
        "sections": {title: list(filter(None, blocks)) for title, blocks in sections.items()},
        "job": to_json(manifest["job"]),
        "method": text.fragment(run.method),
        "provenance": manifest["provenance"] | {"model fingerprint": manifest["fingerprint"][:16]},
    }


def _rendered(**content: Any) -> str:
    def image(figure: Figure) -> str:
        encoded = base64.b64encode(figures.render(figure, "svg")).decode()
        return f"data:image/svg+xml;base64,{encoded}"

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"image": image, "sentence": lambda x: x[0].upper() + x[1:]}
    environment.tests["drawn"] = lambda block: isinstance(block, Drawn)
    environment.tests["diagram"] = lambda block: isinstance(block, Diagram)
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(**content)


def build(
    runs: Mapping[str, Run], critical: Mapping[str, CriticalPaths | str]
) -> tuple[str, dict[str, Figure]]:
    """The page, and its figures by a name that is safe for a file."""
    alone = len(runs) == 1
    columns = {name: _column(run, critical[name], alone) for name, run in runs.items()}
    overview = Drawn("probability", "With 95% intervals", figures.probability(runs))
    drawn = {overview.name: overview.figure}
    for number, column in enumerate(columns.values(), start=1):
        blocks = [column["convergence"], *(x for xs in column["sections"].values() for x in xs)]
        prefix = "" if alone else f"run{number}-"
        drawn |= {prefix + x.name: x.figure for x in blocks if isinstance(x, Drawn)}
    titles = [
        title
        for title in next(iter(columns.values()))["sections"]
        if any(column["sections"][title] for column in columns.values())
    ]
    page = _rendered(
        columns=columns, titles=titles, overview=None if alone else overview, sweep=None
    )
    return page, drawn


def of_sweep(folder: Path, points: Sequence[Point]) -> tuple[str, dict[str, Figure]]:
    varied = tuple(key.removeprefix("params.") for key in points[0].values)
    record = Record(Folder(min((x.parent for x in folder.glob(f"*/{MANIFEST}")), default=folder)))
    caption = "With 95% intervals. A point without a hit is left out."
    drawn = Drawn("sweep", caption, figures.sweep(points))
    asked = _asked(record, varied)
    if "horizon" in varied:
        asked["question"] = _BY_HORIZON
    listing = tables.sweep_listing(points)
    warnings = [
        f"at {row[-1]}: {warning}"
        for point, row in zip(points, listing.rows)
        for warning in point.result.warnings
    ]
    sweep = asked | {"name": folder.resolve().name, "blocks": [drawn, listing]}
    sweep |= {"kind": "sweep", "answers": []}
    page = _rendered(columns={}, titles=[], overview=None, sweep=sweep | {"warnings": warnings})
    return page, {drawn.name: drawn.figure}


def of_answer(folder: Path, answer: Comparison | Solution) -> tuple[str, dict[str, Figure]]:
    figure, caption = answers.figure(answer)
    if isinstance(answer, Comparison):
        kind, (first, second) = "compare", (_asked(Record(Folder(folder / x))) for x in "ab")
        about = f"{first['settings'] or 'no parameters'} in A. B is {second['model']}, with "
        asked = first | {"settings": about + (second["settings"] or "no parameters")}
    else:
        run = min((x.parent for x in folder.glob(f"*/{MANIFEST}")), default=folder)
        kind, asked = "solve", _asked(Record(Folder(run)), (answer.parameter,))
        if answer.parameter == "horizon":
            asked["question"] = _BY_HORIZON
    asked |= {"name": folder.resolve().name, "kind": kind, "answers": answer.headlines()}
    asked |= {
        "blocks": [Drawn(kind, caption, figure), answer.listing()],
        "warnings": answer.warnings,
    }
    return _rendered(columns={}, titles=[], overview=None, sweep=asked), {kind: figure}
