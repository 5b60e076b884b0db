"""Run folders; see docs/format.md. The only package that imports h5py."""

FORMAT = 1
