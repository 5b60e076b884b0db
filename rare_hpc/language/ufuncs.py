"""NumPy's functions on expressions, so that `np.exp(state)` is `rh.exp(state)`."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.language import functions as f

_SAME_NAME = "exp log log10 sqrt sin cos tan sinh cosh tanh hypot sign floor ceil minimum maximum"
_OPERATORS = {
    **{"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "power": "pow"},
    **{"floor_divide": "floordiv", "remainder": "mod", "negative": "neg", "positive": "pos"},
    **{"greater": "gt", "greater_equal": "ge", "less": "lt", "less_equal": "le"},
    **{"equal": "eq", "not_equal": "ne", "bitwise_and": "and_", "logical_and": "and_"},
    **{"bitwise_or": "or_", "logical_or": "or_", "bitwise_xor": "xor", "logical_xor": "xor"},
    **{"invert": "invert", "logical_not": "invert", "absolute": "abs", "fabs": "abs"},
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(f, name) for name in (*_SAME_NAME.split(), "erf")},
    **{name: getattr(operator, ours) for name, ours in _OPERATORS.items()},
    **{"arctan": f.atan, "arctan2": f.atan2, "square": lambda x: x**2},
}


def apply(ufunc: np.ufunc, method: str, inputs: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if ufunc.__name__ not in _FUNCTIONS or method != "__call__" or options:
        raise InputError(
            f"np.{ufunc.__name__} cannot take an expression in this way. Build it from rh.exp, "
            "rh.sqrt, rh.where and the like."
        )
    # Entry by entry, as Python's own numbers, so that they are traced as those are.
    each = np.frompyfunc(_FUNCTIONS[ufunc.__name__], len(inputs), 1)
    return each(*(np.asarray(x).astype(object) for x in inputs))
