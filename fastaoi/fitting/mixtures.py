"""Mixtures of Erlang distributions, fitted to latencies or to the lengths of outages.

The age sees a length S through its *excess* E[max(S - x, 0)]. Under zero wait, one server's AoI is a latency plus an
independent residual latency R, and P(R > x) is the excess over the mean. For outages, the excess is in proportion to
the share of time at which one has lasted over x. So both fits try several orders for the branches, refine them by least
squares on the tail of the age, and keep the best.

The tables below were chosen by trial, and none is derived. A change to them is judged by the errors in tests/fitting/,
and by the time of `test_fit` in the benchmarks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from fastaoi import progress
from fastaoi.arrays import Floats, Ints

_BIN_WIDTH = 0.02  # in the logarithm of a latency
_LEAST_BINNED = 1e-6  # of the mean
# Cuts of a branch into slices, as chances of exceeding each: even through the bulk, and shrinking through the tail.
_SLICES = np.concatenate((np.linspace(1, 0.1, 19), np.geomspace(0.1, 1e-4, 14)[1:], [0]))


@dataclass(frozen=True)
class Atoms:
    """Measured lengths, as weighted points. The AoI is that of one server that draws from them, under zero wait."""

    values: Floats
    """Ascending."""
    weights: Floats
    """For latencies they sum to 1. For outages, they count those in a unit of time."""

    @classmethod
    def of_samples(cls, samples: Floats) -> "Atoms":
        values, counts = np.unique(samples, return_counts=True)
        return cls(values, counts / samples.size)

    @classmethod
    def of_distribution(cls, distribution: Any) -> "Atoms":
        """Quantiles, in even steps through the bulk and in shrinking ones through the tail."""
        edges = np.concatenate((np.linspace(1, 0.05, 500), np.geomspace(0.05, 1e-12, 500)[1:]))
        values, weights = distribution.isf((edges[1:] + edges[:-1]) / 2), -np.diff(edges)
        known = np.isfinite(values)
        return cls(np.sort(values[known]).astype(float), weights[known] / weights[known].sum())

    @cached_property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    def binned(self) -> "Atoms":
        """Some hundreds of points at most, rescaled to a mean of 1. Each is the mean of its bin."""
        values = self.values / self.mean
        bins = np.unique(np.log(np.maximum(values, _LEAST_BINNED)) // _BIN_WIDTH, return_inverse=True)[1]
        weights = np.bincount(bins, self.weights).astype(float)
        return Atoms(np.bincount(bins, self.weights * values) / weights, weights)

    def sf(self, lengths: Floats) -> Floats:
        return self._at_least[np.searchsorted(self.values, lengths, side="right")]

    def aoi_mean(self) -> float:
        return self.mean * float(1 + self.weights @ (self.values / self.mean) ** 2 / 2)

    def aoi_sf(self, age: float) -> float:
        return float(self.weights @ np.interp(age - self.values, *self.excess)) / self.mean

    def aoi_isf(self, chance: float) -> float:
        return optimize.brentq(lambda age: self.aoi_sf(age) - chance, 0, 2 * self.values[-1], xtol=1e-12 * self.mean)

    @cached_property
    def excess(self) -> tuple[Floats, Floats]:
        """Its corners, and its values there. It is linear between them."""
        corners = np.append(0, self.values)
        areas = np.diff(corners) * self._at_least[:-1]
        return corners, np.append(areas[::-1].cumsum()[::-1], 0)

    @cached_property
    def _at_least(self) -> Floats:
        """The weight of each value and the larger ones, and then 0."""
        return np.append(self.weights[::-1].cumsum()[::-1], 0)


class Erlangs(NamedTuple):
    """A mixture, by branch."""

    orders: Ints
    weights: Floats
    """For latencies, chances. For outages, the rates at which they start."""
    means: Floats

    def with_unit_mean(self) -> "Erlangs":
        chances = self.weights / self.weights.sum()
        return Erlangs(self.orders, chances, self.means / (chances @ self.means))

    def sf(self, lengths: Floats) -> Floats:
        return special.gammaincc(self.orders, np.outer(lengths, self.orders / self.means)) @ self.weights

    def excess(self, lengths: Floats) -> Floats:
        scaled = np.outer(lengths, self.orders / self.means)
        beyond = self.means * special.gammaincc(self.orders + 1, scaled)
        return (beyond - lengths[:, None] * special.gammaincc(self.orders, scaled)) @ self.weights

    def excess_integral(self) -> float:
        return float(self.weights @ (self.means**2 * (1 + 1 / self.orders)) / 2)

    def aoi_sf(self, ages: Floats) -> Floats:
        """For latencies of mean 1, to about three digits: P(R > age - S), averaged over slices of S."""
        grid = np.append(0, np.geomspace(0.05 * min(ages[0], 1), ages[-1], num=160))
        slices = np.concatenate(
            [mean * _slice_means(order) for order, mean in zip(self.orders, self.means, strict=True)]
        )
        weights = np.outer(self.weights, -np.diff(_SLICES)).ravel()
        return np.interp(ages[:, None] - slices, grid, self.excess(grid)) @ weights

    def phases(self) -> tuple[Floats, Floats]:
        """The weight with which each phase is the first, and the generator among the phases."""
        initial = np.zeros(self.orders.sum())
        initial[self.orders.cumsum() - self.orders] = self.weights
        branches = zip(self.orders, self.orders / self.means, strict=True)
        return initial, linalg.block_diag(*(rate * (np.eye(order, k=1) - np.eye(order)) for order, rate in branches))


@cache
def _slice_means(order: int) -> Floats:
    """The mean of each slice of an Erlang distribution of mean 1."""
    return np.diff(special.gammaincc(order + 1, special.gammainccinv(order, _SLICES))) / np.diff(_SLICES)


def _refine(start: Erlangs, errors: Callable[[Erlangs], Floats], fixed: int, bound: float, steps: int) -> Erlangs:
    """Scale the weights and the means by up to exp(`bound`), but for those of the first `fixed` branches."""

    def scaled(logarithms: Floats) -> Erlangs:
        of_weights, of_means = (np.exp(np.append(np.zeros(fixed), half)) for half in np.split(logarithms, 2))
        return Erlangs(start.orders, start.weights * of_weights, start.means * of_means)

    if len(start.orders) == fixed:
        return start
    unscaled = np.zeros(2 * (len(start.orders) - fixed))
    return scaled(
        optimize.least_squares(lambda x: errors(scaled(x)), unscaled, bounds=(-bound, bound), max_nfev=steps).x
    )


# Latencies, in units of their mean

_EM_STEPS, _REFINED = 40, 7
_COST_OF_A_PHASE = 1e-5  # of two fits that are as good, the smaller is kept
_GOOD_ENOUGH = 1e-3  # about the error of `Erlangs.aoi_sf`
_LEAST_CHANCE = 1e-12
_LEVELS = np.concatenate((np.linspace(0.97, 0.3, 9), np.geomspace(0.24, 0.008, 20), [0.005, 0.003]))
"""The chances of exceeding the ages at which the two tails are compared."""
_FAR_LEVELS, _FAR_WEIGHTS = np.array([1e-3, 1e-4]), np.array([0.3, 0.1])
"""The samples say little so far out, but a fit must not invent a tail there."""
_TAIL_BRANCHES = [(1,), (2,), (4,), (8,), (1, 1), (2, 1), (2, 2), (4, 2), (6, 4),
                  (1, 1, 1), (2, 2, 2), (4, 2, 1), (4, 4, 4), (8, 4, 2)]  # fmt: skip
_SHARES_OF_MODES = [(1, 1), (1, 3), (3, 1), (1, 7), (1, 1, 1), (9, 9, 2), (4, 14, 2), (14, 4, 2),
                    (1, 1, 1, 1), (7, 7, 4, 2)]  # fmt: skip
_CUTS: dict[int, list[tuple[float, ...]]] = {
    2: [(0.15,), (0.6,), (0.95,)],
    3: [(0.15, 0.7), (0.5, 0.85), (0.85, 0.98)],
    4: [(0.15, 0.7, 0.95), (0.4, 0.75, 0.93), (0.8, 0.95, 0.99)],
}
"""By the number of branches: length-biased quantiles, between which the branches start."""


def fit_latencies(latencies: Atoms, order: int) -> Erlangs:
    """A mixture of mean 1, with up to `order` phases in up to four branches, that gives one server the same AoI."""
    if latencies.values[0] == latencies.values[-1]:
        return Erlangs(np.array([order]), np.ones(1), np.ones(1))
    atoms = latencies.binned()
    target_ages = np.array([atoms.aoi_isf(level) for level in _LEVELS])
    # Where the tail falls steeply, a large error in probability is a small one in age.
    weights = 1 / (1 - np.gradient(np.log(_LEVELS), np.log(target_ages)))
    far_ages = np.array([atoms.aoi_isf(level) for level in _FAR_LEVELS])
    ages = np.append(target_ages, np.geomspace(1.05 * target_ages[-1], 5 * far_ages[-1], 16))

    def errors(unscaled: Erlangs) -> Floats:
        """Each is about a relative error in age."""
        fit = unscaled.with_unit_mean()
        log_sf = np.log(np.maximum(fit.aoi_sf(ages), 1e-300))
        near = weights * (log_sf[: len(_LEVELS)] - np.log(_LEVELS))
        far = _FAR_WEIGHTS * (np.interp(-np.log(_FAR_LEVELS), -log_sf, np.log(ages)) - np.log(far_ages))
        return np.concatenate((near, far, [2 * np.log((1 + fit.excess_integral()) / atoms.aoi_mean())]))

    def cost(fit: Erlangs) -> float:
        return float(np.sqrt(np.mean(errors(fit) ** 2)) + _COST_OF_A_PHASE * fit.orders.sum())

    layouts = _layouts(atoms, order)
    starts = sorted(progress.mapped("fitting", lambda layout: _maximise_likelihood(atoms, *layout), layouts), key=cost)
    single = next(start for start in starts if len(start.orders) == 1)
    if cost(single) < _GOOD_ENOUGH:
        return single
    kinds = [tuple(sorted(start.orders)) for start in starts]
    best = [starts[kinds.index(kind)] for kind in dict.fromkeys(kinds)][:_REFINED]  # one of each kind
    # The unit mean settles the first branch.
    refined = progress.mapped("refining a fit", lambda start: _refine(start, errors, fixed=1, bound=3, steps=14), best)
    return min(refined, key=cost).with_unit_mean()


def _layouts(atoms: Atoms, order: int) -> list[tuple[Ints, tuple[float, ...]]]:
    """The orders of the branches, and the cuts between them: one branch, a bulk with a tail, or several modes."""
    matching = int(1 / max(float(atoms.weights @ (atoms.values - 1) ** 2), 1 / order))
    layouts: set[tuple[int, ...]] = {(1,), (matching,), (min(matching + 1, order),), (order,)}
    layouts |= {((order - sum(tail)) // part, *tail) for tail in _TAIL_BRANCHES for part in (1, 2, 4, 8, 16)}
    layouts |= {tuple(order * share // sum(shares) for share in shares) for shares in _SHARES_OF_MODES}
    return [(np.array(one), cuts) for one in sorted(layouts) if min(one) > 0 for cuts in _CUTS.get(len(one), [()])]


def _maximise_likelihood(atoms: Atoms, orders: Ints, cuts: tuple[float, ...]) -> Erlangs:
    """Expectation-maximisation on the length-biased latencies, where a branch has one more phase of the same rate."""
    values = atoms.values[atoms.values > 0]
    weights, shapes = atoms.weights[atoms.values > 0] * values, orders + 1
    edges = np.array([0, *cuts, 1])
    shares = np.diff(edges)
    rates = shapes / np.interp((edges[1:] + edges[:-1]) / 2, weights.cumsum() - weights / 2, values)
    powers = np.outer(orders, np.log(values)) - special.gammaln(shapes)[:, None]
    for _ in range(_EM_STEPS):
        log_densities = powers + (np.log(shares) + shapes * np.log(rates))[:, None] - np.outer(rates, values)
        responsibilities = np.exp(log_densities - log_densities.max(axis=0)) + _LEAST_CHANCE
        responsibilities *= weights / responsibilities.sum(axis=0)
        shares = responsibilities.sum(axis=1)
        rates = shapes * shares / (responsibilities @ values)
    means = orders / rates
    return Erlangs(orders, shares / means, means).with_unit_mean()


# Outages, in units of the median latency

_OUTAGE_LAYOUTS = [(1,), (2,), (3,), (1, 1), (4,), (1, 2), (2, 2), (1, 3), (2, 3), (1, 4), (1, 1, 3), (1, 2, 2)]
"""The orders of the branches, the shortest outages' first. Their sum is kept small, for the sake of pairs of links."""
_OUTAGE_LEVELS = np.array([0.3, 0.1, 0.05, 0.03, 0.02, 0.014, 0.01, 0.007, 0.005, 0.003, 0.001])
_OUTAGE_WEIGHTS = np.array([0.5, 0.5, 0.5, 0.5, 0.5, 0.7, 1.5, 0.7, 0.5, 0.4, 0.4, 8.0, 0.3])
"""Of the errors at those levels, in the mean age, and in the time down."""
_USUAL_AGE = 2.0  # before an outage adds to it
_COST_OF_A_CONDITION = 0.01


