"""The static problems of jobs/hard/ in OpenTURNS, on one thread.

Run by the Python of that package's own environment. Prints one line of JSON: for each problem, its
dimension and formula; and by method and seed the estimate, the half-width of its 95% interval over
it, the CPU seconds, and the samples of the last run.
The limit states are symbolic functions, so no Python runs inside a method.
"""

import json
import sys
import time

import openturns as ot

VARIATION = 0.05 / 1.96  # the coefficient of variation of an estimate at +-5%
PATIENCE = 8.0  # seconds for a method that stops by itself once precise; about our slowest
SUBSET = 10_000  # the default size of a level
BLOCK = 100
BEND = "5 + 0.1 * (x1 - x2)^2"
LIMIT_STATES = {
    "both-sides": (2, "5.5 - abs(x1)"),
    "two-units": (2, "min(6 - x1, 5000 - 1000 * x2)"),
    "four-branch": (2, f"min({BEND} - abs(x1 + x2) / sqrt(2), 10 / sqrt(2) - abs(x1 - x2))"),
    "rp111": (2, "12.5 - abs(x1 * x2)"),
    "rp63": (100, f"0.1 * ({' + '.join(f'x{k}^2' for k in range(2, 101))}) - 4.5 - x1"),
}


def failure(dimension, formula):
    function = ot.SymbolicFunction([f"x{k + 1}" for k in range(dimension)], [formula])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    return ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)


def until_precise(algorithm):
    algorithm.setBlockSize(BLOCK)
    algorithm.setMaximumOuterSampling(10**7)
    algorithm.setMaximumCoefficientOfVariation(VARIATION)
    algorithm.setMaximumTimeDuration(PATIENCE)
    algorithm.run()
    return algorithm.getResult()


def form_then_sampling(event):
    dimension = event.getAntecedent().getDimension()
    # Cobyla copes with a kink at the origin, but not with a hundred draws.
    solver = ot.Cobyla() if dimension == 2 else ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * dimension)
    solver.setMaximumCallsNumber(10_000)
    form = ot.FORM(solver, event)
    form.run()
    return until_precise(ot.PostAnalyticalImportanceSampling(form.getResult()))


def directional(event):
    roots = ot.SafeAndSlow()  # its default reach of 8 is short of the radius of many draws
    roots.setMaximumDistance(max(8.0, event.getAntecedent().getDimension() ** 0.5 + 5))
    return until_precise(ot.DirectionalSampling(event, roots, ot.RandomDirection()))


def subset(event):
    """It has no rule for stopping, so a run of the default size tells the size that is needed."""
    size = SUBSET
    for _ in range(2):
        algorithm = ot.SubsetSampling(event)
        algorithm.setBlockSize(BLOCK)
        algorithm.setMaximumOuterSampling(size // BLOCK)
        algorithm.run()
        result = algorithm.getResult()
        # A tenth more, since the variation is itself an estimate.
        size = int(1.1 * size * (result.getCoefficientOfVariation() / VARIATION) ** 2)
    return result


METHODS = {
    "FORM, then importance sampling": form_then_sampling,
    "directional sampling": directional,
    "subset sampling": subset,
}


def attempt(method, problem, seed):
    ot.RandomGenerator.SetSeed(seed)
    began = time.process_time()
    try:
        result = method(failure(*problem))
        found = result.getProbabilityEstimate(), 1.96 * result.getCoefficientOfVariation()
        samples = result.getOuterSampling() * result.getBlockSize()
    except (RuntimeError, TypeError):  # as when FORM finds no design point
        found, samples = (0.0, 0.0), 0
    return *found, time.process_time() - began, samples


ot.TBB.Disable()
ot.Log.Show(ot.Log.NONE)
seeds = [int(seed) for seed in sys.argv[1:]]
found = {
    name: (*problem, {way: [attempt(METHODS[way], problem, x) for x in seeds] for way in METHODS})
    for name, problem in LIMIT_STATES.items()
}
print(json.dumps(found))
