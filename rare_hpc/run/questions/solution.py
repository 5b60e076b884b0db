"""`solve`: the value of a parameter at which the risk equals the limit.

A curve over the range brackets the crossing, and regula falsi on the log of the risk narrows it.
That search favours points whose noise brought them near the limit, so the answer comes from new
runs: one afresh at the crossing, with all the checks, and one to each side for the slope. The
interval holds the values at which the line through these cannot be told from the limit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.job import values as v
from rare_hpc.results import words
from rare_hpc.results.answers import CurvePoint, Solution
from rare_hpc.results.safety import is_confirmed, remainder_share
from rare_hpc.run.coordinator import Runtime, checked
from rare_hpc.run.questions.folders import kept
from rare_hpc.run.questions.readings import Reading, Readings
from rare_hpc.run.questions.variants import Values, Variants

_CURVE = (1 / 2, 1 / 4, 3 / 4, 1 / 8, 3 / 8, 5 / 8, 7 / 8)  # in this order, a plan is always near
_LOGARITHMIC = 4.0  # a range of a wider ratio is divided by ratios
_NEAR, _NEAR_ERRORS = 0.01, 3.0  # a point within this share and so many errors is at the limit
_SIDE = 0.5  # of the same, to each side: ten errors or more, and yet little curvature
_INNER = 0.1  # of a bracket; a step no nearer to its ends is sure to narrow it
_STRAIGHT = 5.0  # across more of the log of the risk, a line misleads, and the bracket is halved
_NARROWEST = 1e-3  # of the range; a risk that crosses within less is taken to jump
_ATTEMPTS = 3  # each moves the run afresh to where the last one says that the crossing is
_NO_HIT = -50.0  # stands for the log of 0
_OFFSETS = np.geomspace(1e-10, 1, 5000)  # from the crossing, so ends are right to 0.5% of theirs


@dataclass(frozen=True)
class _Range:
    """A place in it runs from 0 to 1."""

    name: str
    low: float
    high: float
    is_whole: bool = False

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high / self.low > _LOGARITHMIC

    def exact(self, place: float) -> float:
        if self.is_logarithmic:
            return self.low ** (1 - place) * self.high**place
        return self.low * (1 - place) + self.high * place

    def place_of(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def value(self, place: float) -> float:
        return round(self.exact(place)) if self.is_whole else self.exact(place)

    def allowed(self, place: float) -> float:
        place = min(max(place, 0.0), 1.0)
        return self.place_of(self.value(place)) if self.is_whole else place

    def values_at(self, place: tuple[float, ...]) -> Values:
        return {self.name: self.value(place[0])}


def solve(variants: Variants, name: str, between: Sequence[float], runtime: Runtime) -> Solution:
    """Call on every rank."""
    span, limit = runtime.team.together(lambda: _checked(variants, name, between))
    search = _Search(Readings(variants, runtime, span.values_at), span, limit)
    return runtime.team.lead(
        lambda: kept("solve", runtime.out, search.solution), variants.model_named
    )


def _checked(variants: Variants, name: str, between: Sequence[float]) -> tuple[_Range, float]:
    ends = v.list_of(v.number)("between", between)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise v.wrong("between", between, "the two ends of a range, the lower first")
    low, high = between
    job, _ = variants.loaded({name: float(low)} if name == "horizon" else {})
    if job.limit is None:
        raise InputError("solve needs the risk to solve for. Give a `limit`, such as limit = 1e-9.")
    if name != "horizon":
        variants.check_parameter(name, "to solve for")
    span = _Range(name, low, high)
    if isinstance(low, int) and isinstance(high, int) and name != "horizon":
        span = replace(span, is_whole=variants.is_count(name, low))
    for place in (0.0, 1.0):
        checked(*variants.loaded(span.values_at((place,))))
    return span, job.limit


@dataclass
class _Search:
    readings: Readings
    span: _Range
    limit: float

    def _excess(self, reading: Reading) -> float:
        return math.log(reading.risk / self.limit) if reading.risk else _NO_HIT

    @property
    def _points(self) -> list[Reading]:
        return sorted(self.readings.found.values(), key=lambda x: x.place)

    def _brackets(self, points: list[Reading]) -> list[tuple[Reading, Reading]]:
        return [
            (a, b) for a, b in pairwise(points) if (a.risk > self.limit) != (b.risk > self.limit)
        ]

    def _crossing(self, a: Reading, b: Reading, inner: float = 0.0) -> float:
        share = self._excess(a) / (self._excess(a) - self._excess(b)) if a.risk and b.risk else 0.5
        return a.place[0] + min(max(share, inner), 1 - inner) * (b.place[0] - a.place[0])

    def solution(self) -> Solution:
        for place in (0.0, 1.0):
            self.readings.afresh((place,))
        for place in _CURVE:
            self.readings.at((self.span.allowed(place),))
        curve, found = self._points, None
        for _ in range(_ATTEMPTS):
            if not (bracket := self._narrowed()) or (found := self._answer(*bracket)):
                break
            self.readings.renew()
        exposure = next(iter(self.readings.sources.values())).result.exposure
        whole = Solution(
            self.span.name, self.limit, exposure.unit if exposure else None, self._curve()
        )
        if not found:
            return replace(whole, warnings=[self._why_none(), *self._without_hits(self._points)])
        whole = replace(whole, **found)
        if len(self._brackets(curve)) > 1:
            whole.warnings.append("the curve crosses the limit more than once. This is the first.")
        return whole

    def _why_none(self) -> str:
        if self._brackets(self._points):
            return "the runs near the crossing disagree. Ask for a finer method.precision."
        side = "above" if self._points[0].risk > self.limit else "below"
        return f"the risk is {side} the limit at every point of the curve. Try another range."

    def _without_hits(self, points: list[Reading]) -> list[str]:
        values = ", ".join(f"{self.span.value(x.place[0]):.5g}" for x in points if not x.risk)
        return [f"no path hit at {values}, which does not mean a risk of 0."] * bool(values)

    def _narrowed(self) -> tuple[Reading, Reading] | None:
        while brackets := self._brackets(self._points):
            a, b = brackets[0]
            inner = _INNER if abs(self._excess(a) - self._excess(b)) < _STRAIGHT else 0.5
            inside = (self.span.allowed(self._crossing(a, b, x)) for x in (inner, 0.5))
            place = next((x for x in inside if a.place[0] < x < b.place[0]), None)
            if self._is_near(a, b) or place is None or b.place[0] - a.place[0] < _NARROWEST:
                return a, b
            self.readings.at((place,))
        return None

    def _is_near(self, a: Reading, b: Reading) -> bool:
        is_near = (abs(self._excess(x)) < _NEAR + _NEAR_ERRORS * x.error for x in (a, b))
        return bool(a.risk and b.risk) and any(is_near)

    def _answer(self, a: Reading, b: Reading) -> dict[str, Any] | None:
        """None if the new runs put the crossing elsewhere."""
        jumps = not (self.span.is_whole or self._is_near(a, b))
        if jumps or self.span.is_whole:
            new = [self.readings.afresh(x.place, coarse=False) for x in (a, b)]
        else:
            new = self._around(self._crossing(a, b))
        if not (brackets := self._brackets(new)):
            return None
        a, b = brackets[0]
        afresh = [x.result for x in new if x.result]
        rises, root = a.risk < b.risk, self._crossing(a, b)
        warnings = [*dict.fromkeys(x for result in afresh for x in result.warnings)]
        confirmed, coverage = all(map(is_confirmed, afresh)), max(map(words.coverage, afresh))
        ends = self._ends(new, root, coverage, 0.0)
        safe = self._ends(new, root, coverage, max(map(remainder_share, afresh)))[not rises]
        if jumps:
            ends = min(ends[0], a.place[0]), max(ends[1], b.place[0])
            root, safe = (b, a)[rises].place[0], (max, min)[rises](safe, ends[not rises])
            warnings.append("the risk jumps across the limit within a thousandth of the range.")
        if ends[0] <= 0 or ends[1] >= 1:
            warnings.append("the interval reaches an end of the range, and may go on. Widen it.")

        def value(place: float) -> float:
            exact = self.span.exact(place)
            return (math.ceil, math.floor)[rises](round(exact, 9)) if self.span.is_whole else exact

        # A line between points would be wrong about a risk that falls in steps.
        is_safe = confirmed and 0 < safe < 1 and self._meets(value(safe))
        return {
            "value": value(root),
            "interval": (value(ends[0]), value(ends[1])),
            "safe_side": "below" if rises else "above",
            "safe_value": value(safe) if is_safe else None,
            "confirmed": confirmed,
            "warnings": warnings,
        }

    def _meets(self, value: float) -> bool:
        return self.readings.at((self.span.allowed(self.span.place_of(value)),)).risk <= self.limit

    def _ends(
        self, new: list[Reading], root: float, coverage: float, more: float
    ) -> tuple[float, float]:
        """The places nearest the root at which the risk is clearly off the limit, even if it is
        higher by the share `more`. Between the new points, a parabola shows the line's error."""
        outer = [x for x in self._points if not new[0].place <= x.place <= new[-1].place]
        points = sorted(outer + new, key=lambda x: x.place)
        knots, excess = [x.place[0] for x in points], list(map(self._excess, points))
        curve = np.polynomial.Polynomial.fit(
            [x.place[0] for x in new], list(map(self._excess, new)), len(new) - 1
        )

        def end(way: int) -> float:
            places = np.clip(root + way * _OFFSETS, 0, 1)
            weights = np.array([np.interp(places, knots, x) for x in np.eye(len(points))]).T
            line, is_inner = weights @ excess, (new[0].place <= places) & (places <= new[-1].place)
            bend = np.where(is_inner, curve(places) - line, 0.0)
            half = coverage * np.sqrt(weights**2 @ [x.error**2 for x in points] + bend**2)
            is_clear = (line > half) | (line + half + math.log1p(more) < 0)
            return float(places[np.argmax(is_clear) if is_clear.any() else -1])

        return end(-1), end(1)

    def _beside(self, centre: float) -> list[Reading]:
        """On each side, the nearest point that is well off the limit."""
        far = [x for x in self._points if abs(self._excess(x)) > _SIDE]
        below, above = ([x for x in far if (x.place[0] - centre) * way > 0] for way in (-1, 1))
        return below[-1:] + above[:1]

    def _around(self, centre: float) -> list[Reading]:
        """The sides are as far as the steeper of them needs for a change of `_SIDE`."""
        width = min(
            (
                abs(x.place[0] - centre) * (_SIDE / abs(self._excess(x)) if x.risk else 0.5)
                for x in self._beside(centre)
            ),
            default=1.0,
        )
        sides = [self.span.allowed(centre + way * width) for way in (-1, 1)]
        middle = self.readings.afresh((centre,), coarse=False)
        low, high = (self.readings.at((place,)) for place in sides)
        return list({x.place: x for x in (low, middle, high)}.values())

    def _curve(self) -> list[CurvePoint]:
        return [
            CurvePoint(
                self.span.value(x.place[0]),
                x.estimate,
                x.error * x.estimate if x.estimate else None,
                x.risk if x.amount else None,
                x.status,
            )
            for x in self._points
        ]
