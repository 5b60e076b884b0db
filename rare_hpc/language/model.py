"""`Model`: the declarations of a stochastic hybrid system, checked as they are made."""

import copy
import math
import traceback
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.language import defaults
from rare_hpc.language.calculus import constant_value, draws_in, substitute, walk
from rare_hpc.language.delays import with_delays
from rare_hpc.language.graph import (
    FALSE,
    ONE,
    TIME,
    TRUE,
    ZERO,
    Expr,
    Mode,
    condition,
    real,
    select,
)
from rare_hpc.language.system import Branch, Jump, System, unused
from rare_hpc.language.walls import checked_walls, with_walls

PROBABILITY_TOLERANCE = 1e-9
MAX_COMPONENTS = 5_000
MAX_OPERATIONS = 200_000


class Model:
    """A stochastic hybrid system with an unsafe set. See docs/models.md."""

    time = TIME

    def __init__(self) -> None:
        self._components: dict[str, Expr] = {}
        self._initial_modes: dict[Mode, Jump] = {}
        self._initial_states: dict[Expr, Expr] = {}
        self._drift: dict[Expr, Expr] = {}
        self._shared_noise: dict[str, dict[Expr, Expr]] = {}
        self._own_noise: dict[Expr, Expr] = {}
        self._jumps: list[Jump] = []
        self._delays: dict[str, Expr] = {}  # by the jump's name
        self._walls: dict[Expr, tuple[Expr | None, Expr | None]] = {}
        self._sets: dict[str, Expr] = {}
        self._tracks: dict[str, tuple[str, str]] = {}
        self._declared_at: dict[str, str] = {}
        self._group_count: int | None = None

    def __copy__(self) -> "Model":
        """What is declared in a copy must not show in the original."""
        return copy.deepcopy(self)

    def __getstate__(self) -> tuple[list[Expr], dict[str, Any]]:
        """Arguments go before their nodes, or a long sum would overflow pickle's stack."""
        return walk(_expressions_in(vars(self))), vars(self)

    def __setstate__(self, state: tuple[list[Expr], dict[str, Any]]) -> None:
        vars(self).update(state[1])

    def mode(self, name: str, values: Iterable[Hashable], initial: Any = None) -> Mode:
        """A discrete component. `initial` is a value (default the first) or their probabilities."""
        listed = [] if isinstance(values, str) else list(values)
        if not listed or len(set(listed)) < len(listed):
            raise InputError(f"mode {name!r} needs a list of distinct values, not {values!r}.")
        mode = Mode(name, listed)
        if not isinstance(initial, Mapping):
            initial = {listed[0] if initial is None else initial: ONE}
        options = [(probability, {mode: value}) for value, probability in initial.items()]
        self._declare(name, mode)
        branches = self._branches(f"the initial law of mode {name!r}", options)
        self._initial_modes[mode] = Jump(f"initial {name}", TRUE, None, branches)
        return mode

    def state(self, name: str, initial: Any = 0.0) -> Expr:
        """A real component. `initial` may hold draws, and components declared before."""
        value = real(initial)
        if not math.isfinite(constant_value(value) or 0.0):
            raise InputError(f"the initial value of state {name!r} must be finite.")
        state = Expr("variable", value=name)
        self._declare(name, state)
        self._initial_states[state] = substitute([value], self._initial_states)[0]
        return state

    def flow(self, state: Expr, drift: Any = None, diffusion: Any = None) -> None:
        """d state = drift dt + diffusion dW (Ito); `{name: coefficient}` shares the noise."""
        if not isinstance(state, Expr) or state not in self._initial_states:
            raise InputError(f"m.flow takes a state made by m.state of this model, not {state!r}.")
        place = f"the flow of {state.value!r}"
        if state in self._drift:
            raise InputError(f"{place} is declared twice. Add the terms up in one m.flow.")
        self._drift[state] = ZERO if drift is None else self._sure(place, real(drift))
        if isinstance(diffusion, Mapping):
            for noise, size in diffusion.items():
                self._shared_noise.setdefault(str(noise), {})[state] = self._sure(place, real(size))
        elif diffusion is not None:
            self._own_noise[state] = self._sure(place, real(diffusion))

    def reflect(self, state: Expr, low: Any = None, high: Any = None) -> None:
        """Keep `state` between walls, by the least push that does so."""
        if not isinstance(state, Expr) or state not in self._initial_states:
            raise InputError(
                f"m.reflect takes a state made by m.state of this model, not {state!r}."
            )
        place = f"m.reflect of {state.value!r}"
        if state in self._walls:
            raise InputError(f"{place} is declared twice. Give `low` and `high` in one call.")
        low, high = (None if x is None else self._sure(place, real(x)) for x in (low, high))
        self._walls[state] = checked_walls(place, state, self._initial_states[state], low, high)

    def jump(
        self, name: str, *, when: Any = None, rate: Any = None, after: Any = None, then: Any = None
    ) -> None:
        """While `when` holds: spontaneous at `rate`, or once it has held for the delay `after`;
        with neither, forced at once."""
        place = f"jump {name!r}"
        if not isinstance(name, str):
            raise InputError(f"the first argument of m.jump is its name, a string, not {name!r}.")
        if when is None and rate is None and after is None:
            raise InputError(
                f"{place} needs `when` (forced), `rate` (spontaneous) or `after` (delayed)."
            )
        if rate is not None and after is not None:
            raise InputError(f"{place} has both `rate` and `after`. Keep one, or make two jumps.")
        if after is not None and (fixed := constant_value(after := real(after)) or 0.0) < 0:
            raise InputError(f"{place} has the delay {fixed}; it must not be negative.")
        guard = TRUE if when is None else self._sure(place, condition(when))
        if rate is not None:
            rate = self._sure(place, real(rate))
            if not 0 <= (fixed := constant_value(rate) or 0.0) < math.inf:
                raise InputError(f"{place} has rate {fixed}; it must be finite and not negative.")
            rate = select(guard, rate, ZERO)
        options = [(ONE, then)] if isinstance(then, Mapping) else then
        branches = self._branches(place, options)
        # Agents made by one function often repeat a name; jobs and reports need distinct ones.
        taken = {"initial", *(jump.name for jump in (*self._jumps, *self._initial_modes.values()))}
        self._jumps.append(Jump(unused(name, taken), guard, rate, branches))
        if after is not None:
            self._delays[self._jumps[-1].name] = after

    def target(self, unsafe: Any) -> None:
        """The unsafe set."""
        self._set("target", condition(unsafe))

    def abandon(self, hopeless: Any) -> None:
        """The set where a path ends as a miss."""
        self._set("abandon", condition(hopeless))

    def score(self, nearness: Any) -> None:
        """Larger is nearer the target; level k is `score >= levels[k]`."""
        self._set("score", real(nearness))

    def group(self, label: Any, count: int | None = None) -> None:
        """The label that per-mode methods stratify on: a mode, or a whole number below `count`."""
        if isinstance(label, Mode):
            label, count = label.index, len(label.values)
        elif isinstance(label, Expr) and label.kind == "label":
            label, count = defaults.number_labels(label)
        self._set("group", real(label))
        self._group_count = count

    def track(self, name: str, x: Expr, y: Expr) -> None:
        """Two states that reports draw as a path on a map. It has no effect on the estimate."""
        if not all(isinstance(axis, Expr) and axis in self._initial_states for axis in (x, y)):
            raise InputError(f"track {name!r} takes two states made by m.state of this model.")
        self._tracks[str(name)] = x.value, y.value

    def system(self) -> System:
        """Freeze the declarations so far."""
        if "target" not in self._sets:
            raise InputError("the model has no target. Declare it, as in m.target(x >= 1).")
        modes, target = tuple(self._initial_modes), self._sets["target"]
        guess, simple, target_score = defaults.score_of(target)
        score = self._sets.get("score", guess)
        if "group" in self._sets:
            group = self._sets["group"]
            count = self._group_count or defaults.count_labels(group, modes)
        else:
            group, count = defaults.joint_mode(modes)
        diffusion = {name: dict(column) for name, column in self._shared_noise.items()}
        for state, size in self._own_noise.items():
            diffusion[unused(state.value, diffusion)] = {state: size}
        start = Jump("initial", TRUE, None, (Branch(ONE, dict(self._initial_states)),))
        system = System(
            modes=modes,
            states=tuple(self._initial_states),
            drift=dict(self._drift),
            diffusion=diffusion,
            spontaneous=tuple(jump for jump in self._jumps if jump.rate is not None),
            forced=tuple(jump for jump in self._jumps if jump.rate is None),
            initial=(*self._initial_modes.values(), start),
            target=target,
            abandon=self._sets.get("abandon", FALSE),
            score=score,
            has_score=simple or "score" in self._sets,
            target_score=target_score if score is guess else None,
            group=group,
            group_count=count,
            tracks=dict(self._tracks),
            declared_at=dict(self._declared_at),
        )
        system = with_walls(with_delays(system, self._delays), self._walls)
        _check_graph(system)
        return system

    def _declare(self, name: str, component: Expr) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"a component's name must be a string, not {name!r}.")
        if name in self._components:
            raise InputError(f"the name {name!r} is declared twice. Give each component its own.")
        if len(self._components) >= MAX_COMPONENTS:
            raise InputError(f"a model may have at most {MAX_COMPONENTS} components.")
        self._components[name] = component

    def _set(self, what: str, expr: Expr) -> None:
        if what in self._sets:
            raise InputError(f"m.{what} is called twice. Combine both in one expression.")
        self._sets[what] = self._sure(f"m.{what}", expr)
        caller = traceback.extract_stack(limit=3)[0]
        self._declared_at[what] = f" ({caller.filename}, line {caller.lineno})"

    def _sure(self, place: str, expr: Expr) -> Expr:
        if draws_in([expr]):
            raise InputError(
                f"{place} holds a random draw. Draws belong in `initial`, in the assignments "
                "of `then` and in `after`: store the draw in a state, or use `diffusion` for noise."
            )
        return expr

    def _branches(self, place: str, options: Any) -> tuple[Branch, ...]:
        if not (isinstance(options, Sequence) and options and all(map(_is_branch, options))):
            raise InputError(
                f"{place}: `then` must be {{component: value}}, or a list of "
                "(probability, {component: value}) branches."
            )
        branches = tuple(
            Branch(self._sure(place, real(probability)), self._assignments(place, assignments))
            for probability, assignments in options
        )
        fixed = [p for b in branches if (p := constant_value(b.probability)) is not None]
        if any(p < 0 for p in fixed) or (
            len(fixed) == len(branches) and abs(sum(fixed) - 1) > PROBABILITY_TOLERANCE
        ):
            raise InputError(
                f"{place} has probabilities {fixed}, which sum to {sum(fixed):.12g}. They must "
                "sum to 1, and none may be negative."
            )
        return branches

    def _assignments(self, place: str, given: Mapping[Any, Any]) -> dict[Expr, Expr]:
        assignments = {}
        for component, value in given.items():
            if not isinstance(component, Expr) or (
                self._components.get(component.value) is not component
            ):
                raise InputError(
                    f"{place} assigns to {component!r}. The keys of `then` are the objects that "
                    "m.state and m.mode of this model returned."
                )
            if isinstance(component, Mode):
                assignments[component.index] = component.position(value)
            else:
                assignments[component] = real(value)
        return assignments


def _expressions_in(held: Any) -> Iterator[Expr]:
    if isinstance(held, Expr):
        yield held
    elif isinstance(held, Jump | Branch):
        yield from _expressions_in(vars(held))
    elif isinstance(held, dict | list | tuple):
        for item in held.values() if isinstance(held, dict) else held:
            yield from _expressions_in(item)


def _is_branch(option: Any) -> bool:
    return isinstance(option, Sequence) and len(option) == 2 and isinstance(option[1], Mapping)


def _check_graph(system: System) -> None:
    nodes, own = walk(system.expressions), set(system.variables)
    if len(nodes) > MAX_OPERATIONS:
        raise InputError(
            f"the model has {len(nodes)} operations, and the limit is {MAX_OPERATIONS}. Keep "
            "repeated expressions in Python variables, or wrap it as an rh.Simulator."
        )
    for item in nodes:
        if item.op == "variable" and item not in own:
            raise InputError(
                f"{item.value!r} belongs to another model. Declare it with this model's m.state "
                "or m.mode."
            )
