"""Machine code for kernel sources: cached on disk, sent between ranks, and linked.

Numba's own cache can be corrupted by concurrent writers, and loading from it costs the import of
numba. Ours is one checksummed object file per source, renamed into place. A cache that is
damaged or cannot be written costs a compilation and nothing else.

Numba runs in a process of its own. So the user's settings for it cannot spoil the cache, and the
minute that it takes can be cut short.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from rare_hpc.errors import RareHpcError

_DRIVER = """from rare_hpc.kernel.compiled.lanes import mutate
from rare_hpc.kernel.compiled.offspring import draw_offspring

EXPORTS = [mutate, draw_offspring]
"""
# The functions of compiled/vmath.py and compiled/gamma.py that generated code may call.
ELEMENTARY = (
    *("atan2", "cos", "erf", "exp", "log", "log_tail", "power", "sin", "tanh"),
    *("gamma_log_tail", "gamma_quantile", "log_gamma"),
)
_ELEMENTARY = f"""from rare_hpc.kernel.compiled import gamma, vmath

EXPORTS = [(vars(vmath) | vars(gamma))[name].py_func for name in {ELEMENTARY}]
"""
_PROCESSOR_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")
_PAUSE = 0.02  # seconds between looks at a compilation
_LONGEST_TURN = 300.0  # seconds; a lock that is held longer may be a crashed node's
_linked: dict[str, Any] = {}

# Called while another process compiles. It may raise, to give up.
while_waiting: ContextVar[Callable[[], None]] = ContextVar("while_waiting", default=lambda: None)
compile_seconds = 0.0  # of this process so far


def cache_folder() -> Path:
    if chosen := os.environ.get("RARE_HPC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rare-hpc")


@functools.cache
def processor() -> tuple[str, str]:
    """Numba's variables choose the processor, so that both compilers agree on it."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


@functools.cache
def _toolchain() -> str:
    """Everything but the source that decides the machine code."""
    here = Path(__file__).parent
    files = [here.parent / "particles.py", here / "layout.py", here / "translate.py"]
    files += sorted(here.glob("compiled/*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    return repr((code, metadata.version("numba"), llvm.llvm_version_info, processor()))


def _key(source: str) -> str:
    return hashlib.sha256((_toolchain() + source).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Library:
    source: str
    key: str
    code: bytes

    def address(self, function: str) -> int:
        """Where a function lies in this process; 0 if the source has none of that name."""
        if self.key not in _linked:
            # A rank on another kind of processor cannot use rank 0's code.
            code = self.code if _key(self.source) == self.key else library(self.source).code
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _linked[self.key] = engine
        return int(_linked[self.key].get_function_address(f"rare_hpc_{function}"))


def _store(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            Path(scratch, path.name).write_bytes(content)
            Path(scratch, path.name).replace(path)


def _is_hand_written(source: str) -> bool:
    return "\nEXPORTS = " in source


def optimised(source: str) -> Any:
    """The LLVM module. Numba compiles the hand-written code, once; generated code bypasses it."""
    if _is_hand_written(source):
        from rare_hpc.kernel.compiled import build

        return build.optimised(source, target_machine())
    from rare_hpc.kernel.translate import translated

    return translated(source, library(_ELEMENTARY).code, target_machine())


def _compiled(source: str) -> bytes:
    module = optimised(source)
    return module.as_bitcode() if source == _ELEMENTARY else target_machine().emit_object(module)


def _pause() -> None:
    time.sleep(_PAUSE)
    while_waiting.get()()


def _compiled_apart(source: str) -> bytes:
    kept = (x for x in os.environ if x in _PROCESSOR_SETTINGS or not x.startswith("NUMBA_"))
    environment = {name: os.environ[name] for name in kept}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    script = (
        f"import {__name__} as native; code = native._compiled({source!r})\n"
        "with open('code', 'wb') as file: file.write(code)"
    )
    # The folder is empty, as numba also reads settings from a file in the current one.
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w+") as log:
        # In a session of its own, it does not die of a signal that is meant for a rank.
        child = subprocess.Popen(
            [sys.executable, "-c", script],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            while child.poll() is None:
                _pause()
        finally:
            child.kill()
            child.wait()
        if child.returncode:
            _pause()  # Slurm signals every process of a step, and then that is the cause
            log.seek(0)
            said = log.read().strip().rpartition("\n")[2] or f"status {child.returncode}"
            raise RareHpcError(f"numba could not compile the driver: {said}")
        return Path(folder, "code").read_bytes()


@contextlib.contextmanager
def _turn(path: Path) -> Iterator[None]:
    """One process compiles while the others wait. Without locks, each compiles for itself."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(path.with_suffix(".lock").open("w"))
            deadline = time.monotonic() + _LONGEST_TURN
            while time.monotonic() < deadline and not path.exists():
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                _pause()
        yield


def _cached(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(path.stem.encode() + stored[32:]).digest() == stored[:32]:
            return stored[32:]
    return None


@functools.lru_cache(maxsize=256)
def library(source: str) -> Library:
    """The compiled form of `source`, which is kept beside it in the cache for people to read."""
    global compile_seconds
    key, slow = _key(source), _is_hand_written(source)
    path = cache_folder() / f"{key}.bin"
    if (code := _cached(path)) is None:
        began = time.perf_counter() - compile_seconds
        with _turn(path) if slow else contextlib.nullcontext():
            code = _cached(path) or (_compiled_apart if slow else _compiled)(source)
            _store(path.with_suffix(".py"), source.encode())
            _store(path, hashlib.sha256(key.encode() + code).digest() + code)
        compile_seconds = time.perf_counter() - began
    return Library(source, key, code)


def driver() -> Library:
    """The code that every model shares."""
    return library(_DRIVER)
