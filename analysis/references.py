"""Problems with known answers, shared by the studies and the tests.

Exact values are closed forms, or agree to five digits between two independent numerical methods.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import rare_hpc as rh
from jobs.models import jump_diffusion, ornstein_uhlenbeck, shared_noise
from rare_hpc.models.car import car
from rare_hpc.models.gbm import gbm
from rare_hpc.models.heated_room import heated_room
from rare_hpc.models.switching_gbm import switching_gbm
from rare_hpc.models.tandem_queue import tandem_queue

GBM_LEVELS = [12.27, 33.038, 69.09, 127.45, 217.5, 351.445, 545.14, 818.935, 1198.75, 1717.25]
CAR_LEVELS = {
    0.9: [181, 217, 230, 240],
    0.8: [181, 215, 230, 241],
    0.7: [181, 210, 220, 230, 237, 244],
    0.6: [181, 205, 215, 223, 230, 236, 243],
}
CAR_NOISY = {0.9: 6.7436e-4, 0.8: 1.02865e-4, 0.7: 6.9096e-6, 0.6: 1.18392e-7}
SWITCHING = {100: 2.65607e-4, 490: 2.89362e-7, 1000: 1.30231e-8, 3550: 2.28341e-10}


def normal_tail(x: float) -> float:
    return 0.5 * math.erfc(x / math.sqrt(2))


def brownian_passage(height: float, mu: float, sigma: float = 1.0, horizon: float = 1.0) -> float:
    """P(mu t + sigma W reaches `height` by the horizon)."""
    sd = sigma * math.sqrt(horizon)
    mirror = math.exp(2 * mu * height / sigma**2) * normal_tail((height + mu * horizon) / sd)
    return normal_tail((height - mu * horizon) / sd) + mirror


def gbm_exact(level: float = 1717.25, mu: float = 1.0, sigma: float = 1.0) -> float:
    return brownian_passage(math.log(level), mu, sigma)


def car_exact(scale: float, noise: float = 0.0) -> float:
    """Without noise, the car hits the wall if the driver takes over 3.5 s to react."""
    return CAR_NOISY[scale] if noise else math.exp(-(3.5**2) / (2 * scale**2))


@dataclass(frozen=True)
class Reference:
    model: Callable[[], rh.Model]
    horizon: float
    dt: float | None
    exact: float

    def estimate(self, method: Any = None, seed: int = 1, **options: Any) -> rh.Result:
        options.setdefault("dt", self.dt)
        return rh.estimate(self.model(), self.horizon, method=method, seed=seed, **options)


REFERENCES = {
    "gbm": Reference(gbm, 1.0, 0.002, gbm_exact()),
    **{
        f"car {scale}{' noisy' * noise}": Reference(
            partial(car, scale, noise), 30.0, 0.01, car_exact(scale, noise)
        )
        for noise in (0, 1)
        for scale in CAR_LEVELS
    },
    **{
        f"switching {level}": Reference(partial(switching_gbm, level), 1.0, 0.002, exact)
        for level, exact in SWITCHING.items()
    },
    "shared noise 7": Reference(partial(shared_noise, 7.0), 1.0, 0.002, 1.058237e-6),
    "shared noise 8": Reference(partial(shared_noise, 8.0), 1.0, 0.002, 1.993494e-8),
    "heated room 95": Reference(heated_room, 95.0, 0.1, 1.12575e-5),
    "heated room": Reference(heated_room, 100.0, 0.1, 1.3069e-5),
    # These two are simulated values, good to 0.2% and 0.1%.
    "heated room 0.01": Reference(partial(heated_room, 0.01), 100.0, 0.1, 1.237e-5),
    "heated room 0.5": Reference(partial(heated_room, 0.5), 100.0, 0.1, 1.701e-2),
    "ornstein-uhlenbeck": Reference(ornstein_uhlenbeck, 5.0, 0.01, 1.968355e-10),
    "tandem queue": Reference(tandem_queue, math.inf, None, 1.241763e-9),
    "jump diffusion": Reference(jump_diffusion, 2.0, 0.01, 1.439059e-9),
}


# The jobs in jobs/hard/: the answer, its own relative error, and where it comes from.
HARD = {
    "both-sides": (2 * normal_tail(5.5), 0.0, "closed form"),
    "two-units": (normal_tail(6) + normal_tail(5), 0.0, "closed form"),
    "four-branch": (8.9832e-7, 0.0, "quadrature"),
    "rp111": (8.0351e-7, 0.0, "quadrature"),
    "rp63": (3.7694e-4, 0.0, "quadrature"),
    "integrated-abs": (2.03455e-7, 0.0, "Rice's formula"),
    "two-sided": (2.899e-7, 0.001, "backward equation"),
    "three-hole": (1.473e-10, 0.005, "backward equation"),
    "oscillator": (1.602e-5, 0.006, "Au and Beck's sampler"),
    "building": (2.811e-6, 0.007, "Au and Beck's sampler"),
    "mg1": (6.4138e-7, 0.0, "embedded chain"),
    "ruin-lognormal": (9.405e-7, 0.003, "Asmussen and Kroese's sampler"),
    "weibull-drawn": (4.429e-6, 0.001, "renewal equation"),
}

# The same for jobs/remainder/.
REMAINDER = {
    "common-cause": (2.402191e-9, 0.0, "matrix exponential"),
    "three-loads": (2.430898e-8, 0.0, "closed form"),
    "three-loads-alone": (1.430898e-8, 0.0, "closed form"),
    "triple-near": (2.32e-7, 0.001, "closed form"),
    "triple-near-unrolled": (2.32e-7, 0.001, "closed form"),
    "hidden-regime": (1.961167e-7, 0.0, "matrix power"),
    "vertical-overlap": (2.185835e-9, 0.0, "closed form"),
    "two-given": (1.325395e-7, 0.01, "backward equation"),
    "noise-burst": (2 * normal_tail(3), 0.0, "closed form"),
    "noise-window": (2 * normal_tail(5), 0.0, "closed form"),
    "fleet-mean": (1.571679e-8, 0.01, "backward equation"),
    "t-copula": (6.567725e-8, 0.001, "quadrature"),
    "long-walk": (5.523007e-9, 0.0, "closed form"),
    "tube": (3.406282e-9, 0.0, "closed form"),
    "a-then-b": (2 * normal_tail(6), 0.0, "closed form"),
    "small-ball": (1.370270e-8, 0.0, "closed form"),
}
