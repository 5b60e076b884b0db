"""`gbm` at 1e-10 in the `particles` package, by SMC with an exponential tilt as its potential.

Run by the Python of that package's own environment. Prints one line of JSON.
"""

import json
import time

import numpy as np
import particles

DT, STEPS, HEIGHT = 0.002, 500, np.log(1717.25)
TILT = HEIGHT - 1.0  # the drift that ln X lacks to get there in time
PARTICLES, RUNS = 10_000, 100


class Tilted(particles.FeynmanKac):
    """The state is ln X, which stays at the level once the bridge has touched it."""

    def M0(self, n):
        return np.zeros(n)

    def M(self, t, before):
        after = before + DT + np.sqrt(DT) * RNG.standard_normal(len(before))
        gaps = (HEIGHT - before) * (HEIGHT - after)
        near = np.flatnonzero(gaps < 9 * DT)
        after[near[2 * gaps[near] <= DT * RNG.standard_exponential(len(near))]] = HEIGHT
        return after

    def logG(self, t, before, x):
        return np.zeros(len(x)) if t == 0 else TILT * (x - before)


def estimate():
    smc = particles.SMC(fk=Tilted(STEPS + 1), N=PARTICLES, resampling="systematic", collect="off")
    smc.run()
    return np.exp(smc.logLt - TILT * HEIGHT) * smc.W[smc.X == HEIGHT].sum()


RNG = np.random.default_rng(1)
np.random.seed(1)
estimate()  # it compiles its resampling on first use
began = time.process_time()
estimates = np.array([estimate() for _ in range(RUNS)])
spent = time.process_time() - began
found = {"mean": estimates.mean(), "variance": estimates.var(ddof=1) / RUNS, "seconds": spent}
print(json.dumps(found | {"steps": RUNS * PARTICLES * STEPS}))
