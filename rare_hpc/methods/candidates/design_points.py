"""For a model of initial draws alone: a mixture with a component at each design point.

A design point is a point of the target that is locally nearest the origin, among standard normals.
Each part of the target is searched on its own, from several starts: shrink toward the origin, then
project onto the part's linearised conditions, with ever less shrinking (Hasofer and Lind's
iteration, damped so that it converges on curved boundaries too).
"""

from collections.abc import Iterator

import numpy as np

from rare_hpc.kernel.mixture import Mixture
from rare_hpc.language.calculus import draws_in, evaluate, is_affine, substitute, walk
from rare_hpc.language.graph import TIME, ZERO, Expr, real
from rare_hpc.methods.fitting.normals import Hits, hits_of, is_of_draws_alone, with_fitted_shares
from rare_hpc.methods.laws.mixture import joined, variates
from rare_hpc.methods.routes.parts import depths, parts_of
from rare_hpc.methods.scene import EQUATIONS, Candidate, Proposal, Scene, certain_modes
from rare_hpc.particles import Array

_STARTS, _FEWEST_STARTS = 256, 4  # for all curved parts together, and for each
_START_SPREAD = 3.0
_MOVES, _SWEEPS = 50, 30
_FIRST_SHRINK, _LAST_SHRINK = 0.5, 0.01
_LONGEST_MOVE = 2.0  # standard deviations; a lognormal's tangent is not good for more
_NUDGE = 1e-5  # for derivatives
_ARRIVED = 0.1  # the distance from the part within which a search has succeeded
_SAME_POINT = 0.5
_DEEPEST = 25.0  # points this much less likely than the best, in logs, are left out
_NARROWING = (1.0, 0.25, 0.06, 0.015, 0.004, 0.001)
_PROBES, _FEWEST_HITS = 100, 2  # of a component
_THIN_VALUES = 2**20  # in the first trial, where the target is thin: no scale fits a thin sheet
_MOST_WORK = 2e7  # operations of one move
_CALL_COST = 2e3  # nanoseconds for one operation on a few values


def _projected(z: Array, normals: Array, needed: Array) -> Array:
    """The nearest points with normals . y >= needed, by Hildreth's ascent."""
    pushes, y = np.zeros(needed.shape), z.copy()
    for _ in range(_SWEEPS if len(needed) > 1 else 1):
        for normal, need, push in zip(normals, needed, pushes):
            change = np.maximum(need - (normal * y).sum(axis=1), -push)
            push += change
            y += change[:, None] * normal
    return y


def _search(margins: list[Expr], draws: list[Expr], z: Array, straight: bool) -> Array:
    nudges = np.vstack([np.zeros(len(draws)), _NUDGE * np.eye(len(draws))])
    shrinks = [1.0] if straight else np.geomspace(_FIRST_SHRINK, _LAST_SHRINK, _MOVES)
    for shrink in [*shrinks, 0.0]:
        values = variates(draws, z[:, None] + nudges)
        found = evaluate(margins, dict(zip(draws, np.moveaxis(values, 2, 0))))
        g = np.array([x + np.zeros(values.shape[:2]) for x in found])
        slopes = (g[..., 1:] - g[..., :1]) / _NUDGE
        lengths = np.linalg.norm(slopes, axis=2)
        normals = np.nan_to_num(slopes / lengths[..., None])
        short = np.where(g[..., 0] >= 0, np.fmax(-g[..., 0] / lengths, -1e3), -g[..., 0] / lengths)
        needed = (normals * z).sum(axis=2) + np.where(np.isfinite(short), short, 0.0)
        move = _projected((1 - shrink) * z, normals, needed) - z
        size = np.linalg.norm(move, axis=1, keepdims=True)
        z = z + move * (1.0 if straight else np.minimum(_LONGEST_MOVE / size, 1.0))
        if size.max() < _ARRIVED * shrink:
            break
    return z[(short - (normals * move).sum(axis=2) < _ARRIVED).all(axis=0)]


def _distinct(points: Array) -> list[Array]:
    kept = []
    points = points[np.argsort((points**2).sum(axis=1), kind="stable")]
    while len(points):
        kept.append(points[0])
        points = points[np.linalg.norm(points - points[0], axis=1) > _SAME_POINT]
    return kept


def _narrower(mixture: Mixture, axes: Array, hits: Hits, rng: np.random.Generator) -> list[Mixture]:
    """Where the target is small or thin at a point, a usual sample would pass it by and look
    precise. Such points get ever narrower components, along `axes`, until one hits."""
    found, thin = [], axes.sum(axis=1) > 0
    for scale in _NARROWING:
        scales = np.where(axes, scale, 1.0)
        if scale < 1 and thin.any():
            found.append(Mixture(mixture.shares[thin], mixture.means[thin], scales[thin]))
        seen = np.zeros(thin.sum())
        for _ in range(_PROBES * bool(thin.any())):
            seen += hits(mixture.means[thin] + scales[thin] * rng.standard_normal(axes[thin].shape))
        thin[thin] = seen < _FEWEST_HITS
    return found


def propose(scene: Scene) -> Iterator[Proposal]:
    system = scene.model and scene.model.system
    if not (system and is_of_draws_alone(system)) or system.needs_steps or system.forced:
        return
    pilot, parts = scene.pilot, parts_of(system.target)
    pilot.announce("searching for design points")
    start = system.initial[-1].branches[0].assignments
    known = {TIME: ZERO} | {x: real(k) for x, k in (certain_modes(system) or {}).items()}
    everything = iter(
        substitute(substitute(depths([x for part in parts for x in part]), start), known)
    )
    place = {draw: k for k, draw in enumerate(system.draws.values())}
    rng, points, bounded = pilot.generator(), [], []
    for part in parts:
        margins = [next(everything) for _ in part]
        draws, work = draws_in(margins), len(walk(margins))
        if not draws:
            continue
        straight = all(x.value == "normal" for x in draws) and all(
            is_affine(x, set(draws)) for x in margins
        )
        count = min(_STARTS // len(parts), int(_MOST_WORK / work / len(draws)))
        z = rng.standard_normal((1 if straight else max(count, _FEWEST_STARTS), len(draws)))
        with np.errstate(all="ignore"):
            found = _search(margins, draws, z * min(_START_SPREAD, 5 / len(draws) ** 0.5), straight)
        pilot.charge((2 if straight else _MOVES) * work * (_CALL_COST + z.size))
        for point in _distinct(found):
            points.append(np.zeros(len(place)))
            bounded.append(np.zeros(len(place), dtype=bool))
            bounded[-1][[place[draw] for draw in draws]] = not straight or len(margins) > 1
            points[-1][[place[draw] for draw in draws]] = np.where(
                abs(point) > _ARRIVED / 10, point, 0
            )
    if not points:
        return
    means = np.array(points)
    depth = (means**2).sum(axis=1) / 2
    means, axes, depth = (
        x[depth < depth.min() + _DEEPEST] for x in (means, np.array(bounded), depth)
    )
    # By the root of the chance: a point's depth says little of how wide the target is there.
    mixture = Mixture(np.exp((depth.min() - depth) / 2), means, np.ones_like(means))
    hits = hits_of(scene)
    narrower = _narrower(mixture, axes, hits, rng)
    whole = joined((1.0, mixture), *((1 / len(narrower), x) for x in narrower))
    fewest = _THIN_VALUES // len(place) * bool(narrower)
    yield with_fitted_shares(scene, "mixture at design points", whole, hits, fewest)


CANDIDATE = Candidate(EQUATIONS, propose, extreme=True)
