"""Everything that guide.h5 may hold, and reading it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rare_hpc.errors import InputError
from rare_hpc.job.method import Method
from rare_hpc.methods.estimators.conditioned import DIAGRAM, ByDiagram
from rare_hpc.methods.estimators.strata.stored import ENCOUNTERS, Decomposition
from rare_hpc.methods.estimators.subset.stored import (
    MIXTURE,
    SUBSET,
    Design,
    Levelled,
    NoiseMixture,
)
from rare_hpc.methods.proposals.guide import Guide, Stored, as_bytes
from rare_hpc.methods.proposals.law import KINDS, Law
from rare_hpc.particles import Array
from rare_hpc.store.files import Damaged, to_json
from rare_hpc.store.folder import read_arrays


@dataclass(frozen=True, eq=False)
class Stratum:
    parts: tuple[int, ...]  # of the target
    share: float  # of the particles
    method: Method  # of one level, for the slice of these parts
    guide: Guide | Law | NoiseMixture | None


@dataclass(frozen=True, eq=False)
class Strata(Stored):
    strata: Sequence[Stratum]

    def arrays(self) -> dict[str, Array]:
        listed = [[x.parts, x.share, x.method.to_dict()] for x in self.strata]
        arrays = {"strata": as_bytes(to_json(listed, indent=None))}
        for k, stratum in enumerate(self.strata):
            inner = stratum.guide.arrays() if stratum.guide else {}
            arrays |= {f"{k}: {name}": array for name, array in inner.items()}
        return arrays


AnyGuide = Guide | Law | Strata | NoiseMixture | ByDiagram | Design | Decomposition
ON_NOISE = NoiseMixture, ByDiagram
LEVELLED: dict[str, type] = {"subset": Design, "strata": Decomposition}  # by method.name


def _single(arrays: dict[str, Array]) -> Guide | Law | NoiseMixture:
    if "kind" not in arrays:
        return Guide.of(arrays)
    if arrays["kind"].tobytes().decode() == MIXTURE:
        return NoiseMixture.of(arrays)
    kind, shape = (arrays.pop(name).tobytes().decode() for name in ("kind", "shape"))
    if kind not in KINDS:
        raise ValueError(f"its kind, {kind!r}, is not known to this version")
    return Law(kind, shape, arrays)


def read_guide(path: Path) -> AnyGuide:
    try:
        arrays = read_arrays(path)
        kind = arrays["kind"].tobytes().decode() if "kind" in arrays else None
        if kind in (SUBSET, ENCOUNTERS):
            return (Design if kind == SUBSET else Decomposition).of(arrays)
        if "strata" not in arrays:
            return ByDiagram() if kind == DIAGRAM else _single(arrays)
        strata = []
        for k, (parts, share, method) in enumerate(json.loads(arrays["strata"].tobytes())):
            own = {x.partition(": ")[2]: y for x, y in arrays.items() if x.startswith(f"{k}: ")}
            guide = _single(own) if own else None
            strata.append(Stratum(tuple(parts), share, Method.of(method), guide))
        return Strata(strata)
    except (Damaged, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f'method.guide: {error}. Copy guide.h5 from the run that learned it, or use "learn".'
        ) from None


def check_guide(method: Method, guide: AnyGuide) -> None:
    """Whether it suits the method."""
    if isinstance(guide, Levelled):
        name = next(name for name, kind in LEVELLED.items() if isinstance(guide, kind))
        if method.name != name:
            raise InputError(f'method.guide holds levels on the noise. Set name = "{name}" alone.')
        if method.particles and method.particles < len(guide.strata):
            raise InputError(f"method.guide has {len(guide.strata)} strata. Give each a particle.")
        return
    if isinstance(guide, ON_NOISE) and not method.is_on_noise:
        raise InputError('method.guide holds a law of the noise. Set method.control = "noise".')
    if method.name != "is":
        raise InputError('method.guide holds a change of law, and no levels. Set name = "is".')
    if isinstance(guide, Strata) and method.size < len(guide.strata):
        raise InputError(f"method.guide has {len(guide.strata)} blocks. Give each a particle.")
