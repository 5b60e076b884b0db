"""A result beside its second opinion."""

import math
from typing import Any

from rare_hpc.methods.choice import agreement
from rare_hpc.results.result import Confirmation

_BELIEVABLE = 30.0  # effective families of a second opinion
_COARSEST = 0.3  # a result that is less precise, unasked, is too rough to be called confirmed
_ROUGH = 2.0  # times the error that would confirm


def judged(
    opinion: dict[str, Any], estimate: float, error: float, goal: float | None, precision: float
) -> Confirmation:
    """`precision` is what the result has, and `goal` what was asked."""
    other, status = opinion["estimate"], "unconfirmed"
    if other and not estimate and opinion["families"] >= _BELIEVABLE:
        status = "contradicted"
    elif other and estimate:
        errors = opinion["std_error"] / other, error / estimate
        apart = agreement.gap(other, errors[0], estimate, errors[1])
        largest = agreement.largest_error(max(goal or 0.0, min(precision, _COARSEST)))
        believable = opinion["families"] >= _BELIEVABLE
        # A rough estimate is often far too low, but seldom far too high.
        counts = apart > 0 or (believable and errors[0] <= _ROUGH * largest)
        if abs(apart) > agreement.CONTRADICTION:
            status = "contradicted" if counts else status
        elif believable and math.hypot(*errors) <= largest and "doubt" not in opinion:
            status = "confirmed"
    return Confirmation(status, opinion["method"], other, opinion["std_error"])


def warnings_of(
    found: Confirmation, estimate: float, automatic: bool, doubt: str | None = None
) -> list[str]:
    if found.status == "confirmed":
        return []
    if doubt and found.status == "unconfirmed":
        return [
            f"unconfirmed: in the pilots, a few paths of the class {doubt!r} came near the target "
            "with more weight than those that reached it. If that class is rough or has no hit "
            "here, the estimate may be several times too low. Ask for a finer method.precision, "
            "or raise method.pilot_particles, in a new folder."
        ]
    if not (found.estimate and found.std_error):
        return [
            "unconfirmed: no independent method reached the target within the pilots' budget, so "
            "a route may be missing. Raise method.pilot_particles and any budget, in a new folder."
        ]
    said = f"({found.method}) gave {found.estimate:.3g} +- {found.std_error / found.estimate:.0%}"
    if found.status == "unconfirmed":
        return [
            f"unconfirmed: the second opinion {said}, and the two are too rough to show whether a "
            "route is missing. Raise method.pilot_particles and any budget, in a new folder."
        ]
    remedy = "Raise method.pilot_particles" if automatic else 'Compare with name = "auto"'
    cause = (
        "This result probably misses a route to the target"
        if found.estimate > estimate
        else "It probably misses a route that this result has, but nothing supports the result"
    )
    return [f"contradicted: the second opinion {said}. {cause}. {remedy}."]
