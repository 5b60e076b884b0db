"""The public names: `import rare_hpc as rh`."""

from rare_hpc.job.method import Method
from rare_hpc.language.functions import (
    abs,
    atan,
    atan2,
    ceil,
    clip,
    cos,
    cosh,
    exp,
    exponential,
    floor,
    hypot,
    log,
    log10,
    maximum,
    minimum,
    normal,
    sign,
    sin,
    sinh,
    sqrt,
    tan,
    tanh,
    uniform,
    where,
)  # fmt: skip
from rare_hpc.language.graph import Expr, Mode, all_of, any_of
from rare_hpc.language.model import Model
from rare_hpc.language.simulator import Simulator
from rare_hpc.offline.merge import merge
from rare_hpc.offline.run import Run, load
from rare_hpc.results.result import Level, Result
from rare_hpc.run.library import estimate, sweep

__all__ = [
    "Expr", "Level", "Method", "Mode", "Model", "Result", "Run", "Simulator", "abs", "all_of",
    "any_of", "atan", "atan2", "ceil", "clip", "cos", "cosh", "estimate", "exp", "exponential",
    "floor", "hypot", "load", "log", "log10", "maximum", "merge", "minimum", "normal", "sign",
    "sin", "sinh", "sqrt", "sweep", "tan", "tanh", "uniform", "where",
]  # fmt: skip
