"""The `rare-hpc` command."""
