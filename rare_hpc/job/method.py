"""The [method] table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rare_hpc.engine.splitting import RULES
from rare_hpc.errors import InputError, suggest
from rare_hpc.job import values as v
from rare_hpc.kernel.options import CLOCKS

NAMES = ("auto", "mc", "is", "ips", "fixed-splitting", "restart", "subset", "strata")
_SPLITTING = ("ips", "fixed-splitting", "restart")
_TILTED = ("is", *_SPLITTING)
_IN_TIME = ("mc", *_TILTED)  # these draw their randomness as a path needs it
MAX_LEVELS = 500
DEFAULT_PARTICLES = 1000
DEFAULT_REPLICATES = 100
DEFAULT_PRECISION = 0.05  # of `auto`
DEFAULT_MAX_STEPS = 10**11
FEWEST_REPLICATES = 40  # under a precision, before their variance is believed

# How much to compute, as opposed to what: a run may be resumed with other values of these.
BUDGETS = ("max_steps", "max_calls", "max_seconds")
EFFORT = ("replicates", "precision", *BUDGETS, "batch", "step_check")
_OVERRUN = 1.2  # of `max_steps`, at most

_CHANGES = ("switching", "rates", "focus", "branches", "draws", "widen", "drift", "redundancy")

# Kept with a warning where they have no effect, so that `--set method.name=mc` works on any job.
_IGNORABLE = ("splitting", "levels", "copies")


def _key(read: v.Reader, default: Any = None, only: tuple[str, ...] = NAMES) -> Any:
    metadata = {"read": read, "only": only}
    if default == {}:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def _redundancy(key: str, value: Any) -> dict[str, Any]:
    readers: dict[str, v.Reader] = {"failed": v.text, "a1": v.number, "a2": v.number}
    table = {} if value is True else v.mapping(key, value)
    for name in table:
        if name not in readers:
            raise InputError(f"unknown key '{key}.{name}'. {suggest(name, readers)}")
    if ("a1" in table) != ("a2" in table):
        raise InputError(f"{key} needs both a1 and a2, or neither to have them fitted.")
    return {"failed": "group"} | {k: readers[k](f"{key}.{k}", x) for k, x in table.items()}


def _sensitivities(key: str, value: Any) -> bool | tuple[str, ...]:
    return value if isinstance(value, bool) else v.list_of(v.text, True)(key, value)


@dataclass(frozen=True)
class Method:
    """How to estimate. The fields are the keys of a job's [method] table.

    `splitting`, `levels` and `copies` are ignored, with a warning, by methods that have no use for
    them. Any other key without effect is an error.

    The names in `rates`, `branches`, `draws`, `drift`, `focus` and `widen` may be patterns with
    `*`, such as `"ac[3].*"`. A value in the first five, and that of `switching`, may be a list with
    one entry per level, of which the last repeats; or an expression over the components, `time`,
    `score` and `group`, in which `component('a name')` reaches a name with spaces. Expressions are
    parsed, never executed. Changes of law that are given together multiply. With fleets, an
    expression may not read `score` or `group`.

    Attributes:
        name: `auto`, `mc`, `is`, `ips`, `fixed-splitting`, `restart`, `subset` or `strata`. A table
            that gives `splitting` or `levels` and no name means `ips`.
        particles: The particles of one replicate; by default 1000. `auto`, `subset` and `strata`
            choose their own, `subset` enough for about four effective ancestors.
        replicates: The number of independent runs; by default 100. With `precision`, the least
            number.
        precision: Go on until the 95% interval is within this share of the estimate; by default
            0.05 under `auto` without `replicates`. Such a run takes at least 40 replicates. It
            raises their variance by its own standard error before it believes it, and asks for more
            when they are skewed or rest on few ancestors.
        max_steps: The budget of `precision`, in steps; a particle counts as one at least. It bounds
            the whole run to within a fifth, pilots and `step_check` included. Pilots may take 70%
            of it. A batch that would overrun it is abandoned, and if that is the first, there is no
            estimate. The default, 1e11, is checked between batches only.
        max_calls: The same for the calls of an `rh.Function`, but without the fifth. From
            1000 up; below 300,000 the pilots are smaller.
        max_seconds: The same budget in seconds, which makes the result depend on timing. Compiling
            cannot be cut short, and the driver's first compilation on a machine is not counted.
        confirm: Ask for a second opinion, a bound on the remainder and a check of the time step; by
            default true under `auto` alone. False lets `auto` trust the first good candidate, which
            is several times faster.
        step_check: Run again at `dt / 2`, and report the change.
        batch: The replicates that pass the levels together and share checkpoints; by default about
            1e6 particles or 128 MB of states.
        pilot_particles: The size of pilot runs, by default 1000. It also scales what the search for
            routes may cost.
        sensitivities: Estimate d ln P / d ln parameter. It is a list of keys of
            `[params]` and of jumps with a rate; `*` matches several jumps, which then share one
            factor. `true` takes every parameter that sets only rates and branch probabilities, or
            every jump if there is none, or else every real parameter. For rates, each path adds up
            the derivative of its log-likelihood, and the result is the weighted mean of that over
            the hits (the likelihood-ratio method). So a failure that no hit contains shows a slope
            near 0 with too small an error. Any other parameter takes two to eight more runs at
            other values, with the same plan and noise.
        levels: Increasing scores. The target is always the last level, and entries at or beyond a
            simple target are dropped. By default a separate pilot finds levels that about a fifth
            of the particles pass.
        splitting: The rule by which S survivors become N particles. `mr` makes N draws with
            replacement. `ms` keeps each survivor once, and makes N - S draws. `rms` keeps each
            floor(N/S) times, and draws the rest. `fas`, the default, draws that rest without
            replacement. `systematic`, the default with a guide, makes evenly spaced draws in
            proportion to weight times guide. `mr-mode` and `systematic-mode` act within each group,
            and share N equally among the groups that have survivors. `ms-mode`, `rms-mode` and
            `fas-mode` give each group its survivors plus an equal share of N - S. `krystul-mode`
            draws within each group, N / `groups` or `quotas` times. With unequal weights, a plain
            rule acts as its per-mode form on one group.
        groups: For `krystul-mode`: the number of groups; by default the model's count.
        quotas: For `krystul-mode`: the particles of each group.
        shares: For the other per-mode rules: each group's relative share of the particles; by
            default equal.
        initial: `plain` samples the initial modes from their law. `per-mode`, the default for
            per-mode rules, samples them per group, however unlikely the group.
        clock: How spontaneous jumps are timed. `refreshed`: an exponential clock runs down at the
            total rate, and is redrawn at each level. `thinning`: candidates come at `rate_bound`.
            `carried`: copies share their clock, so diversity collapses; it is there to show that.
        rate_bound: The rate of candidates under thinning. A total rate above it is an error.
        copies: The copies of a particle that reaches a level: one number, or one per level. By
            default a pilot finds them.
        steady_state: Estimate the long-run share of the time that is spent in the target, which
            then does not end a path. `restart` and `mc` measure it between `warmup` and the
            horizon. `auto` ignores the horizon. It looks at each path once, after a random wait of
            four exponential phases, which shows as the component `inspector`.
        warmup: A time in which the model forgets its start. Under `auto` the mean wait is ten times
            this. Without it, a chain whose 4,000 likeliest states hold nearly all its paths gets
            the shortest wait at which its equations put the bias below 0.1%. For any other model
            the wait is quadrupled until the mean of no component changes in 4,000 paths, and one
            with flows then needs `dt`.
        marginalise: Let a particle carry the conditional law of the modes (the Wonham filter)
            instead of sampled modes. The modes may affect only drifts, and must switch
            spontaneously without resetting a state. Each state whose drift they affect needs one
            noise of its own, and there may be 32 joint modes at most. Other models are refused with
            the reason.
        rates: By spontaneous jump: a factor on its rate.
        branches: By `jump/k`, or `initial MODE/k`, for the k-th branch: a factor on its
            probability, before renormalising.
        draws: By `jump/k`, or `initial/k`, for the k-th draw: a tilt of the standard variate of
            which the draw is an increasing function. For `uniform` that is uniform, and the tilt is
            t in a density exp(t u). For `exponential`, `weibull`, `gamma`, `rayleigh`, `pareto` and
            `gumbel` it is exponential, and the tilt is the log of a factor on its mean. For the
            rest it is normal, and the tilt is a shift in standard deviations. A mixture adds a
            normal variate for each component but the likeliest.
        drift: By Brownian motion: a drift that is added to it (Girsanov).
        switching: The least rate for mode changes whose rate is constant between jumps (importance
            switching).
        redundancy: A table with `failed`, an expression that is by default `group`, and `a1` and
            `a2`. Going from b failed to b' is tilted by exp(a (b'² - b²)), with a1 on rates and a2
            on branches. Without a1 and a2, cross-entropy fits them.
        focus: In a fleet: a table like `rates` and `branches` together, which acts on one agent or
            pair in half of the paths. A path's likelihood ratio is taken against the mixture over
            all agents that could have had the focus, so a hit counts whoever makes it. To choose a
            pair, a second path is first run from the same initial draws, and the pairs are ranked
            by their best score on it. That doubles the cost of the first level.
        widen: In a fleet: a table like `draws`, of each draw's chance to come from a wide law. The
            normal variate behind it is then uniform on ±8.
        guide: `"learn"`, or a `guide.h5`. A learned guide is log u, the chance of still reaching
            the target given the time, the group and the score; in `ips`, the levels are values of
            it. A file from `auto` may hold a whole change of law instead, which needs `is`.
        control: Which of `"drift"` and `"rates"` the guide steers; a whole change of law can steer
            `"draws"` too. A mixture on the noise needs `"noise"`, and no other change of law.
    """

    name: str = _key(v.choice(*NAMES), "auto")
    splitting: str | None = _key(v.choice(*RULES), only=("ips",))
    levels: tuple[float, ...] | None = _key(v.list_of(v.number), only=_SPLITTING)
    particles: int | None = _key(v.whole(1, 2**40))
    replicates: int | None = _key(v.whole(1, 10**7))
    precision: float | None = _key(v.share)
    max_steps: int | None = _key(v.whole(1))
    max_calls: int | None = _key(v.whole(1000))
    max_seconds: float | None = _key(v.positive)
    batch: int | None = _key(v.whole(1))
    step_check: bool = _key(v.flag, False)
    confirm: bool | None = _key(v.flag)
    pilot_particles: int | None = _key(v.whole(100, 10**7))
    sensitivities: bool | tuple[str, ...] = _key(_sensitivities, False)
    clock: str = _key(v.choice(*CLOCKS), "refreshed", only=_IN_TIME)
    rate_bound: float | None = _key(v.positive, only=_IN_TIME)
    marginalise: bool = _key(v.flag, False)
    initial: str | None = _key(v.choice("plain", "per-mode"), only=_IN_TIME)
    groups: int | None = _key(v.whole(1), only=("ips",))
    quotas: tuple[int, ...] | None = _key(v.list_of(v.whole(1)), only=("ips",))
    shares: tuple[float, ...] | None = _key(v.list_of(v.positive), only=("ips",))
    copies: tuple[int, ...] | None = _key(v.list_of(v.whole(1), True), only=_SPLITTING[1:])
    steady_state: bool = _key(v.flag, False, only=("auto", "mc", "restart"))
    warmup: float | None = _key(v.not_negative, only=("auto", "mc", "restart"))
    switching: Any = _key(v.by_level(v.positive), only=_TILTED)
    rates: dict[str, Any] = _key(v.table_of(v.by_level(v.positive)), {}, _TILTED)
    focus: dict[str, Any] = _key(v.table_of(v.by_level(v.positive)), {}, _TILTED)
    branches: dict[str, Any] = _key(v.table_of(v.by_level(v.positive)), {}, _TILTED)
    draws: dict[str, Any] = _key(v.table_of(v.by_level(v.number)), {}, _TILTED)
    widen: dict[str, Any] = _key(v.table_of(v.share), {}, _TILTED)
    drift: dict[str, Any] = _key(v.table_of(v.by_level(v.number)), {}, _TILTED)
    redundancy: dict[str, Any] | None = _key(_redundancy, only=_TILTED)
    guide: str | None = _key(v.text, only=("is", "ips", "subset", "strata"))
    control: tuple[str, ...] = _key(
        v.list_of(v.choice("drift", "rates", "draws", "noise"), True), (), ("is", "ips")
    )

    def __post_init__(self) -> None:
        v.read_fields(self, "method.")
        for key in v.given_fields(self):
            only = self.__dataclass_fields__[key].metadata["only"]
            if self.name not in only and key not in _IGNORABLE:
                raise InputError(
                    f"method.{key} has no effect with name = {self.name!r}. Remove it, or set "
                    f"method.name to {' or '.join(map(repr, only))}."
                )
        levels = self.levels or ()
        if len(levels) > MAX_LEVELS:
            raise InputError(f"method.levels has {len(levels)} entries; use {MAX_LEVELS} at most.")
        for low, high in zip(levels, levels[1:]):
            if not low < high:
                raise InputError(
                    f"method.levels must increase, but {low:g} is followed by {high:g}. The score "
                    "is larger nearer the target; for a `<=` target it is the negated left side."
                )
        for broken, message in self._rules():
            if broken:
                raise InputError(message)

    def _rules(self) -> list[tuple[Any, str]]:
        per_level = [self.switching, *self.rates.values(), *self.branches.values()]
        per_level += [*self.draws.values(), *self.drift.values(), *self.focus.values()]
        longest = max((len(x) for x in per_level if isinstance(x, tuple)), default=1)
        return [
            (
                (self.clock == "thinning") != (self.rate_bound is not None),
                'method.clock = "thinning" and method.rate_bound go together. Give both.',
            ),
            (
                (self.groups or self.quotas) and self.splitting != "krystul-mode",
                'method.groups and method.quotas need method.splitting = "krystul-mode".',
            ),
            (
                self.shares and (not self.is_per_mode or self.splitting == "krystul-mode"),
                'method.shares needs a per-mode rule, such as splitting = "systematic-mode".',
            ),
            (
                self.steady_state != (self.warmup is not None) and self.name != "auto",
                "method.steady_state = true and method.warmup go together. The warmup is the "
                "time that the model needs to forget its start.",
            ),
            (
                self.steady_state and self.name == "restart" and not (self.levels and self.copies),
                "a steady-state RESTART needs method.levels and method.copies.",
            ),
            (
                self.copies is not None and len(self.copies) not in (1, len(self.levels or ())),
                "method.copies must be one number, or a list as long as method.levels.",
            ),
            (
                longest > len(self.levels or ()) + 1,
                f"a setting of [method] has {longest} entries, but a list has one for each of "
                "method.levels and one for the target. Shorten it, or give the levels.",
            ),
            (
                self.control and not self.guide,
                'method.control needs method.guide: "learn", or the path of a guide.h5.',
            ),
            (
                self.guide and self.name == "is" and not self.control,
                'with name = "is", a guide acts only through method.control. Add "drift", '
                '"rates" or both.',
            ),
            (
                "noise" in self.control
                and v.given_fields(self).keys() & {*_CHANGES, "clock", "initial", "rate_bound"},
                'method.control = "noise" takes the whole law from the guide. Remove the other '
                "changes of law, and the settings of the clock.",
            ),
            (
                self.confirm and self.steady_state and self.name != "auto",
                'method.confirm on a steady state needs name = "auto". Remove it, or set that.',
            ),
            (
                (self.step_budget or self.max_seconds) and not self.goal,
                "method.max_steps, max_calls and max_seconds are the budget of method.precision. "
                "Give a precision, or remove them.",
            ),
        ]

    @property
    def ignored(self) -> list[str]:
        only = {key: self.__dataclass_fields__[key].metadata["only"] for key in _IGNORABLE}
        return [k for k in only if getattr(self, k) is not None and self.name not in only[k]]

    @property
    def goal(self) -> float | None:
        """The precision to run to, if there is one."""
        default = DEFAULT_PRECISION if self.name == "auto" and not self.replicates else None
        return self.precision or default

    @property
    def step_budget(self) -> int | None:
        """A call counts as a step."""
        limits = self.max_steps, self.max_calls and int(self.max_calls / _OVERRUN)
        return min(filter(None, limits), default=None)

    def copies_for(self, levels: int) -> tuple[int, ...]:
        copies = self.copies or (1,)
        return copies * levels if len(copies) == 1 else copies[:levels]

    @property
    def size(self) -> int:
        """The particles of one replicate."""
        return sum(self.quotas) if self.quotas else self.particles or DEFAULT_PARTICLES

    @property
    def is_per_mode(self) -> bool:
        return self.name == "ips" and (self.splitting or "").endswith("-mode")

    @property
    def is_on_noise(self) -> bool:
        return self.name in ("subset", "strata") or "noise" in self.control

    @property
    def is_tilted(self) -> bool:
        return any(getattr(self, key) for key in (*_CHANGES, "control"))

    @classmethod
    def of(cls, given: Method | Mapping[str, Any] | str | None) -> Method:
        if isinstance(given, Method):
            return given
        table = {"name": given} if isinstance(given, str) else v.mapping("method", given or {})
        settings = v.known_keys(cls, table, "method.")
        if "name" not in settings and settings.keys() & {"splitting", "levels"}:
            settings["name"] = "ips"  # `auto` would have to ignore them
        return cls(**settings)

    def with_replicates(self, count: int) -> Method:
        """The same method, run for exactly this many replicates and nothing more."""
        unbudgeted: dict[str, Any] = dict.fromkeys(("precision", *BUDGETS))
        return replace(self, replicates=count, step_check=False, **unbudgeted)

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name} | v.given_fields(self)
