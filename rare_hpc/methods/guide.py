"""A guide: a table of log u(time, group, score), where u is the chance to still reach the target.

Its axes are the group, the square root of the share of time left (u changes fastest at the end),
and a warp of the score, in which the score's noise is about even.
"""

import hashlib
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from rare_hpc.errors import InputError
from rare_hpc.particles import Array
from rare_hpc.store.files import Damaged
from rare_hpc.store.folder import read_arrays


def warp(score: Array, centre: float, width: float) -> Array:
    """Logarithmic away from `centre`; a width of 0 stands for no warp."""
    if not width:
        return score
    return np.sign(score - centre) * np.log1p(np.abs(score - centre) / width)


@dataclass(frozen=True, eq=False)
class Guide:
    log_u: Array  # group, time, node
    row_of_label: Array  # larger labels use the last entry
    centre: float
    width: float
    low: float  # the warped score at the first node
    spacing: float
    start: float  # log u of the initial law

    def arrays(self) -> dict[str, Array]:
        return {item.name: np.asarray(getattr(self, item.name)) for item in fields(self)}

    @property
    def checksum(self) -> str:
        return hashlib.sha256(b"".join(x.tobytes() for x in self.arrays().values())).hexdigest()


def read_guide(path: Path) -> Guide:
    try:
        guide = Guide(**{k: x if x.ndim else float(x) for k, x in read_arrays(path).items()})  # type: ignore[arg-type]
        rows = guide.row_of_label
        # The kernel indexes the table unchecked.
        if guide.log_u.ndim != 3 or not (rows.min() >= 0 and rows.max() < len(guide.log_u)):
            raise Damaged(f"{path} has inconsistent tables")
    except (Damaged, TypeError, ValueError) as error:
        raise InputError(
            f'method.guide: {error}. Copy guide.h5 from the run that learned it, or use "learn".'
        ) from None
    return guide
