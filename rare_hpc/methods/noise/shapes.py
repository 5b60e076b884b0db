"""The law of a column, from a histogram of its values: a normal, two normals, or the standard
normal with more weight in a window. A window is what a comparison with a draw leaves in the hits.

A law is an entry of kernel/noise/layout.py without its column.
"""

import math

import numpy as np

from rare_hpc.particles import Array

STANDARD = np.array([0.0, 1.0, 0.0, 0.0, 1.0, 0.0])
LEAST_SCALE, _LEAST_TAIL_SCALE = 0.8, 0.1  # below 0.71, weights have no variance
_SIGNIFICANT = 2.5  # standard errors; a parameter is shrunk by the square of this over its own
_FARTHEST, _COARSE, _FINE = 10.0, 250, 16  # bins of 0.08 for normals, and of 0.005 for a window
BINS = _COARSE * _FINE
_EDGES = np.linspace(-_FARTHEST, _FARTHEST, BINS + 1)
_GRID = (_EDGES[:-_FINE:_FINE] + _EDGES[_FINE::_FINE]) / 2
_TAIL_GAIN = 12.0  # in log-likelihood, that three more parameters must bring
_ROUNDS, _WINDOW_ROUNDS = 20, 2  # of EM, and of moving each edge in turn
_WIDER = 1.2  # than its values, for a tail
_MARGIN = 4.0  # values' worth of room beyond an edge with nothing outside it
_FULLEST = 0.98  # the largest share of a window


def shrunk(value: Array, error: Array) -> Array:
    least = _SIGNIFICANT * error
    return value * (1 - (least / np.maximum(np.abs(value), least)) ** 2)


def bins_of(values: Array) -> Array:
    return ((values + _FARTHEST) * (BINS / 2 / _FARTHEST)).clip(0, BINS - 1).astype(np.int64)


def _density(mean: Array, scale: Array) -> Array:
    return np.exp(-0.5 * ((_GRID - mean[..., None]) / scale[..., None]) ** 2) / scale[..., None]


def _moments(mass: Array) -> tuple[Array, Array, Array]:
    total = np.maximum(mass.sum(axis=-1), 1e-300)
    mean = mass @ _GRID / total
    return total, mean, np.sqrt(np.maximum(mass @ _GRID**2 / total - mean**2, 0.0))


def _gain(histograms: Array, density: Array) -> Array:
    """In mean log-likelihood, over the standard normal."""
    return (histograms * (np.log(density + 1e-300) + _GRID**2 / 2)).sum(axis=-1)


def _pairs(histograms: Array, values: Array) -> tuple[Array, Array]:
    normal = _density(np.zeros(()), np.ones(()))
    excess = np.maximum(histograms - normal / normal.sum(), 0) * (np.abs(_GRID) > 0.5) + 1e-12
    far = np.array([excess * (_GRID > 0), excess * (_GRID < 0), excess])
    for _ in range(_ROUNDS):
        share, tail_mean, tail_scale = _moments(far)
        _, mean, scale = _moments(np.maximum(histograms - far, 0) + 1e-12 * normal)
        share, scale = share.clip(1e-9, 0.5), np.maximum(scale, LEAST_SCALE)
        tail_scale = np.maximum(tail_scale, _LEAST_TAIL_SCALE)
        tail = share[..., None] * _density(tail_mean, tail_scale)
        both = tail + (1 - share[..., None]) * _density(mean, scale) + 1e-300
        far = histograms * tail / both
    gains, error = _gain(histograms, both), np.sqrt(1 / values)
    best, rows = gains.argmax(axis=0), np.arange(len(histograms))
    laws = [
        shrunk(mean, error),
        1 + shrunk(scale - 1, error),
        share,
        tail_mean,
        _WIDER * tail_scale,
    ]
    return np.stack([*laws, 0 * share], axis=-1)[best, rows], gains[best, rows]


def _between(low: Array, high: Array) -> Array:
    from scipy.special import ndtr

    side = np.where(low + high > 0, -1.0, 1.0)
    return np.abs(ndtr(side * high) - ndtr(side * low))


def _window(histogram: Array, values: float) -> tuple[Array, float]:
    """Only the edges of bins that hold a value can be the best."""
    from scipy.special import ndtr, rel_entr

    held = np.flatnonzero(histogram)
    lows, highs = np.append(0, held), np.append(held + 1, BINS)
    below, usual, above = np.append(0, np.cumsum(histogram)), ndtr(_EDGES), ndtr(-_EDGES)

    def gain(low: Array, high: Array) -> Array:
        share = (below[high] - below[low]).clip(0, _FULLEST)
        mass = np.where(low + high > BINS, above[low] - above[high], usual[high] - usual[low])
        mass = mass.clip(1e-300, _FULLEST)
        return (rel_entr(share, mass) + rel_entr(1 - share, 1 - mass)) * (share > mass)

    found = []
    for low, high in ((lows[0], highs[gain(lows[:1], highs).argmax()]), (lows[0], highs[-1])):
        for _ in range(_WINDOW_ROUNDS):
            low = lows[gain(lows, high).argmax()]
            high = highs[gain(low, highs).argmax()]
        found.append((float(gain(low, high)), low, high))
    best, low, high = max(found)
    if not best:
        return STANDARD, 0.0
    share, ends = min(below[high] - below[low], _FULLEST), _EDGES[[low, high]]
    mass = float(_between(*ends))
    if mass < share / 10:  # a value beyond its edge would weigh far more than one within
        room = _MARGIN * mass / (share * values + 1) * math.sqrt(2 * math.pi) * np.exp(ends**2 / 2)
        ends = ends + np.minimum(room, max(ends[1] - ends[0], 1.0) / 2).clip(max=1) * [-1, 1]
    wider = min(float(_between(*ends)), 1.0)
    return np.array([0.0, 1.0, (share - mass) / (1 - mass), *ends, wider]), best


def best_laws(histograms: Array, normals: Array, values: Array) -> Array:
    """For each row, which is worth so many `values`: its normal, unless a tail fits much better."""
    coarse = histograms.reshape(len(histograms), _COARSE, _FINE).sum(axis=2)
    plain = _gain(coarse, _density(*normals[:, :2].T)) + _TAIL_GAIN / values
    windows, by_window = map(np.array, zip(*map(_window, histograms, values)))
    pairs, by_pair = _pairs(coarse, values)
    best = np.argmax([plain, by_pair, by_window], axis=0)
    return np.array([normals, pairs, windows])[best, np.arange(len(best))]
