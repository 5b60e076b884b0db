"""Special cases that most models never meet, such as a negative divisor.

A model is first built with them. If a listing of all its states meets none, it is built again
without them. That makes less code, and gives the fingerprint that its run folders hold.
"""

import math
from dataclasses import dataclass, field

from rare_hpc.language.chains import is_chain
from rare_hpc.language.graph import TIME, Expr
from rare_hpc.language.listing import Listing
from rare_hpc.language.system import System

_MOST_STATES = 20_000  # that are listed: a few seconds


@dataclass
class SpecialCases:
    are_handled: bool = True
    warnings: dict[Expr, str] = field(default_factory=dict)  # by where each arises; "" for none

    def add(self, when: Expr, warning: str = "") -> None:
        self.warnings[when] = warning

    def possible(self, system: System) -> list[str]:
        """The warning of each case that cannot be ruled out."""
        listing = Listing.of(system, math.inf, 1) if is_chain(system) else None
        if listing is None:
            return list(self.warnings.values())
        listing.grow(_MOST_STATES, negligible=0.0)
        if not listing.is_whole:
            return list(self.warnings.values())
        met = listing.stepper.values(list(self.warnings), listing.rows, {TIME: 0.0})
        return [text for text, states in zip(self.warnings.values(), met.T) if states.any()]
