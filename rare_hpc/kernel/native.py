"""Machine code for kernel sources: cached on disk, sent between ranks, and linked."""

import functools
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from rare_hpc.kernel import apart, cache, machine, portable
from rare_hpc.kernel.apart import while_waiting as while_waiting
from rare_hpc.kernel.cache import cache_folder
from rare_hpc.kernel.machine import processor, target_machine

_linked: dict[str, Any] = {}
compile_seconds = 0.0  # of this process so far


@functools.cache
def _toolchain() -> str:
    """Everything but the source that decides the machine code."""
    translator = Path(__file__).with_name("translate.py")
    return cache.digest(portable.toolchain(), translator, repr(processor()))


def _key(source: str) -> str:
    return cache.digest(_toolchain(), source)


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


def optimised(source: str) -> Any:
    """The LLVM module of generated source."""
    from rare_hpc.kernel.translate import translated

    return machine.optimise(translated(source, library(portable.FUNCTIONS).code))


def _compiled(source: str) -> bytes:
    if not portable.is_hand_written(source):
        return target_machine().emit_object(optimised(source))
    bitcode = portable.bitcode(source)
    if source == portable.FUNCTIONS:
        return bitcode  # they are inlined into generated code
    chosen = dict(zip(("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"), processor()))
    return apart.call(machine.__name__, "object_code", bitcode, chosen)


@functools.lru_cache(maxsize=256)
def library(source: str) -> Library:
    """The compiled form of `source`, which is kept beside it in the cache for people to read."""
    global compile_seconds
    key = _key(source)
    path = cache_folder() / f"{key}.bin"
    if (code := cache.read(path)) is None:
        began = time.perf_counter() - compile_seconds
        code = cache.fill(path, lambda: _compiled(source), portable.is_hand_written(source))
        cache.store(path.with_suffix(".py"), source.encode())
        compile_seconds = time.perf_counter() - began
    return Library(source, key, code)


def driver() -> Library:
    """The code that every model without fleets shares."""
    return library(portable.DRIVER)


def fleet_driver() -> Library:
    return library(portable.fleet_driver())


def noise_library() -> Library:
    return library(portable.noise_library())


def shared() -> list[Library]:
    """What a model without fleets needs beside its own code."""
    return [driver(), library(portable.FUNCTIONS)]
