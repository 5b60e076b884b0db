"""`Simulator`: a model given as functions, for simulators that exist already."""

import contextlib
import hashlib
import itertools
import math
import numbers
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.language.about import About
from rare_hpc.language.simulators import trials
from rare_hpc.language.simulators.ingredients import changed, ingredients, source_of
from rare_hpc.language.simulators.states import refuse_rounding

_PROBE_STEPS, _PROBE_ROWS = 5, 7
_LONGEST_TRIAL, _TRIAL_SECONDS = 1000, 2.0  # steps, and time: little beside any run
_MILESTONES = (16, 64, 256)  # steps; a trial that runs out of time is compared up to these
_ARRAY_STEP, _OBJECT_STEP = 1e-7, 1e-5  # seconds, where none are declared
_NOTICEABLE, _FAR_OFF = 1e-3, 30  # seconds of a step, and times what is assumed


def _hashed(path: list[list[str]]) -> str:
    return hashlib.sha256(repr(path).encode()).hexdigest()[:16]


class Simulator:
    """A Markov chain. Each step advances time by `dt`.

    `initial(rng)` returns a state. `step(state, rng)` changes it in place or returns the next.
    `score(state)` is larger nearer the target. `target` is the score at which the target begins,
    or a function of the state. `abandon(state)` ends a path as a miss, and `group(state)` is a
    whole number below `groups`. All randomness must come from `rng`, a numpy.random.Generator,
    and all memory must be in the state.

    A state that is an array or a list of numbers is a float64 array of fixed size, and if every
    function is numba-compiled, so is the loop. With `batch`, all functions but `initial` get many
    such states, as rows. Any other state, or any with `objects`, is an object that must pickle;
    `observe(state)` gives the numbers that reports show of it, under `names`.

    `step_seconds` is about what a step takes. Pilots are sized by it.
    """

    has_score = False  # none beside its distance to the target
    about = About()
    notes = ()

    def __init__(
        self,
        initial: Callable[..., Any],
        step: Callable[..., Any],
        score: Callable[..., Any],
        target: float | Callable[..., Any],
        *,
        abandon: Callable[..., Any] | None = None,
        group: Callable[..., Any] | None = None,
        groups: int | None = None,
        names: Sequence[str] | None = None,
        observe: Callable[..., Any] | None = None,
        objects: bool = False,
        batch: bool = False,
        step_seconds: float | None = None,
    ) -> None:
        self.target_score = float(target) if isinstance(target, numbers.Real) else None
        given = {"initial": initial, "step": step, "score": score}
        optional: dict[str, Any] = {"target": target if self.target_score is None else None}
        optional |= {"abandon": abandon, "group": group, "observe": observe}
        self.functions: dict[str, Any] = given | {
            k: f for k, f in optional.items() if f is not None
        }
        for name, function in self.functions.items():
            if not callable(function):
                raise InputError(f"rh.Simulator: {name} must be a function, not {function!r}.")
        self.group_count = groups if group else 1

        before = ingredients(self.functions)
        self.batch, self.in_place, self.state_bytes = batch, True, 0
        first = initial(np.random.Generator(np.random.SFC64(0)))
        self.objects = objects or not trials.is_array(first)
        self.step_seconds = self._checked(step_seconds)
        trial = list(self._probe(_PROBE_STEPS))
        self._volatile = changed(before, ingredients(self.functions))
        began = time.perf_counter()
        if trial != list(self._probe(_PROBE_STEPS, disturbed=True)):
            raise InputError(
                "rh.Simulator: two trials from one seed differ. Take all randomness from the "
                "`rng` argument, and keep everything that changes in the state."
                + " Return a new one from `initial`, and let it pickle whole." * self.objects
                + " A row's step, and the draws that are made, must not depend on other rows."
                * batch
            )
        self._timed = (time.perf_counter() - began) / len(trial)
        if not (self.objects or batch):
            refuse_rounding(first, step, len(trial) - 1)
        size = len(trial[0])
        self.names = [f"x{k}" for k in range(size)] if names is None else list(map(str, names))
        if len(self.names) != size:
            what = "from `observe`" if self.objects else "in the state"
            raise InputError(f"rh.Simulator: {len(self.names)} names for {size} numbers {what}.")
        # The trial sees changed parameters, and the source sees changes that it does not reach.
        description = (trial, self.target_score, [source_of(f) for f in self.functions.values()])
        self.fingerprint = hashlib.sha256(repr(description).encode()).hexdigest()

    def __str__(self) -> str:
        target = "a function" if self.target_score is None else f"score >= {self.target_score:g}"
        lines = [f"simulator: {', '.join(self.functions)}", f"state: {', '.join(self.names)}"]
        return "\n".join([*lines, f"target: {target}"])

    def _checked(self, seconds: float | None) -> float:
        if self.batch and self.objects:
            raise InputError("rh.Simulator: batch=True needs a state that is a flat array.")
        if "observe" in self.functions and not self.objects:
            raise InputError("rh.Simulator: an array state is shown as it is. Remove `observe`.")
        if seconds is None:
            return _OBJECT_STEP if self.objects else _ARRAY_STEP
        if not (isinstance(seconds, numbers.Real) and 0 < float(seconds) < math.inf):
            raise InputError(f"rh.Simulator: step_seconds must be above 0, not {seconds!r}.")
        return float(seconds)

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def columns(self) -> dict[str, Any]:
        return {"modes": {}, "states": self.names}

    @property
    def is_compiled(self) -> bool:
        return all(hasattr(function, "py_func") for function in self.functions.values())

    @property
    def advice(self) -> str | None:
        """No clock may decide a result, so a slow step is only pointed out."""
        if self.batch or self._timed < max(_NOTICEABLE, _FAR_OFF * self.step_seconds):
            return None
        return (
            f"a step takes about {self._timed:.1g} s, but pilots are sized for "
            f"{self.step_seconds:g} s. Pass step_seconds={self._timed:.1g} to rh.Simulator."
        )

    def make_up(self, steps: float) -> dict[str, str]:
        """Hashes of what the functions read now, and of a path of `steps` steps, by name.

        The path notices what no name shows, such as a file that the simulator opens. What
        the simulator itself changes as it runs, such as a counter or a cache, is left out.
        """
        before, deadline = ingredients(self.functions), time.monotonic() + _TRIAL_SECONDS
        trial, path = {}, []
        with contextlib.suppress(Exception):  # the run will meet it too, and say where
            for point in self._probe(int(min(steps, _LONGEST_TRIAL)), to_target=True):
                path.append(point)
                if (taken := len(path) - 1) in _MILESTONES:
                    trial[f"a trial path of {taken} steps"] = _hashed(path)
                if time.monotonic() > deadline:
                    break
            else:
                trial["a trial path"] = _hashed(path)
        self._volatile |= changed(before, ingredients(self.functions))
        return {name: code for name, code in before.items() if name not in self._volatile} | trial

    def _probe(
        self, steps: int, to_target: bool = False, disturbed: bool = False
    ) -> Iterator[list[str]]:
        """`disturbed`: with what a run may do to a particle, and must not show in its path."""
        if self.objects:
            path = trials.of_object(self, disturbed, is_checked=not to_target)
        elif self.batch:
            path = trials.of_batch(self, _PROBE_ROWS if disturbed else 1)
        else:
            path = trials.of_array(self)
        goal = self.target_score if to_target else None
        for values, seen in itertools.islice(path, steps + 1):
            yield [f"{x:.9g}" for x in (*values, *seen.values())]
            scored = goal is not None and seen.get("score", -math.inf) >= goal
            if scored or seen.get("abandon") or seen.get("target"):
                break  # a simulator need not be able to step on from its end
