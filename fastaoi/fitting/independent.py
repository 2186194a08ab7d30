"""A mixture of Erlang laws whose one-server AoI matches that of independent draws from the data.

1. List ways to share the phases among up to four branches.
2. Fit each by expectation-maximisation (EM) to the length-biased latencies, on which the age depends.
3. Refine the most promising by least squares on the AoI's tail itself, and keep the best.

Latencies are in units of their mean throughout. The tables below were chosen by trial, and none is derived. A change
to them is judged by the errors in tests/fitting/, and by the time of `test_fit` in the benchmarks.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, special

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.fitting.atoms import Atoms
from fastaoi.fitting.erlangs import Erlangs
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.traces import measured

POOR = 0.05
"""A relative error in one server's AoI that is worth a notice."""
_EM_STEPS, _REFINED, _REFINING_STEPS = 40, 7, 14
_COST_OF_A_PHASE = 1e-5  # of two fits that are as good, the smaller is kept
_GOOD_ENOUGH = 1e-3  # about the error of `Erlangs.aoi_sf`
_LEAST_CHANCE = 1e-12
_LEVELS = np.concatenate((np.linspace(0.97, 0.3, 9), np.geomspace(0.24, 0.008, 20), [0.005, 0.003]))
"""The chances of exceeding the ages at which the two tails are compared."""
_FAR_LEVELS, _FAR_WEIGHTS = np.array([1e-3, 1e-4]), np.array([0.3, 0.1])
"""The samples say little so far out, but a fit must not invent a tail there."""
_TAIL_BRANCHES = [(1,), (2,), (4,), (8,), (1, 1), (2, 1), (2, 2), (4, 2), (6, 4), (1, 1, 1), (2, 2, 2)]
_TAIL_BRANCHES += [(4, 2, 1), (4, 4, 4), (8, 4, 2)]
_SHARES_OF_MODES = [(1, 1), (1, 3), (3, 1), (1, 7), (1, 1, 1), (9, 9, 2), (4, 14, 2), (14, 4, 2)]
_SHARES_OF_MODES += [(1, 1, 1, 1), (7, 7, 4, 2)]
_CUTS: dict[int, list[tuple[float, ...]]] = {
    2: [(0.15,), (0.6,), (0.95,)],
    3: [(0.15, 0.7), (0.5, 0.85), (0.85, 0.98)],
    4: [(0.15, 0.7, 0.95), (0.4, 0.75, 0.93), (0.8, 0.95, 0.99)],
}
"""By the number of branches: length-biased quantiles, between which the branches start."""


def fit_independent(data: Any, order: int, loss: float) -> Server:
    """For samples, or a frozen `scipy.stats` law."""
    if measured.is_law(data):
        atoms, mean = Atoms.of_law(measured.check_law(data)), float(data.mean())
        aoi_mean = 1.5 + float(data.var()) / mean**2 / 2
    else:
        samples = measured.check_samples(data, measured.LEAST_TO_FIT)
        measured.caution_before_fit(samples)
        atoms, mean = Atoms.of_samples(samples), float(samples.mean())
        aoi_mean = atoms.aoi_mean() / mean
    if atoms.values[0] == atoms.values[-1]:
        progress.caution(f"The latency is constant, at {mean:g}. The nearest law of {order} phases is Erlang-{order}.")
        return Server(1 / mean, loss, Erlang(order))
    fit = fit_mixture(atoms.binned(), order)
    _caution_if_poor(fit, atoms, mean, aoi_mean)
    return Server(1 / mean, loss, fit.as_service())


def _caution_if_poor(fit: Erlangs, atoms: Atoms, mean: float, aoi_mean: float) -> None:
    percentile = atoms.aoi_isf(0.01) / mean
    ages = percentile * np.geomspace(0.1, 10, 200)
    errors = {
        "the mean AoI": fit.aoi_mean() / aoi_mean - 1,
        "the tail (percentile 99) of the AoI": np.interp(-0.01, -fit.aoi_sf(ages), ages) / percentile - 1,
    }
    if poor := [f"{100 * error:+.0f} % off in {what}" for what, error in errors.items() if abs(error) > POOR]:
        progress.caution(
            f"The fit is {' and '.join(poor)} of this server alone. Try a higher order (--fit-order), and check your "
            "answer by simulating from the latencies."
        )


