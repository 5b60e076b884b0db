"""A result in tables of text, for the terminal, the notebook and the report alike."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from rare_hpc.results import words
from rare_hpc.results.digits import cell, percent, rounded, signed, significant
from rare_hpc.results.findings import Encounter, Findings, Part, Route, Slope

MOST_ROWS = 10  # of a ranking; result.json has all
_FEW_TIMES, _PLACE_DIGITS = 4, 4
NO_HIT = "no hit"
_NOT_ZERO = f'"{NO_HIT}" is not a risk of zero: this run sampled no such path.'
_OF_STRATA = "Before the last level, a path counts once for each encounter, so sums can exceed 1."
_ON_THE_WAY = "A milestone can be too low: routes that end short of the target are sampled thinly."
HALF_WIDTH = "+- (95%)"


class Listing(NamedTuple):
    """The last column holds names, and the others numbers."""

    header: list[str]
    rows: list[list[str]]
    note: str = ""


def chance(result: Findings, value: float, error: float | None) -> list[str]:
    if not value:
        return [NO_HIT, "-"]
    return [
        rounded(value, error),
        percent(words.coverage(result) * error / value) if error else "-",
    ]


def rate(result: Findings, value: float | None, error: float | None) -> str:
    """A probability over the exposure."""
    amount = result.exposure.amount if result.exposure else 0.0
    return rounded(value / amount, (error or 0.0) / amount) if value and amount else "-"


def noted(header: list[str], rows: list[list[str]]) -> Listing:
    return Listing(header, rows, _NOT_ZERO * any(NO_HIT in row[:-1] for row in rows))


def _share_rows(result: Findings, parts: Sequence[Route]) -> list[list[str]]:
    whole = sum(part.estimate for part in parts)
    return [
        [
            percent(x.estimate / whole) if x.estimate else "-",
            *chance(result, x.estimate, x.std_error),
            x.name,
        ]
        for x in parts
    ]


def _part_rows(
    result: Findings, parts: Sequence[Part], title: str
) -> tuple[list[str], list[list[str]]]:
    header, rows = ["share", "probability", HALF_WIDTH, title], _share_rows(result, parts)
    if any(x.bound for x in parts):
        header.insert(-1, "at most")
        for row, x in zip(rows, parts):
            row.insert(-1, significant(x.bound, 2) if x.bound else "-")
    return header, rows


def encounters(result: Findings, most: int = MOST_ROWS) -> Listing | None:
    parts = result.encounters[:most]
    if rest := result.encounters[most:]:
        parts.append(Encounter(f"({len(rest)} more)", sum(x.estimate for x in rest), None))
    header, rows = _part_rows(result, parts, "encounter")
    for column in dict.fromkeys(key for x in parts for key in _whereabouts(x)):
        header.insert(-1, column)
        for row, x in zip(rows, parts):
            value = _whereabouts(x).get(column)
            row.insert(-1, "-" if value is None else f"{value:z.{_PLACE_DIGITS}g}")
    return Listing(header, rows) if rows else None


def _whereabouts(encounter: Encounter) -> dict[str, float]:
    return {} if encounter.time is None else {"time": encounter.time} | encounter.place


def classes(result: Findings) -> Listing | None:
    header, rows = _part_rows(result, result.classes, "class")
    if result.exposure:
        header.insert(-1, f"per {result.exposure.unit}")
        for row, x in zip(rows, result.classes):
            row.insert(-1, rate(result, x.estimate, x.std_error))
    return noted(header, rows) if rows else None


def routes(result: Findings, most: int = MOST_ROWS) -> Listing | None:
    """None where they say no more than the classes do."""
    hit, parts = [x for x in result.classes if x.estimate], result.routes
    if len(hit) == len(parts) and all(
        route.name.endswith(x.name) and math.isclose(route.estimate, x.estimate)
        for route, x in zip(parts, hit)
    ):
        return None
    if rest := parts[most:]:
        parts = [*parts[:most], Route(f"({len(rest)} more)", sum(x.estimate for x in rest), None)]
    header = ["share", "probability", HALF_WIDTH, "route"]
    return noted(header, _share_rows(result, parts)) if parts else None


def ladder(result: Findings) -> list[Route]:
    """The milestones, and then the target."""
    if not result.milestones or result.estimate is None:
        return []
    return [*result.milestones, Route("the target", result.estimate, result.std_error)]


def milestones(result: Findings) -> Listing | None:
    rows = [[*chance(result, x.estimate, x.std_error), x.name] for x in ladder(result)]
    if not rows:
        return None
    found = noted(["probability", HALF_WIDTH, "milestone"], rows)
    if result.method.get("name") != "mc":
        found = found._replace(note=f"{_ON_THE_WAY} {found.note}".strip())
    return found


def by_time(result: Findings, most: int | None = None) -> Listing | None:
    every = -(-len(result.by_time) // most) if most and result.by_time else 1
    shown = result.by_time[::-every][::-1]
    rows = [[*chance(result, x.estimate, x.std_error), cell(x.time)] for x in shown]
    return noted(["probability", HALF_WIDTH, "by time"], rows) if rows else None


def ranked(result: Findings) -> list[tuple[str, Slope]]:
    return sorted(result.sensitivities.items(), key=lambda pair: -abs(pair[1].value))


def sensitivities(result: Findings, most: int | None = None) -> Listing | None:
    slopes, factor = ranked(result), words.coverage(result)
    rows = [
        [*signed(x.value, None if x.std_error is None else factor * x.std_error), name]
        for name, x in slopes[:most]
    ]
    if len(rows) < len(slopes):
        rows.append(["-", "-", f"({len(slopes) - len(rows)} more)"])
    note = "A sensitivity of +1 means that 1% more of the parameter gives 1% more risk."
    return Listing(["sensitivity", HALF_WIDTH, "parameter"], rows, note) if rows else None


def spread(result: Findings) -> Listing | None:
    if not (found := result.uncertainty):
        return None
    values = {"mean": found.mean, **found.quantiles}
    rows = [
        [*chance(result, x, found.std_errors[k]), k if k == "mean" else f"{float(k):.0%} point"]
        for k, x in values.items()
    ]
    more = f"{percent(found.surface_error)} more" if found.surface_error else "no more than that"
    note = (
        f"+- is the sampling error. At new points, the fitted surface was off by {more}. "
        f"It rests on {found.points} points, {found.afresh} of them run afresh."
    )
    return Listing(["probability", HALF_WIDTH, "over the uncertain parameters"], rows, note)


def causes(result: Findings) -> Listing | None:
    if not (found := result.uncertainty):
        return None
    rows = [
        [percent(share), *(significant(x, 2) for x in found.swings[name]), name]
        for name, share in found.shares.items()
    ]
    return Listing(["share of the spread", "P at its 5% point", "at its 95%", "parameter"], rows)


def levels(result: Findings) -> Listing | None:
    rows = []
    for number, x in enumerate(result.levels, start=1):
        error = x.conditional * x.std_error / x.cumulative if x.cumulative else None
        chances = [rounded(x.conditional, error), *chance(result, x.cumulative, x.std_error)]
        threshold = "target" if x.threshold is None else cell(x.threshold)
        rows.append([str(number), *chances, str(x.survivors), f"{x.alive:.0%}", threshold])
    header = ["level", "conditional", "cumulative", HALF_WIDTH, "survivors", "alive", "threshold"]
    note = _OF_STRATA if result.method.get("name") == "strata" and len(rows) > 1 else ""
    return Listing(header, rows, note) if rows else None


def breakdown(result: Findings, brief: bool) -> list[Listing]:
    """Where the risk lies. `brief` leaves out the finer rows."""
    most = MOST_ROWS * (1 if brief else 3)
    found = [
        encounters(result, most) or routes(result, most) if len(result.routes) > 1 else None,
        classes(result),
        milestones(result),
        by_time(result, _FEW_TIMES if brief else None),
        sensitivities(result, 2 * MOST_ROWS if brief else None),
        causes(result),
        spread(result),
    ]
    return list(filter(None, found))
