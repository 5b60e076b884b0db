"""Studies that use the public API: the papers' tables, diversity, coverage and benchmarks."""
