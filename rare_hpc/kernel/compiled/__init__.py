"""Code that numba compiles. It is imported only when the kernel cache lacks it.

Nothing here may raise or allocate: the object code must load without numba's runtime.
"""
