"""Line sampling (Koutsourelakis, Pradlwarter and Schueller 2004) along one normal of the noise.

Two agents often meet only if one draw, such as a delay, falls within a narrow interval. With the
rest of the noise fixed, a few paths along that draw locate the interval: a path at the distance d
from the target rules out d / K on either side, where K bounds the slope (Piyavskii 1972). A point
from what is left is weighted by the probability of that. Points from the rest of the line are
drawn too, so a slope that is too small costs variance and adds no bias.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rare_hpc.particles import Array

_GRID = (-6.0, -3.0, -1.5, 0.0, 1.5, 3.0, 6.0)  # some neighbours lie on one side of the interval
_WIDEST = 0.5  # of the likeliest segment; in a wider one, a steep slope could hide
_STEEPER = 1.8  # K over the steepest slope that is seen nearby
_NEARBY = 2  # segments on either side
_JUMP = 4.0  # times the slope at the nearest point: a steeper one is a jump of the distance
_MOST_PATHS = 36  # of a line: enough for an interval of 1e-5, and few lines come so near
_RUNGS = 4  # further edges on either side of the nearest point
DEFENSIVE_POINTS = 4  # points from all of a line; they add a quarter to its cost
_DOUBT = 0.25  # of what is left may be expected to miss


def chance_between(low: Array, high: Array) -> Array:
    from scipy.special import ndtr

    side = np.where(low > 0, -1.0, 1.0)  # the upper tail keeps its digits
    return np.where(high > low, side * (ndtr(side * high) - ndtr(side * low)), 0.0)


def _drawn(low: Array, high: Array, shares: Array, uniform: Array) -> tuple[Array, Array]:
    """A normal within one of each line's intervals, chosen by their shares. And its weight."""
    from scipy.special import ndtr, ndtri

    sums, lines = np.cumsum(shares, axis=1), np.arange(len(low))
    point = uniform * sums[:, -1]
    chosen = lines, np.minimum((sums <= point[:, None]).sum(axis=1), sums.shape[1] - 1)
    low, high, share = low[chosen], high[chosen], np.maximum(shares[chosen], 1e-300)
    side, chance = np.where(low > 0, -1.0, 1.0), chance_between(low, high)
    within = np.clip(1 - (sums[chosen] - point) / share, 1e-12, 1 - 1e-12)
    return side * ndtri(ndtr(side * low) + side * within * chance), chance / share * sums[:, -1]


def _touches(distances: Array) -> Array:
    return np.minimum(distances[:, :-1], distances[:, 1:]) == 0


@dataclass(frozen=True)
class Lines:
    """A row for each line: the points that were tried, and what is left between neighbours."""

    points: Array
    distances: Array
    low: Array
    high: Array

    @property
    def chance(self) -> Array:
        return chance_between(self.low, self.high).cumsum(axis=1)[:, -1]

    @property
    def hit_chance(self) -> Array:
        """Roughly: of what is left beside the points that hit."""
        chances = chance_between(self.low, self.high) * _touches(self.distances)
        return chances.cumsum(axis=1)[:, -1]

    @property
    def nearest_miss(self) -> Array:
        """The point of each that comes nearest without a hit."""
        best = np.where(self.distances > 0, self.distances, math.inf).argmin(axis=1)
        return self.points[np.arange(len(best)), best]

    def replaced(self, which: Array, others: "Lines") -> "Lines":
        """With `others` in place of the lines that `which` selects. The table with fewer points is
        padded by repeating its last."""
        width = max(x.points.shape[1] for x in (self, others))

        def padded(of: Lines) -> list[Array]:
            more = (0, 0), (0, width - of.points.shape[1])
            tried = (np.pad(x, more, "edge") for x in (of.points, of.distances))
            return [*tried, *(np.pad(x, more) for x in (of.low, of.high))]

        tables = padded(self)
        for table, other in zip(tables, padded(others)):
            table[which] = other
        return Lines(*tables)

    def holds(self, point: Array) -> Array:
        return np.sum((self.low <= point[:, None]) & (point[:, None] < self.high), axis=1) > 0

    def inside(self, uniform: Array) -> tuple[Array, Array]:
        """A point from what is left of each line, and its weight."""
        return _drawn(self.low, self.high, chance_between(self.low, self.high), uniform)

    def anywhere(self, uniform: Array, finest: Array) -> tuple[Array, Array]:
        """The same from the whole line. Each segment is as likely, and they narrow toward the
        nearest point, so that milestones of any width down to `finest` have their share."""
        low, high = self._segments(finest)
        return _drawn(low, high, 1.0 * (high > low), uniform)

    def weight_anywhere(self, point: Array, finest: Array) -> Array:
        """That `anywhere` gives these points."""
        low, high = self._segments(finest)
        own = chance_between(low, high) * ((low <= point[:, None]) & (point[:, None] < high))
        return own.max(axis=1) * (high > low).sum(axis=1)

    def _segments(self, finest: Array) -> tuple[Array, Array]:
        edges = self.points.copy()
        nearest = edges[np.arange(len(edges)), self.distances.argmin(axis=1), None]
        edges[edges == _GRID[0]], edges[edges == _GRID[-1]] = -math.inf, math.inf
        rungs = np.geomspace(_WIDEST, np.minimum(finest, _WIDEST), _RUNGS + 2, axis=1)[:, 1:-1]
        edges = np.sort(np.column_stack([edges, nearest - rungs, nearest + rungs]), axis=1)
        return edges[:, :-1], edges[:, 1:]


