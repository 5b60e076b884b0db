"""How much memory this process may use."""

import contextlib
import os
from pathlib import Path


def available_memory(root: Path = Path("/")) -> int:
    """Bytes of the machine, or of this process's control groups if they have fewer."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    lines: list[str] = []
    with contextlib.suppress(OSError):  # not Linux
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
        for group in (Path(path), *Path(path).parents):
            with contextlib.suppress(OSError, ValueError):
                folder = root / "sys/fs/cgroup" / controllers / group.relative_to("/")
                limits.append(int((folder / name).read_text()))
    return min(limits)
