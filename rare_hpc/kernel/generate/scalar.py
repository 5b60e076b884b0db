"""What the scalar path calls, on one particle."""

from rare_hpc.kernel import layout as at
from rare_hpc.kernel.generate import conditions, edges, scheme, ties
from rare_hpc.kernel.generate.conditions import Watch
from rare_hpc.kernel.generate.emit import Source, case
from rare_hpc.kernel.generate.pieces import define_pieces
from rare_hpc.kernel.generate.rows import ROOT, SPAN, columns_of, step
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import depends, substitute
from rare_hpc.language.defaults import margin
from rare_hpc.language.graph import (
    HALF,
    INFINITY,
    ONE,
    TWO,
    ZERO,
    Expr,
    literal,
    real,
    select,
    slot,
)
from rare_hpc.language.system import System

_DEPTH = slot("depth")


def _midway_variance(system: System, gap: Expr, variance: Expr) -> Expr:
    """The variance halfway to the boundary, where a bridge that touches it spends its time."""
    if not depends(variance, system.moving):
        return variance
    loadings = system.loadings([gap])
    moved: dict[Expr, Expr] = {}
    for name, column in system.diffusion.items():
        for x, size in column.items():
            moved[x] = moved.get(x, x) - size * loadings[name][0] * (HALF * gap / variance)
    midway = substitute([variance], moved)[0]
    return select((midway > HALF * variance) & (midway < TWO * variance), midway, variance)


def scalar_source(system: System, watch: Watch, scheme_name: str, steady: bool) -> Source:
    source, columns = Source(), columns_of(system)
    inputs = {x: f"row[{column}]" for x, column in columns.items()}

    forced = literal(-1)
    for k, jump in reversed(list(enumerate(system.forced))):
        forced = select(jump.when, literal(k), forced)
    tests = [real(system.target), real(system.abandon), forced, *watch.comparisons]
    (target, abandon, forced, *comparisons), tied = ties.snapped(system, tests)
    seen = [target, abandon, forced, system.score, system.group, real(tied), *system.rates]
    seen += [*map(margin, comparisons), *map(real, watch.fixed)]
    instant = {ties.BEYOND: at.BEYOND, ties.STEPS_PER_TIME: at.STEPS_PER_TIME}
    body = source.block(
        inputs | {x: f"instant[{column}]" for x, column in instant.items()},
        {f"out[{k}]": x for k, x in enumerate(seen)},
    )
    purpose = "Target, abandon, first forced jump, score, group, rates, and what is watched."
    source.define("observe", "row, out, instant", purpose, body)

    outputs = {}
    for k, variance in enumerate(system.variances(watch.margins)):
        if variance is not ZERO:
            bent, _ = conditions.probe(system, watch.comparisons[k], SPAN)
            gap = margin(watch.comparisons[k])
            unread = bent | edges.lies_on_an_edge(system, gap)
            outputs[f"out[{k}]"] = select(unread, ZERO, _midway_variance(system, gap, variance))
    purpose = "The variance per unit time of each watched margin; 0 where no bridge can read it."
    body = source.block(inputs | {SPAN: f"piece[{at.PIECE_SPAN}]"}, outputs)
    source.define("spread", "row, out, piece", purpose, body)

    noise = {name: slot(f"dw {name}") for name in system.diffusion}
    piece = {SPAN: at.PIECE_SPAN, ROOT: at.PIECE_ROOT, _DEPTH: at.PIECE_DEPTH}
    piece |= {dw: at.PIECE_NOISE + k for k, dw in enumerate(noise.values())}
    end, plain = step(system, scheme_name, noise), scheme.euler(system, SPAN, ROOT, noise)
    if system.stepper is None:
        # The predictor may leave the domain, as with sqrt(x) beside a boundary at zero.
        end = {x: select(f.abs(y) < INFINITY, y, plain[x]) for x, y in end.items()}
    end = edges.beside_edges(system, end, noise, SPAN)
    # In the shortest pieces a path may come to rest on a wall, where a condition can see it.
    end = edges.confined(system, end, noise, real(literal(at.DELICATE_DEPTH) > _DEPTH))
    body = source.block(
        inputs | {x: f"piece[{column}]" for x, column in piece.items()},
        {f"out[{column}]": end.get(x, x) for x, column in columns.items()},
        fused=True,
    )
    source.define("flow", "row, out, piece", "The state after a piece of a step.", body)

    define_pieces(source, system, watch, steady)

    body = ["out[0] = 1.0"]
    for k, jump in enumerate(system.jumps):
        outputs = {f"out[{i}]": branch.probability for i, branch in enumerate(jump.branches)}
        if len(outputs) > 1 or jump.branches[0].probability is not ONE:
            body += case(k, jump.name, source.block(inputs, outputs))
    source.define("odds", "row, out, _", "The probabilities of a jump's branches.", body)

    body, first = [], 0
    for k, (_, branch) in enumerate(system.outcomes):
        draws = {draw: f"draws[{first + i}]" for i, draw in enumerate(branch.draws)}
        first += len(draws)
        outputs = {inputs[x]: value for x, value in branch.assignments.items()}
        body += case(k, system.outcome_names[k], source.block(inputs | draws, outputs))
    source.define("reset", "row, draws, _", "Make the assignments of one branch.", body)
    return source