def fit_outages(outages: Atoms) -> Erlangs:
    """A mixture with the same share of time at which an outage has lasted over x, above all where that is 1 %."""
    lengths, (corners, excess) = outages.values, outages.excess
    down_per_up = min(outages.mean, 0.99) / (1 - min(outages.mean, 0.99))
    added_ages = np.append(np.interp(-_OUTAGE_LEVELS, -excess, corners), outages.weights @ lengths**2 / 2)
    target = np.append(_USUAL_AGE + added_ages, down_per_up)
    grid = np.append(0, np.geomspace(min(0.1, lengths[0]), 5 * lengths[-1], 100))

    def errors(fit: Erlangs) -> Floats:
        down = fit.weights @ fit.means
        log_shares = np.log(np.maximum(fit.excess(grid) / (1 + down), 1e-300))
        added = np.append(np.interp(-np.log(_OUTAGE_LEVELS), -log_shares, grid), fit.excess_integral() / (1 + down))
        return _OUTAGE_WEIGHTS * np.log(np.append(_USUAL_AGE + added, down) / target)

    def start(orders: Ints) -> Erlangs:
        """Branches with equal shares of time, through the range of the lengths as time sees them."""
        places = (np.arange(len(orders)) + 0.5) / len(orders)
        means = np.interp(places, (outages.weights * lengths).cumsum() / outages.mean, lengths) * 2 ** (2 * places - 1)
        return Erlangs(orders, down_per_up / len(orders) / means, means)

    refined = (_refine(start(np.array(orders)), errors, fixed=0, bound=4, steps=20) for orders in _OUTAGE_LAYOUTS)
    return min(refined, key=lambda fit: float(np.linalg.norm(errors(fit))) + _COST_OF_A_CONDITION * fit.orders.sum())
