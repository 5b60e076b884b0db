"""The climb up the score, from which guides and fitted tilts start."""

from dataclasses import replace

from rare_hpc.job.method import Method
from rare_hpc.methods.fitting import cross_entropy
from rare_hpc.methods.guides.moves import Moves
from rare_hpc.methods.pilot import Pilot, Trial
from rare_hpc.methods.scene import Scene

_SECOND_TRY = 8  # times the particles, for a black box, which has nothing else to try


def explore(pilot: Pilot, method: Method, moves: Moves | None = None) -> Trial:
    """Climb with rare jumps made common, and with particles for every group."""
    if pilot.problem.subject.group_count != 1:
        method = replace(method, splitting="systematic-mode")
    if pilot.problem.is_black_box:
        trial = pilot.climb(method)
        return trial if trial.reached else pilot.climb(method, growth=_SECOND_TRY)
    return pilot.climb(cross_entropy.exploring(pilot, method), moves.add if moves else None)


def by_levels(scene: Scene) -> Method:
    return replace(scene.base, name="ips", splitting="fas")
