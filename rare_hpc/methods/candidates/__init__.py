"""The methods that `auto` may choose. Each is one module that defines a `CANDIDATE`."""

from rare_hpc.methods.candidates import (
    chain,
    cooled,
    design_points,
    feedback,
    fitted,
    grid,
    guided,
    look_ahead,
    monte_carlo,
    splitting,
    widened,
)

# In the order in which they are asked: those that are quick to answer or to decline come first.
_MODULES = (design_points, chain, grid, look_ahead, cooled, feedback, widened, guided, fitted)
CANDIDATES = (
    *(monte_carlo.CANDIDATE, chain.WHOLE),
    *(module.CANDIDATE for module in (*_MODULES, splitting)),
)
