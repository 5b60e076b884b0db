"""A cheap look for a time step that is much too long. `step_check` is the thorough one."""

from dataclasses import replace

from rare_hpc.methods.choice.entry import Entry
from rare_hpc.methods.pilot import Pilot

_LEAST_COST, _MOST_COST = 1e7, 1e9  # nanoseconds


def step_warnings(pilot: Pilot, best: Entry, precision: float) -> list[str]:
    problem = pilot.problem
    if problem.is_black_box or not problem.dt or best.cost > _MOST_COST:
        return []
    if best.cost < _LEAST_COST:
        best.run(pilot, best.particles * _LEAST_COST / best.cost)
    fine = Entry(best.proposal, best.finders)
    with pilot.on(replace(problem, dt=problem.dt / 2)):
        fine.run(pilot, best.particles)
    change = fine.estimate / best.estimate - 1
    if not ((fine.is_below(best) or best.is_below(fine)) and abs(change) > precision / 2):
        return []
    return [
        f"a pilot at dt / 2 gave a change of {change:+.0%}, so the time step probably biases the "
        "estimate. Lower dt, or measure the bias with method.step_check = true."
    ]
