"""`rare-hpc init`."""

import shlex
from argparse import Namespace
from importlib import resources

from rare_hpc.errors import InputError

_FILES = ("job.toml", "model.py")


def init(args: Namespace) -> None:
    for name in _FILES:
        if (args.folder / name).exists():
            raise InputError(f"{args.folder / name} exists already. Choose another folder.")
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in _FILES:
        template = resources.files(__package__).joinpath("templates", name)
        (args.folder / name).write_bytes(template.read_bytes())
    job, out = (shlex.quote(str(args.folder / name)) for name in ("job.toml", "run"))
    print(f"Wrote job.toml and model.py. Next:\n  rare-hpc run {job} --out {out}")
    print(f"  rare-hpc report {out} --replay")
