"""Numbers with as many digits as they deserve: the last is the first of the standard error."""

import math
from typing import Any

_FEWEST, _MOST = 2, 6  # significant digits; a solved chain has almost no error
_SURE = 3  # of a number without an error, and the most decimals of a sensitivity
_PLAIN = -1  # the lowest power of ten that reads better without an exponent


def _place(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def significant(value: float, digits: int) -> str:
    if not (value and math.isfinite(value)):
        return f"{value:g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    if _PLAIN <= int(exponent) < digits:
        return f"{value:.{digits - 1 - int(exponent)}f}"
    return f"{mantissa}e{int(exponent)}"


def rounded(value: float, error: float | None) -> str:
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return significant(value, _FEWEST if error is None else _SURE)
    return significant(value, min(max(_place(value) - _place(error) + 1, _FEWEST), _MOST))


def signed(value: float, half_width: float | None) -> tuple[str, str]:
    """A number of order one that may be zero, and its half-width, to the same decimal."""
    decimals = min(max(1 - _place(half_width), 0), _SURE) if half_width else _FEWEST
    if half_width is None:
        return f"{value:+z.{decimals}f}", "-"
    least = 10.0**-decimals  # or a small error would read as none
    return f"{value:+z.{decimals}f}", f"{max(half_width, least):.{decimals}f}"


def percent(share: float) -> str:
    if 0 < share < 0.0005:
        return f"{100 * share:.1g}%" if share >= 1e-6 else "<0.0001%"
    return f"{share:.1%}" if share < 0.0995 else f"{share:.0%}"


def cell(value: Any) -> str:
    """For a table's entry that has no error, such as a threshold or a mean count."""
    if value is None or value != value:
        return "-"
    return f"{value:.5g}" if isinstance(value, float) else str(value)
