"""`Simulator`: a model given as functions, for simulators that exist already."""

import contextlib
import hashlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.language.ingredients import ingredients, source_of

_PROBE_STEPS = 5
_LONGEST_TRIAL = 1000  # steps: little beside any run


def _changed(before: dict[str, str], after: dict[str, str]) -> set[str]:
    return {name for name, _ in before.items() ^ after.items()}


class Simulator:
    """A Markov chain on a float64 array of fixed size. Each step advances time by `dt`.

    `initial(rng)` returns a state. `step(state, rng)` changes it in place or returns the next.
    `score(state)` is larger nearer the target. `target` is the score at which the target begins,
    or a function of the state. `abandon(state)` ends a path as a miss, and `group(state)` is a
    whole number below `groups`. All randomness must come from `rng`, a numpy.random.Generator,
    and all memory must be in the state. If every function is numba-compiled, so is the loop.
    """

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
    ) -> None:
        self.target_score = float(target) if isinstance(target, numbers.Real) else None
        given = {"initial": initial, "step": step, "score": score}
        optional: dict[str, Any] = {"target": target if self.target_score is None else None}
        optional |= {"abandon": abandon, "group": group}
        self.functions: dict[str, Any] = given | {
            k: f for k, f in optional.items() if f is not None
        }
        for name, function in self.functions.items():
            if not callable(function):
                raise InputError(f"rh.Simulator: {name} must be a function, not {function!r}.")
        self.group_count = groups if group else 1

        before = ingredients(self.functions)
        trial, self.in_place = self._probe(_PROBE_STEPS)
        self._volatile = _changed(before, ingredients(self.functions))
        if trial != self._probe(_PROBE_STEPS)[0]:
            raise InputError(
                "rh.Simulator: two trials from one seed differ. Take all randomness from the "
                "`rng` argument, and keep everything that changes in the state array."
            )
        size = len(trial[0])
        self.names = [f"x{k}" for k in range(size)] if names is None else list(map(str, names))
        if len(self.names) != size:
            raise InputError(f"rh.Simulator: {len(self.names)} names for a state of {size}.")
        # The trial sees changed parameters, and the source sees changes that it does not reach.
        description = (trial, self.target_score, [source_of(f) for f in self.functions.values()])
        self.fingerprint = hashlib.sha256(repr(description).encode()).hexdigest()

    def make_up(self, steps: float) -> dict[str, str]:
        """Hashes of what the functions read now, and of a path of `steps` steps, by name.

        The path notices what no name shows, such as a file that the simulator opens. What
        the simulator itself changes as it runs, such as a counter or a cache, is left out.
        """
        before = ingredients(self.functions)
        trial = {}
        with contextlib.suppress(Exception):  # the run will meet it too, and say where
            path = repr(self._probe(int(min(steps, _LONGEST_TRIAL)), to_target=True)[0])
            trial["a trial path"] = hashlib.sha256(path.encode()).hexdigest()[:16]
        self._volatile |= _changed(before, ingredients(self.functions))
        return {name: code for name, code in before.items() if name not in self._volatile} | trial

    def _probe(self, steps: int, to_target: bool = False) -> tuple[list[list[str]], bool]:
        rng, functions = np.random.Generator(np.random.SFC64(0)), self.functions
        state = np.array(functions["initial"](rng), dtype=np.float64)
        if state.ndim != 1 or not state.size:
            raise InputError("rh.Simulator: initial(rng) must return a one-dimensional array.")
        record = [[f"{x:.9g}" for x in state]]
        for _ in range(steps):
            result = functions["step"](state, rng)
            if result is not None:
                if np.shape(result) != state.shape:
                    raise InputError(
                        f"rh.Simulator: step returned shape {np.shape(result)} for a state of "
                        f"shape {state.shape}. Return the next state, or change it in place."
                    )
                state[:] = result
            seen = {
                k: float(f(state)) for k, f in functions.items() if k not in ("initial", "step")
            }
            record.append([f"{x:.9g}" for x in (*state, *seen.values())])
            goal = self.target_score if to_target else None
            scored = goal is not None and seen["score"] >= goal
            if scored or seen.get("abandon") or seen.get("target"):
                break  # a simulator need not be able to step on from its end
        return record, result is None
