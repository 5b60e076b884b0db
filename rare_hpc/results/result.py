"""What a run returns."""

from dataclasses import dataclass

from rare_hpc.results import notebook, text
from rare_hpc.results.findings import (
    Confirmation,
    Exposure,
    Findings,
    Level,
    Moment,
    Remainder,
    Route,
    Slope,
)

__all__ = ["Confirmation", "Exposure", "Level", "Moment", "Remainder", "Result", "Route", "Slope"]


@dataclass(frozen=True)
class Result(Findings):
    """The keys of result.json as attributes. It prints as the terminal's summary, and shows as
    tables in a notebook."""

    def __str__(self) -> str:
        return text.describe(self)

    def _repr_html_(self) -> str:
        return notebook.html_of(self)
