"""Run folders; see docs/format.md. The only package that imports h5py."""

FORMAT = 2
READABLE = (1, 2)  # format 2 only adds to format 1
