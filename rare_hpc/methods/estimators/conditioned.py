"""Paths that are drawn given that they reach the target, by way of its decision diagram.

Each event fails with its chance given the node at hand, and its noise is drawn given that. So every
path is a hit, and weighs the whole probability. The kernel still runs it, and has the last word.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.kernel.noise.paths import Paths
from rare_hpc.kernel.noise.sources import Layout, Source
from rare_hpc.language.decision_diagram import EVENT, FAILED, UP, Diagram, diagram_of
from rare_hpc.language.simulators.row_streams import mix
from rare_hpc.methods.estimators.subset import runs
from rare_hpc.methods.problem import Problem
from rare_hpc.methods.proposals.guide import Stored, as_bytes
from rare_hpc.particles import Array, Poll, Task, TaskOutput

DIAGRAM = "decision diagram"
_EVENT_COST = 100  # nanoseconds, to draw one event of one path


class ByDiagram(Stored):
    """It holds nothing. A diagram fits only its own model, so it is made anew for each."""

    def arrays(self) -> dict[str, Array]:
        return {"kind": as_bytes(DIAGRAM)}


@dataclass(frozen=True, eq=False)
class Conditioned:
    model: Paths
    layout: Layout
    diagram: Diagram
    is_timed: Array  # of each event
    probabilities: Array
    lanes = runs.LANES

    @classmethod
    def of(cls, problem: Problem) -> Conditioned:
        if not (problem.equations and (diagram := diagram_of(problem.system, problem.horizon))):
            raise InputError(
                "method.guide asks for a decision diagram, and this model has none. Leave it out, "
                'and use name = "auto".'
            )
        paths, is_timed = problem.paths(), np.array([x.rate is not None for x in diagram.jumps])
        names = [f"clock {x.name}" for x in diagram.jumps if x.rate is not None]
        names += [f"branch {x.name}/{k}" for k in (1, 2) for x in diagram.jumps if x.rate is None]
        layout = replace(paths.blank, sources=tuple(Source(x, steps=1) for x in names))
        return cls(paths, layout, diagram._replace(jumps=[]), is_timed, diagram.probabilities())

    @property
    def width(self) -> int:
        return self.model.width

    def cost(self, steps: int, events: int, births: int = 0) -> float:
        return events

    def attach(self, model: Any) -> Conditioned:
        return replace(self, model=self.model.attach(model))

    def _failed(self, uniforms: Array) -> Array:
        nodes, chances, reach = self.diagram.nodes, self.diagram.chances, self.probabilities
        node, failed = np.full(len(uniforms), len(nodes) - 1), np.empty(uniforms.shape, bool)
        for event in reversed(range(len(chances))):
            asks, after = nodes[node, EVENT] == event, nodes[node, FAILED]
            chance = chances[event] * np.where(asks, reach[after] / reach[node], 1.0)
            failed[:, event] = uniforms[:, event] < chance
            node = np.where(asks, np.where(failed[:, event], after, nodes[node, UP]), node)
        return failed

    def _noise(self, keys: Array) -> Array:
        """A clock runs out by the horizon, or after it. Two branches race, each with an exponential
        time at the rate of its chance, and the loser's goes on from the winner's."""
        from scipy.special import ndtri

        chances, is_timed = self.diagram.chances, self.is_timed
        words = mix(mix(keys)[:, None] + np.arange(3 * len(chances), dtype=np.uint64))
        choosing, first, second = np.split(((words >> np.uint64(12)) + 0.5) * 2.0**-52, 3, axis=1)
        failed = self._failed(choosing)
        clocks = np.where(failed, 1.0, -1.0) * ndtri(first * np.where(failed, chances, 1 - chances))
        races = [
            ndtri(-np.expm1((chance * np.log(first) + loses * np.log(second))[:, ~is_timed]))
            for chance, loses in ((1 - chances, failed), (chances, ~failed))
        ]
        columns = [keys >> np.uint64(11), clocks[:, is_timed], *races]
        return np.ascontiguousarray(np.column_stack(columns))

    def mutate(self, task: Task, poll: Poll) -> TaskOutput:
        output, runners = TaskOutput(), runs.Runners(self.layout, lambda _: poll(0.0), False)
        log_ratio = math.log(self.probabilities[-1])
        for siblings in runs.blocks(task, self.layout):
            noise = self._noise(runs.keys_of(task, siblings))
            runs.run_block(output, task, runners, self.model, siblings, noise, log_ratio)
            output.events += _EVENT_COST * noise.size
        return runners.charge(output)
