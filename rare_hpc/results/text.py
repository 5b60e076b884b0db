"""Results for people to read."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import tomli_w

if TYPE_CHECKING:
    from rare_hpc.results.result import Result

_MOST_ROUTES = 10  # that are listed; result.json has all


def cell(value: Any) -> str:
    if value is None or value != value:
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)


def fragment(method: dict[str, Any]) -> str:
    """A [method] table that repeats the run's choices without any pilot."""
    lines = tomli_w.dumps({"method": method}).replace("[\n    ", "[").replace(",\n    ", ", ")
    note = "# Copy guide.h5 from the run folder to the job's folder.\n" * ("guide" in method)
    return note + lines.replace(",\n]", "]").rstrip()


def headline(result: "Result") -> str:
    if result.estimate is None or result.ci95 is None:
        return "no estimate" if result.status == "finished" else "no estimate yet"
    low, high = result.ci95
    within = f" (+-{result.precision:.1%})" if result.precision is not None else ""
    return f"P = {result.estimate:.4e}, 95% interval {low:.4e} to {high:.4e}{within}"


def confirmation(result: "Result") -> str | None:
    found = result.confirmation
    if found is None or result.estimate is None:
        return None
    if not (found.estimate and found.std_error):
        return f"{found.status}: there is no second opinion"
    error = f"standard error {found.std_error / found.estimate:.1%}"
    return (
        f"{found.status}: the second opinion, {found.method}, gave {found.estimate:.3e} ({error})"
    )


def routes(result: "Result") -> list[list[str]]:
    """The share, estimate, standard error and name of the largest routes, and of the rest."""
    whole, rows = sum(route.estimate for route in result.routes), []
    for x in result.routes[:_MOST_ROUTES] if whole else []:
        error = "-" if x.std_error is None else f"{x.std_error:.2g}"
        rows.append([f"{x.estimate / whole:.1%}", f"{x.estimate:.3e}", error, x.name])
    if rest := result.routes[_MOST_ROUTES:]:
        risk = sum(route.estimate for route in rest)
        rows.append([f"{risk / whole:.1%}", f"{risk:.3e}", "-", f"({len(rest)} more)"])
    return rows


def describe(result: "Result") -> str:
    rows = []
    for number, x in enumerate(result.levels, start=1):
        threshold = "target" if x.threshold is None else x.threshold
        rows.append([number, threshold, x.conditional, x.cumulative, x.survivors, f"{x.alive:.0%}"])
    header = ["level", "threshold", "conditional", "cumulative", "survivors", "alive"]
    parts = [table(header, rows), ""] if rows else []
    if result.pilot_steps or result.trials:
        step = [f"dt = {result.dt!r}"] if result.dt else []
        parts += ["To pin what the pilots chose:", *step, fragment(result.method), ""]
    if len(result.routes) > 1:
        numbers, names = zip(*((row[:-1], row[-1]) for row in routes(result)))
        lines = table(["share", "estimate", "std error"], numbers).splitlines()
        parts += [*map("  ".join, zip(lines, ["route", *names])), ""]
    parts += filter(None, [headline(result), confirmation(result)])
    if result.estimate:
        parts.append(
            f"standard error {result.std_error:.3g}, effective sample size "
            f"{result.effective_sample_size:.0f}, ancestors {result.effective_ancestors:.0f}"
        )
    if check := result.step_check:
        parts.append(
            f"at dt = {check['dt']:g}: {check['estimate']:.4e}, a change of "
            f"{check['change']:+.1%} +- {check['change_std_error']:.1%}"
        )
    parts.append(
        f"{result.status}: {result.replicates} replicates, {result.steps:.3g} steps, "
        f"{result.seconds:.1f} s"
    )
    return "\n".join(parts + [f"warning: {text}" for text in result.warnings])
