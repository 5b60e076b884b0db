"""`rare-hpc`, which then writes to a file how long it took over kernels, and how many it compiled.

    python -m analysis.bench.timed_builds FILE ARGUMENT...

The time is that of generating the source, translating it, and LLVM, on rank 0.
"""

import json
import os
import sys
import time
from pathlib import Path
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from rare_hpc.cli.main import main
from rare_hpc.kernel import native, program

build, spent = program.build, []


def timed(*args):
    began = time.thread_time()
    try:
        return build(*args)
    finally:
        spent.append(time.thread_time() - began)


record = Path(sys.argv.pop(1))
with mock.patch.object(program, "build", timed):
    status = main()
if spent:
    kernels = len(list(native.cache_folder().glob("*.py")))
    record.write_text(json.dumps({"seconds": sum(spent), "kernels": kernels}))
sys.exit(status)