def fit_mixture(atoms: Atoms, order: int) -> Erlangs:
    goal = _Goal(atoms)
    starts = [_maximise_likelihood(atoms, orders, cuts) for orders, cuts in _layouts(atoms, order)]
    single = min((start for start in starts if len(start.orders) == 1), key=goal.cost)
    if goal.cost(single) < _GOOD_ENOUGH:
        return single
    promising: dict[tuple[int, ...], Erlangs] = {}
    for start in sorted(starts, key=goal.cost):
        promising.setdefault(tuple(sorted(start.orders)), start)
    return min((_refine(start, goal) for start in list(promising.values())[:_REFINED]), key=goal.cost)


class _Goal:
    """What a fit should match. Each error is about a relative error in age."""

    def __init__(self, atoms: Atoms) -> None:
        ages = np.array([atoms.aoi_isf(level) for level in _LEVELS])
        # Where the tail falls steeply, a large error in probability is a small one in age.
        self._weights = 1 / (1 - np.gradient(np.log(_LEVELS), np.log(ages)))
        self._far_ages = np.array([atoms.aoi_isf(level) for level in _FAR_LEVELS])
        self._ages = np.append(ages, np.geomspace(1.05 * ages[-1], 5 * self._far_ages[-1], 16))
        self._aoi_mean = atoms.aoi_mean()

    def errors(self, fit: Erlangs) -> Floats:
        log_sf = np.log(np.maximum(fit.aoi_sf(self._ages), 1e-300))
        near = self._weights * (log_sf[: len(_LEVELS)] - np.log(_LEVELS))
        far = _FAR_WEIGHTS * (np.interp(-np.log(_FAR_LEVELS), -log_sf, np.log(self._ages)) - np.log(self._far_ages))
        return np.concatenate((near, far, [2 * np.log(fit.aoi_mean() / self._aoi_mean)]))

    def cost(self, fit: Erlangs) -> float:
        return float(np.sqrt(np.mean(self.errors(fit) ** 2)) + _COST_OF_A_PHASE * fit.orders.sum())


def _layouts(atoms: Atoms, order: int) -> Iterator[tuple[Ints, tuple[float, ...]]]:
    """The orders of the branches, and the cuts between them: one branch, a bulk with a tail, or several modes."""
    matching = int(1 / max(float(atoms.weights @ (atoms.values - 1) ** 2), 1 / order))
    layouts: set[tuple[int, ...]] = {(1,), (matching,), (min(matching + 1, order),), (order,)}
    layouts |= {((order - sum(tail)) // part, *tail) for tail in _TAIL_BRANCHES for part in (1, 2, 4, 8, 16)}
    layouts |= {tuple(order * share // sum(shares) for share in shares) for shares in _SHARES_OF_MODES}
    for orders in sorted(layouts):
        if min(orders) > 0:
            yield from ((np.array(orders), cuts) for cuts in _CUTS.get(len(orders), [()]))


def _maximise_likelihood(atoms: Atoms, orders: Ints, cuts: tuple[float, ...]) -> Erlangs:
    """EM on the length-biased law, in which a branch of order n has order n + 1 and the same rate."""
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


def _refine(start: Erlangs, goal: _Goal) -> Erlangs:
    """Scale the chance and the mean of every branch but the first, which the unit mean then settles."""

    def scaled(logarithms: Floats) -> Erlangs:
        of_chances, of_means = (np.exp(np.append(0, half)) for half in np.split(logarithms, 2))
        return Erlangs(start.orders, start.chances * of_chances, start.means * of_means).with_unit_mean()

    if len(start.orders) == 1:
        return start
    unscaled = np.zeros(2 * len(start.orders) - 2)
    found = optimize.least_squares(lambda x: goal.errors(scaled(x)), unscaled, bounds=(-3, 3), max_nfev=_REFINING_STEPS)
    return scaled(found.x)
