"""The best freeze: a scan over every freeze that could win, and then a refinement of each dip that it shows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.plan import ENGINES
from fastaoi.engines.solving import solve
from fastaoi.errors import LimitError, NoLongRunError
from fastaoi.model import checks
from fastaoi.model.points import Points
from fastaoi.model.system import System, check_system, weights_of, zero_wait
from fastaoi.reports.printable import Printable
from fastaoi.reports.results import of_optimum
from fastaoi.reports.table import Report
from fastaoi.solution.metrics import SMALLEST_SF, Metric, parse_metric, parse_metrics
from fastaoi.studies import brent
from fastaoi.studies.evaluation import Results, evaluate

METHODS = ("brent", "golden")
_SCAN = {0: 14, 1: 14, 2: 28, None: 48}
"""Freezes to scan, by the order of the metric. Tails have kinks and can have several dips."""
_NOISE = {0: 1e-12, 1: 1e-12, 2: 1e-10, None: 1e-8}
"""Relative differences that count as ties."""
_TAILS_AT_ONCE = 8  # freezes of a scan in one batch. More would waste more work past a refusal


@dataclass(frozen=True, repr=False)
class Optimum(Printable):
    """The best `freeze`, and the metric's `value` there. `system` has that freeze."""

    metric: str
    freeze: float
    value: float
    system: System
    zero_wait: float
    """The metric with no freeze, no preemption and the default dispatch rule."""
    no_freeze: float
    """The metric with no freeze, and all else as in `system`. It is nan for a rule that needs a freeze."""

    def __repr__(self) -> str:
        return f"<Optimum of {self.metric}: {self.value:.12g} at freeze {self.freeze:.6g}>"

    def _report(self) -> Report:
        return of_optimum(self)

    @property
    def gain_vs_zero_wait(self) -> float:
        """The improvement as a fraction: 0.136 is 13.6 %."""
        return self._gain(self.zero_wait)

    @property
    def gain_vs_no_freeze(self) -> float:
        return self._gain(self.no_freeze)

    def _gain(self, baseline: float) -> float:
        return parse_metric(self.metric).sign * (baseline - self.value) / baseline + 0.0


def optimize_freeze(system: System, metric: str = "aoi_mean", method: str = "brent", engine: str = "auto") -> Optimum:
    """Find the freeze that minimises an age metric, or maximises a rate. It is exactly 0 where no freeze is best.

    The result prints as a table, and has `freeze`, `value`, `system`, `zero_wait`, `no_freeze` and the gains against
    those two.

    Parameters
    ----------
    system
        Its own freeze is ignored.
    metric
        A name such as "aoi_mean" or "peak_p99".
    method
        "brent", or "golden" for the paper's search.
    engine
        As for `solve`.

    Examples
    --------
    >>> round(fa.optimize_freeze(fa.System((1, 1), k=50)).freeze, 4)
    0.2894
    """
    (goal,), points = parse_metrics([metric], check_system(system)), Points(system, {}, 1)
    checks.choice("method", method, METHODS)
    checks.choice("engine", engine, ENGINES)
    reference = goal.of(solve(zero_wait(system), engine))
    with progress.bar("optimising", None, " solves") as advance:
        values, failures = best_freezes(points, goal, engine, method, advance)
    if failures:
        raise LimitError(failures[0])
    best = replace(system, freeze=values[0, 0])
    return Optimum(
        metric, best.freeze, goal.of(solve(best, engine)), best, reference, _with_no_freeze(system, goal, engine)
    )


def _with_no_freeze(system: System, metric: Metric, engine: str) -> float:
    try:
        return metric.of(solve(replace(system, freeze=0.0), engine))
    except NoLongRunError:
        return math.nan


