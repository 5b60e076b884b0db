"""The ratio of two runs that had the same noise."""

import math

import numpy as np

from rare_hpc.results.result import Result


def relative_error(result: Result) -> float:
    return (result.std_error or 0.0) / result.estimate if result.estimate else math.inf


def log_ratio(above: Result, below: Result) -> tuple[float, float]:
    """With its standard error, from the replicates that both have. Their spread cannot show a
    difference that no path had, so the error allows for one ancestor more on one side."""
    count = min(above.replicates, below.replicates)
    a, b = (np.array(side.estimates[:count]) for side in (above, below))
    error = float((a / a.mean() - b / b.mean()).std(ddof=1)) / math.sqrt(count)
    unseen = 1 / min(above.effective_ancestors, below.effective_ancestors)
    return math.log(a.mean() / b.mean()), math.hypot(error, unseen)


def unpaired(above: Result, below: Result) -> tuple[float, float]:
    """The same for independent runs."""
    assert above.estimate and below.estimate
    error = math.hypot(relative_error(above), relative_error(below))
    return math.log(above.estimate / below.estimate), error
