"""Fit the network of laws/network.py, and the mixtures beside it, to samples.

With output o, a row's negative log-likelihood is mass o^2 / 2 - seen o for a Brownian motion or a
draw, mass e^o - seen o for a rate, and log(sum of mass e^o) - o of the branch taken. Adam (Kingma
and Ba 2015) starts from the best constants, and the step that does best on held-out paths is kept:
where the state tells nothing, the law stays constant.
"""

import math
from dataclasses import dataclass

import numpy as np

from rare_hpc.kernel.options import Mixture
from rare_hpc.language.system import System
from rare_hpc.methods.feedback.samples import Samples
from rare_hpc.methods.laws import mixture
from rare_hpc.methods.laws.network import Outputs
from rare_hpc.methods.paths import systematic
from rare_hpc.particles import Array

_UNITS = 40  # enough for a few routes in a few dimensions; a step's cost grows with them
_BATCH, _JUDGES = 640, 12_000  # rows
_RATE, _MOMENTUM, _MEMORY = 0.035, 0.9, 0.99
_LOOKS = 12  # at the held-out paths
_TYPICAL_PUSH = 3.0  # standard deviations over a whole path: the unit of a drift output
_LEAST_SPREAD = 1e-3  # the variance below which a direction of the inputs is not magnified
_EVIDENT = 2.0  # standard errors, for a constant shift
# A route that no path took must stay within reach. So a path may have this many extra jumps, the
# second number of one kind, and wide draws. Each costs up to that share of its hits.
_EXTRA, _EXTRA_EACH, _WIDE_DRAWS = 1.0, 0.15, 0.1


@dataclass
class _Network:
    layout: Outputs
    bias: Array
    unit: Array  # of each output
    first: Array
    second: Array

    def outputs(self, x: Array) -> tuple[Array, Array]:
        hidden = np.maximum(x @ self.first, 0)
        return hidden, (hidden @ self.second) * self.unit + self.bias

    def losses(self, o: Array, mass: Array, seen: Array) -> tuple[float, Array]:
        """The sum, and its derivative by each output. The masses of rates and branches hold the
        exponential of the bias already, so that single precision is enough."""
        noises, rates, outcomes, draws = self.layout.spans
        slope, loss = np.empty_like(o), -float(np.vdot(o, seen))
        for part in (noises, draws):
            slope[:, part] = mass[:, part] * o[:, part]
            loss += float(np.vdot(slope[:, part], o[:, part])) / 2
        both = slice(rates.start, outcomes.stop)
        slope[:, both] = mass[:, both] * np.exp(np.minimum(o[:, both] - self.bias[both], 40))
        loss += float(slope[:, rates].sum())
        if self.layout.outcomes:
            sums = slope[:, outcomes].sum(axis=1, keepdims=True)
            sums[sums == 0] = 1
            slope[:, outcomes] /= sums
            loss += float(np.log(sums).sum())
        return loss, slope - seen


def _constants(layout: Outputs, mass: Array, seen: Array, paths: float) -> Array:
    """From the totals of a mean path."""
    _, rates, outcomes, _ = layout.spans
    safe = np.maximum(mass, 1e-200)
    result = np.where(seen**2 * paths > _EVIDENT**2 * safe, seen / safe, 0.0)
    prior = np.minimum(1 / paths, safe / 10)  # as if one more path had been usual
    both = slice(rates.start, outcomes.stop)
    result[both] = np.log((seen + prior)[both] / (safe + prior)[both])
    return result


def _whitening(inputs: Array) -> tuple[Array, Array]:
    """A matrix and a centre that make the inputs uncorrelated, whatever their units."""
    centre, spread = inputs.mean(axis=0), inputs.std(axis=0)
    spread = np.where(spread > 0, spread, np.ptp(inputs, axis=0) + 1)
    standard = (inputs - centre) / spread
    sizes, axes = np.linalg.eigh(standard.T @ standard / len(inputs))
    return (axes / np.sqrt(np.maximum(sizes, 0) + _LEAST_SPREAD)) @ axes.T / spread[:, None], centre


