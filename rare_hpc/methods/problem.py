"""A model with its horizon and step, and whether a method can be used on it."""

import math
from dataclasses import dataclass

import numpy as np

from rare_hpc import particles
from rare_hpc.engine.team import available_memory
from rare_hpc.errors import InputError
from rare_hpc.job.job import Job
from rare_hpc.job.loader import Subject
from rare_hpc.job.method import Method
from rare_hpc.kernel.generate import conditions
from rare_hpc.kernel.generate.prepare import prepared
from rare_hpc.kernel.stiffness import stiffness
from rare_hpc.kernel.wonham import marginalised
from rare_hpc.language.calculus import constant_value, dependents, evaluate, walk
from rare_hpc.language.fleets.system import FleetSystem
from rare_hpc.language.graph import FALSE, TIME
from rare_hpc.language.simulators.simulator import Simulator
from rare_hpc.language.system import System
from rare_hpc.methods.fleets import checks as fleet_checks

_MOST_STEPS = 1e10
# A stiff flow has its step shortened unasked, unless that exceeds both: runs would take hours.
_MOST_SUBSTEPS, _MOST_UNASKED_STEPS = 1000, 1e6
_COPIES_IN_MEMORY = 3  # parents, survivors, and survivors in transit
_NEEDS_EQUATIONS = (
    *("rate_bound", "marginalise", "steady_state", "switching", "rates", "branches", "draws"),
    *("drift", "redundancy", "step_check", "focus"),
)


@dataclass(frozen=True, eq=False)
class Problem:
    subject: Subject
    horizon: float
    dt: float | None  # None without flows, or until `auto` has chosen it
    scheme: str
    seed: int
    warnings: tuple[str, ...] = ()
    nominal: System | None = None  # for a sensitivity: the unperturbed model, whose law is used
    is_paired: bool = False  # its plan will also run perturbed models, for a sensitivity

    @property
    def system(self) -> System:
        """The equations. `pose` refuses methods that need them from a black box."""
        assert isinstance(self.subject, System)
        return self.subject

    @property
    def is_black_box(self) -> bool:
        return isinstance(self.subject, Simulator)

    @property
    def has_fleets(self) -> bool:
        return isinstance(self.subject, FleetSystem)

    @property
    def width(self) -> int:
        subject = self.subject
        if isinstance(subject, FleetSystem):
            return particles.STATE + subject.width
        columns = subject.names if isinstance(subject, Simulator) else subject.variables
        return particles.STATE + len(columns)


def pose(job: Job, subject: Subject) -> Problem:
    """Check everything that can be checked before a step is taken or a file is written."""
    method, dt, horizon = job.method, job.dt, _horizon(job, subject)
    warnings = [f"method.{key} is ignored by name = {method.name!r}." for key in method.ignored]
    if isinstance(subject, Simulator):
        _check_black_box(job, subject)
        dt = dt or 1.0
    elif isinstance(subject, FleetSystem):
        warnings += fleet_checks.checked(job, subject)
        _check_groups(method, subject.group_count)
        dt = dt if subject.needs_steps else None
    else:
        subject = marginalised(subject) if method.marginalise else subject
        if not subject.needs_steps:
            dt = None
        elif dt is None and method.name != "auto":
            raise InputError(
                "the model changes between jumps, so the job needs a time step `dt`. Add one, or "
                'use name = "auto", which chooses it.'
            )
        _check_system(job, subject, horizon)
        if subject.needs_steps and job.scheme == "bridge":
            dt = dt and _stable_step(subject, horizon, dt, warnings)
            warnings += _unseen_boundaries(subject, with_target=not method.steady_state)
    if dt and _MOST_STEPS * dt < horizon < math.inf:
        raise InputError(f"horizon / dt is {horizon / dt:.3g} steps a path. Raise dt.")
    if method.clock == "carried":
        warnings.append(
            "with the carried clock, copies share their next jump and diversity collapses. Use "
            'clock = "refreshed" for an answer to rely on.'
        )
    problem = Problem(subject, horizon, dt, job.scheme, job.seed, tuple(warnings))
    _check_memory(method, problem.width)
    return problem


def _horizon(job: Job, subject: Subject) -> float:
    if job.horizon is not None:
        return job.horizon
    if not isinstance(subject, System) or subject.drift or subject.spontaneous or subject.is_timed:
        raise InputError(
            "the job has no `horizon`, and time passes in this model. Add one, such as "
            "horizon = 10.0, or inf."
        )
    return 1.0  # all is decided at time 0, so any will do


def _stable_step(system: System, horizon: float, dt: float, warnings: list[str]) -> float:
    """`dt`, or a shorter step if a flow is stiff."""
    if (stiff := stiffness(system, horizon, min(dt, horizon))) is None:
        return dt
    cause = (
        f"dt = {dt:g} is too long for the flow of {stiff.state!r}, whose time constant is "
        f"{stiff.time_constant:.3g}"
    )
    if dt > _MOST_SUBSTEPS * stiff.step and horizon > _MOST_UNASKED_STEPS * stiff.step:
        raise InputError(
            f"{cause}. Set dt = {stiff.step:g}, which works but is slow, or replace the fast state "
            "by its equilibrium."
        )
    warnings.append(f"{cause}, so steps of {stiff.step:g} were taken.")
    return stiff.step


