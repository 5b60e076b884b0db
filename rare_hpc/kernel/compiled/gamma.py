"""The gamma distribution, in logarithms, so that both of its far tails keep their digits."""

import math

from rare_hpc.kernel.compiled.intrinsics import compiled, fabs, inlined, polynomial, sqrt
from rare_hpc.kernel.compiled.vmath import exp, log

_stirling = polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
_STIRLING_FROM = 12.0  # the series is then right to one rounding error
_MOST_TERMS = 1_000_000  # about 8 sqrt(shape) are needed
_CONVERGED = 2.0**-52


@inlined
def _log_one_minus_exp(x: float) -> float:
    """log(1 - exp(x)) for x < 0, by series where 1 would swallow a small number."""
    if x > -1e-3:
        return log(-x) + x * (0.5 + x / 24.0)
    p = exp(x)
    return -p * (1.0 + p * (0.5 + p * (1 / 3 + 0.25 * p))) if p < 1e-3 else log(1.0 - p)


@compiled
def log_gamma(x: float) -> float:
    if not x > 0.0:
        return math.nan
    product = 1.0
    while x < _STIRLING_FROM:
        product, x = product * x, x + 1.0
    series = _stirling(1.0 / (x * x)) / x
    return (x - 0.5) * log(x) - x + 0.5 * math.log(2 * math.pi) + series - log(product)


@compiled
def _log_tails(shape: float, x: float, log_front: float) -> tuple[float, float]:
    """Below and above `x`: by the power series, or by Legendre's continued fraction (Lentz).
    `log_front` is the logarithm of x times the density."""
    if x < shape + 1.0:
        term = total = 1.0 / shape
        for n in range(1, _MOST_TERMS):
            term *= x / (shape + n)
            total += term
            if term < _CONVERGED * total:
                break
        below = min(log_front + log(total), -_CONVERGED)
        return below, _log_one_minus_exp(below)
    b = x + 1.0 - shape
    c, d = math.inf, 1.0 / b
    total = d
    for n in range(1, _MOST_TERMS):
        a, b = n * (shape - n), b + 2.0
        c, d = b + a / c, 1.0 / (b + a * d)
        total *= c * d
        if not fabs(c * d - 1.0) > 2.0 * _CONVERGED:
            break
    above = log_front + log(total)
    return _log_one_minus_exp(above), above


@compiled
def gamma_log_tail(shape: float, x: float) -> float:
    """log P(X > x) for a gamma variate of scale 1."""
    if not (shape > 0.0 and 0.0 < x < math.inf):
        return 0.0 if x <= 0.0 else -math.inf if x == math.inf else math.nan
    return _log_tails(shape, x, shape * log(x) - x - log_gamma(shape))[1]


@compiled
def gamma_quantile(shape: float, hazard: float) -> float:
    """The x whose `gamma_log_tail` is -hazard.

    Newton's method in log x, on the logarithm of the smaller tail. The law of log X is
    log-concave, so from a start beyond the root in that tail it converges monotonically.
    """
    if not (shape > 0.0 and 0.0 < hazard < math.inf):
        return hazard if shape > 0.0 and hazard >= 0.0 else math.nan
    upper, normaliser = hazard > math.log(2), log_gamma(shape)
    goal = -hazard if upper else _log_one_minus_exp(-hazard)
    # The starts are Chernoff's bounds, and the first term of the power series.
    if upper:
        y = log(shape + sqrt(2.0 * shape * hazard) + hazard)
    else:
        y = (goal + normaliser + log(shape)) / shape
        y = max(y, log(max(shape - sqrt(-2.0 * shape * goal), 0.0)))
    for _ in range(100):
        x = exp(y)
        log_front = shape * y - x - normaliser
        below, above = _log_tails(shape, x, log_front)
        tail = above if upper else below
        step = (tail - goal) * exp(tail - log_front)
        y += step if upper else -step
        if not fabs(step) > 1e-8:  # the next would be its square
            break
    return exp(y)
