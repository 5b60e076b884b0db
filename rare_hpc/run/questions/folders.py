"""The folder of `compare` or `solve`. Its result.json tells a Slurm script how an attempt ended."""

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from rare_hpc.errors import InputError, RareHpcError, Stopped
from rare_hpc.methods.planning import one_thread
from rare_hpc.results.answers import Comparison, Solution
from rare_hpc.store.files import exists, write_json
from rare_hpc.store.folder import RESULT, Folder

KINDS: dict[str, type[Comparison | Solution]] = {"compare": Comparison, "solve": Solution}
T = TypeVar("T", Comparison, Solution)


def kept(question: str, out: Path | None, work: Callable[[], T]) -> T:
    """Call on rank 0."""
    if out and (Folder(out).exists() or question_in(out) not in (None, question)):
        raise InputError(f"{out} holds another result, which would be lost. Pick another folder.")
    try:
        with one_thread():
            found = work()
    except RareHpcError as error:
        if out and exists(out) and not isinstance(error, InputError):
            status = "stopped" if isinstance(error, Stopped) else "failed"
            now = datetime.datetime.now(datetime.UTC).isoformat()
            content = {"status": status, "question": question, "warnings": [str(error)]}
            write_json(out / RESULT, content | {"time": now})
        raise
    if out:
        write_json(out / RESULT, found.to_dict())
    return found


def question_in(folder: Path) -> str | None:
    return (Folder(folder).optional(RESULT) or {}).get("question")


def answer_in(folder: Path) -> Comparison | Solution:
    content = Folder(folder).optional(RESULT) or {}
    try:
        return KINDS[content["question"]].of(content)
    except (KeyError, TypeError):
        raise InputError(
            f"{folder} has no answer: it is {content.get('status')}, or its {RESULT} is damaged. "
            f"Run `rare-hpc {content.get('question')}` again to go on."
        ) from None
