"""Rank 0's part in a run."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rare_hpc.engine import loop
from rare_hpc.engine.team import Exhausted, Team
from rare_hpc.errors import RareHpcError, Stopped
from rare_hpc.job.job import Job
from rare_hpc.job.method import FEWEST_REPLICATES, Method
from rare_hpc.kernel import native
from rare_hpc.language.subject import Subject
from rare_hpc.language.system import System
from rare_hpc.methods import planning
from rare_hpc.methods.breakdown import tables_of
from rare_hpc.methods.estimators.subset.stored import Levelled
from rare_hpc.methods.pilots.agreement import contradict
from rare_hpc.methods.pilots.budget import Budget, Meter
from rare_hpc.methods.pilots.pilot import Pilot, particle_bytes
from rare_hpc.methods.plan import Plan
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.problems.posing import pose
from rare_hpc.methods.recipes import batch_size, recipe_of
from rare_hpc.results.result import Result
from rare_hpc.results.safety import is_clear, with_verdict
from rare_hpc.results.verdict import after_step_check, result_of
from rare_hpc.run.batches import Batches
from rare_hpc.run.journal import FolderJournal, Journal
from rare_hpc.run.progress import Progress
from rare_hpc.run.schedule import budget_warning, charged_steps, foreseen, next_batch

HALF_STEP = "half-step"
_WITH_STEP_CHECK = 3  # times the steps of the run alone
_BATCH_BYTES = 2**27  # as `batch_size` allows, but with the states that are objects
_SLACK = 1.1  # batches are planned to fit the budget, and abandoned only when this far beyond it


@dataclass(frozen=True)
class Runtime:
    """Where a job runs."""

    team: Team
    progress: Progress
    out: Path | None = None
    model_folder: Path | None = None
    nominal: Subject | None = None  # see methods/proposals/nominal.py
    is_paired: bool = False
    follow_up: Callable[[Result, Plan], Result] | None = None  # see run/questions/follow_up.py

    def within(self, name: str) -> "Runtime":
        return replace(self, out=self.out / name if self.out else None)


def run(
    job: Job,
    subject: Subject,
    runtime: Runtime,
    plan: Plan | None = None,
    others: Callable[[Any], Subject] | None = None,
) -> tuple[Result, Plan]:
    """Call on every rank. `plan`, if given, takes the place of the pilots. `others` gives by name
    the models that a follow-up runs."""
    return runtime.team.lead(
        lambda: coordinate(job, subject, runtime, plan),
        lambda name: others(name) if others and name else subject,
    )


def coordinate(
    job: Job, subject: Subject, runtime: Runtime, plan: Plan | None = None
) -> tuple[Result, Plan]:
    """Call on rank 0, within `Team.lead`."""
    return _Run(job, subject, runtime).coordinate(plan)


def checked(job: Job, subject: Subject) -> Problem:
    problem = pose(job, subject)
    planning.check(problem, job.method)
    return problem


class _Run:
    def __init__(self, job: Job, subject: Subject, runtime: Runtime) -> None:
        self.began = time.monotonic()
        self.job, self.subject, self.runtime = job, subject, runtime
        self.problem = replace(checked(job, subject), is_paired=runtime.is_paired)
        if isinstance(runtime.nominal, System):
            self.problem = replace(self.problem, nominal=runtime.nominal)
        self.journal = Journal()
        self.warnings = list(self.problem.warnings)

    def coordinate(self, plan: Plan | None, activity: str = "estimating") -> tuple[Result, Plan]:
        runtime, team = self.runtime, self.runtime.team
        if runtime.out:
            where = runtime.model_folder, team.size, lambda: self._seconds
            self.journal = FolderJournal(runtime.out, self.job, self.problem, *where)
        journal, progress = self.journal, runtime.progress
        progress.begin(self.job.method.name == "auto", activity)
        with contextlib.closing(journal), contextlib.closing(progress):
            try:
                with team.using(on_progress=progress.tick, memo=journal.memo, usage=journal.usage):
                    self._install()
                    plan = self._plan(plan)
                    team.mark("planned")
                    self.problem = plan.applied(self.problem)
                    self._run_batches(plan)
                    team.mark("estimated")
                    result = self._result("finished")
                    if self.job.method.step_check:
                        result = self._with_step_check(result, plan)
                    if runtime.follow_up:
                        result = replace(runtime.follow_up(result, plan), seconds=self._seconds)
                journal.finish(result)
            except RareHpcError as error:
                if team.is_ahead and isinstance(error, Stopped):
                    raise  # it has had no turn, so it has not stalled
                raise journal.fail(error, self._result("stopped")) from error.__cause__
        return result, plan

    def _install(self) -> None:
        """Compile what all models share. That happens once on a machine, outside any budget."""
        before, method = time.monotonic(), self.job.method
        with self.runtime.team.stop.interruptible():
            native.driver()
            if method.name == "auto" or method.confirm or method.is_on_noise:
                native.noise_library()
            self.problem.load_driver()
        self.began += time.monotonic() - before

    @property
    def _seconds(self) -> float:
        return self.journal.seconds_before + time.monotonic() - self.began

    @property
    def _asked(self) -> Method:
        """The job's method, less the budget that `step_check` will need."""
        asked = self.job.method
        if not asked.step_check:
            return asked
        steps = asked.max_steps and max(asked.max_steps // _WITH_STEP_CHECK, 1)
        seconds = asked.max_seconds and asked.max_seconds / _WITH_STEP_CHECK
        return replace(asked, max_steps=steps, max_seconds=seconds)

    def _budget_left(self, steps: int, slack: float = 1.0) -> Budget:
        most_steps, most_seconds = (
            x or math.inf for x in (self._asked.step_budget, self._asked.max_seconds)
        )
        return Budget(slack * most_steps - steps, slack * most_seconds - self._seconds)

    def _thresholds(self, plan: Plan) -> list[float | None]:
        if isinstance(plan.guide, Levelled):
            return [None] * plan.guide.levels  # each stratum has thresholds of its own
        end = None if plan.guide else self.problem.subject.target_score
        return [*self.problem.thresholds(plan.method), end]

    def _result(self, status: str) -> Result:
        plan, warnings = (
            self.journal.plan or Plan(self.job.method),
            self.journal.warnings + self.warnings,
        )
        thresholds = self._thresholds(plan)
        result = result_of(
            status, self.journal.batches, thresholds, plan, self.job.method, self._seconds, warnings
        )
        return with_verdict(result, self.job.limit, plan)

    @property
    def _may_stop_early(self) -> bool:
        """Sensitivities need all the replicates that the precision asks for."""
        method = self.job.method
        wants_slopes = method.sensitivities or self.runtime.is_paired
        return bool(self.job.limit and method.goal and not wants_slopes)

    def _is_decided(self) -> bool:
        result = self._result("running")
        least = max(self.job.method.replicates or 0, FEWEST_REPLICATES)
        return result.replicates >= least and is_clear(result)

    def _plan(self, given: Plan | None) -> Plan:
        if self.journal.plan:
            return self.journal.plan
        method, progress = self.job.method, self.runtime.progress
        pilot = Pilot(self.problem, self.runtime.team, announce=progress.say)
        pilot.particles = method.pilot_particles or pilot.usual_particles(method.max_calls)
        if method.name == "auto" and (advice := self.problem.advice):
            progress.note(f"note: {advice}")
        plan = given or planning.make_plan(pilot, method, self._budget_left(0))
        plan = replace(plan, seconds=self._seconds)
        with self.runtime.team.at_files():
            self.journal.keep_plan(plan, self._thresholds(plan))
        self.began = time.monotonic() - max(plan.seconds - self.journal.seconds_before, 0)
        return plan

    def _run_batches(self, plan: Plan) -> None:
        team, progress, journal = self.runtime.team, self.runtime.progress, self.journal
        for warning in journal.warnings:
            progress.note(f"warning: {warning}")
        progress.say("preparing the kernel")
        with team.stop.interruptible():
            recipe = recipe_of(self.problem, plan.method, plan.guide, "estimate")
        meter = Meter(team)
        try:
            with meter.within(
                self._budget_left(plan.steps + charged_steps(journal.batches), _SLACK)
            ):
                batches = Batches(recipe, meter, particle_bytes(self.problem, plan.guide))
                with contextlib.closing(batches):
                    journal.begin_levels(in_slices=meter.limit < math.inf)
                    self._follow(plan, recipe, batches)
        except Exhausted as error:
            self.warnings.append(budget_warning(self.job.method, str(error)))

    def _follow(self, plan: Plan, recipe: loop.Recipe, batches: Batches) -> None:
        progress, journal, asked = self.runtime.progress, self.journal, self._asked
        replicate_bytes = plan.method.size * particle_bytes(self.problem, plan.guide)
        fitting = max(_BATCH_BYTES // replicate_bytes, 1)
        largest = asked.batch or min(batch_size(self.problem, plan.method), fitting)
        population = journal.unfinished()
        while True:
            complete = journal.batches[:-1] if population else journal.batches
            step = next_batch(asked, plan, largest, complete, self._seconds)
            if population is None:
                if self._may_stop_early and complete and self._is_decided():
                    return
                if step.replicates <= 0:
                    self.warnings += filter(None, [step.warning])
                    return
                first = sum(batch[0].replicates for batch in complete)
                population = loop.origin(recipe, first, step.replicates)
            progress.begin_level(population.tally, recipe.levels, step.expected)
            done = population.tally.first_replicate + population.tally.replicates
            later = foreseen(asked, largest, done, step.expected)
            climb, population = batches.climb(population, later), None
            for reached in climb:
                last = reached.tally.level == recipe.levels
                tables = tables_of(self.problem, reached) if last else {}
                tally = replace(reached.tally, seconds=self._seconds, **tables)
                with self.runtime.team.at_files(journal.is_ready):
                    journal.keep(replace(reached, tally=tally))
                progress.end_level(tally)
                progress.begin_level(tally, recipe.levels, step.expected)
                del reached  # or its states would outlive the next level's gather

    def _with_step_check(self, result: Result, plan: Plan) -> Result:
        """Run the same plan at dt / 2, with fresh randomness."""
        if not (self.problem.dt and result.estimate and result.std_error is not None):
            return result
        method = self.job.method.with_replicates(result.replicates)
        job = replace(self.job, dt=self.problem.dt / 2, seed=self.job.seed + 2**64, method=method)
        job = replace(job, limit=None, uncertain={})
        runtime = replace(self.runtime.within(HALF_STEP), follow_up=None)
        fine, _ = _Run(job, self.subject, runtime).coordinate(
            replace(plan, steps=0), "estimating at half the time step"
        )
        change = (fine.estimate or 0.0) / result.estimate - 1
        error = math.hypot(fine.std_error or 0.0, (1 + change) * result.std_error) / result.estimate
        check = {"dt": self.problem.dt / 2, "estimate": fine.estimate or 0.0}
        check |= {"std_error": fine.std_error or 0.0, "change": change, "change_std_error": error}
        warnings = list(result.warnings)
        errors = result.std_error / result.estimate, (fine.std_error or 0.0) / (fine.estimate or 1)
        if contradict(result.estimate, errors[0], fine.estimate or 0.0, errors[1]):
            warnings.append(
                f"halving dt changes the estimate by {change:+.1%} +- {error:.1%}, so the time "
                "step biases it by at least that much. Lower dt."
            )
        steps, seconds = result.steps + fine.steps, self._seconds
        result = replace(result, step_check=check, warnings=warnings, steps=steps, seconds=seconds)
        return with_verdict(after_step_check(result, self.job.method), self.job.limit, plan)
