"""Scans over the freeze at many points, and the refinement of their dips.

A *cost* is a metric, with its sign turned where more is better. It is nan where a point has failed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import LimitError, NoLongRunError
from fastaoi.jit.stopping import side_by_side
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.metrics import SMALLEST_SF, Metric, parse_metric
from fastaoi.model.points import Points
from fastaoi.model.system import weights_of
from fastaoi.numerics import brent
from fastaoi.states.decisions import rules_of
from fastaoi.states.sizes import most_states
from fastaoi.studies.evaluation import Results, evaluate

NOISE = {0: 1e-12, 1: 1e-12, 2: 1e-10, None: 1e-8}
"""Relative differences that count as ties, by the order of the metric."""
RESOLUTION = 1 / 100
"""Of the scan's first freeze above 0. Refining tells no shorter one from 0."""
_STEPS = {0: 14, 1: 14, 2: 28, None: 48}
"""Freezes to scan. Tails have kinks and can have several dips."""
_SHORTEST = 1 / 32  # of the mean time between services: the scan's first freeze above 0
_LARGE = 3000  # states. From here on a percentile takes tens of milliseconds


class Search:
    """Finds metrics at trial freezes, and keeps the first reason for which each point failed."""

    def __init__(
        self, points: Points, engine: str, method: str, advance: Callable[[float], object], threads: int
    ) -> None:
        self.points, self._engine, self._method, self._advance = points, engine, method, advance
        self.failures: dict[int, str] = {}
        self.is_large = most_states(points.base.replace(freeze=1.0)) > _LARGE
        self._threads = threads if self.is_large else 1
        self.between_services = 1 / points.each("mu").sum(axis=1)
        self.needs_freeze = needs_freeze(points)
        self.start = np.where(self.needs_freeze, self.between_services, 0.0)
        """A freeze that works."""

    def attempt(self, rows: Ints, freezes: Floats, metrics: Sequence[Metric]) -> Results:
        """The values, and the reasons for refusals by their place in `rows`. These do not yet count as failures."""
        trials = self.points.take(rows).with_freeze(freezes)
        if self._threads > 1 and len(rows) > 1:
            found = Results(np.empty((len(metrics), len(rows))), {})
            each = np.arange(len(rows))[:, None]
            parts = side_by_side(lambda own: evaluate(trials.take(own), metrics, self._engine), each, self._threads)
            for own, part in zip(each, parts, strict=True):
                found.put(own, part)
        else:
            found = evaluate(trials, metrics, self._engine)
        self._advance(len(rows))
        return Results(found.values, {at: f"at freeze={freezes[at]:.6g}, {why}" for at, why in found.failures.items()})

    def values(self, rows: Ints, freezes: Floats, metrics: Sequence[Metric]) -> Floats:
        values, refused = self.attempt(rows, freezes, metrics)
        for place, reason in refused.items():
            self.fail(rows[place], reason)
        return values

    def fail(self, row: int, reason: str) -> None:
        self.failures.setdefault(int(row), reason)

    def freezes_to_scan(self, metrics: Sequence[Metric], longest: Floats) -> Floats:
        """By step and point: none, and then equal ratios. Arrivals and sources stretch the range, and add steps."""
        base, shortest = self.points.base, _SHORTEST * self.between_services
        has_one_source_at_will = base.arrivals is None and len(weights_of(base)) == 1
        steps = max(_STEPS[metric.order] for metric in metrics) * (1 if has_one_source_at_will else 2)
        span = np.fmax(longest, 2 * shortest) / shortest
        return np.vstack((np.zeros(len(span)), shortest * np.exp(np.linspace(0, 1, steps)[:, None] * np.log(span))))

    def refine(
        self, freezes: Floats, costs: Floats, dips: Flags, cost_at: Callable[[Ints, Floats], Floats]
    ) -> "Minima":
        """The minimum in each of the `dips` of a scan."""
        size = self.points.size
        steps, rows = np.divmod(np.flatnonzero(dips), size)
        brackets = np.clip(steps + np.array([[-1], [0], [1]]), 0, len(freezes) - 1) * size + rows
        found, least, converged = brent.minimize(
            lambda some, trials: cost_at(rows[some], trials),
            freezes.take(brackets),
            costs.take(brackets),
            RESOLUTION * freezes[1, rows],
            self._method == "brent",
            brent.ROUGH if self.is_large else brent.FINE,
        )
        for row in rows[~converged].tolist():
            self.fail(row, f"the search did not converge in {brent.MAX_ROUNDS} rounds. Try another method.")
        return Minima(rows, steps, found, least)

    def check_attained(self, metric: Metric, freezes: Floats, best: Floats, lowest: Floats, at_end: Flags) -> None:
        """Fail the points whose optimum lies at an open end of the scan, or is too small to trust."""
        for row in np.flatnonzero(at_end).tolist():
            self.fail(
                row,
                f"{metric.name} still improves at freeze={freezes[-1, row]:.6g}, the end of the range, so its optimum "
                "is not attained. Try a mean, or put a limit on the age.",
            )
        for row in np.flatnonzero(self.needs_freeze & (best < 2 * RESOLUTION * freezes[1])).tolist():
            self.fail(
                row,
                f"{metric.name} still improves as the freeze shrinks to {best[row]:.3g}, and this timer or dispatch "
                "rule needs some freeze, so its optimum is not attained. Use the shortest freeze that you can afford, "
                "or a budget that binds, as in at_most={'generation_rate': 0.5} (--at-most generation_rate=0.5).",
            )
        for row in np.flatnonzero(lowest < SMALLEST_SF).tolist() if metric.kind == "sf" else ():
            self.fail(row, f"{metric.name} is below {SMALLEST_SF:g}, too small to rank. Lower its threshold.")


class Minima(NamedTuple):
    rows: Ints
    steps: Ints
    freezes: Floats
    costs: Floats


def needs_freeze(points: Points) -> Flags:
    """The points that have no law of age without one, by their timer or by their dispatch rule."""
    needs = points.column("periodic").copy()
    if "dispatch" in points.columns or points.base.dispatch != DEFAULT:
        others = np.flatnonzero(~needs)
        for rows, system in points.take(others).with_freeze(np.zeros(len(others))).samples() if others.size else ():
            try:
                rules_of(system)
            except LimitError as refusal:
                needs[others[rows]] = isinstance(refusal, NoLongRunError)
    return needs


def mean_age(metric: Metric) -> Metric:
    return parse_metric("aoi_mean" if metric.source is None else f"aoi{metric.source + 1}_mean")


def longest_useful(metric: Metric, mean: Floats, to_beat: Floats) -> Floats:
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


def dips_of(costs: Floats, noise: Floats) -> Flags:
    """The local minima of each column, less those that are only noise."""
    dips = np.zeros(costs.shape, bool)
    dips[1:-1] = (costs[1:-1] < costs[:-2] - noise) & (costs[1:-1] <= costs[2:])
    least = costs.min(axis=0)
    lowest = costs == least
    lowest[1:] &= ~lowest[:-1]
    return (dips | lowest) & ~np.isnan(least)
