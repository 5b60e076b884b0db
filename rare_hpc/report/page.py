"""One self-contained HTML file for one run or several."""

import base64
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2
from matplotlib.figure import Figure

from rare_hpc.offline.critical import CriticalPaths
from rare_hpc.offline.run import Run
from rare_hpc.report import figures, tables
from rare_hpc.results import text
from rare_hpc.store.files import to_json

_MOST_SEQUENCES, _MOST_CUTS = 8, 25


def labelled(runs: Sequence[Run]) -> dict[str, Run]:
    """By folder name, or by the path as given where names repeat."""
    names = [run.path.resolve().name for run in runs]
    return {n if names.count(n) == 1 else str(run.path): run for n, run in zip(names, runs)}


def _section(run: Run, critical: CriticalPaths | str) -> dict[str, Any]:
    """`critical` is the reason, where paths were not replayed."""
    found, drawn = run.diversity(), {}
    if run.estimate and run.replicates > 2:
        drawn["convergence"] = figures.convergence(run)
    if len(found.level):
        drawn["diversity"] = figures.diversity(found)
    if len(found.level) > 1:
        drawn["genealogy"] = figures.genealogy(run)
    if len(found.group_weights) > 1:
        drawn["groups"] = figures.group_weights(found)
    sequences, events, cuts = [], [], []
    if not isinstance(critical, str) and critical.paths:
        drawn["paths"] = figures.sample_paths(critical)
        if critical.tracks:
            drawn["tracks"] = figures.tracks(critical)
        sequences = [(tables.sequence_text(s), x) for s, x in critical.sequences[:_MOST_SEQUENCES]]
        events = critical.events[:_MOST_SEQUENCES]
        cuts = [(" > ".join(cut), share) for cut, share in critical.cut_sequences[:_MOST_CUTS]]
    manifest = run.record.folder.manifest
    return {
        "run": run,
        "headline": text.headline(run).split(", ", 1),
        "confirmation": text.confirmation(run),
        "routes": text.routes(run),
        "advice": found.advice,
        "diversity": tables.diversity_table(found, with_groups=False),
        "figures": drawn,
        "no_paths": critical if isinstance(critical, str) else "No path has reached the target.",
        "sequences": sequences,
        "events": events,
        "cuts": cuts,
        "replayed": 0 if isinstance(critical, str) else len(critical.paths),
        "job": to_json(manifest["job"]),
        "method": text.fragment(run.method),
        "provenance": manifest["provenance"] | {"model fingerprint": manifest["fingerprint"][:16]},
    }


def build(
    runs: Mapping[str, Run], critical: Mapping[str, CriticalPaths | str]
) -> tuple[str, dict[str, Figure]]:
    """The page, and its figures by a name that is safe for a file."""
    sections = {name: _section(run, critical[name]) for name, run in runs.items()}
    drawn = {"probability": figures.probability(runs)}
    for number, section in enumerate(sections.values(), start=1):
        prefix = f"run{number}-" if len(runs) > 1 else ""
        drawn |= {prefix + name: figure for name, figure in section["figures"].items()}

    def image(figure: Figure) -> str:
        return (
            "data:image/svg+xml;base64," + base64.b64encode(figures.render(figure, "svg")).decode()
        )

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"image": image, "cell": text.cell}
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        sections=sections, overview=drawn["probability"]
    )
    return page, drawn
