"""The processor, and the part of compiling that depends on it."""

import functools
import os
from typing import Any

import llvmlite.binding as llvm


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and features. Numba's variables can choose another than this machine's."""
    if name := os.environ.get("NUMBA_CPU_NAME"):
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def target_machine(portable: bool = False) -> Any:
    """`portable`: for any processor of this architecture."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = ("generic", "") if portable else processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=3, jit=True)


def optimise(module: Any, portable: bool = False) -> Any:
    """`portable` leaves loops whole, for a later pass that knows the vector registers."""
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.slp_vectorization = False
    options.loop_vectorization = options.loop_interleaving = options.loop_unrolling = not portable
    builder = llvm.create_pass_builder(target_machine(portable), options)
    builder.getModulePassManager().run(module, builder)
    return module


def object_code(bitcode: bytes) -> bytes:
    return target_machine().emit_object(optimise(llvm.parse_bitcode(bitcode)))
