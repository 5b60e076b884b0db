"""A model and a change of law, rewritten into the forms that the generator expects.

Nothing here changes the process or its fingerprint.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import replace

from rare_hpc.kernel.generate.edges import with_edges
from rare_hpc.kernel.options import SCORE, Steering
from rare_hpc.language.boundaries import plain
from rare_hpc.language.calculus import dependents, depends, walk
from rare_hpc.language.graph import INFINITY, ONE, TIME, ZERO, Expr, select
from rare_hpc.language.system import Jump, System

_RENEWALS = 32  # over the horizon; a change of law is then stale by 3% of it at most


def _is_partial(roots: Iterable[Expr], system: System) -> bool:
    """Whether the state can take an expression out of its domain."""
    roots = list(roots)
    varying = dependents(roots, (TIME, *system.variables))
    risky = (x.args[x.op == "div"] for x in walk(roots) if x.op in ("div", "log", "sqrt", "power"))
    return any(arg in varying for arg in risky)


@functools.lru_cache(maxsize=8)
def prepared(system: System) -> System:
    score = system.score
    if not system.has_score and _is_partial([score], system):
        # Our guess reads every part of the target, also where another part rules it out.
        score = select(score == score, score, -INFINITY)
    return replace(
        with_edges(system),
        walls={x: walls for x, walls in system.walls.items() if x in system.drift},
        target=plain(system, system.target),
        abandon=plain(system, system.abandon),
        forced=tuple(replace(jump, when=plain(system, jump.when)) for jump in system.forced),
        score=score,
    )


def prepared_steering(system: System, steering: Steering) -> Steering:
    """A factor may look ahead through a jump that cannot fire, or a branch that cannot be taken,
    where the model need not make sense. Any positive factor is valid, so NaN there becomes 1."""

    @functools.cache
    def is_partial(jump: Jump) -> bool:
        parts = (x for b in jump.branches for x in (b.probability, *b.assignments.values()))
        return _is_partial(parts, system)

    def sound(jump: Jump, factor: Expr) -> Expr:
        return select(factor == factor, factor, ONE) if is_partial(jump) else factor

    spares = len(system.diffusion) - len(steering.shifts)
    return replace(
        steering,
        shifts=[*steering.shifts, *[ZERO] * spares],
        rates=list(map(sound, system.spontaneous, steering.rates)),
        branches=[sound(jump, x) for (jump, _), x in zip(system.outcomes, steering.branches)],
    )


def renewal_time(system: System, steering: Steering | None, horizon: float) -> float:
    """Without steps, how often a steering that changes with the time is renewed; 0 for never."""
    if steering is None or horizon == math.inf:
        return 0.0
    held = [*steering.rates] if steering.in_flight else []
    held += [] if steering.guide is None else [steering.guide]
    held += steering.sums.features if steering.sums and held else []
    changing = [TIME, SCORE] if depends(system.score, [TIME]) else [TIME]
    return horizon / _RENEWALS if any(depends(x, changing) for x in held) else 0.0
