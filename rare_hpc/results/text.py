"""Results for a terminal."""

from collections.abc import Sequence
from typing import Any

import tomli_w

from rare_hpc.results import listings, words
from rare_hpc.results.digits import cell
from rare_hpc.results.findings import Findings
from rare_hpc.results.listings import Listing


def printable(name: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in name)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [[printable(cell(value)) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def listed(listing: Listing) -> str:
    header, rows, note = listing
    numbers = table(header[:-1], [row[:-1] for row in rows]).splitlines()
    lines = [f"{line}  {printable(row[-1])}" for line, row in zip(numbers, (header, *rows))]
    return "\n".join(filter(None, [*lines, note]))


def fragment(method: dict[str, Any]) -> str:
    """A [method] table that repeats the run's choices without any pilot."""
    lines = tomli_w.dumps({"method": method}).replace("[\n    ", "[").replace(",\n    ", ", ")
    note = "# Copy guide.h5 from the run folder to the job's folder.\n" * ("guide" in method)
    return note + lines.replace(",\n]", "]").rstrip()


def verdict(result: Findings) -> str:
    """The answer, and how far to trust it."""
    method = words.method(result)
    lines = [", ".join(words.answer(result)), ", ".join(words.exposure(result))]
    lines += filter(None, [method and f"method: {method}", words.confirmation(result)])
    lines += filter(None, [words.remainder(result)])
    lines += filter(None, [words.sample(result), words.step_check(result), words.effort(result)])
    lines += [" ".join(words.uncertainty(result)), "; ".join(words.verdict(result))]
    return "\n".join([*filter(None, lines), *(f"warning: {text}" for text in result.warnings)])


def describe(result: Findings, verbose: bool = False) -> str:
    """The answer comes last, where it stays on the screen. Under `auto`, whose pilots leave
    `trials`, the workings of the method are shown only if `verbose`."""
    verbose = verbose or not result.trials
    parts = [listed(levels)] if verbose and (levels := listings.levels(result)) else []
    if verbose and result.method and (result.pilot_steps or result.trials):
        step = [f"dt = {result.dt!r}"] if result.dt else []
        parts.append("\n".join(["To pin what the pilots chose:", *step, fragment(result.method)]))
    parts += map(listed, listings.breakdown(result, brief=True))
    return "\n\n".join([*parts, verdict(result)])
