"""The kernel of models with fleets. docs/fleets.md describes its scheme.

Which agents are present, and who is near whom, differs from particle to particle. So this kernel
moves one particle at a time, and its vector lanes are agents and pairs.
"""
