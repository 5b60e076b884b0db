"""Run folders; see docs/format.md. The only package that imports h5py."""

FORMAT = 3
READABLE = (1, 2, 3)  # each only adds to the one before
