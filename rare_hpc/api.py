"""The public names: `import rare_hpc as rh`."""

from rare_hpc.job.method import Method
from rare_hpc.language.fleets.fleet import Fleet, wrapped
from rare_hpc.language.fleets.reductions import all_over, any_over, max_over, min_over, sum_over
from rare_hpc.language.functions import (
    abs,
    atan,
    atan2,
    ceil,
    clip,
    cos,
    cosh,
    erf,
    exp,
    exponential,
    floor,
    hypot,
    interp,
    log,
    log10,
    maximum,
    minimum,
    norm,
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
from rare_hpc.language.lifetimes import (
    gamma,
    gumbel,
    lognormal,
    pareto,
    rayleigh,
    weibull,
)
from rare_hpc.language.model import Model
from rare_hpc.language.simulator import Simulator
from rare_hpc.offline.merge import merge
from rare_hpc.offline.run import Run, load
from rare_hpc.results.result import Level, Result
from rare_hpc.run.library import estimate, sweep

__all__ = [
    "Expr", "Level", "Method", "Mode", "Model", "Result", "Run", "Simulator", "abs", "all_of",
    "any_of", "atan", "atan2", "ceil", "clip", "cos", "cosh", "erf", "estimate", "exp",
    "exponential", "floor", "gamma", "gumbel", "hypot", "interp", "load", "log", "log10",
    "lognormal", "maximum", "merge", "minimum", "norm", "normal", "pareto", "rayleigh", "sign",
    "sin", "sinh", "sqrt", "sweep", "tan", "tanh", "uniform", "weibull", "where",
    "Fleet", "all_over", "any_over", "max_over", "min_over", "sum_over", "wrapped",
]  # fmt: skip
