"""Benchmarks. Each times us and an alternative in turn, in one run, and prints ratios."""
