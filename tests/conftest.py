import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.helpers")

# Tests keep their kernels apart from the user's, and share them among themselves.
os.environ.setdefault("RARE_HPC_CACHE", str(Path(__file__).parents[1] / ".kernel_cache"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")
