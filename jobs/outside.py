"""An outside program as a simulator: does a depot fill up before it empties?

The state is the bytes of the program's restart file. Each step starts the program on them, with
a new seed from `rng`. A program that kept its generator in the restart file would give every copy
of a particle the same future.
"""

import subprocess
import tempfile
from pathlib import Path

import rare_hpc as rh

PROGRAM = Path(__file__).with_name("depot.awk")


def depot(capacity: int = 8, load: float = 0.25) -> rh.Simulator:
    def step(restart: bytes, rng) -> bytes:
        with tempfile.NamedTemporaryFile() as file:  # of its own, as ranks run side by side
            file.write(restart)
            file.flush()
            options = ["-v", f"seed={rng.integers(2**31)}", "-v", f"load={load}"]
            return subprocess.check_output(["awk", "-f", PROGRAM, *options, file.name])

    def ages(restart: bytes) -> list[int]:
        return [int(line) for line in restart.splitlines()]

    return rh.Simulator(
        initial=lambda rng: b"0\n",
        step=step,
        score=lambda restart: len(ages(restart)),
        target=capacity,
        abandon=lambda restart: not restart,
        observe=lambda restart: [len(ages(restart)), max(ages(restart), default=0)],
        names=["waiting", "oldest"],
        step_seconds=0.002,
    )
