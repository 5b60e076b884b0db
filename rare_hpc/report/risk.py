"""Figures of where the risk lies. Every bar or band is a 95% interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from rare_hpc.report.figures import canvas, label_of
from rare_hpc.results import listings, words
from rare_hpc.results.findings import Findings, Route

RAISES, LOWERS, UNSURE = "#b4442c", "#1f77b4", "0.7"
MOST_BARS, _LONGEST_LABEL = 20, 32
_ROW, _MARGIN = 0.27, 0.8  # inches
_ROOM = 0.3  # of the least value: the axis begins below that


def height_for(rows: int) -> float:
    return _MARGIN + _ROW * rows


def as_rows(axes: Any, names: Sequence[str]) -> None:
    short = (x if len(x) <= _LONGEST_LABEL else x[: _LONGEST_LABEL - 3] + "..." for x in names)
    axes.set_yticks(range(len(names)), list(map(label_of, short)))
    axes.set_ylim(len(names) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="0.92")
    axes.set_axisbelow(True)


def draw_chances(axes: Any, result: Findings, parts: Sequence[Route], joined: bool) -> None:
    """A row for each part, on a log axis. An interval that reaches zero runs off it."""
    values = np.array([x.estimate or np.nan for x in parts])
    half = words.coverage(result) * np.array([x.std_error or 0.0 for x in parts])
    axes.errorbar(
        values, range(len(parts)), xerr=half, fmt="o-" if joined else "o", ms=4, capsize=3
    )
    for row in np.flatnonzero(np.isnan(values)):
        place = axes.get_yaxis_transform()
        axes.text(0.02, row, listings.NO_HIT, transform=place, va="center", color="0.4")
    as_rows(axes, [x.name for x in parts])
    axes.set(xscale="log", xlabel="probability")
    low, high = np.log10([_ROOM * np.nanmin(values), np.nanmax(values + half)])
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_minor_formatter(NullFormatter())


def chances(result: Findings, parts: Sequence[Route], joined: bool = False) -> Figure | None:
    parts = parts[:MOST_BARS]
    if not any(x.estimate for x in parts):
        return None
    with canvas(height=height_for(len(parts))) as axes:
        draw_chances(axes, result, parts, joined)
    return axes.figure


def by_time(result: Findings) -> Figure | None:
    if not result.by_time:
        return None
    time, mean, error = np.array(
        [(x.time, x.estimate, x.std_error or 0.0) for x in result.by_time]
    ).T
    half = words.coverage(result) * error
    with canvas(height=2.8) as axes:
        axes.fill_between(time, np.maximum(mean - half, 0), mean + half, alpha=0.2, lw=0)
        axes.plot(time, mean, marker="o", ms=2.5)
        axes.set(xlabel="time", ylabel="probability of a hit by then", xlim=(0, None), ylim=0)
    return axes.figure


def sensitivities(result: Findings) -> Figure | None:
    if not (slopes := listings.ranked(result)[:MOST_BARS]):
        return None
    values = np.array([x.value for _, x in slopes])
    half = words.coverage(result) * np.array([x.std_error for _, x in slopes], dtype=float)
    colours = np.where(np.abs(values) > half, np.where(values > 0, RAISES, LOWERS), UNSURE)
    with canvas(height=height_for(len(slopes))) as axes:
        axes.barh(range(len(slopes)), values, 0.65, xerr=half, color=colours, capsize=2)
        axes.axvline(0, color="0.2", lw=0.8)
        as_rows(axes, [name for name, _ in slopes])
        axes.set_xlabel("d ln P / d ln parameter")
    return axes.figure
