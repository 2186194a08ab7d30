"""The best freeze at many points: a scan over every freeze that could win, and a refinement of each dip in it."""

from collections.abc import Callable

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.model.goal import Goal
from fastaoi.model.metrics import Metric
from fastaoi.model.points import Points
from fastaoi.studies.evaluation import Results
from fastaoi.studies.limited_search import best_within_limits
from fastaoi.studies.scanning import NOISE, Search, dips_of, longest_useful, mean_age

_TAILS_AT_ONCE = 8  # freezes of a scan in one batch. More would waste more work past a refusal
_COARSE = 4  # a large system's scan first takes every so many freezes


def best_freezes(
    points: Points,
    goal: Goal,
    engine: str,
    method: str = "brent",
    advance: Callable[[float], object] = lambda solves: None,
    threads: int = 1,
) -> Results:
    """One row, with the best freeze at each point."""
    search = Search(points, engine, method, advance, threads)
    best = best_within_limits(search, goal) if goal.limits else _best_of_all(search, goal.metric)
    best[list(search.failures)] = np.nan
    return Results(best[None], search.failures)


def _best_of_all(search: Search, metric: Metric) -> Floats:
    def cost_at(rows: Ints, freezes: Floats) -> Floats:
        return metric.sign * search.values(rows, freezes, [metric])[0]

    every, asked = np.arange(search.points.size), list(dict.fromkeys([metric, mean_age(metric)]))
    at_start = search.values(every, search.start, asked)
    to_beat, mean = metric.sign * at_start[0], at_start[-1]
    freezes = search.freezes_to_scan([metric], longest_useful(metric, mean, to_beat))
    costs = _scan(search, metric, freezes, to_beat)

    noise = NOISE[metric.order] * np.where(np.isinf(to_beat), 0, np.abs(to_beat))
    minima = search.refine(freezes, costs, dips_of(costs, noise), cost_at)
    # A freeze must beat having none by more than the noise.
    best, lowest = np.zeros(len(every)), costs[0] - noise
    np.fmin.at(lowest, minima.rows, minima.costs)
    wins = minima.costs == lowest[minima.rows]
    best[minima.rows[wins]] = minima.freezes[wins]
    search.check_attained(metric, freezes, best, lowest, (best > 0) & (costs[-1] <= lowest + noise))
    return best


def _scan(search: Search, metric: Metric, freezes: Floats, to_beat: Floats) -> Floats:
    """The costs by step and point. Step 0 is no freeze, and inf also stands for a freeze that cannot win."""
    costs = np.full(freezes.shape, np.inf)
    costs[0] = np.where(search.needs_freeze, np.inf, to_beat)
    is_open = np.tile(~np.isnan(to_beat), (len(freezes), 1))
    is_open[0] = False
    if metric.kind == "p":  # see `longest_useful`
        is_open[2:] &= freezes[1:-1] * metric.argument / 100 <= to_beat

    stride = _COARSE if search.is_large else 1
    last_open = is_open & ~np.roll(is_open, -1, axis=0)
    tried = (is_open & (np.arange(len(freezes)) % stride == 1 % stride)[:, None]) | last_open
    _try(search, metric, freezes, tried, costs, is_open, to_beat)
    while stride > 1:
        stride //= 2
        promising = (
            _could_win(costs, tried & is_open) & is_open & (np.arange(len(freezes)) % stride == 1 % stride)[:, None]
        )
        _try(search, metric, freezes, promising & ~tried, costs, is_open, to_beat)
        tried |= promising
    for row in np.flatnonzero((is_open & ~tried).any(axis=0)).tolist():  # a straight line has no dip
        known, gaps = np.flatnonzero(tried[:, row] & is_open[:, row]), np.flatnonzero(is_open[:, row] & ~tried[:, row])
        costs[gaps, row] = np.interp(gaps, known, costs[known, row])

    for row in np.flatnonzero((costs == np.inf).all(axis=0)).tolist():
        search.fail(row, f"{metric.name} is infinite at every freeze. Use a smaller argument.")
    costs[-1, list(search.failures)] = np.nan
    return costs


def _try(
    search: Search, metric: Metric, freezes: Floats, wanted: Flags, costs: Floats, is_open: Flags, to_beat: Floats
) -> None:
    """Fill in the `wanted` costs from the shortest freeze up. A point's first refusal closes all later steps."""
    steps = np.flatnonzero(wanted.any(axis=1))
    at_once = _TAILS_AT_ONCE if metric.order is None else 1
    for first in range(0, len(steps), at_once):
        block = steps[first : first + at_once]
        places, rows = np.divmod(np.flatnonzero(wanted[block] & is_open[block]), costs.shape[1])
        if not rows.size:
            continue
        own_steps = block[places]
        cells = own_steps * costs.shape[1] + rows  # flat indices are several times as quick as pairs
        values, refused = search.attempt(rows, freezes.take(cells), [metric])
        costs.put(cells, metric.sign * values[0])
        for place, reason in sorted(refused.items()):
            step, row = own_steps[place], rows[place]
            if not is_open[step, row]:
                continue
            # A refusal just ends the scan if the cost was already rising, and worse than at the start.
            before = costs[:step, row][np.isfinite(costs[:step, row])][-2:]
            if not (step > 1 and len(before) and before[-1] > max(*before[:-1], to_beat[row], -np.inf)):
                search.fail(row, reason)
            costs[step:, row], is_open[step:, row] = np.inf, False


def _could_win(costs: Floats, known: Flags) -> Flags:
    """The steps between two known ones, where the costs nearby vary by enough to reach below the least."""
    promising = np.zeros(costs.shape, bool)
    for row in range(costs.shape[1]):
        steps = np.flatnonzero(known[:, row])
        own = costs[steps, row]
        with np.errstate(invalid="ignore"):
            changes = np.pad(np.abs(np.diff(own)), 1)
            reach = np.minimum(own[1:], own[:-1]) - np.minimum(changes[:-2], changes[2:]) - changes[1:-1] / 4
        for gap in np.flatnonzero(~(reach > min(own.min(initial=np.inf), costs[0, row]))).tolist():
            promising[steps[gap] : steps[gap + 1], row] = True
    return promising