def _descend(net: _Network, data: tuple[Array, ...], batches: Array, judges: Array) -> None:
    x, mass, seen = data
    held = x[judges], mass[judges], seen[judges]
    best, kept = net.losses(net.outputs(held[0])[1], *held[1:])[0], (net.first, net.second)
    moments = [[np.zeros_like(w), np.zeros_like(w)] for w in kept]
    for step, rows in enumerate(batches, start=1):
        some = x[rows]
        hidden, o = net.outputs(some)
        slope = net.losses(o, mass[rows], seen[rows])[1] * net.unit
        slopes = some.T @ ((slope @ net.second.T) * (hidden > 0)), hidden.T @ slope
        rate = _RATE * (1 - (step - 1) / len(batches)) * math.sqrt(1 - _MEMORY**step)
        moves = []
        for (mean, square), g in zip(moments, slopes):
            mean += (1 - _MOMENTUM) * (g - mean)
            square += (1 - _MEMORY) * (g * g - square)
            moves.append(rate * mean / (np.sqrt(square) + 1e-6))
        net.first, net.second = net.first - moves[0], net.second - moves[1]
        if step % (len(batches) // _LOOKS) == 0:
            loss = net.losses(net.outputs(held[0])[1], *held[1:])[0]
            if loss < best:
                best, kept = loss, (net.first, net.second)
    net.first, net.second = kept


def _floors(layout: Outputs, data: Samples, o: Array) -> Array:
    """The least factors on rates and branches. A fit is sure that what it never saw cannot lead to
    the target, and where it is wrong the weights are huge. So each outcome's floor is as high as
    its part of a few extra occurrences a path allows, up to its mean factor."""
    _, rates, outcomes, _ = layout.spans
    floors, factors = np.zeros(o.shape[1]), np.exp(np.minimum(o, 80.0))
    means = (data.mass * factors)[:, outcomes].sum(axis=1, keepdims=True)
    factors[:, outcomes] /= np.where(means > 0, means, 1.0)
    allowed, span = (
        min(_EXTRA / max(outcomes.stop - rates.start, 1), _EXTRA_EACH),
        data.span * data.weight,
    )
    for k in range(rates.start, outcomes.stop):
        rows = np.flatnonzero(data.mass[:, k] * data.weight > 0)
        if not len(rows):
            continue
        rows = rows[np.argsort(factors[rows, k], kind="stable")]
        mass, factor = (data.mass[:, k] * data.weight)[rows], factors[rows, k]
        floor = ((allowed + np.cumsum(mass * factor)) / np.cumsum(mass)).min()
        # A rare outcome may rise until it is in sight. One that is seldom possible is not rare.
        chances = (
            span.sum() / span[rows].sum() if k < rates.stop else max(1 / data.weight[rows].sum(), 1)
        )
        floors[k] = min(
            floor, max(mass @ factor / mass.sum(), 1.0, allowed / (mass.sum() * chances))
        )
    return floors


def _mixture(
    points: Array, weight: Array, paths: float, rng: np.random.Generator
) -> tuple[Mixture, float]:
    """With its log-likelihood over all the paths."""
    own = mixture.scaled(points.shape[1], [1.0])
    fit = mixture.fitted(points, weight, paths * weight.sum(), rng) if weight.any() else own
    wide = _WIDE_DRAWS / max(weight.sum(), 1) / 2
    whole = mixture.joined(
        (1 - 2 * wide, fit), (wide, own), (wide, mixture.widened(points.shape[1]))
    )
    log_density = mixture.responsibilities(whole, points)[1] - (points**2).sum(axis=1) / 2
    return whole, paths * float(weight @ log_density)


def _mixtures(
    model: System, data: Samples, shifts: Array, paths: float, rng: np.random.Generator
) -> tuple[dict[str, Array], Array]:
    """And which of the network's shifts of the draws to keep. Where one rare large draw does it,
    the mean depends on the state, but to shift every draw by it would be wrong."""
    found, first, kept = {}, 0, np.zeros(shifts.shape[1], dtype=bool)
    normals = data.seen[:, data.seen.shape[1] - len(kept) :]
    for k, (_, branch) in enumerate(model.outcomes[:-1]):
        own, mine = slice(first, first + len(branch.draws)), data.outcome == k
        first = own.stop
        if branch.draws:
            points, shift = normals[mine, own], shifts[mine, own]
            found[k], plain = _mixture(points, data.weight[mine], paths, rng)
            if shift.any():
                fit, shifted = _mixture(points - shift, data.weight[mine], paths, rng)
                if shifted > plain + _UNITS:
                    found[k], kept[own] = fit, True
    if data.initial.shape[1]:
        found[len(model.outcomes) - 1] = _mixture(data.initial, data.initial_weight, paths, rng)[0]
    return mixture.arrays_of(found), kept


def trained(
    model: System, data: Samples, paths: float, rows: int, quick: float, rng: np.random.Generator
) -> dict[str, Array]:
    """The arrays of a network's law. The samples are worth `paths` independent paths.

    Rows long after the time `quick` get less attention, or paths that wait would take it all.
    """
    layout = Outputs.of(model)
    noises, rates, outcomes, draws = layout.spans
    totals = data.weight @ data.mass
    bias, unit = _constants(layout, totals, data.weight @ data.seen, paths), np.ones(draws.stop)
    unit[noises] = _TYPICAL_PUSH / np.sqrt(np.maximum(totals[noises], 1e-200))
    bias[draws] = 0.0  # the mixtures have their own means
    low, high = data.inputs.min(axis=0, initial=np.inf), data.inputs.max(axis=0, initial=-np.inf)
    with np.errstate(invalid="ignore"):
        used = np.flatnonzero(np.isfinite(high - low) & (high - low > 1e-9 * np.abs(high)))
    units, o = np.zeros((0, 1 + len(used) + draws.stop)), np.tile(bias, (len(data.weight), 1))
    if len(used) and draws.stop and 0 < data.weight @ data.held_out < 0.9 * data.weight.sum():

        def drawn(wanted: Array, count: int) -> Array:
            return rng.permutation(
                systematic(data.weight * wanted / (1 + data.time / quick), count)
            )

        batches = drawn(~data.held_out, rows // _BATCH * _BATCH).reshape(-1, _BATCH)
        matrix, centre = _whitening(data.inputs[batches[:_LOOKS].ravel()][:, used])
        x = np.column_stack([np.ones(len(data.weight)), (data.inputs[:, used] - centre) @ matrix])
        # Each unit begins with its kink at one of the rows.
        first = rng.standard_normal((1 + len(used), _UNITS)) / math.sqrt(len(used))
        first[0] = -np.einsum("ui,iu->u", x[batches[0, :_UNITS], 1:], first[1:])
        mass, seen = data.mass.copy(), data.seen.copy()
        mass[:, rates.start : outcomes.stop] *= np.exp(bias[rates.start : outcomes.stop])
        mass[:, noises] *= unit[noises] ** 2
        seen[:, noises] *= unit[noises]
        start = bias / unit, np.full(draws.stop, 1 / math.sqrt(_UNITS) * 2), first
        net = _Network(
            layout, *(a.astype(np.float32) for a in (*start, np.zeros((_UNITS, draws.stop))))
        )
        single = tuple(a.astype(np.float32) for a in (x, mass, seen))
        with np.errstate(all="ignore"):
            _descend(net, single, batches, drawn(data.held_out, _JUDGES))
        o = net.outputs(x)[1] * unit
        weights = matrix @ net.first[1:]
        units = np.column_stack(
            [net.first[0] - centre @ weights, weights.T, net.second * net.unit * unit]
        )
        units = units[net.second.any(axis=1)]
    # A draw's shift is centred, so that a mixture can keep a component that is the model's own.
    bias[draws] = -(data.weight @ (data.mass * o))[draws] / np.maximum(totals[draws], 1e-200)
    o[:, draws] += bias[draws]
    mixtures, shifted = _mixtures(model, data, o[:, draws], paths, rng)
    o[:, draws] *= shifted
    if not (draws.start or shifted.any()):
        units = units[:0]
    shown = data.mass > 0
    bounds = [
        np.where(shown.any(axis=0), f(o, axis=0, where=shown, initial=edge), bias)
        for f, edge in ((np.min, np.inf), (np.max, -np.inf))
    ]
    return {
        "inputs": np.column_stack([used, low[used], high[used]]),
        "units": units,
        "outputs": np.column_stack([bias, *bounds, _floors(layout, data, o)]),
        **mixtures,
    }