def best_freezes(
    points: Points, metric: Metric, engine: str, method: str = "brent", advance: Callable[[float], object] = float
) -> Results:
    """One row, with the best freeze at each point."""
    failures: dict[int, str] = {}

    def attempt(rows: Ints, freezes: Floats, measured: Metric = metric) -> tuple[Floats, dict[int, str]]:
        """The costs, and the reasons for failures by place."""
        values, failed = evaluate(points.take(rows).with_freeze(freezes), [measured], engine)
        advance(len(rows))
        return measured.sign * values[0], {at: f"at freeze={freezes[at]:.6g}, {why}" for at, why in failed.items()}

    def cost(rows: Ints, freezes: Floats, measured: Metric = metric) -> Floats:
        costs, failed = attempt(rows, freezes, measured)
        for place, reason in failed.items():
            failures.setdefault(int(rows[place]), reason)
        return costs

    # Any freeze that works gives a value to beat. It is 0, unless the rule needs a freeze.
    rows, zeros, service = np.arange(points.size), np.zeros(points.size), 1 / points.each("mu").sum(axis=1)
    needs_freeze = points.with_freeze(zeros).lack_long_run()
    start, mean_metric = np.where(needs_freeze, service, 0.0), _mean_age(metric)
    to_beat = cost(rows, start)
    mean = to_beat if metric == mean_metric else cost(rows, start, mean_metric)
    unfrozen = np.where(needs_freeze, np.inf, to_beat)
    shortest = service / 32
    longest = np.fmax(_longest_useful(metric, mean, to_beat), 2 * shortest)
    steps = np.linspace(0, 1, _SCAN[metric.order] * (1 if _is_the_papers(points) else 2))[:, None]
    x = np.vstack((zeros, shortest * np.exp(steps * np.log(longest / shortest))))
    f = np.full(x.shape, np.inf)
    f[0], scanned = unfrozen, rows[~np.isnan(to_beat)]
    stride = _TAILS_AT_ONCE if metric.order is None else 1
    for first in range(1, len(x), stride):
        if not scanned.size:
            break
        block = x[first : first + stride].take(scanned, axis=1)
        costs, failed = attempt(np.tile(scanned, len(block)), block.ravel())
        f[first : first + stride, scanned] = costs.reshape(block.shape)
        refused = {}
        for place in sorted(failed, reverse=True):  # a point's first refusal is the one that stays
            refused[int(scanned[place % len(scanned)])] = first + place // len(scanned), failed[place]
        for row, (step, reason) in refused.items():
            # A refusal just ends the scan if the metric was already rising, and worse than at the start.
            rising = step > 1 and f[step - 1, row] > max(f[step - 2, row], to_beat[row])
            f[step:, row] = np.inf
            if not rising:
                f[step, row] = np.nan
                failures.setdefault(row, reason)
        if refused:
            scanned = np.setdiff1d(scanned, list(refused))

    for row in np.flatnonzero((f == np.inf).all(axis=0)).tolist():
        failures.setdefault(row, f"{metric.name} is infinite at every freeze. Use a smaller argument.")
        f[:, row] = np.nan
    noise = _NOISE[metric.order] * np.where(np.isinf(to_beat), 0, np.abs(to_beat))
    places, owners = np.divmod(np.flatnonzero(_dips(f, noise)), points.size)
    around = np.clip(places + np.array([[-1], [0], [1]]), 0, len(x) - 1) * points.size + owners
    found, value, converged = brent.minimize(
        lambda dips, trials: cost(owners[dips], trials),
        x.take(around),
        f.take(around),
        shortest[owners] / 100,
        method == "brent",
    )
    best, lowest = np.zeros(points.size), unfrozen - noise
    np.fmin.at(lowest, owners, value)
    wins = value == lowest[owners]
    best[owners[wins]] = found[wins]

    for row in owners[~converged].tolist():
        failures.setdefault(row, f"the search did not converge in {brent.MAX_ROUNDS} rounds. Try another method.")
    for row in np.flatnonzero((best > 0) & (f[-1] <= lowest + noise)).tolist():
        failures.setdefault(
            row,
            f"{metric.name} still improves at freeze={x[-1, row]:.6g}, the end of the range, so its optimum is not "
            "attained. Try a mean.",
        )
    for row in np.flatnonzero(needs_freeze & (best < shortest / 50)).tolist():
        failures.setdefault(
            row,
            f"{metric.name} still improves as the freeze shrinks to {best[row]:.3g}, and this dispatch rule needs some "
            "freeze, so its optimum is not attained. Use the shortest freeze that you can afford.",
        )
    for row in np.flatnonzero((lowest < SMALLEST_SF) & (metric.kind == "sf")).tolist():
        failures.setdefault(row, f"{metric.name} is below {SMALLEST_SF:g}, too small to rank. Lower its threshold.")
    best[list(failures)] = np.nan
    return Results(best[None], failures)


def _mean_age(metric: Metric) -> Metric:
    return parse_metric("aoi_mean" if metric.source is None else f"aoi{metric.source + 1}_mean")


def _is_the_papers(points: Points) -> bool:
    """Arrivals and several sources stretch the range of useful freezes, which then needs a longer scan."""
    return points.base.arrivals is None and len(weights_of(points.base)) == 1


def _longest_useful(metric: Metric, mean: Floats, to_beat: Floats) -> Floats:
    """A freeze past which a metric is worse than the value `to_beat`, given the mean AoI there.

    Sends are at least a freeze apart on average, so P(age <= x) <= x/freeze for both laws. That bounds means and tails.
    It bounds no spread of the peak, so spreads are scanned until every service has ended well inside the freeze.
    """
    if metric.kind == "p":
        return np.clip(200 * to_beat / metric.argument, 4 * mean, 1e4 * mean)
    if metric.kind == "sf":
        return np.clip(2 * metric.argument / np.maximum(1 - to_beat, 1e-300), 4 * mean, 1e4 * mean)
    if metric.kind == "mgf":  # by Jensen's inequality, it is at least exp(a·freeze/2)
        return np.clip(3 * np.log(np.abs(to_beat)) / metric.argument, 3 * mean, 32 * mean)
    if metric.order == 2:
        return 32 * mean
    return np.maximum(3 * mean, 1.5 * to_beat)


def _dips(f: Floats, noise: Floats) -> Flags:
    """The local minima of each column, less those that are only noise."""
    dips = np.zeros(f.shape, bool)
    dips[1:-1] = (f[1:-1] < f[:-2] - noise) & (f[1:-1] <= f[2:])
    least = f.min(axis=0)
    lowest = f == least
    lowest[1:] &= ~lowest[:-1]
    return (dips | lowest) & ~np.isnan(least)
