"""Code that numba compiles. It is imported only when the kernel cache lacks it."""