def _unseen_boundaries(system: System, with_target: bool) -> list[str]:
    watch = conditions.watch(prepared(system), with_target)
    noisy = dependents(watch.comparisons, system.noisy)
    places = [
        watch.places[comparison]
        for comparison in watch.comparisons
        if any(x.op in ("floor", "where") and x.args[0] in noisy for x in walk([comparison]))
    ]
    return [
        f"{place} jumps as a noisy state moves, so a touch of its boundary within a step can be "
        "missed. Compare the state itself, or measure the bias with method.step_check = true."
        for place in dict.fromkeys(places)
    ]


def _check_memory(method: Method, width: int) -> None:
    size = method.size * min(method.batch or 1, method.replicates or 10**7)
    need, have = _COPIES_IN_MEMORY * 8 * width * size, available_memory()
    if need > have:
        raise InputError(
            f"{size:.3g} particles at a time need up to {need / 2**30:.3g} GiB on rank 0, which "
            f"has {have / 2**30:.3g}. Lower method.particles or method.batch, and use more "
            "replicates instead."
        )


def _check_black_box(job: Job, simulator: Simulator) -> None:
    method = job.method
    used = [f"method.{key}" for key in _NEEDS_EQUATIONS if getattr(method, key)]
    if not method.is_on_noise:
        used += ["method.guide"] * bool(method.guide)
        used += [f"method.name = {method.name!r}"] * (method.name in ("is", "restart"))
    used += ["method.clock"] * (method.clock != "refreshed")
    used += ["method.initial"] * (method.initial == "per-mode")
    used += ["scheme"] * (job.scheme != "bridge")
    if used:
        raise InputError(
            f"{used[0]} needs the model's equations, and an rh.Simulator is a black box. Use mc, "
            "ips, fixed-splitting, subset or auto, or declare the model with rh.Model."
        )
    if job.horizon == math.inf and "abandon" not in simulator.functions:
        raise InputError("horizon = inf needs the simulator's `abandon`, or paths never end.")
    _check_groups(method, simulator.group_count)


def _check_groups(method: Method, count: int | None) -> None:
    if method.shares and count and len(method.shares) != count:
        raise InputError(f"method.shares needs an entry for each of the {count} groups.")
    if method.name == "ips" and method.splitting == "krystul-mode":
        if not (count or method.groups or method.quotas):
            raise InputError("krystul-mode needs the number of groups. Set method.groups.")
        if method.quotas and count and len(method.quotas) < count:
            raise InputError(f"method.quotas needs an entry for each of the {count} groups.")
        if method.quotas and method.particles not in (None, sum(method.quotas)):
            raise InputError(
                f"method.quotas sum to {sum(method.quotas)}, but method.particles is "
                f"{method.particles}. Remove method.particles."
            )


def _check_system(job: Job, system: System, horizon: float) -> None:
    method = job.method
    conditions.watch(system, with_target=not method.steady_state)
    if method.focus:
        raise InputError("method.focus needs a model with an m.fleet. Use method.rates.")
    if method.widen:
        raise InputError("method.widen needs a model with an m.fleet. Use method.draws.")
    if horizon == math.inf and system.abandon is FALSE:
        raise InputError("horizon = inf needs m.abandon(...), or paths never end. Add it.")
    if method.warmup is not None and not method.warmup < horizon < math.inf:
        raise InputError("a steady state needs a finite horizon beyond method.warmup.")
    if method.steady_state and method.is_tilted:
        raise InputError("method.steady_state cannot be combined with a change of law.")
    if method.levels and "levels" not in method.ignored and not system.has_score:
        raise InputError(
            "method.levels are values of the score, and a target that is not one comparison "
            "implies none. Declare m.score(...), or leave the levels out."
        )
    _check_groups(method, system.group_count)
    if not method.steady_state:
        _check_start(system)


def _check_start(system: System) -> None:
    """Where the start is certain, it must be outside the target and the abandon set."""
    values = {TIME: 0.0}
    for jump in system.initial:
        possible = [b for b in jump.branches if constant_value(b.probability) != 0]
        if len(possible) > 1 or possible[0].draws:
            return
        assigned = possible[0].assignments
        values |= zip(assigned, evaluate(list(assigned.values()), values))
    for state in system.states:
        if not np.isfinite(values[state]):
            raise InputError(f"the initial value of state {state.value!r} must be finite.")
    for name, test, answer in (("target", system.target, 1), ("abandon", system.abandon, 0)):
        if evaluate([test], values)[0]:
            raise InputError(
                f"the model starts inside m.{name}{system.declared_at.get(name, '')}, so the "
                f"answer is {answer}. Check the initial values and the direction of the comparison."
            )
