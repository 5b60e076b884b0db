"""The content of result.json, as data. `Result` adds how it is shown."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self


class _Keyed:
    def __getitem__(self, key: str) -> Any:
        """So that code can treat it like its entry in result.json."""
        return vars(self)[key]


@dataclass(frozen=True)
class Level(_Keyed):
    threshold: float | None  # None for a target that is not a value of the score
    conditional: float  # of reaching this level, given the one before
    cumulative: float
    survivors: int  # over all replicates
    std_error: float  # of `cumulative`
    alive: float  # the share of replicates with a survivor


@dataclass(frozen=True)
class Remainder(_Keyed):
    """The risk on routes that the result leaves out."""

    estimate: float
    bound: float  # an upper one
    method: str


@dataclass(frozen=True)
class Confirmation(_Keyed):
    status: str  # confirmed, unconfirmed or contradicted
    method: str | None  # of the second opinion; None if no other method reached the target
    estimate: float | None
    std_error: float | None
    remainder: Remainder | None = None  # None if it could not be searched

    @staticmethod
    def of(**content: Any) -> Confirmation:
        if "remainder" not in content:
            return ConfirmationOfFormat2(**content)
        found = content.pop("remainder")
        return Confirmation(**content, remainder=Remainder(**found) if found else None)


class ConfirmationOfFormat2(Confirmation):
    """As it was given then, by the agreement of two totals. It has no key for a remainder."""


@dataclass(frozen=True)
class Route(_Keyed):
    name: str
    estimate: float
    std_error: float | None  # None with one replicate


@dataclass(frozen=True)
class Part(Route):
    """`bound` is shown as "at most". It is the top of the part's interval with the remainder added,
    and allows for three more ancestors with hits at least. Without a remainder it is None."""

    bound: float | None = None  # an upper one, with what was not resolved; None if that is unknown


@dataclass(frozen=True)
class Encounter(Part):
    """An agent or a pair, with the mean time and place of its hits."""

    time: float | None = None
    place: dict[str, float] = field(default_factory=dict)  # by the name of each coordinate


@dataclass(frozen=True)
class Moment(_Keyed):
    time: float
    estimate: float  # of a hit by then
    std_error: float | None


@dataclass(frozen=True)
class Slope(_Keyed):
    """For rates, it is from the run's own hits. So the sensitivity to a failure that no hit had is
    near 0, and says as little as a class with no hit. For other parameters it is a central
    difference, whose error allows for the bias of its step."""

    value: float  # d ln P / d ln parameter
    std_error: float | None


@dataclass(frozen=True)
class Exposure(_Keyed):
    """A path ends at its first hit, so `rate` is the frequency of hits only while the probability
    is small."""

    amount: float
    unit: str
    rate: float | None  # the estimate over the amount


@dataclass(frozen=True)
class Limit(_Keyed):
    """What a verdict rests on. The bounds hold together with 95% confidence, however often the run
    has looked at its sample. They allow for the bias that `step_check` finds."""

    value: float  # the job's `limit`
    unit: str | None  # of the exposure, if these are rates
    low: float
    high: float | None  # with the remainder; None if the result is unconfirmed, or in doubt
    reason: str | None  # why the verdict is `undecided`, and what to do


@dataclass(frozen=True)
class Uncertainty(_Keyed):
    """The law of the probability under `[uncertain]`. The other keys of the result, `verdict` among
    them, are for the values under `[params]`.

    Attributes:
        quantiles: By the keys `"0.05"`, `"0.5"` and `"0.95"`.
        chance_met: That the parameters are such that the risk meets the `limit`; None without one.
        shares: Of the variance of ln P, largest first: Sobol's total indices, scaled to sum to 1.
        chance_met_bound: `chance_met` with the remainder, both errors and the gaps between the
            points against it; None if unconfirmed.
        swings: The probability with one parameter at its 5% point and at its 95% point, and the
            others at their medians.
        std_errors: From sampling, by the keys `mean`, `chance_met` and those of `quantiles`.
        surface_error: The root mean square error of the fitted ln P at points that it had not been
            fitted to, beyond the sampling error.
        confirmed: Whether every run afresh was, and the surface passed its check.
    """

    mean: float
    quantiles: dict[str, float]
    chance_met: float | None
    shares: dict[str, float]
    chance_met_bound: float | None
    at_medians: float
    swings: dict[str, list[float]]
    std_errors: dict[str, float]
    surface_error: float
    points: int  # at which the risk was estimated
    afresh: int  # of those, with pilots of their own
    confirmed: bool


@dataclass(frozen=True)
class Findings:
    """The keys of result.json. JSON and CSV hold every digit. Elsewhere a number ends at the first
    digit of its standard error, and +- is half of its 95% interval.

    Attributes:
        estimate: The mean of the replicates. None until a batch is complete, and where the mean
            is above 1.05, which is no probability; up to that it is given as 1.
        ci95: Student's interval. It covers sampling error, not the time step's bias. Under `auto`
            it allows for heavy hits that the run may have missed.
        steps: Integration steps and jumps of all particles, pilots included.
        effective_sample_size: (sum w)^2 / sum w^2 over the weights in the target.
        effective_ancestors: The same over their sums by initial particle.
        trials: The rough estimates of what `auto` tried, with the `block` that each is for if
            there are several.
        step_check: The estimate at `dt / 2`, and the relative `change` with its error.
        estimates: Each replicate's value. It is not in result.json.
        confirmation: None if no check was asked for.
        routes: Largest first. A route is the part of the target that a path entered, with its
            group there; with fleets, the agent or pair. They add up to the estimate.
        classes: The risk by named group, up to 64, largest first.
        milestones: The chance of reaching each at least once, outermost first.
        by_time: The chance of a hit by each of 20 times. It needs fleets or an exposure, and a
            finite horizon.
        encounters: With fleets, largest first. The place is that of the first agent's track.
        verdict: `met`, `not met` or `undecided`. It and `limit` are in result.json only if the job
            has a `limit`.
        uncertainty: Likewise, if the job has `[uncertain]`.
        calls: Likewise, of an `rh.Function`; without the trials that are made when it is declared.
    """

    status: str  # finished, running, stopped or failed
    estimate: float | None
    std_error: float | None
    ci95: tuple[float, float] | None
    replicates: int
    steps: int
    seconds: float
    warnings: list[str]
    levels: list[Level]
    effective_sample_size: float = 0.0
    effective_ancestors: float = 0.0
    pilot_steps: int = 0
    method: dict[str, Any] = field(default_factory=dict)  # as run, with nothing left open
    trials: list[dict[str, Any]] = field(default_factory=list)
    step_check: dict[str, float] | None = None
    estimates: list[float] = field(default_factory=list, repr=False)
    confirmation: Confirmation | None = None
    routes: list[Route] = field(default_factory=list)
    dt: float | None = None  # the step, where `auto` chose it
    exposure: Exposure | None = None
    classes: list[Part] = field(default_factory=list)
    milestones: list[Route] = field(default_factory=list)
    by_time: list[Moment] = field(default_factory=list)
    sensitivities: dict[str, Slope] = field(default_factory=dict)
    encounters: list[Encounter] = field(default_factory=list)
    verdict: str | None = None
    limit: Limit | None = None
    uncertainty: Uncertainty | None = None
    calls: int | None = None

    @property
    def precision(self) -> float | None:
        """The half-width of the 95% interval, as a share of the estimate."""
        return (
            (self.ci95[1] - self.estimate) / self.estimate if self.estimate and self.ci95 else None
        )

    def to_dict(self) -> dict[str, Any]:
        content = {item.name: getattr(self, item.name) for item in fields(Findings)}
        del content["estimates"]
        for key in _LISTS:
            content[key] = list(map(asdict, content[key]))
        for key in _OPTIONAL:
            content[key] = content[key] and asdict(content[key])
        content = {key: x for key, x in content.items() if x or key not in _ON_REQUEST}
        if isinstance(self.confirmation, ConfirmationOfFormat2):
            del content["confirmation"]["remainder"]
        return content | {"sensitivities": {k: asdict(x) for k, x in self.sensitivities.items()}}

    @classmethod
    def of(cls, content: dict[str, Any]) -> Self:
        """The inverse of `to_dict`. Keys that an older version did not write keep their default."""
        known = {x.name: content[x.name] for x in fields(Findings) if content.get(x.name)}
        known |= {key: content[key] for key in _ALWAYS}
        known |= {key: [kind(**x) for x in known.get(key, ())] for key, kind in _LISTS.items()}
        known |= {key: kind(**known[key]) for key, kind in _OPTIONAL.items() if key in known}
        slopes = known.get("sensitivities", {})
        known["sensitivities"] = {k: Slope(x["value"], x["std_error"]) for k, x in slopes.items()}
        known["ci95"] = content["ci95"] and tuple(content["ci95"])
        return cls(**known)


_ALWAYS = ("status", "estimate", "std_error", "replicates", "steps", "seconds", "warnings")
_LISTS = {
    "levels": Level,
    "routes": Route,
    "classes": Part,
    "encounters": Encounter,
    "milestones": Route,
    "by_time": Moment,
}
_OPTIONAL: dict[str, Any] = {"confirmation": Confirmation.of, "exposure": Exposure, "limit": Limit}
_OPTIONAL["uncertainty"] = Uncertainty
_ON_REQUEST = ("verdict", "limit", "uncertainty", "calls")
