"""Compiled by numba when the package is built, as kernel/compiled/ is."""
