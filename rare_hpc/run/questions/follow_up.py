"""What a job asks beyond its own run: sensitivities by differences, and `[uncertain]`."""

from dataclasses import replace

from rare_hpc.job.job import Job
from rare_hpc.job.sensitivities import left_to_differences
from rare_hpc.language.subject import Subject
from rare_hpc.methods.plan import Plan
from rare_hpc.methods.planning import one_thread
from rare_hpc.results.result import Result
from rare_hpc.results.safety import is_sound
from rare_hpc.run import coordinator
from rare_hpc.run.coordinator import Runtime
from rare_hpc.run.questions import slopes, uncertainty
from rare_hpc.run.questions.variants import Planned, Variants

SLOPES, UNCERTAIN = "sensitivities", "uncertain"  # folders within the run's


def check(variants: Variants) -> tuple[Job, Subject]:
    """Refuse what cannot be answered, before anything is run or written."""
    job, subject = variants.loaded({})
    slopes.check(variants, left_to_differences(job, subject))
    if job.uncertain:
        uncertainty.check(variants)
    return job, subject


def following(variants: Variants, runtime: Runtime) -> Runtime:
    """Under it, the job's run goes on to these questions before it counts as finished."""
    job, subject = variants.loaded({})
    names = left_to_differences(job, subject)

    def follow_up(result: Result, plan: Plan) -> Result:
        base, warnings = Planned("base", job, subject, result, plan), list(result.warnings)
        found, spread = dict(result.sensitivities), None
        with one_thread():
            if names and not is_sound(result):
                warnings.append("sensitivities by differences need a better sample than this.")
            for name in names if is_sound(result) else ():
                slope, advice = slopes.slope_of(variants, base, name, runtime.within(SLOPES))
                found, warnings = found | ({name: slope} if slope else {}), warnings + advice
            if job.uncertain:
                spread, doubts = uncertainty.uncertainty_of(variants, runtime.within(UNCERTAIN))
                warnings += doubts
        steps = result.steps + variants.steps
        result = replace(result, calls=result.calls and steps)
        return replace(
            result, sensitivities=found, uncertainty=spread, warnings=warnings, steps=steps
        )

    is_asked = names or job.uncertain
    return replace(runtime, model_folder=variants.folder, follow_up=follow_up if is_asked else None)


def answer(variants: Variants, runtime: Runtime) -> Result:
    """Run a job with all that it asks. Call on every rank."""
    job, subject = runtime.team.together(lambda: check(variants))
    runtime = following(variants, runtime)
    return coordinator.run(job, subject, runtime, others=variants.model_named)[0]
