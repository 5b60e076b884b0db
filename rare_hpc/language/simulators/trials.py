"""Trial paths of a `Simulator`. They show how it holds its state, and whether it has changed."""

import contextlib
import pickle
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.language.simulators.row_streams import RowStreams
from rare_hpc.language.simulators.states import complex_error, refuse_lossy, refuse_own_generator

if TYPE_CHECKING:
    from rare_hpc.language.simulators.simulator import Simulator

# The state's numbers, and what the functions see in it. At the start, they have not yet looked.
Point = tuple[list[float], dict[str, float]]
_JUDGES = ("score", "target", "abandon", "group")


def _generator(seed: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


def is_array(state: Any) -> bool:
    """A plain list or tuple of numbers counts, but not a class of the user's own."""
    if not (type(state) in (list, tuple, range) or hasattr(state, "__array__")):
        return type(state).__module__ == "array"
    try:
        with warnings.catch_warnings(action="ignore"):  # `_array` refuses what a cast would lose
            values = np.array(state, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        return False
    return values.ndim == 1 and values.size > 0


def _array(state: Any) -> np.ndarray:
    if not is_array(state):
        raise InputError("rh.Simulator: initial(rng) must return a one-dimensional array.")
    refuse_lossy(np.asarray(state) if hasattr(state, "__array__") else state)
    return np.array(state, dtype=np.float64)


@contextlib.contextmanager
def _kept_real() -> Iterator[None]:
    """NumPy only warns where a step writes a complex number into its array."""
    with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
        try:
            yield
        except (np.exceptions.ComplexWarning, TypeError) as error:
            if "complex" not in str(error):
                raise
            raise complex_error() from error


def _assign(state: np.ndarray, result: Any) -> None:
    if result is not None:
        if np.shape(result) != state.shape:
            raise InputError(
                f"rh.Simulator: step returned shape {np.shape(result)} for a state of shape "
                f"{state.shape}. Return the next state, or change it in place. A state that is "
                "no array of fixed size needs objects=True."
            )
        refuse_lossy(result)
        state[:] = result


def _seen(simulator: "Simulator", state: Any) -> dict[str, float]:
    return {k: float(f(state)) for k, f in simulator.functions.items() if k in _JUDGES}


def of_array(simulator: "Simulator") -> Iterator[Point]:
    rng, functions = _generator(), simulator.functions
    state = _array(given := functions["initial"](rng))
    yield state.tolist(), {}
    while True:
        try:
            with _kept_real():
                result = functions["step"](state, rng)
        except AttributeError as error:
            if not isinstance(given, list):
                raise
            raise InputError(
                f"rh.Simulator: {error}. A list of numbers is taken for an array; to keep it a "
                "list, pass objects=True."
            ) from error
        simulator.in_place = result is None
        _assign(state, result)
        yield state.tolist(), _seen(simulator, state)


def of_object(simulator: "Simulator", copied: bool, is_checked: bool) -> Iterator[Point]:
    """`copied`: the state is pickled and loaded between steps, as it may be in a run.
    `is_checked`: it is searched for generators, which takes too long for a long trial."""
    rng, functions = _generator(), simulator.functions
    observe, seen = functions.get("observe", lambda state: ()), dict[str, float]()
    state = functions["initial"](rng)
    while True:
        if copied:
            try:
                state = pickle.loads(pickled := pickle.dumps(state, pickle.HIGHEST_PROTOCOL))
            except Exception as error:
                raise InputError(
                    f"rh.Simulator: the state does not pickle ({error}). Define its classes at the "
                    "top of a module, and keep open files, processes and lambdas out of it. For a "
                    "simulator that cannot be copied, such as SimPy's, use rh.Function."
                ) from None
            simulator.state_bytes = max(simulator.state_bytes, len(pickled))
        elif is_checked:
            refuse_own_generator(state, functions["step"])
        yield [float(x) for x in observe(state)], seen
        state = state if (result := functions["step"](state, rng)) is None else result
        # What was drawn shows a change that the score does not.
        seen = _seen(simulator, state) | {
            "draws": float(rng.bit_generator.state["state"]["state"][3])
        }


def judged(simulator: "Simulator", name: str, states: np.ndarray) -> np.ndarray:
    """One of the functions of a batch, with a value for each row."""
    values = np.asarray(simulator.functions[name](states), dtype=np.float64)
    if values.shape != states.shape[:1]:
        raise InputError(
            f"with batch=True, {name} gets all the states and must return a value for each, not "
            f"shape {values.shape} for {len(states)} states. A component is states[:, k]"
        )
    return values


def step_batch(simulator: "Simulator", states: np.ndarray, rng: RowStreams) -> None:
    _assign(states, simulator.functions["step"](states, rng))


def of_batch(simulator: "Simulator", rows: int) -> Iterator[Point]:
    """The last row's path, which is the same however many come before it."""
    functions, step = simulator.functions, 0
    keys = np.arange(rows, dtype=np.uint64)[::-1]
    states = np.array([_array(functions["initial"](_generator(int(key)))) for key in keys])
    yield states[-1].tolist(), {}
    while True:
        with _kept_real():
            step_batch(simulator, states, RowStreams(keys, step := step + 1))
        seen = {k: judged(simulator, k, states) for k in functions if k in _JUDGES}
        yield states[-1].tolist(), {k: float(values[-1]) for k, values in seen.items()}
        goal = np.nan if simulator.target_score is None else simulator.target_score
        going = (seen["score"] >= goal) + seen.get("target", 0) + seen.get("abandon", 0) == 0
        going[-1] = True
        states, keys = states[going], keys[going]
