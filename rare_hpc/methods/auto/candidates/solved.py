"""Solve the backward equation of a model with few states, and steer by its solution.

The states are the nodes of a decision diagram, those of a chain (fitting/chain.py), or the nodes of
a grid (fitting/grid.py). A solution over all of them holds every route. So where the steered paths
give its value, it is the second opinion, and no search is needed.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

from rare_hpc.engine.team import Exhausted
from rare_hpc.language.decision_diagram import diagram_of
from rare_hpc.language.fleets.counts import counts_of
from rare_hpc.methods import settings
from rare_hpc.methods.auto.entry import Entry
from rare_hpc.methods.estimators.conditioned import ByDiagram
from rare_hpc.methods.estimators.subset.stored import BY_MIXTURE
from rare_hpc.methods.pilots.agreement import contradict
from rare_hpc.methods.pilots.context import EQUATIONS, Candidate, Context, Proposal, Solution
from rare_hpc.methods.pilots.fitting import chain, grid
from rare_hpc.methods.pilots.pilot import Pilot
from rare_hpc.methods.problems.systems import with_system

# The standard error at which the paths are compared with the solution, and a closer one for as
# long as that is cheap.
_CHECKED, _CLOSE = 0.025, 0.015
_ROUNDING = 1e-9  # the error that an exact solution is given
_UNKNOWN = 30  # a rough sample cannot tell whether it must grow more than this


def _is_borne_out(pilot: Pilot, proposal: Proposal) -> bool:
    if not (solution := proposal.solution):
        return False
    entry = Entry(proposal, EQUATIONS)
    entry.run(pilot, pilot.particles)
    if entry.cost * proposal.fewest / entry.particles > settings.CANDIDATE:
        return False
    while entry.error > (wanted := _CLOSE if entry.cost < settings.CLOSE_LOOK / 2 else _CHECKED):
        if entry.cost * min((entry.error / _CHECKED) ** 2, _UNKNOWN) > settings.CANDIDATE:
            return False
        entry.grow(pilot, 1.1 * (entry.error / wanted) ** 2)
    return not contradict(entry.estimate, entry.error, solution.value, solution.error)


def by_diagram(pilot: Pilot) -> Proposal | None:
    problem = pilot.problem
    if not problem.equations:
        return None
    diagram = None
    with contextlib.suppress(Exhausted), pilot.meter.share(settings.BUDGET_SHARE):
        diagram = diagram_of(problem.system, problem.horizon, pilot.team.check)
    if not (diagram and (value := float(diagram.probabilities()[-1]))):
        return None
    method = f"a decision diagram of {len(diagram.nodes)} nodes"
    solution = Solution(value, _ROUNDING, method, 1.0, _ROUNDING)
    return Proposal("paths from the decision diagram", BY_MIXTURE, ByDiagram(), solution=solution)


def _solved(context: Context) -> Proposal | None:
    pilot, model = context.pilot, context.pilot.problem.fleets
    if not model:
        return chain.solved(context) or grid.solved(context)
    if not (counts := counts_of(model)):
        return None
    with pilot.on(with_system(pilot.problem, counts.system)):
        return chain.solved(Context(pilot, context.base))


def propose(context: Context) -> Iterator[Proposal]:
    if found := _solved(context):
        unsolved = replace(found, solution=None, suspects_step=found.solution is not None)
        yield found if _is_borne_out(context.pilot, found) else unsolved


def _from_diagram(context: Context) -> Iterator[Proposal]:
    if (found := by_diagram(context.pilot)) and _is_borne_out(context.pilot, found):
        yield found


# It is asked before all others, and of the whole model alone; see auto/plan.py.
DIAGRAM = Candidate("a decision diagram", EQUATIONS, _from_diagram)
CANDIDATE = Candidate("the backward equation", EQUATIONS, propose)
