"""A channel for the outages of a timed log.

What the age sees of outages is G(x), the share of all time at which one has lasted over x. A mixture of a few Erlang
laws is fitted to that by least squares, with most weight where G is 1 %. Times are in median latencies.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from fastaoi.arrays import Floats, Ints
from fastaoi.model.channel import Channel
from fastaoi.traces.probes import Outages

_LAYOUTS = [(1,), (2,), (3,), (1, 1), (4,), (1, 2), (2, 2), (1, 3), (2, 3), (1, 4), (1, 1, 3), (1, 2, 2)]
"""The orders of the branches, the shortest outages' first. Their sum is kept small, for the sake of pairs of links."""
_LEVELS = np.array([0.3, 0.1, 0.05, 0.03, 0.02, 0.014, 0.01, 0.007, 0.005, 0.003, 0.001])
_WEIGHTS = np.array([0.5, 0.5, 0.5, 0.5, 0.5, 0.7, 1.5, 0.7, 0.5, 0.4, 0.4])
_USUAL_AGE = 2.0  # before an outage adds to it
_WEIGHT_OF_MEAN, _WEIGHT_OF_SHARE = 8.0, 0.3
_COST_OF_A_PHASE = 0.01


class Mixture(NamedTuple):
    """By branch."""

    orders: Ints
    shares: Floats
    """Of all time."""
    means: Floats

    def beyond(self, lengths: Floats) -> Floats:
        """G."""
        scaled = np.outer(lengths, self.orders / self.means)
        own = special.gammaincc(self.orders + 1, scaled) - scaled / self.orders * special.gammaincc(self.orders, scaled)
        return own @ self.shares

    def added_age(self) -> float:
        """The integral of G."""
        return float(self.shares @ (self.means * (1 + 1 / self.orders)) / 2)


def merged(*kinds: Outages) -> Outages:
    """Spells that touch or overlap become one."""
    starts, ends = (np.concatenate(times) for times in zip(*kinds, strict=True))
    order = np.argsort(starts)
    starts, ends = starts[order], np.maximum.accumulate(ends[order])
    is_first = starts > np.append(-np.inf, ends[:-1])
    return Outages(starts[is_first], ends[np.roll(is_first, -1)])


def fit_lengths(lengths: Floats, span: float) -> Mixture:
    """For the outages of a log of this `span`."""
    goal = _Goal(np.sort(lengths), span)
    return min((_refine(goal.start(np.array(orders)), goal) for orders in _LAYOUTS), key=goal.cost)


def as_channel(mixture: Mixture, unit: float, lossy_share: float) -> Channel:
    """An outage pauses service if it only held probes back. The more it lost, the more service goes on, and fails."""
    size, firsts = 1 + mixture.orders.sum(), 1 + mixture.orders.cumsum() - mixture.orders
    moves = np.zeros((size, size))
    moves[0, firsts] = mixture.shares / mixture.means / (1 - mixture.shares.sum())
    for first, order, mean in zip(firsts, mixture.orders, mixture.means, strict=True):
        phases = first + np.arange(order)
        moves[phases, np.append(phases[1:], 0)] = order / mean
    is_down = np.arange(size) > 0
    generator = (moves - np.diag(moves.sum(axis=1))) / unit
    return Channel(generator, np.where(is_down, lossy_share, 1), is_down * (lossy_share > 0))


class _Goal:
    """What a mixture should match. Each error is about a relative error in age."""

    def __init__(self, lengths: Floats, span: float) -> None:
        self._lengths, self._span = lengths, span
        corners = np.append(0, lengths)
        beyond = np.append((np.diff(corners) * np.arange(len(lengths), 0, -1))[::-1].cumsum()[::-1], 0) / span
        self.share, self._added_age = min(beyond[0], 0.99), lengths @ lengths / 2 / span
        self._ages = _USUAL_AGE + np.interp(-_LEVELS, -beyond, corners)
        self._grid = np.append(0, np.geomspace(min(0.1, lengths[0]), 5 * lengths[-1], 100))

    def start(self, orders: Ints) -> Mixture:
        """Branches of equal shares, through the range of the lengths as time sees them."""
        places = (np.arange(len(orders)) + 0.5) / len(orders)
        means = np.interp(places, self._lengths.cumsum() / self._lengths.sum(), self._lengths)
        return Mixture(orders, np.full(len(orders), self.share / len(orders)), means * 2 ** (2 * places - 1))

    def errors(self, fit: Mixture) -> Floats:
        logarithms = np.log(np.maximum(fit.beyond(self._grid), 1e-300))
        ages = _USUAL_AGE + np.interp(-np.log(_LEVELS), -logarithms, self._grid)
        in_mean = np.log((_USUAL_AGE + fit.added_age()) / (_USUAL_AGE + self._added_age))
        in_share = np.log(fit.shares.sum() / self.share * (1 - self.share) / max(1 - fit.shares.sum(), 1e-9))
        return np.append(_WEIGHTS * np.log(ages / self._ages), [_WEIGHT_OF_MEAN * in_mean, _WEIGHT_OF_SHARE * in_share])

    def cost(self, fit: Mixture) -> float:
        return float(np.linalg.norm(self.errors(fit)) + _COST_OF_A_PHASE * fit.orders.sum())


def _refine(start: Mixture, goal: _Goal) -> Mixture:
    def scaled(logarithms: Floats) -> Mixture:
        of_shares, of_means = np.exp(np.split(logarithms, 2))
        odds = start.shares / (1 - start.shares.sum()) * of_shares
        return Mixture(start.orders, odds / (1 + odds.sum()), start.means * of_means)

    unscaled = np.zeros(2 * len(start.orders))
    return scaled(optimize.least_squares(lambda x: goal.errors(scaled(x)), unscaled, bounds=(-4, 4), max_nfev=20).x)
