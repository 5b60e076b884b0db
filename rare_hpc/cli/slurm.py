"""`rare-hpc slurm`: fill in a template. A template is a working script, whose lines we replace."""

import re
import shlex
import sys
from argparse import Namespace
from importlib import resources
from pathlib import Path

from rare_hpc.engine import mpi
from rare_hpc.errors import InputError
from rare_hpc.job.files import read_job

_SRUN = ["srun", "--kill-on-bad-exit"]
_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")
_GRACE = 60


def _limit(text: str) -> int:
    """Seconds in one of sbatch's forms: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    if not (found := _TIME.fullmatch(text)):
        raise InputError(f"--time {text!r} is not a Slurm time. Write minutes, or [D-]HH:MM:SS.")
    units = (86400, 3600, 60, 1) if found[1] or found[4] else (0, 60, 1, 0)
    return sum(int(part or 0) * unit for part, unit in zip(found.groups(), units))


def _launcher(choice: str | None) -> list[str]:
    if choice in (None, "srun"):
        try:
            choice = "pmix" if "Open MPI" in mpi.library_name(start=False) else "pmi2"
        except InputError:
            choice = "pmi2"
    if choice in ("pmi2", "pmix"):
        return [*_SRUN, f"--mpi={choice}"]
    try:
        return shlex.split(str(choice))
    except ValueError as error:
        raise InputError(f"--launcher {choice!r}: {error}. Close the quotes.") from None


def _directive(script: str, option: str, value: object) -> str:
    text = str(value)
    if not text.isprintable():
        raise InputError(f"--{option} {text!r} holds a line break or control character. Remove it.")
    if not re.fullmatch(r"[\w.,:@%+/-]+", text):
        text = '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    line = f"#SBATCH --{option}={text}"
    script, found = re.subn(rf"(?m)^#SBATCH --{option}=.*$", lambda _: line, script, count=1)
    return script if found else re.sub(r"(?m)^(?=#SBATCH)", lambda _: line + "\n", script, count=1)


def _variables(script: str, values: dict[str, str]) -> str:
    """All at once, so that no value is ever searched for the next variable."""
    for name in values:
        if not re.search(rf"(?m)^{name}=", script):
            raise InputError(f"the template has no line that starts with {name}=. Add one.")
    return re.sub(rf"(?m)^({'|'.join(values)})=.*$", lambda m: f"{m[1]}={values[m[1]]}", script)


def slurm(args: Namespace) -> None:
    read_job(args.job, args.set)  # a slip should show now, not after hours in the queue
    shipped = (
        resources.files(__package__) / "templates" / f"{'array' if args.array else 'run'}.sbatch"
    )
    try:
        script = (args.template or shipped).read_text(encoding="utf-8")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read the template: {error}. Check --template.") from None
    grace = args.grace
    if args.time:
        grace = grace or max(min(_GRACE, _limit(args.time) // 4), 1)
        if 0 < _limit(args.time) <= grace:
            raise InputError(f"--grace {grace} leaves no time within --time {args.time}. Lower it.")
    directives = {
        "job-name": args.name or "".join(filter(str.isprintable, args.job.stem)),
        "nodes": args.nodes,
        "ntasks-per-node": args.tasks_per_node,
        "time": args.time,
        "signal": grace and f"B:USR1@{grace}",
        "account": args.account,
        "partition": args.partition,
        "array": args.array and f"1-{args.array}",
    }
    for option, value in directives.items():
        script = _directive(script, option, value) if value else script
    values = {
        "JOB": shlex.quote(str(args.job.resolve())),
        "OUT": shlex.quote(str((args.out or Path("runs", args.job.stem)).resolve())),
        "OPTIONS": f"({shlex.join(f'--set={item}' for item in args.set)})",
        "COMMAND": f"({shlex.join([sys.executable, '-m', 'rare_hpc'])})",
    }
    if args.launcher or not args.template:
        values["LAUNCHER"] = f"({shlex.join(_launcher(args.launcher))})"
    print(_variables(script, values), end="")
