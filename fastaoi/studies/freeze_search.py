"""The best freeze at many points: a scan over every freeze that could win, and a refinement of each dip that it shows.

A *cost* is the metric, with its sign turned where more is better. It is nan where a point has failed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError, NoLongRunError
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.metrics import SMALLEST_SF, Metric, parse_metric
from fastaoi.model.points import Points
from fastaoi.model.system import weights_of
from fastaoi.numerics import brent
from fastaoi.states.decisions import rules_of
from fastaoi.studies.evaluation import Results, evaluate

_SCAN = {0: 14, 1: 14, 2: 28, None: 48}
"""Freezes to scan, by the order of the metric. Tails have kinks and can have several dips."""
_NOISE = {0: 1e-12, 1: 1e-12, 2: 1e-10, None: 1e-8}
"""Relative differences that count as ties."""
_TAILS_AT_ONCE = 8  # freezes of a scan in one batch. More would waste more work past a refusal
_SHORTEST = 1 / 32  # of the mean time between services: the scan's first freeze above 0
_RESOLUTION = 1 / 100  # of that freeze. Refining tells no shorter one from 0


class _Search:
    """Finds costs, and keeps the first reason for which each point failed."""

    def __init__(self, points: Points, metric: Metric, engine: str, advance: Callable[[float], object]) -> None:
        self.points, self.metric, self._engine, self._advance = points, metric, engine, advance
        self.failures: dict[int, str] = {}

    def attempt(self, rows: Ints, freezes: Floats, metric: Metric) -> tuple[Floats, dict[int, str]]:
        """The costs, and the reasons for refusals by their place in `rows`. These do not yet count as failures."""
        values, refused = evaluate(self.points.take(rows).with_freeze(freezes), [metric], self._engine)
        self._advance(len(rows))
        return metric.sign * values[0], {at: f"at freeze={freezes[at]:.6g}, {why}" for at, why in refused.items()}

    def costs(self, rows: Ints, freezes: Floats, metric: Metric) -> Floats:
        costs, refused = self.attempt(rows, freezes, metric)
        for place, reason in refused.items():
            self.fail(rows[place], reason)
        return costs

    def fail(self, row: int, reason: str) -> None:
        self.failures.setdefault(int(row), reason)


class _Scan(NamedTuple):
    """Both arrays are by step and point. Step 0 is no freeze."""

    freezes: Floats
    costs: Floats
    """inf also stands for a freeze that was not tried."""


def best_freezes(
    points: Points,
    metric: Metric,
    engine: str,
    method: str = "brent",
    advance: Callable[[float], object] = lambda solves: None,
) -> Results:
    """One row, with the best freeze at each point."""
    search, rows = _Search(points, metric, engine, advance), np.arange(points.size)
    between_services = 1 / points.each("mu").sum(axis=1)

    # Any freeze that works gives a cost to beat. It is 0, unless the rule needs a freeze.
    needs_freeze = _lack_long_run(points.with_freeze(np.zeros(points.size)))
    start, mean_metric = np.where(needs_freeze, between_services, 0.0), _mean_age(metric)
    to_beat = search.costs(rows, start, metric)
    mean = to_beat if metric == mean_metric else search.costs(rows, start, mean_metric)

    freezes = _freezes_to_scan(points, metric, _SHORTEST * between_services, _longest_useful(metric, mean, to_beat))
    scan = _scan(search, freezes, np.where(needs_freeze, np.inf, to_beat), to_beat)
    noise = _NOISE[metric.order] * np.where(np.isinf(to_beat), 0, np.abs(to_beat))
    best, lowest = _refine_dips(search, scan, noise, method)
    _fail_unattained(search, scan, best, lowest, noise, needs_freeze)
    best[list(search.failures)] = np.nan
    return Results(best[None], search.failures)


def _lack_long_run(points: Points) -> Flags:
    """The points that their dispatch rule leaves with no law of age."""
    lacking = np.zeros(points.size, bool)
    if "dispatch" in points.columns or points.base.dispatch != DEFAULT:
        for rows, system in points.samples():
            try:
                rules_of(system)
            except LimitError as refusal:
                lacking[rows] = isinstance(refusal, NoLongRunError)
    return lacking


def _mean_age(metric: Metric) -> Metric:
    return parse_metric("aoi_mean" if metric.source is None else f"aoi{metric.source + 1}_mean")


def _longest_useful(metric: Metric, mean: Floats, to_beat: Floats) -> Floats:
    """A freeze past which a metric is worse than the value `to_beat`, given the mean AoI there.

    Sends are at least a freeze apart on average, so P(age <= x) <= x/freeze for both laws. Each bound below follows
    from that, with a margin. It is then kept within some multiples of the mean, so that the scan is neither too short
    to show a rise, nor too coarse.
    """
    if metric.kind == "p":  # percentile p is at least freeze·p/100
        return np.clip(2 * 100 * to_beat / metric.argument, 4 * mean, 1e4 * mean)
    if metric.kind == "sf":  # sf(x) is at least 1 - x/freeze
        return np.clip(2 * metric.argument / np.maximum(1 - to_beat, 1e-300), 4 * mean, 1e4 * mean)
    if metric.kind == "mgf":  # by Jensen's inequality, it is at least exp(a·freeze/2)
        return np.clip(3 * np.log(np.abs(to_beat)) / metric.argument, 3 * mean, 32 * mean)
    if metric.order == 2:  # no bound holds for the peak's spread. Here every service ends well inside the freeze
        return 32 * mean
    return np.maximum(3 * mean, 1.5 * to_beat)  # mean AoI is at least half a freeze, and the mean peak a whole one


def _freezes_to_scan(points: Points, metric: Metric, shortest: Floats, longest: Floats) -> Floats:
    """No freeze, and then equal ratios. Arrivals and several sources stretch the range, which then needs more steps."""
    has_one_source_at_will = points.base.arrivals is None and len(weights_of(points.base)) == 1
    steps = np.linspace(0, 1, _SCAN[metric.order] * (1 if has_one_source_at_will else 2))[:, None]
    span = np.fmax(longest, 2 * shortest) / shortest
    return np.vstack((np.zeros(points.size), shortest * np.exp(steps * np.log(span))))


def _scan(search: _Search, freezes: Floats, with_no_freeze: Floats, to_beat: Floats) -> _Scan:
    """Find the costs from the shortest freeze up, until a point's first refusal."""
    costs, rows = np.full(freezes.shape, np.inf), np.flatnonzero(~np.isnan(to_beat))
    costs[0] = with_no_freeze
    stride = _TAILS_AT_ONCE if search.metric.order is None else 1
    for first in range(1, len(freezes), stride):
        if not rows.size:
            break
        block = freezes[first : first + stride].take(rows, axis=1)
        found, refused = search.attempt(np.tile(rows, len(block)), block.ravel(), search.metric)
        costs[first : first + stride, rows] = found.reshape(block.shape)
        refusals: dict[int, tuple[int, str]] = {}
        for place, reason in sorted(refused.items()):
            refusals.setdefault(int(rows[place % len(rows)]), (first + place // len(rows), reason))
        for row, (step, reason) in refusals.items():
            # A refusal just ends the scan if the cost was already rising, and worse than at the start.
            was_rising = step > 1 and costs[step - 1, row] > max(costs[step - 2, row], to_beat[row])
            costs[step:, row] = np.inf
            if not was_rising:
                costs[step, row] = np.nan
                search.fail(row, reason)
        if refusals:
            rows = np.setdiff1d(rows, list(refusals))
    for row in np.flatnonzero((costs == np.inf).all(axis=0)).tolist():
        search.fail(row, f"{search.metric.name} is infinite at every freeze. Use a smaller argument.")
        costs[:, row] = np.nan
    return _Scan(freezes, costs)


def _refine_dips(search: _Search, scan: _Scan, noise: Floats, method: str) -> tuple[Floats, Floats]:
    """Each point's best freeze, and the cost there. A freeze must beat having none by more than `noise`."""
    size = search.points.size
    steps, rows = np.divmod(np.flatnonzero(_dips(scan.costs, noise)), size)
    brackets = np.clip(steps + np.array([[-1], [0], [1]]), 0, len(scan.freezes) - 1) * size + rows
    freezes, costs, converged = brent.minimize(
        lambda dips, trials: search.costs(rows[dips], trials, search.metric),
        scan.freezes.take(brackets),
        scan.costs.take(brackets),
        _RESOLUTION * scan.freezes[1, rows],
        method == "brent",
    )
    for row in rows[~converged].tolist():
        search.fail(row, f"the search did not converge in {brent.MAX_ROUNDS} rounds. Try another method.")
    best, lowest = np.zeros(size), scan.costs[0] - noise
    np.fmin.at(lowest, rows, costs)
    wins = costs == lowest[rows]
    best[rows[wins]] = freezes[wins]
    return best, lowest


def _dips(costs: Floats, noise: Floats) -> Flags:
    """The local minima of each column, less those that are only noise."""
    dips = np.zeros(costs.shape, bool)
    dips[1:-1] = (costs[1:-1] < costs[:-2] - noise) & (costs[1:-1] <= costs[2:])
    least = costs.min(axis=0)
    lowest = costs == least
    lowest[1:] &= ~lowest[:-1]
    return (dips | lowest) & ~np.isnan(least)


def _fail_unattained(
    search: _Search, scan: _Scan, best: Floats, lowest: Floats, noise: Floats, needs_freeze: Flags
) -> None:
    """Fail the points whose optimum lies at an open end of the range, or is too small to trust."""
    name = search.metric.name
    for row in np.flatnonzero((best > 0) & (scan.costs[-1] <= lowest + noise)).tolist():
        search.fail(
            row,
            f"{name} still improves at freeze={scan.freezes[-1, row]:.6g}, the end of the range, so its optimum is not "
            "attained. Try a mean.",
        )
    for row in np.flatnonzero(needs_freeze & (best < 2 * _RESOLUTION * scan.freezes[1])).tolist():
        search.fail(
            row,
            f"{name} still improves as the freeze shrinks to {best[row]:.3g}, and this dispatch rule needs some "
            "freeze, so its optimum is not attained. Use the shortest freeze that you can afford.",
        )
    if search.metric.kind == "sf":
        for row in np.flatnonzero(lowest < SMALLEST_SF).tolist():
            search.fail(row, f"{name} is below {SMALLEST_SF:g}, too small to rank. Lower its threshold.")
