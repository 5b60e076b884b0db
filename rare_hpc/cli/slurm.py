"""`rare-hpc slurm`: fill in a template. A template is a working script, whose lines we replace."""

import contextlib
import os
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
_GRACE, _LONGEST_GRACE = 60, 65535  # seconds; Slurm keeps it in 16 bits
_STOPPING = 0.75  # of the grace; the rest is for the requeue
_SHORT = {
    "job-name": "J",
    "nodes": "N",
    "time": "t",
    "account": "A",
    "partition": "p",
    "array": "a",
}


def _limit(text: str) -> int:
    """Seconds in one of sbatch's forms: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. 0 is no limit."""
    if text.upper() in ("UNLIMITED", "INFINITE"):
        return 0
    if not (found := _TIME.fullmatch(text)):
        raise InputError(
            f"--time {text!r} is not a Slurm time. Write minutes, [D-]HH:MM:SS or UNLIMITED."
        )
    units = (86400, 3600, 60, 1) if found[1] or found[4] else (0, 60, 1, 0)
    return sum(int(part or 0) * unit for part, unit in zip(found.groups(), units))


def _warn(text: str) -> None:
    print(f"rare-hpc: warning: {text}", file=sys.stderr)


def _suited(library: str) -> str:
    if "Open MPI" in library:
        return "pmix"
    if "Intel" in library:
        return "mpirun"
    if cray := re.search(r"CRAY MPICH version (\d+)", library):
        return "cray_shasta" if int(cray[1]) >= 8 else shlex.join(_SRUN)
    if re.search("MPICH|MVAPICH", library):
        return "pmi2"
    _warn(
        f"no launcher is known for {library or 'an environment without an MPI library'}, so the "
        "script leaves it to srun's default. Load the MPI module first, or give --launcher."
    )
    return shlex.join(_SRUN)


def _launcher(choice: str | None) -> list[str]:
    library = ""
    with contextlib.suppress(InputError):
        library = mpi.library_name(start=False)
    if choice in (None, "srun"):
        choice = _suited(library)
    if "Intel" in library and choice == "mpirun":
        return ["mpiexec"]  # its mpirun is a shell script, which dies of the warning signal
    if choice in ("pmi2", "pmix", "cray_shasta"):
        if "Intel" in library and "I_MPI_PMI_LIBRARY" not in os.environ:
            _warn("under srun, Intel MPI needs I_MPI_PMI_LIBRARY. Export it before sbatch.")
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
    # sbatch reads up to the first command, and takes the last value. So ours goes at that end,
    # where it wins over any spelling of the option. The plain spellings are taken out.
    lines = script.splitlines(keepends=True)
    end = next((k for k, x in enumerate(lines) if x.strip()[:1] not in ("", "#")), len(lines))
    last = max((k for k in range(end) if lines[k].startswith(("#SBATCH", "#!"))), default=-1) + 1
    spellings = rf"--{option}[= \t]" + (f"|-{_SHORT[option]}" if option in _SHORT else "")
    same = re.compile(rf"#SBATCH\s+({spellings})\s*\S+\s*(#.*\s*)?")
    kept = [line for line in lines[:last] if not same.fullmatch(line)]
    return "".join([*kept, f"#SBATCH --{option}={text}\n", *lines[last:]])


def _variables(script: str, values: dict[str, str]) -> str:
    """All at once, so that no value is ever searched for the next variable."""
    for name in values:
        if not re.search(rf"(?m)^{name}=", script):
            raise InputError(f"the template has no line that starts with {name}=. Add one.")
    return re.sub(rf"(?m)^({'|'.join(values)})=.*$", lambda m: f"{m[1]}={values[m[1]]}", script)


def _question(args: Namespace) -> tuple[str, list[str]]:
    """The command to run, and its own arguments."""
    solves = bool(args.parameter or args.between)
    if solves + bool(args.compare) + bool(args.array) > 1:
        raise InputError("--compare, --for and --array do not go together. Keep one.")
    if args.set_b and not args.compare:
        raise InputError("--set-b changes the job of --compare. Add that, or drop it.")
    if args.compare:
        read_job(args.compare, args.set + args.set_b)
        return "compare", [str(args.compare.resolve()), *(f"--set-b={x}" for x in args.set_b)]
    if not solves:
        return "run", []
    if not (args.parameter and args.between and read_job(args.job, args.set).limit):
        raise InputError(
            "`solve` needs --for, --between, and a `limit` in the job. Give all three."
        )
    # argparse takes -1e-05 for an option, unless it holds a space.
    ends = [f" {x}" if x < 0 else str(x) for x in args.between]
    return "solve", [f"--for={args.parameter}", "--between", *ends]


def slurm(args: Namespace) -> None:
    read_job(args.job, args.set)  # a slip should show now, not after hours in the queue
    action, options = _question(args)
    shipped = (
        resources.files(__package__) / "templates" / f"{'array' if args.array else 'run'}.sbatch"
    )
    try:
        script = (args.template or shipped).read_text(encoding="utf-8")
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot read the template: {error}. Check --template.") from None
    grace = args.grace
    if (grace or 0) > _LONGEST_GRACE:
        raise InputError(f"--grace {grace} is beyond Slurm's limit. Use {_LONGEST_GRACE} at most.")
    if args.time and (limit := _limit(args.time)):
        grace = grace or max(min(_GRACE, limit // 4), 1)
        if limit <= grace:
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
        "OPTIONS": f"({shlex.join([*options, *(f'--set={item}' for item in args.set)])})",
        "COMMAND": f"({shlex.join([sys.executable, '-m', 'rare_hpc'])})",
    }
    if action != "run":
        values["ACTION"] = action
    if grace and re.search(r"(?m)^STOP_SECONDS=", script):  # a site's template may have none
        values["STOP_SECONDS"] = f"{_STOPPING * grace:g}"
    if args.launcher or not args.template:
        values["LAUNCHER"] = f"({shlex.join(_launcher(args.launcher))})"
    print(_variables(script, values), end="")
