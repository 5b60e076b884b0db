"""Diversity and sweeps as rows, and rows as CSV."""

import csv
import io
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from rare_hpc.offline.diversity import COLUMNS, Diversity
from rare_hpc.run.sweep import Point

Table = tuple[list[str], list[list[Any]]]
_MOST_SHOWN = 12  # events of a sequence


def to_csv(table: Table) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
        return f"'{value}" if is_formula else value

    def line(row: Sequence[Any]) -> str:
        # Python 3.11 quotes only the line ends that its terminator holds, so give it both.
        text = io.StringIO()
        csv.writer(text, lineterminator="\r\n").writerow(map(inert, row))
        return text.getvalue().removesuffix("\r\n") + "\n"

    return "".join(map(line, [table[0], *table[1]]))


def diversity_table(diversity: Diversity, with_groups: bool = True) -> Table:
    labels = list(diversity.group_weights) if with_groups else []
    rows = [
        [row[name] for name in COLUMNS] + [row["group_weights"][label] for label in labels]
        for row in diversity.rows()
    ]
    return [*COLUMNS, *(f"weight_group_{label}" for label in labels)], rows


def sequence_text(sequence: Sequence[str]) -> str:
    if len(sequence) > _MOST_SHOWN:
        hidden = f"({len(sequence) - _MOST_SHOWN} more)"
        sequence = [*sequence[:3], hidden, *sequence[3 - _MOST_SHOWN :]]
    return " > ".join(sequence) or "(no jumps)"


def sweep_table(points: Sequence[Point]) -> Table:
    header = [*points[0].values, "estimate", "std_error", "ci95_low", "ci95_high"]
    for name in points[0].sensitivities:
        header += [f"sensitivity_{name}", f"sensitivity_{name}_std_error"]
    rows = []
    for point in points:
        result = point.result
        row = [*point.values.values(), result.estimate, result.std_error, *(result.ci95 or ())]
        for found in point.sensitivities.values():
            row += [found.value, found.std_error]
        rows.append([*row, result.replicates, result.steps, len(result.warnings)])
    return [*header, "replicates", "steps", "warnings"], rows


def sweep_json(points: Sequence[Point]) -> dict[str, Any]:
    return {
        "status": "finished",
        "points": [
            {"values": point.values, **point.result.to_dict()}
            | {"sensitivities": {k: asdict(found) for k, found in point.sensitivities.items()}}
            for point in points
        ],
    }
