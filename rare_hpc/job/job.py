"""A whole job, and whether two jobs ask for the same thing."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.job import values as v
from rare_hpc.job.method import EFFORT, Method
from rare_hpc.job.uncertain import read_laws
from rare_hpc.kernel.options import SCHEMES
from rare_hpc.store.files import to_json


@dataclass(frozen=True)
class Job:
    """The top-level keys of a job, which is a TOML file.

    The file may be UTF-8, UTF-16 or UTF-32, with any line ends. Keys and choices ignore case, and
    `1e6` is a whole number.

    Attributes:
        model: The name of a built-in model; `"file.py:function"`, relative to the job;
            `"package.module:function"`; or a `.jani`, `.dft`, `.xml`, `.pnml` or `.pnpro` file,
            which is only ever read.
        params: A table of the model function's keyword arguments.
        property: What to ask of an imported file.
        target: An imported Petri net's condition on the marking, such as `"down >= 3"`.
        horizon: The end of time; `inf` needs an abandon set. A model of draws alone needs none, nor
            does a JANI property.
        dt: The longest time step. It is ignored without flows, and shortened, with a warning, for a
            stiff flow. Without it, `auto` starts at 1/64 of the horizon or of a usual path, or
            shorter for a noise that acts briefly, and quarters the step until that changes the
            estimate by less than the precision. The bias that is left is about a third of the
            precision at first order, and less at second. A fleet with flows needs it under `auto`
            too.
        scheme: `"bridge"` watches conditions between grid points. `"grid"` tests them at grid
            points only, and `"euler"` also takes Euler steps. These two are biased, and serve to
            reproduce published work. It is ignored without flows.
        seed: A whole number.
        keep: `"all"`, or `"latest"` to keep states in the two newest checkpoints only. Statistics
            are always kept, but for the counts of distinct states and clocks.
        method: The `[method]` table, or just a method's name. By default it is `"auto"`.
        limit: The target level of safety: a probability, or a rate if the model declares an
            exposure. The result then has a `verdict`. A run to a precision stops as soon as that is
            clear, unless it has `sensitivities`. It may change on resuming.
        uncertain: A table of independent laws for parameters. Each is a range, `[low, high]`, or a
            draw of the model language with its arguments in order: `tail = { lognormal = [4.5,
            0.15] }`, or `{ truncated = [{ normal = [1, 0.3] }, 0.1, 2] }`. The result then has
            `uncertainty`. For d parameters that takes about 4 d + 3 more runs with pilots, at
            half the precision, and a budget holds for each. It may change on resuming.
    """

    horizon: float | None = field(default=None, metadata={"read": v.positive_or_infinite})
    model: str | None = field(default=None, metadata={"read": v.text})
    dt: float | None = field(default=None, metadata={"read": v.positive})
    scheme: str = field(default="bridge", metadata={"read": v.choice(*SCHEMES)})
    seed: int = field(default=0, metadata={"read": v.whole(0, 2**128)})
    keep: str = field(default="all", metadata={"read": v.choice("all", "latest")})
    params: dict[str, Any] = field(default_factory=dict, metadata={"read": v.mapping})
    method: Method = field(default_factory=Method, metadata={"read": lambda _, x: Method.of(x)})
    property: str | None = field(default=None, metadata={"read": v.text})
    target: str | None = field(default=None, metadata={"read": v.text})
    limit: float | None = field(default=None, metadata={"read": v.positive})
    uncertain: dict[str, Any] = field(default_factory=dict, metadata={"read": read_laws})

    def __post_init__(self) -> None:
        v.read_fields(self, "")

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Job:
        ours = {item.name for item in fields(cls)}
        for key in table.keys() & {item.name for item in fields(Method)}:
            raise InputError(f"the key {key!r} belongs in the [method] table. Move it there.")
        for name in ("method", "params"):
            inner = table.get(name)
            for key in (inner.keys() if isinstance(inner, Mapping) else set()) & ours:
                if name == "method" or (
                    key in ("horizon", "model", "property") and key not in table
                ):
                    raise InputError(f"the key {key!r} is under [{name}]. Move it to the top.")
        return cls(**v.known_keys(cls, table, ""))

    def to_dict(self) -> dict[str, Any]:
        return v.given_fields(self) | {"seed": self.seed, "method": self.method.to_dict()}

    def differences(self, other: Job, ignore: tuple[str, ...] = ()) -> list[str]:
        """Where `other` asks for something else, as opposed to more or less of the same.
        A model may have gained a parameter since; its fingerprint tells whether that matters."""
        ours, theirs = _flat(self), _flat(other)
        ignore += tuple(f"params.{name}" for name in self.params.keys() ^ other.params.keys())
        skipped = {"keep", "limit", *(f"method.{key}" for key in EFFORT), *ignore}
        return [
            f"{key} is {_shown(ours, key)} there and {_shown(theirs, key)} here"
            for key in dict.fromkeys([*ours, *theirs])
            if key not in skipped
            and not key.startswith("uncertain.")
            and ours.get(key) != theirs.get(key)
        ]


def _flat(job: Job) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in json.loads(to_json(job.to_dict())).items():
        parts = value.items() if isinstance(value, dict) else [("", value)]
        flat |= {f"{key}.{name}".rstrip("."): part for name, part in parts}
    return flat


def _shown(flat: dict[str, Any], key: str) -> str:
    return json.dumps(flat[key], ensure_ascii=False) if key in flat else "not set"
