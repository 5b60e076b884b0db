"""What a launcher's variables say about this process. Some may be inherited from an outer one."""

import os
from collections.abc import Mapping

_OPEN_MPI, _PMI, _SLURM = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"
_HYDRA = "MPI_LOCALNRANKS"  # set by the mpirun of MPICH and its offspring, and by no other
_SIZELESS = ("PMIX_RANK", "PMI_PORT")  # launchers that leave the size for MPI to find


def _has_terminal() -> bool:
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return False
    return True


def launched_ranks(environment: Mapping[str, str] = os.environ) -> tuple[int | None, str]:
    """How many processes were started, if that is told, and the variable that tells.

    Not SLURM_NTASKS: a batch script has that without any launcher, and mpirun sets it to 1.
    """
    sizes = {x: int(environment[x]) for x in environment if environment[x].isdecimal()}
    # An mpirun is the innermost launcher: it may run within a step of srun's.
    names = [x for x in (_OPEN_MPI, *(_PMI, _HYDRA) * (_HYDRA in sizes)) if x in sizes]
    if not names:
        names = [x for x in (_PMI, _SLURM) if x in sizes]
        # In the shell of `srun --pty`, the other tasks are long gone. A step that is started
        # from that shell inherits its variables, but not its terminal.
        if "SLURM_PTY_PORT" in environment and not sizes.get("SLURM_PROCID"):
            if _has_terminal():
                return 1, ""
            names = [x for x in names if x != _SLURM]
    name = max(names, key=sizes.__getitem__, default="")
    if name in ("", _HYDRA) and sizes.get(name, 1) == 1:
        name = next((x for x in _SIZELESS if x in environment), "")
        return None if name else 1, name
    return sizes[name], name


def is_first(environment: Mapping[str, str] = os.environ) -> bool:
    """Whether this process is the launcher's first, which alone prints what all would."""
    names = ["OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK"]
    if _HYDRA in environment:
        names = ["PMI_ID", "PMI_RANK"] if "PMI_PORT" in environment else ["PMI_RANK"]
    names += ["SLURM_PROCID"] * (_SLURM in environment)
    return next((environment[x] for x in names if x in environment), "0") == "0"
