"""The best freeze among those that keep some limits.

It lies at a freeze of the scan, in a dip of the cost, or on an edge where a limit starts to bind. The *excess* is the
largest share by which a metric is over its limit, so a freeze is allowed where that is not above 0.
"""

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.model.goal import Goal
from fastaoi.model.metrics import Metric
from fastaoi.studies.scanning import NOISE, Minima, Search, dips_of, longest_useful, mean_age

_MOST_GROWTHS = 40
_BINDS = 1e-6
"""A metric so near its limit binds."""
_Brackets = tuple[Ints, Floats, Floats]
"""Some points, and for each the two ends of a range of freezes."""


def best_within_limits(search: Search, goal: Goal) -> Floats:
    def cost_at(rows: Ints, freezes: Floats) -> Floats:
        return goal.sign * search.values(rows, freezes, [goal.metric])[0]

    def excess_at(rows: Ints, freezes: Floats) -> Floats:
        return _excess(goal, search.values(rows, freezes, goal.metrics[1:]))

    freezes = search.freezes_to_scan(goal.metrics, _longest(search, goal))
    costs, excesses = _scan(search, goal, freezes)
    # A narrow range of allowed freezes can hide between two of the scan's. The `costs` of these minima are excesses.
    least_over = search.refine(freezes, excesses, dips_of(excesses, np.zeros(1)) & (excesses > 0), excess_at)
    noise = NOISE[goal.metric.order] * np.abs(costs.min(axis=0))
    near_allowed = np.pad(excesses <= 0, ((1, 1), (0, 0)))
    near_allowed[least_over.steps + 1, least_over.rows] |= least_over.costs <= 0
    has_allowed_neighbour = near_allowed[:-2] | near_allowed[1:-1] | near_allowed[2:]
    minima = search.refine(freezes, costs, dips_of(costs, noise) & has_allowed_neighbour, cost_at)
    edge_rows, edges = _edges(search, goal, _brackets(search, freezes, excesses, least_over, minima))

    steps, rows = (excesses <= 0).nonzero()
    more_rows = np.concatenate((least_over.rows, minima.rows, edge_rows))
    more = np.concatenate((least_over.freezes, minima.freezes, edges))
    values = search.values(more_rows, more, goal.metrics) if more.size else np.empty((len(goal.metrics), 0))
    is_allowed = _excess(goal, values[1:]) <= 0
    best, lowest = _cheapest(
        np.append(rows, more_rows[is_allowed]),
        np.append(freezes[steps, rows], more[is_allowed]),
        np.append(costs[steps, rows], goal.sign * values[0, is_allowed]),
        np.where(excesses[0] <= 0, costs[0] - noise, np.inf),
    )
    for row in np.flatnonzero(lowest == np.inf).tolist():
        _fail_to_meet(search, goal, row, least_over, is_allowed=bool((excesses[:, row] <= 0).any()))
    search.check_attained(goal.metric, freezes, best, lowest, (costs[-1] <= lowest + noise) & (excesses[-1] <= 0))
    return best


def binds(goal: Goal, values: Floats) -> Floats:
    """From the values of the limited metrics at the best freeze: 1 for each that is at its limit, and otherwise 0."""
    limits = np.array([[most] for _, most in goal.limits])
    return np.where(np.isnan(values), np.nan, values >= limits * (1 - _BINDS))


def broken_with_no_freeze(goal: Goal, values: Floats) -> dict[int, str]:
    """From the values of the limited metrics under policies with no freeze: why some of those points fail."""
    reason = "this policy has no freeze to choose, and breaks the limit {} with {}. Raise the limit, or leave it out."
    return {
        point: reason.format(_limits_in_words(goal), _values_in_words(goal, values[:, point]))
        for point in np.flatnonzero(_excess(goal, values) > 0).tolist()
    }


def _limits_in_words(goal: Goal) -> str:
    return " and ".join(f"{metric.name} at most {most:g}" for metric, most in goal.limits)


def _values_in_words(goal: Goal, values: Floats) -> str:
    return " and ".join(f"{metric.name}={value:.6g}" for metric, value in zip(goal.metrics[1:], values, strict=True))


def _excess(goal: Goal, values: Floats) -> Floats:
    return (values / np.array([[most] for _, most in goal.limits]) - 1).max(axis=0)


def _longest(search: Search, goal: Goal) -> Floats:
    """A freeze past which none is both allowed and best."""
    every, start = np.arange(search.points.size), search.start.copy()
    if bounds := [bound for metric, most in goal.limits if (bound := _longest_within(metric, most)) < np.inf]:
        mean = search.values(every, start, [mean_age(goal.metric)])[0]
        return np.maximum(min(bounds), 3 * mean)  # which covers the least that the limited age can be
    # A long enough freeze keeps any limit on a rate, or on a server's busy share.
    over = every
    for _ in range(_MOST_GROWTHS):
        values = search.values(over, start[over], goal.metrics[1:])
        values[[metric.law is not None for metric, _ in goal.limits]] = 0
        if not (over := over[_excess(goal, values) > 0]).size:
            break
        start[over] = np.maximum(2 * start[over], search.between_services[over])
    value, mean = search.values(every, start, [goal.metric, mean_age(goal.metric)])
    return np.maximum(longest_useful(goal.metric, mean, goal.sign * value), 2 * start)


