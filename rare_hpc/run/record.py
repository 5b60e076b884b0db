"""What a run folder says about its run, read without the model."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rare_hpc.engine.usage import Usage
from rare_hpc.errors import InputError
from rare_hpc.job.job import Job
from rare_hpc.methods.estimators.stored import read_guide
from rare_hpc.methods.plan import Plan
from rare_hpc.results.findings import Slope, Uncertainty
from rare_hpc.results.result import Confirmation, Result
from rare_hpc.results.safety import with_verdict
from rare_hpc.results.verdict import after_step_check, result_of
from rare_hpc.store.claim import is_held
from rare_hpc.store.folder import GUIDE, PLAN, RESULT, USAGE, Folder, History


def identity_of(manifest: dict[str, Any], plan: dict[str, Any]) -> str:
    """Ties a checkpoint to its model, job and plan. Made of stored text, so it never changes."""
    return hashlib.sha256(f"{manifest['identity']} {plan['identity']}".encode()).hexdigest()


@dataclass
class Record:
    folder: Folder

    @cached_property
    def job(self) -> Job:
        return Job.of(self.folder.manifest["job"])

    @cached_property
    def stored_plan(self) -> dict[str, Any] | None:
        return self.folder.optional(PLAN)

    @cached_property
    def plan(self) -> Plan | None:
        """None if it is not yet made, or damaged; making it again gives the same."""
        stored = self.stored_plan or {}
        try:
            guide = read_guide(self.folder.path / GUIDE) if stored["guide"] else None
            plan = Plan.of(stored, guide)
            if guide and guide.checksum != stored["guide"]:
                return None
            return plan if Plan.checksum_of(stored) == stored["identity"] else None
        except (InputError, KeyError):
            return None

    @property
    def thresholds(self) -> list[float | None]:
        return (self.stored_plan or {}).get("thresholds", [])

    @cached_property
    def history(self) -> History:
        if not (self.plan and self.stored_plan):
            return History()
        identity = identity_of(self.folder.manifest, self.stored_plan)
        return self.folder.history(len(self.thresholds), identity)

    @property
    def usage(self) -> Usage | None:
        """None for a folder that has none."""
        stored = self.folder.optional(USAGE) or {}
        return Usage(**stored) if stored.keys() == vars(Usage()).keys() else None

    def result(self) -> Result:
        """The result as the checkpoints give it now, with what the run's last word adds."""
        return with_verdict(self._unjudged(), self.job.limit, self.plan)

    def _unjudged(self) -> Result:
        last, history = self.folder.optional(RESULT) or {}, self.history
        status = last.get("status", "stopped")
        if status != "finished" and is_held(self.folder.path):
            status = "running"
        plan = self.plan or Plan(self.job.method)
        seconds = max(history.seconds, plan.seconds)
        result = result_of(status, history.batches, self.thresholds, plan, self.job.method, seconds)
        if last.get("replicates") == result.replicates and not history.warnings:
            kept = ("seconds", "steps", "warnings", "step_check")
            result = replace(result, **{key: last[key] for key in kept})
            result = replace(result, calls=result.calls and result.steps)
            slopes = {k: Slope(**x) for k, x in last.get("sensitivities", {}).items()}
            spread = Uncertainty(**last["uncertainty"]) if "uncertainty" in last else None
            result = replace(
                result, sensitivities=slopes | result.sensitivities, uncertainty=spread
            )
            if last.get("confirmation") and "remainder" not in last["confirmation"]:
                return replace(result, confirmation=Confirmation.of(**last["confirmation"]))
            return after_step_check(result, self.job.method)
        status = "stopped" if status == "finished" else status
        return replace(result, status=status, warnings=history.warnings + result.warnings)
