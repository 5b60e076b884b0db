"""A smooth function through noisy values: Gaussian process regression (kriging).

It is a linear trend plus a Matern 5/2 process, with a length for each coordinate. The lengths and
the process's size are those of the largest posterior density.
"""

import math
from collections.abc import Callable

import numpy as np

from rare_hpc.particles import Array

_TREND = 100.0  # the prior's standard deviation of its coefficients, which is as good as none
_LENGTH, _LENGTH_SPREAD = 5.0, 1.5  # of a lognormal prior; a standard normal's range is about 5
_LOG_BOUNDS = (-2.0, 6.0)  # of a length
_SIZE_BOUNDS = (-5.0, 5.0)  # of the log of the process's standard deviation
_LEAST_ERROR = 0.003  # keeps the equations well conditioned where the values are exact


class Surface:
    """`trend` gives the columns of the linear trend at some places, without the constant."""

    def __init__(
        self, places: Array, values: Array, errors: Array, trend: Callable[[Array], Array]
    ) -> None:
        from scipy.optimize import minimize

        self._places, self._trend, self.errors = places, trend, np.maximum(errors, _LEAST_ERROR)
        self._mean = float(values.mean())
        self._values, count = values - self._mean, places.shape[1]
        start = np.append(np.full(count, math.log(_LENGTH)), 0.0)
        bounds = [*[_LOG_BOUNDS] * count, _SIZE_BOUNDS]
        self._logs = minimize(self._misfit, start, bounds=bounds, options={"eps": 1e-4}).x
        self._inverse = np.linalg.inv(self._among_data(self._logs))

    def _covariance(self, places: Array, logs: Array) -> Array:
        from scipy.spatial.distance import cdist

        lengths = np.exp(logs[:-1])
        r = math.sqrt(5) * cdist(places / lengths, self._places / lengths)
        linear = 1 + self._trend(places) @ self._trend(self._places).T
        return math.exp(2 * logs[-1]) * (1 + r + r * r / 3) * np.exp(-r) + _TREND**2 * linear

    def _among_data(self, logs: Array) -> Array:
        return self._covariance(self._places, logs) + np.diag(self.errors**2)

    def _misfit(self, logs: Array) -> float:
        lower = np.linalg.cholesky(self._among_data(logs))
        white = np.linalg.solve(lower, self._values)
        prior = (((logs[:-1] - math.log(_LENGTH)) / _LENGTH_SPREAD) ** 2).sum()
        return float((white @ white + prior) / 2 + np.log(np.diag(lower)).sum())

    def __call__(self, places: Array) -> Array:
        return self._mean + self._covariance(places, self._logs) @ (self._inverse @ self._values)

    def noise(self, places: Array) -> Array:
        """By place and datum: what one standard error of the datum adds there."""
        return self._covariance(places, self._logs) @ self._inverse * self.errors

    def left_out(self) -> Array:
        """For each datum, the squared error of a fit to all the others, less its expected noise."""
        weights = self._inverse / np.diag(self._inverse)[:, None]
        return (weights @ self._values) ** 2 - weights**2 @ self.errors**2