def _slopes(points: Array, distances: Array) -> Array:
    """The steepest near each segment."""
    with np.errstate(all="ignore"):
        own = np.abs(np.diff(distances)) / np.diff(points)
    padded = np.pad(np.where(np.isfinite(own), own, 0.0), ((0, 0), (_NEARBY, _NEARBY)))
    near = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEARBY + 1, axis=1).max(axis=2)
    at_best = near[np.arange(len(near)), _likeliest(distances), None]
    return np.minimum(near, np.where(at_best > 0, _JUMP * at_best, math.inf))


def _left(points: Array, distances: Array, slopes: Array) -> tuple[Array, Array]:
    """A point without a distance rules out half of each of its segments."""

    def reach(distance: Array) -> Array:
        with np.errstate(all="ignore"):
            cleared = np.where(distance > 0, distance / slopes, 0.0)
        return np.where(distance < math.inf, np.minimum(cleared, widths), widths / 2)

    widths = np.diff(points)
    return points[:, :-1] + reach(distances[:, :-1]), points[:, 1:] - reach(distances[:, 1:])


def _likeliest(distances: Array) -> Array:
    """The segment between the nearest point and the nearer of its neighbours."""
    lines, best = np.arange(len(distances)), distances.argmin(axis=1)
    padded = np.pad(distances, ((0, 0), (1, 1)), constant_values=math.inf)
    is_left = padded[lines, best] < padded[lines, best + 2]
    return np.minimum(best - is_left, distances.shape[1] - 2)


def narrowed(distance: Callable[[Array, Array], Array], slight: Array) -> Lines:
    """`distance` takes the numbers of some lines, and a point on each. A line is done once the
    chance that is in doubt is `slight` for it, or small beside what is left."""
    count = len(slight)
    lines, points = np.arange(count), np.tile(_GRID, (count, 1))
    distances = distance(np.repeat(lines, len(_GRID)), points.ravel()).reshape(points.shape)
    while True:
        slopes = _slopes(points, distances)
        low, high = _left(points, distances, _STEEPER * slopes)
        left, touches = chance_between(low, high), _touches(distances)
        doubt = left - touches * chance_between(*_left(points, distances, slopes))
        likeliest = lines, _likeliest(distances)
        start, width, middles = points[likeliest], np.diff(points)[likeliest], (low + high) / 2
        is_wide = (width > _WIDEST) & ~np.isin(start, (_GRID[0], *_GRID[-2:]))
        middles[likeliest] = np.where(is_wide, start + width / 2, middles[likeliest])
        doubt[likeliest] += 2.0 * is_wide
        # Summed in order, as the rounding must not depend on the width of the table.
        going = np.flatnonzero((doubt - _DOUBT * left).cumsum(axis=1)[:, -1] > slight)
        if not len(going) or points.shape[1] == _MOST_PATHS:
            return Lines(points, distances, low, high)
        # A line that is done repeats its last point.
        points, distances = (np.column_stack([x, x[:, -1]]) for x in (points, distances))
        points[going, -1] = middles[going, doubt[going].argmax(axis=1)]
        distances[going, -1] = distance(going, points[going, -1])
        order = np.argsort(points, axis=1, kind="stable")
        points, distances = (np.take_along_axis(x, order, axis=1) for x in (points, distances))
