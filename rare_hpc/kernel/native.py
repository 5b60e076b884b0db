"""Machine code for kernel sources: cached on disk, sent between ranks, and linked.

Numba's own cache can be corrupted by concurrent writers, and loading from it costs the import of
numba. Ours is one checksummed object file per source, renamed into place. A cache that is
damaged or cannot be written costs a compilation and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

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
_linked: dict[str, Any] = {}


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


def optimised(source: str) -> Any:
    """The LLVM module. Numba compiles the hand-written code, once; generated code bypasses it."""
    if source in (_DRIVER, _ELEMENTARY):
        from rare_hpc.kernel.compiled import build

        return build.optimised(source, target_machine())
    from rare_hpc.kernel.translate import translated

    return translated(source, library(_ELEMENTARY).code, target_machine())


@functools.lru_cache(maxsize=256)
def library(source: str) -> Library:
    """The compiled form of `source`, which is kept beside it in the cache for people to read."""
    key = _key(source)
    path = cache_folder() / f"{key}.bin"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(key.encode() + stored[32:]).digest() == stored[:32]:
            return Library(source, key, stored[32:])

    module = optimised(source)
    code = module.as_bitcode() if source == _ELEMENTARY else target_machine().emit_object(module)
    _store(path.with_suffix(".py"), source.encode())
    _store(path, hashlib.sha256(key.encode() + code).digest() + code)
    return Library(source, key, code)


def driver() -> Library:
    """The code that every model shares."""
    return library(_DRIVER)
