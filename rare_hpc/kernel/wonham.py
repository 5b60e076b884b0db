"""Marginalisation of the modes (Goswami and Le Gland), derived from the model.

Where only drifts depend on the modes, and switches reset nothing, a particle can carry the
conditional law of the modes given its path, the Wonham filter, in place of sampled modes. A step
propagates the law for half its length, draws its increment from the mixture over the modes,
applies Bayes' rule, and propagates for the other half.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

from rare_hpc.errors import InputError
from rare_hpc.kernel.generate.scheme import second_order
from rare_hpc.language import functions as f
from rare_hpc.language.calculus import constant_value, depends, is_zero, substitute
from rare_hpc.language.graph import HALF, ONE, TRUE, ZERO, Expr, literal, select, total
from rare_hpc.language.system import Branch, Jump, System

MAX_JOINT_MODES = 32
_PICKERS = ("mixture 1", "mixture 2")  # two spare normals make the uniform that picks a mode


def _refuse(reason: str) -> InputError:
    return InputError(
        f"method.marginalise cannot be used, because {reason}. It needs modes that affect only "
        "drifts, switch spontaneously and reset nothing. Remove it to sample the modes."
    )


def _split_jumps(system: System, hidden: set[Expr]) -> tuple[list[Jump], list[Jump]]:
    """The jumps that switch modes, and the spontaneous ones that have nothing to do with them."""
    switches, others = [], []
    for jump in (*system.spontaneous, *system.forced):
        assigned = {x for branch in jump.branches for x in branch.assignments}
        if assigned & hidden:
            if jump.rate is None or assigned - hidden:
                raise _refuse(f"jump {jump.name!r} is forced, or resets a state as it switches")
            if any(branch.draws for branch in jump.branches):
                raise _refuse(f"jump {jump.name!r} picks its mode by a draw rather than a branch")
            switches.append(jump)
            continue
        parts = [jump.when, ZERO if jump.rate is None else jump.rate]
        parts += [x for b in jump.branches for x in (b.probability, *b.assignments.values())]
        if any(depends(part, hidden) for part in parts):
            raise _refuse(f"jump {jump.name!r} depends on a mode")
        if jump.rate is not None:
            others.append(jump)
    return switches, others


def _informative(system: System, hidden: set[Expr]) -> dict[Expr, str]:
    """The states whose drift depends on a mode, each with the noise that hides it."""
    places = {"the target": system.target, "the abandon set": system.abandon}
    places |= {"the score": system.score}
    for x, value in system.initial[-1].branches[0].assignments.items():
        places[f"the initial value of {x.value!r}"] = value
    for name, column in system.diffusion.items():
        places |= {f"the diffusion of {x.value!r} by {name!r}": b for x, b in column.items()}
    for place, expr in places.items():
        if depends(expr, hidden):
            raise _refuse(f"{place} depends on a mode")
    found = {}
    for x, drift in system.drift.items():
        if depends(drift, hidden):
            noises = [name for name, column in system.diffusion.items() if x in column]
            column = system.diffusion[noises[0]] if len(noises) == 1 else {}
            if len(column) != 1 or is_zero(column[x]):
                raise _refuse(f"{x.value!r} shows the mode: it lacks exactly one noise of its own")
            found[x] = noises[0]
    return found


@functools.lru_cache(maxsize=8)
def marginalised(system: System) -> System:
    if not system.modes:
        raise _refuse("the model has no modes")
    indices = [mode.index for mode in system.modes]
    switches, others = _split_jumps(system, set(indices))
    informative = _informative(system, set(indices))
    if math.prod(len(mode.values) for mode in system.modes) > MAX_JOINT_MODES:
        raise _refuse(f"the model has more than {MAX_JOINT_MODES} joint modes")
    joint = list(itertools.product(*(range(len(mode.values)) for mode in system.modes)))
    given = [dict(zip(indices, map(literal, values))) for values in joint]
    names = [", ".join(str(m.values[k]) for m, k in zip(system.modes, ks)) for ks in joint]
    law = [Expr("variable", value=f"P({name})") for name in names]

    def chance(jump: Jump, source: dict[Expr, Expr], to: dict[Expr, Expr]) -> Expr:
        """That `jump` takes the modes from `source` to `to`."""
        result = ZERO
        for branch in jump.branches:
            after = [branch.assignments.get(index, index) for index in to]
            probability, *after = substitute([branch.probability, *after], source)
            for value, wanted in zip(after, to.values()):
                if (known := constant_value(value)) is None:
                    probability = select(value == wanted, probability, ZERO)
                elif known != wanted.value:
                    probability = ZERO
            result = result + probability
        return result

    def rate(source: dict[Expr, Expr], to: dict[Expr, Expr]) -> Expr:
        rates = substitute([jump.rate for jump in switches if jump.rate is not None], source)
        valid = (select(r >= ZERO, r, literal(math.nan)) for r in rates)
        return total(r * chance(jump, source, to) for jump, r in zip(switches, valid))

    matrix = [[ZERO if a is b else rate(a, b) for b in given] for a in given]

    def stepper(_: System, span: Expr, root: Expr, noise: Mapping[str, Expr]) -> dict[Expr, Expr]:
        prior = _propagated(law, matrix, HALF * span)
        uniform = f.exp(-HALF * total(noise[name] ** 2 for name in _PICKERS) / span)
        drawn, above = dict(given[0]), ZERO
        for modes, probability in zip(given[:0:-1], prior[:0:-1]):
            # Later modes take the lowest uniforms, where floating point is finest.
            chosen = (uniform >= above) & (uniform < above + probability)
            drawn = {index: select(chosen, modes[index], drawn[index]) for index in indices}
            above = above + probability
        end = second_order(system, span, root, noise)
        posterior = []
        for modes, probability in zip(given, prior):
            evidence = ZERO
            for x, name in informative.items():
                (drift,) = substitute([system.drift[x]], modes)
                gap = (drift - system.drift[x]) / system.diffusion[name][x]
                evidence = evidence + gap * (noise[name] - HALF * gap * span)
            posterior.append(probability * f.exp(evidence))
        scale = ONE / total(posterior)
        end |= zip(law, _propagated([p * scale for p in posterior], matrix, HALF * span))
        return dict(zip(end, substitute(list(end.values()), drawn)))

    start = dict(system.initial[-1].branches[0].assignments)
    for probability, modes in zip(law, given):
        parts = (chance(jump, modes, {i: modes[i]}) for jump, i in zip(system.initial, indices))
        start[probability] = functools.reduce(Expr.__mul__, parts)
    mean_drift = {
        x: total(p * substitute([system.drift[x]], modes)[0] for p, modes in zip(law, given))
        for x in informative
    }
    return replace(
        system,
        modes=(),
        states=(*system.states, *law),
        drift=system.drift | mean_drift | dict.fromkeys(law, ZERO),
        diffusion=system.diffusion | {name: {} for name in _PICKERS},
        spontaneous=tuple(others),
        initial=(Jump("initial", TRUE, None, (Branch(ONE, start),)),),
        group=ZERO,
        group_count=1,
        stepper=stepper,
    )


def _propagated(law: list[Expr], matrix: list[list[Expr]], span: Expr) -> list[Expr]:
    """The law after `span`, allowing one switch. It stays positive at any rate."""
    leaving = [total(row) * span for row in matrix]
    # 1 - 1 / (1 + x + x^2 / 2) is 1 - exp(-x) to second order, and never above 1.
    stays = [p / (ONE + x * (ONE + HALF * x)) for p, x in zip(law, leaving)]
    moves = [stay * (ONE + HALF * x) * span for stay, x in zip(stays, leaving)]
    return [
        stay + total(move * row[k] for move, row in zip(moves, matrix))
        for k, stay in enumerate(stays)
    ]
