"""Analysis of run folders: without MPI, during or after a run, one level in memory at a time."""