def _longest_within(metric: Metric, most: float) -> float:
    """A freeze past which an age is over its limit, by the bounds of `longest_useful`; or inf."""
    if metric.kind == "p":
        return 2 * 100 * most / metric.argument
    if metric.kind == "sf" and most < 1:
        return 2 * metric.argument / (1 - most)
    if metric.kind == "mgf" and metric.argument > 0:
        return 3 * np.log(most) / metric.argument
    if metric.order == 2 and metric.law == "aoi":  # the age spreads over a freeze at least
        return 6 * (most if metric.kind == "std" else np.sqrt(most))
    return 3 * most if metric.kind == "mean" else np.inf


def _scan(search: Search, goal: Goal, freezes: Floats) -> tuple[Floats, Floats]:
    """The costs and the excesses, by step and point. Both are inf where a system needs a freeze and has none."""
    costs, excesses = np.full((2, *freezes.shape), np.inf)
    steps, rows = ((freezes > 0) | ~search.needs_freeze).nonzero()
    values = search.values(rows, freezes[steps, rows], goal.metrics)
    costs[steps, rows], excesses[steps, rows] = goal.sign * values[0], _excess(goal, values[1:])
    return costs, excesses


def _brackets(search: Search, freezes: Floats, excesses: Floats, least_over: Minima, minima: Minima) -> list[_Brackets]:
    """The ranges in which a limit may start to bind."""
    is_allowed, is_over = excesses <= 0, excesses > 0
    is_over[0, search.needs_freeze] = False
    steps, rows = ((is_allowed[:-1] & is_over[1:]) | (is_over[:-1] & is_allowed[1:])).nonzero()
    pairs: list[_Brackets] = [(rows, freezes[steps, rows], freezes[steps + 1, rows])]
    for side in (-1, 1):
        beside = np.clip(least_over.steps + side, 0, len(freezes) - 1)
        own = (least_over.costs <= 0) & is_over[beside, least_over.rows]
        pairs.append((least_over.rows[own], least_over.freezes[own], freezes[beside, least_over.rows][own]))
    # Where a system needs a freeze, its scan has no step below the shortest one.
    own = search.needs_freeze[minima.rows] & is_allowed[1, minima.rows] & (minima.freezes < freezes[1, minima.rows])
    return [*pairs, (minima.rows[own], minima.freezes[own], freezes[1, minima.rows[own]])]


def _edges(search: Search, goal: Goal, pairs: list[_Brackets]) -> tuple[Ints, Floats]:
    """The freezes at which the excess crosses 0, each just on the allowed side, and their points."""
    from scipy.optimize.elementwise import find_root

    rows, one_end, other_end = map(np.concatenate, zip(*pairs, strict=True))
    if not rows.size:
        return rows, one_end
    # The margin keeps the limit under any other method, whose last digits differ.
    margin = max(NOISE[metric.order] for metric in goal.metrics[1:]) / 10

    def beyond_margin(trials: Floats, own_rows: Ints) -> Floats:
        return np.minimum(_excess(goal, search.values(own_rows, trials, goal.metrics[1:])), 1e6) + margin

    bracket = np.minimum(one_end, other_end), np.maximum(one_end, other_end)
    found = find_root(beyond_margin, bracket, args=(rows,), tolerances={"xrtol": 1e-13, "fatol": margin / 2})
    is_close = np.abs(found.f_x) <= margin
    edges = np.where(is_close, found.x, np.where(found.f_bracket[0] <= 0, *found.bracket))
    return rows[found.success], edges[found.success]


def _cheapest(rows: Ints, freezes: Floats, costs: Floats, with_no_freeze: Floats) -> tuple[Floats, Floats]:
    """Each point's best of some allowed freezes, and its cost."""
    best, lowest = np.zeros(len(with_no_freeze)), with_no_freeze.copy()
    np.fmin.at(lowest, rows, costs)
    wins = costs == lowest[rows]
    best[rows[wins]] = freezes[wins]
    return best, lowest


def _fail_to_meet(search: Search, goal: Goal, row: int, least_over: Minima, is_allowed: bool) -> None:
    own = np.flatnonzero(least_over.rows == row)
    if is_allowed or not own.size:
        search.fail(row, f"{goal.metric.name} is infinite at every freeze that is allowed. Use a smaller argument.")
        return
    freeze = least_over.freezes[own[least_over.costs[own].argmin()]]
    values = search.values(np.array([row]), np.array([freeze]), goal.metrics[1:])[:, 0]
    search.fail(
        row,
        f"no freeze keeps {_limits_in_words(goal)}. The best that can be reached is {_values_in_words(goal, values)}, "
        f"at freeze={freeze:.6g}. Raise the limit.",
    )
