"""A plan: the method with nothing left open, and what its pilots found."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

from rare_hpc.job.method import EFFORT, Method
from rare_hpc.methods.guide import Guide
from rare_hpc.store.files import to_json


@dataclass(frozen=True, eq=False)
class Plan:
    method: Method
    guide: Guide | None = None
    steps: int = 0
    seconds: float = 0.0
    trials: list[dict[str, Any]] = field(default_factory=list)  # independent rough estimates
    warnings: list[str] = field(default_factory=list)
    unraised: dict[str, float] = field(default_factory=dict)  # switches that no pilot looked into

    def to_dict(self) -> dict[str, Any]:
        return {
            "method": self.method.to_dict(),
            "guide": self.guide.checksum if self.guide else None,
            "steps": self.steps,
            "seconds": self.seconds,
            "trials": self.trials,
            "warnings": self.warnings,
            "unraised": self.unraised,
        }

    @classmethod
    def of(cls, stored: dict[str, Any], guide: Guide | None) -> "Plan":
        rest = {key: stored[key] for key in ("steps", "seconds", "trials", "warnings")}
        return cls(Method.of(stored["method"]), guide, unraised=stored.get("unraised", {}), **rest)

    @staticmethod
    def checksum_of(stored: dict[str, Any]) -> str:
        """Covers what decides the paths, so a plan that is made again has the same."""
        content = [stored[key] for key in ("method", "guide", "thresholds")]
        return hashlib.sha256(to_json(content).encode()).hexdigest()


def without_effort(method: Method) -> Method:
    """What a plan starts from. How much to compute is the job's to say, and may change."""
    defaults = Method()
    cleared = {key: getattr(defaults, key) for key in (*EFFORT, *method.ignored)}
    return replace(method, **cleared)
