"""`Function`: a model that can only be called, with a generator or with random inputs."""

import hashlib
import inspect
import math
import numbers
import pickle
import random
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rare_hpc.errors import InputError, SimulationError, raised_at
from rare_hpc.language.about import About
from rare_hpc.language.calls.generator import STREAMS, Streams
from rare_hpc.language.calls.inputs import Inputs
from rare_hpc.language.calls.timeout import Hung, alarm
from rare_hpc.language.simulators.ingredients import changed, ingredients, source_of

# Trial calls, each made twice: those in the fingerprint, and more within these seconds, since a
# score that is a count often repeats by chance.
_TRIALS, _MOST_TRIALS, _TRIAL_SECONDS = 2, 24, 0.5
_FIRST_TIMEOUT = 600.0  # seconds
_LEAST_TIMEOUT, _PATIENCE = 60.0, 100  # seconds; and times the longest trial, as hits take longer
_SHOWN = 20  # draws of a stream in a message
_REMEDY = (
    "Take all randomness from its arguments, and let it keep nothing from one call to the next"
)


class Function:
    """Any function of randomness that returns a score. The event is `score >= target`.

    Without `inputs`, it gets one argument, which is used like a `numpy.random.Generator`. With
    them, it gets a keyword for each. They are independent: each is a frozen law of `scipy.stats`, a
    draw such as `rh.weibull(2, 5)`, or a number.

    Code that numba compiled gets the right laws from the generator, but in a way that the search
    cannot follow. Give such code `inputs`, or draw for it in Python.

    The same arguments must give the same score. That is tried on a few calls when it is declared,
    and on one in 64 of a run's. A call that raises, returns NaN or takes over `timeout` seconds
    stops the run. By default that is 600 s for the trials, and then 100 times the longest of them,
    but 60 s at least. Compiled code is not stopped until it returns to Python.
    """

    has_score, group_count, about, notes = False, 1, About(), ()
    function: Callable[..., Any]
    target_score: float
    inputs: Inputs | None
    names: list[str]
    timeout: float
    _volatile: set[str]

    def __init__(
        self,
        function: Callable[..., Any],
        target: float,
        *,
        inputs: Mapping[str, Any] | None = None,
        timeout: float | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"rh.Function takes a function, uncalled, and not {function!r}.")
        if not (isinstance(target, numbers.Real) and math.isfinite(target)):
            raise InputError(f"rh.Function: target is a finite score, and not {target!r}.")
        if not (timeout is None or (isinstance(timeout, numbers.Real) and 0 < timeout < 1e8)):
            raise InputError(f"rh.Function: timeout is a number of seconds, and not {timeout!r}.")
        self.function, self.target_score = function, float(target)
        self.inputs = None if inputs is None else Inputs(inputs)
        self.names = self.inputs.names if self.inputs else []
        self._check_signature()
        self.timeout, before = timeout or _FIRST_TIMEOUT, ingredients({"function": function})
        scores, longest = self._trials()
        self.timeout = timeout or max(_LEAST_TIMEOUT, _PATIENCE * longest)
        self._volatile = changed(before, ingredients({"function": function}))
        laws = self.inputs and self.inputs.description
        description = [f"{x:.9g}" for x in scores], self.target_score, source_of(function), laws
        self.fingerprint = hashlib.sha256(repr(description).encode()).hexdigest()

    def __str__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        arguments = ", ".join(self.names) or "rng"
        return f"function: {name}({arguments})\ntarget: score >= {self.target_score:g}"

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def columns(self) -> dict[str, Any]:
        return {"modes": {}, "states": self.names}

    def make_up(self) -> dict[str, str]:
        """Hashes of the values that it reads and does not change, by name."""
        found = ingredients({"function": self.function})
        return {name: code for name, code in found.items() if name not in self._volatile}

    def score(self, argument: Streams | dict[str, Any], set_alarm: Callable[[float], Any]) -> float:
        """Raises Hung, or SimulationError for a call that has no score."""
        try:
            set_alarm(self.timeout)
            try:
                if isinstance(argument, dict):
                    found = self.function(**argument)
                else:
                    found = self.function(argument)
            finally:
                set_alarm(0)
        except (Exception, SystemExit) as error:
            cause = f"raised {type(error).__name__}: {error}{raised_at(error)}"
            raise SimulationError(f"the function {cause}. {_called(argument)}") from error
        if type(found) is not float:
            is_number = np.size(found) == 1 and np.asarray(found).dtype.kind in "biuf"
            if not (is_number or isinstance(found, numbers.Real)):
                cause = f"returned {found!r:.80}, but must return one number, its score"
                raise SimulationError(f"the function {cause}. {_called(argument)}")
            found = float(np.ravel(found)[0])
        if math.isnan(found):
            remedy = "Return inf where that is a failure, and -inf where it is none"
            raise SimulationError(f"the function returned NaN. {remedy}. {_called(argument)}")
        return found

    def hung(self, argument: Streams | dict[str, Any]) -> str:
        return (
            f"the function has not returned after {self.timeout:g} s. Make it end, or give "
            f"rh.Function a longer timeout. {_called(argument)}"
        )

    def unrepeatable(self, first: float, second: float, cause: str = "") -> str:
        found = f"the scores {first!r} and {second!r}" if first != second else "different draws"
        cause = cause or "It may read a clock, a file, an unseeded generator or its earlier calls"
        return f"the function is not repeatable: the same noise gave {found}. {cause}. {_REMEDY}."

    def _check_signature(self) -> None:
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):
            return
        try:
            signature.bind(**dict.fromkeys(self.names)) if self.inputs else signature.bind(None)
        except TypeError as error:
            wanted = f"the keywords {', '.join(self.names)}" if self.inputs else "one argument, rng"
            remedy = "Match the names in `inputs`" if self.inputs else "Or give `inputs`"
            raise InputError(f"rh.Function calls with {wanted}, but {error}. {remedy}.") from None

    def _trial(self, seed: int) -> tuple[float, list[int], float]:
        """The score, the draws of each stream, and the seconds."""

        def normals(stream: int, count: int) -> list[float]:
            return list(np.random.default_rng([seed, stream]).standard_normal(2 * count).tolist())

        argument: Any = (rng := Streams())
        rng.begin(normals)
        if self.inputs:
            noise = np.array([normals(0, self.inputs.count)[: self.inputs.count]])
            argument = next(self.inputs.keywords(self.inputs.values(noise)))
        began = time.perf_counter()
        try:
            with alarm() as set_alarm:
                return self.score(argument, set_alarm), rng.used, time.perf_counter() - began
        except Hung:
            raise InputError(self.hung(argument)) from None
        except SimulationError as error:
            raise InputError(str(error)) from error.__cause__

    def _trials(self) -> tuple[list[float], float]:
        """The first scores, and the seconds of the longest call."""
        scores, seconds, draws = list[float](), list[float](), 0
        while len(scores) < (_MOST_TRIALS if sum(seconds) < _TRIAL_SECONDS / 2 else _TRIALS):
            first, before = self._trial(len(scores)), _global_states()
            if (second := self._trial(len(scores)))[:2] != first[:2]:
                moved = [name for name, state in _global_states().items() if state != before[name]]
                cause = f"It draws from {' and '.join(moved)}" * bool(moved)
                raise InputError(self.unrepeatable(first[0], second[0], cause))
            score, used, taken = first
            scores.append(score)
            seconds.append(taken)
            draws += sum(used)
        if not (self.inputs or draws):
            raise InputError(f"the function never draws from `rng`. {_REMEDY}.")
        return scores[:_TRIALS], max(seconds)


def _global_states() -> dict[str, Any]:
    numpys = "NumPy's global generator, which SciPy's `rvs` takes unless given random_state=rng"
    state = pickle.dumps(np.random.get_state())
    return {"Python's module `random`": random.getstate(), numpys: state}


def _called(argument: Streams | dict[str, Any]) -> str:
    if isinstance(argument, dict):
        return f"Its inputs were {', '.join(f'{k}={x!r}' for k, x in argument.items())}."
    streams = (argument.drawn(k) for k in range(STREAMS) if argument.used[k])
    shown = (
        f"{law} {', '.join(map(repr, x[:_SHOWN]))}" + f", ... ({len(x)} in all)" * (len(x) > _SHOWN)
        for law, x in streams
    )
    return f"It had drawn: {'; '.join(shown) or 'nothing'}."
