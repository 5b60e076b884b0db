"""Job files as people save them, and `--set` overrides."""

import contextlib
import re
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rare_hpc.errors import InputError
from rare_hpc.importers.text import decoded
from rare_hpc.job.job import Job

MAX_BYTES = 2**20
_HINTS = (
    ("[\u201c\u201d\u2018\u2019]", 'Replace the curly quotes with straight ones (").'),
    ("[\u00a0\u202f\u200b\ufeff]", "Replace the invisible no-break space with a plain one."),
    ("[\u2212\u2013]", "Replace the typographic dash with a plain minus sign."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands separator."),
    (r"[=\[,]\s*-?\.\d|\d\.(\s|$|[,\]eE])", "Put a digit on both sides of the decimal point."),
    (r"\d\s*%", "Write a share as a fraction, such as 0.05."),
    (r'"[^"]*\\', "Use / in paths, or put the string in single quotes."),
    (r"=\s*(True|False|TRUE|FALSE|Inf|INF)\b", "Write true, false and inf in lower case."),
    (r"=\s*[A-Za-z]", "Put text in double quotes."),
    ("^```", "Remove the Markdown fence around the job."),
    (r"^\s*\w+\s*:", "Write key = value."),
)


def _decode(raw: bytes, path: Path) -> str:
    text = decoded(raw)
    # A legacy code page is harmless in a comment. Elsewhere we would have to guess which it is.
    for number, line in enumerate(text.split("\n"), start=1):
        if "\ufffd" in re.sub(r"""("(?:\\.|[^"])*"|'[^']*')|#.*""", r"\1", line):
            raise InputError(f"{path}, line {number}, is not UTF-8. Save the file as UTF-8.")
    return text


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the job {path}: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is over 1 MiB, the limit for a job. Load data in the model.")
    return _decode(raw, path)


def read_table(path: Path) -> dict[str, Any]:
    text = _read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "Correct it.")
        raise InputError(f"{path} is not valid TOML: {error}: {line.strip()!r}. {hint}") from None


def parse_value(text: str) -> Any:
    """A TOML value; or a number as Python spells it; or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        pass
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.strip().lower(), text.strip())


def assign(table: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. The empty string removes it."""
    *parents, last = key.strip().split(".")
    for name in parents:
        if name == "method" and isinstance(table.get(name), str):
            table[name] = {"name": table[name]}
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set {key}: {name} is not a table.")
    if value == "":
        table.pop(last, None)
    else:
        table[last] = value


def overridden(table: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals:
            raise InputError(f"--set {override!r} must be KEY=VALUE, such as params.scale=0.7.")
        assign(table, key, parse_value(value))
    return table


def job_of(table: dict[str, Any], folder: Path) -> Job:
    """The job of a file in `folder`."""
    job = Job.of(table)
    if job.model is None:
        raise InputError('the job has no `model`. Add one, such as model = "file.py:function".')
    if job.method.guide not in (None, "learn"):
        guide = str((folder / str(job.method.guide)).resolve())
        job = replace(job, method=replace(job.method, guide=guide))
    return job


@contextlib.contextmanager
def pointing_into(path: Path, overrides: Sequence[str]) -> Iterator[None]:
    """Adds the line of the job to an error that begins by naming a key that the file set."""
    try:
        yield
    except InputError as error:
        named = re.match(r"(?:unknown key '|the key ')?(?:method\.|params\.)?([\w-]+)", str(error))
        if not named or any(named[1] in override.partition("=")[0] for override in overrides):
            raise
        lines = enumerate(_read_text(path).split("\n"), start=1)
        found = [k for k, line in lines if re.match(rf"\s*{named[1]}\s*=", line, re.IGNORECASE)]
        if len(found) != 1:
            raise
        raise InputError(f"{path}, line {found[0]}: {error}") from None


def read_job(path: Path, overrides: Sequence[str] = ()) -> Job:
    table = overridden(read_table(path), overrides)
    with pointing_into(path, overrides):
        return job_of(table, path.parent)
