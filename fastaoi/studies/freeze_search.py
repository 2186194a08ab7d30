"""The best freeze at many points. `Search.best_freezes` lists the steps, and `goal` defines cost, excess and allowed.

Each step *tries* freezes, and the best trial so far is kept: the cheapest that is allowed, or else the least over its
limits. With no limits, all are allowed. A trial's `row` is its point, and all points take each step together.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.errors import NoLongRunError, or_refusal
from fastaoi.jit import kernel
from fastaoi.jit.stopping import thread_pool, wait_for
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.goal import Goal, longest_freeze, lower_bound, moments_that_bound, of_same_source
from fastaoi.model.metrics import SMALLEST_SF, Metric
from fastaoi.model.points import Points
from fastaoi.model.system import weights_of
from fastaoi.numerics import brent
from fastaoi.states.decisions import rules_of
from fastaoi.states.sizes import most_states
from fastaoi.studies.evaluation import Results, evaluate

_NOISE = {"p": 5e-7, "sf": 5e-7, "mgf": 1e-8, "std": 1e-10, "var": 1e-10}
"""Relative differences that count as ties, by the kind of metric. For means and rates it is 1e-12."""
_GAPS = {0: 12, 1: 12, 2: 27, None: 28}
"""In a scan, by the order of the metric. Tails have kinks, and can have several dips."""
_LARGE = 3000  # states. From here on a percentile takes tens of milliseconds
_SHORTEST, _RESOLUTION = 1 / 32, 1 / 3200  # in mean times between services: of the scan, and of all trials
_LONG = 8  # such times. Up to here, the tails of the default rule are never slow
_NEAR = 1.3  # a freeze that loses by less than this factor is still solved, since it may bracket the winner
_MOST_DOUBLINGS = 40
_CLIFF = np.finfo(float).max / 4  # what a refused value counts as: so high that any dip at its foot could win
_TINY = (
    "{} still improves as the freeze shrinks to {:.3g}, and this timer or dispatch rule needs some freeze, so its "
    "optimum is not attained. Use the shortest freeze that you can afford, or a budget that binds, as in "
    "at_most={{'generation_rate': 0.5}} (--at-most generation_rate=0.5)."
)


class Trials(NamedTuple):
    """A value is nan where it was refused, and inf where a bound has ruled it out."""

    rows: Ints
    freezes: Floats
    costs: Floats
    excesses: Floats


class Search:
    def __init__(self, points: Points, goal: Goal, engine: str, method: str = "brent", threads: int = 1) -> None:
        self.points, self.goal, self.engine, self.method = points, goal, engine, method
        self.is_large = most_states(points.base.replace(freeze=1.0)) > _LARGE
        self.noises = [_NOISE.get(metric.kind, 1e-12) for metric in goal.metrics]
        self.has_tail = any(metric.needs_curves for metric in goal.metrics)
        self.may_replace = "dispatch" in points.columns or points.base.dispatch not in (DEFAULT, "replicate")
        """Whether packets may be given up. A short freeze then lets few through, and a tail dips for each retry."""
        self.threads = threads if self.is_large else 1
        self.every, self.between_services = np.arange(points.size), 1 / points.each("mu").sum(axis=1)
        self.needs_freeze = _needs_freeze(points)
        self.best, self.least_cost, self.least_excess = np.full((3, points.size), np.inf)
        self.trials: list[Trials] = []
        self.refusals: dict[int, str] = {}
        """Each point's latest. It becomes a failure only where the refused freeze could win."""
        self.failures: dict[int, str] = {}
        self.advance: Callable[[float], object]

    def best_freezes(self) -> Results:
        """By point: the best freeze, the metric there, and the metric with no freeze."""
        typical_solves = (16 if self.is_large else 45) * (4 if self.may_replace else 2 if self.goal.limits else 1)
        with progress.bar("optimising", typical_solves * self.points.size, " solves") as self.advance:
            longest = self._try_a_start()
            no_freeze = self._try_no_freeze()
            self._scan(longest)
            scanned = self._refine_within_limits() if self.goal.limits else self._refine()
            self._choose(no_freeze, scanned)
        baseline = np.where(self.needs_freeze, np.nan, no_freeze.costs)
        values = np.array([self.best, self.goal.sign * self.least_cost, self.goal.sign * baseline])
        values[:, list(self.failures)] = np.nan
        return Results(values, self.failures)

    def _try_a_start(self) -> Floats:
        """Returns a freeze past which none is both allowed and better than the start."""
        goal, start, over = self.goal, self.between_services.copy(), self.every
        bound = min((longest_freeze(*limit) for limit in goal.limits), default=np.inf)
        # A long enough freeze keeps any limit on a rate, or on a server's busy share.
        rates = Goal(goal.metric, tuple(limit for limit in goal.limits if not limit[0].law))
        for _ in range(_MOST_DOUBLINGS if rates.limits and bound == np.inf else 0):
            if not (over := over[rates.excess(self._solve(over, start[over], rates.metrics[1:])) > 0]).size:
                break
            start[over] *= 2
        values = self._solve_or_fail(self.every, start, [*goal.metrics, of_same_source(goal.metric, "aoi_mean")])
        self._record(self.every, start, values[:-1])
        # Multiples of the mean AoI keep the scan long enough to show a rise, and not too coarse.
        mean, most_means = values[-1], 1e4 if goal.metric.needs_curves else 32 if goal.metric.law else 3
        if bound == np.inf:
            bound = np.minimum(longest_freeze(goal.metric, values[0]), most_means * mean)
        return np.fmax(np.maximum(bound, 3 * mean), 2 * start)

    def _try_no_freeze(self) -> Trials:
        """A point that needs a freeze gets an infinite cost and excess, which refining may come near."""
        zeros = np.zeros(self.points.size)
        values = self._solve_some(~self.needs_freeze, self.every, zeros, self.goal.metrics)
        values[0, self.needs_freeze], values[1:, self.needs_freeze] = self.goal.sign * np.inf, np.inf
        return self._record(self.every, zeros, values)

    def _scan(self, longest: Floats) -> None:
        """Try freezes in equal ratios, and then halve the gaps that could hide a better one."""
        base, metrics, shortest = self.points.base, self.goal.metrics, _SHORTEST * self.between_services
        gaps = max(_GAPS[metric.order] for metric in metrics) * (2 if base.arrivals or len(weights_of(base)) > 1 else 1)
        halvings = 2 if self.has_tail else 0
        if self.has_tail and self.may_replace:  # its dips are as close as one part in the number of retries
            gaps, halvings = 2 * gaps, 5
        elif self.is_large:  # each solve is slow, and the default rule's curves are smooth
            gaps, shortest = max(gaps // 9, 3), 4 * shortest
            halvings = 2 if self.goal.limits or base.dispatch != DEFAULT else 0
        # Where much may be hopeless, go from coarse to fine, so that each round can rule out more of the next.
        coarsest = 4 if self.has_tail and (self.may_replace or self.goal.limits) else 1
        span, strides = np.log(longest / shortest), np.gcd(np.arange(gaps + 1), coarsest)
        for stride in np.unique(strides)[::-1]:
            freezes = shortest * np.exp(np.outer(np.flatnonzero(strides == stride) / gaps, span))
            self._try_unless_hopeless(self.every.repeat(len(freezes)), freezes.T.ravel())
        for _ in range(halvings):
            trials = self._sorted()
            lows = np.flatnonzero(trials.freezes > 0)
            lows = lows[self._could_win(trials, lows)]
            middles = np.sqrt(trials.freezes[lows]) * np.sqrt(trials.freezes[lows + 1])
            self._try_unless_hopeless(trials.rows[lows], middles)
        # Where no freeze leads, one very short freeze tells whether any could help.
        rows = np.flatnonzero(self.best == 0)
        self._try_unless_hopeless(rows, _RESOLUTION / 2 * self.between_services[rows])

    def _refine(self) -> Trials:
        """Try the bottom of each dip in the cost. Returns the earlier trials."""
        scanned = self._with_cliffs()
        rows, freezes, costs = self._bottoms(scanned, scanned.costs, self._cost_at)
        self._record(rows, freezes, self.goal.sign * costs[None])
        return scanned

    def _refine_within_limits(self) -> Trials:
        """Likewise, and also dips in the excess, which can hide a narrow range of allowed freezes, and the edges."""
        scanned = self._with_cliffs()
        over = np.where(scanned.excesses > 0, scanned.excesses, -_CLIFF)  # so that no allowed trial is a dip
        self._try(*self._bottoms(scanned, over, self._excess_at)[:2])
        scanned = self._with_cliffs()
        self._try(*self._bottoms(scanned, scanned.costs, self._cost_at)[:2])
        self._try(*self._edges(self._with_cliffs()))
        return scanned

    def _bottoms(
        self, trials: Trials, values: Floats, value_at: Callable[[Ints, Floats], Floats]
    ) -> tuple[Ints, Floats, Floats]:
        """The row, the freeze and the value at the bottom of each dip in the trials' `values` that could win."""
        brackets = np.empty((len(values), 3), int)
        brackets = brackets[: _bracket_dips(trials.rows, values, self.noises[0], brackets)].T
        could_win = trials.freezes[brackets[1]] == self.best[trials.rows[brackets[1]]]
        before, others, _ = brackets[:, ~could_win]
        could_win[~could_win] = self._could_win(trials, before) | self._could_win(trials, others)
        if self.goal.metric.kind in ("generation_rate", "copy_rate"):  # it only falls at the far end
            could_win &= brackets[1] < brackets[2]
        brackets = brackets.compress(could_win, axis=1)
        rows = trials.rows[brackets[1]]
        freezes, least, converged = brent.minimize(
            lambda some, freezes: value_at(rows[some], freezes),
            trials.freezes[brackets],
            np.where((heights := values[brackets]) < _CLIFF, heights, np.inf),
            _RESOLUTION * self.between_services[rows],
            self.method == "brent",
            brent.ROUGH if self.is_large else brent.FINE,
        )
        self._fail(rows[~converged], f"the search did not converge in {brent.MAX_ROUNDS} rounds. Try another method.")
        is_new = freezes != trials.freezes[brackets[1]]
        return rows[is_new], freezes[is_new], least[is_new]

    def _edges(self, trials: Trials) -> tuple[Ints, Floats]:
        """Where a limit starts to bind, between an allowed freeze and a cheaper one that is not."""
        from scipy.optimize.elementwise import find_root

        rows, freezes, costs, excesses = trials
        is_allowed = excesses <= 0
        tempts = ~is_allowed & (costs < self.least_cost[rows])
        crosses = (is_allowed[:-1] & tempts[1:]) | (tempts[:-1] & is_allowed[1:])
        lows = np.flatnonzero(crosses & (rows[:-1] == rows[1:]))
        # The margin keeps the limit under any other method, whose last digits differ.
        margin = max(self.noises[1:]) / 5

        def beyond_margin(at: Floats, low: Ints) -> Floats:
            excess = np.where(at == freezes[low], excesses[low], excesses[low + 1])
            is_new = (at != freezes[low]) & (at != freezes[low + 1])
            excess[is_new] = self._excess_at(rows[low[is_new]], at[is_new])
            return np.minimum(excess, 1e6) + margin

        bracket = freezes[lows], freezes[lows + 1]
        root = find_root(beyond_margin, bracket, args=(lows,), tolerances={"xrtol": 1e-13, "fatol": margin / 2})
        edges = np.where(np.abs(root.f_x) <= margin, root.x, np.where(root.f_bracket[0] <= 0, *root.bracket))
        return rows[lows[root.success]], edges[root.success]

    def _choose(self, none: Trials, scanned: Trials) -> None:
        """Prefer no freeze in a tie, and fail the points whose best trial is no optimum."""
        goal, name = self.goal, self.goal.metric.name
        as_good = self.least_cost + self._noise(self.least_cost)
        ties = (none.excesses <= 0) & (none.costs <= as_good)
        self.best[ties], self.least_cost[ties] = 0, none.costs[ties]

        for row in np.flatnonzero(self.least_excess > 0).tolist():
            limits, reached = goal.compared(self._solve(self.every[[row]], self.best[[row]], goal.metrics[1:])[:, 0])
            reached += f", at freeze={self.best[row]:.6g}"
            self._fail([row], f"no freeze keeps {limits}. The best that can be reached is {reached}. Raise the limit.")
        self._fail(
            self.every[self.least_cost == np.inf],
            f"{name} is infinite at every freeze{' that is allowed' if goal.limits else ''}. Use a smaller argument.",
        )
        last = np.bincount(scanned.rows).cumsum() - 1
        for row in self.every[~ties & (scanned.costs[last] <= as_good) & (scanned.excesses[last] <= 0)]:
            self._fail(
                [row],
                f"{name} still improves at freeze={scanned.freezes[last[row]]:.6g}, the end of the range, so its "
                "optimum is not attained. Try a mean, or put a limit on the age.",
            )
        is_tiny = self.best < 2 * _RESOLUTION * self.between_services
        for row in self.every[is_tiny & (self.needs_freeze | np.isnan(none.costs))]:
            self._fail([row], _TINY.format(name, self.best[row]) if self.needs_freeze[row] else self.refusals[row])
        if goal.metric.kind == "sf":
            too_small = self.every[self.least_cost < SMALLEST_SF]
            self._fail(too_small, f"{name} is below {SMALLEST_SF:g}, too small to rank. Lower its threshold.")

    def _could_win(self, trials: Trials, lows: Ints) -> Flags:
        """Whether the gaps after some trials could hide a better one, to judge by the slopes in those nearby."""
        rows, nearby = trials.rows[lows], np.clip(lows + np.array([[-1], [0], [1], [2]]), 0, len(trials.rows) - 1)
        nearby = np.where(trials.rows[nearby] == rows, nearby, lows)
        widths = np.diff(trials.freezes[nearby], axis=0)

        @np.errstate(all="ignore")
        def lowest(values: Floats) -> Floats:
            falls = np.minimum(np.abs(np.diff(values, axis=0)) * (widths[1] / widths), _CLIFF)
            steepest = falls.max(axis=0, where=(widths > 0) & (np.maximum(values[1:], values[:-1]) < np.inf), initial=0)
            return np.fmin(values[1], values[2]) - steepest * (1.5 if self.may_replace else 0.5)

        to_beat = self.least_cost[rows]
        could = (lowest(trials.costs[nearby]) < to_beat - self._noise(to_beat)) | (to_beat == np.inf)
        return could & (lowest(trials.excesses[nearby]) <= self.least_excess[rows]) & (widths[1] > 0)

    def _try_unless_hopeless(self, rows: Ints, freezes: Floats) -> Trials:
        """A tail takes far longer than moments, and minutes where few packets get through. So bound it first."""
        goal, tails = self.goal, [metric.needs_curves for metric in self.goal.metrics]
        if not self.has_tail:
            return self._record(rows, freezes, self._solve(rows, freezes, goal.metrics))
        needed = [moment for metric in goal.metrics for moment in moments_that_bound(metric)]
        may_help = (freezes > _LONG * self.between_services[rows]) | self.may_replace | (not all(tails))
        moments = dict(zip(needed, self._solve_some(may_help, rows, freezes, needed), strict=True))
        values = np.array([lower_bound(metric, freezes, moments) for metric in goal.metrics])
        to_beat = self.least_cost[rows]
        is_hopeless = goal.sign * values[0] > to_beat + (_NEAR - 1) * np.abs(to_beat)
        is_hopeless |= 1 + goal.excess(values[1:]) > _NEAR * (1 + self.least_excess[rows])
        values[tails] = np.inf
        values[:, ~is_hopeless] = self._solve(rows[~is_hopeless], freezes[~is_hopeless], goal.metrics)
        return self._record(rows, freezes, values)

    def _try(self, rows: Ints, freezes: Floats) -> None:
        self._record(rows, freezes, self._solve_or_fail(rows, freezes, self.goal.metrics))

    def _cost_at(self, rows: Ints, freezes: Floats) -> Floats:
        return self.goal.sign * self._solve_or_fail(rows, freezes, [self.goal.metric])[0]

    def _excess_at(self, rows: Ints, freezes: Floats) -> Floats:
        return self.goal.excess(self._solve_or_fail(rows, freezes, self.goal.metrics[1:]))

    def _solve_or_fail(self, rows: Ints, freezes: Floats, metrics: Sequence[Metric]) -> Floats:
        """For freezes that could win."""
        values = self._solve(rows, freezes, metrics)
        for row in set(rows[np.isnan(values).any(axis=0)].tolist()) - self.failures.keys() if self.refusals else ():
            self.failures[row] = self.refusals[row]
        return values

    def _solve(self, rows: Ints, freezes: Floats, metrics: Sequence[Metric]) -> Floats:
        """The values by metric and trial. They are nan where they are refused, and for points that have failed."""
        if self.failures and not (is_open := np.isin(rows, list(self.failures), invert=True)).all():
            return self._solve_some(is_open, rows, freezes, metrics)
        points, values = self.points.take(rows).with_freeze(freezes), np.empty((len(metrics), len(rows)))

        def solve(part: slice) -> None:
            for place, reason in evaluate(points.take(part), metrics, self.engine, values[:, part]).failures.items():
                self.refusals[int(rows[part][place])] = f"at freeze={freezes[part][place]:.6g}, {reason}"
            self.advance(part.stop - part.start)

        if self.threads > 1 and len(rows) > 1:
            with thread_pool(self.threads) as submit:
                for future in [submit(solve, slice(place, place + 1)) for place in range(len(rows))]:
                    wait_for(future)
        elif len(rows):
            solve(slice(0, len(rows)))
        return values

    def _solve_some(self, wanted: Flags, rows: Ints, freezes: Floats, metrics: Sequence[Metric]) -> Floats:
        values = np.full((len(metrics), len(rows)), np.nan)
        values[:, wanted] = self._solve(rows[wanted], freezes[wanted], metrics)
        return values

    def _record(self, rows: Ints, freezes: Floats, values: Floats) -> Trials:
        trials = Trials(rows, freezes, self.goal.sign * values[0], self.goal.excess(values[1:]))
        _keep_best(*trials, self.best, self.least_cost, self.least_excess)
        self.trials.append(trials)
        return trials

    def _sorted(self) -> Trials:
        """All trials, by point and then by freeze."""
        trials = Trials(*map(np.concatenate, zip(*self.trials, strict=True)))
        order = np.argsort(trials.rows + 1j * trials.freezes, kind="stable")  # which just merges the sorted parts
        self.trials = [Trials(trials.rows[order], *(column[order] for column in trials[1:]))]
        return self.trials[0]

    def _with_cliffs(self) -> Trials:
        """The sorted trials. A refused one is dropped if it lies between solved ones, and otherwise becomes a cliff."""
        rows, _, costs, excesses = trials = self._sorted()
        if not self.refusals:
            return trials
        is_solved = ~(np.isnan(costs) | np.isnan(excesses))
        is_after_one = np.maximum.accumulate(np.where(is_solved, rows, -1)) == rows
        is_before_one = np.minimum.accumulate(np.where(is_solved, rows, np.inf)[::-1])[::-1] == rows
        kept = is_solved | ~(is_after_one & is_before_one)
        return Trials(rows[kept], *(np.where(np.isnan(column), _CLIFF, column)[kept] for column in trials[1:]))

    def _noise(self, values: Floats) -> Floats:
        return self.noises[0] * np.minimum(np.abs(values), _CLIFF)

    def _fail(self, rows: Sequence[int] | Ints, reason: str) -> None:
        """A point keeps its first reason."""
        for row in rows:
            self.failures.setdefault(int(row), reason)


@kernel
def _bracket_dips(rows: Ints, values: Floats, noise: float, brackets: Ints) -> int:
    """Note each local minimum between its neighbours, and count them. At an end, a trial is its own neighbour."""
    count = 0
    for trial, value in enumerate(values):
        before = trial - 1 if trial > 0 and rows[trial - 1] == rows[trial] else trial
        after = trial + 1 if trial + 1 < len(rows) and rows[trial + 1] == rows[trial] else trial
        if abs(value) < _CLIFF and value - noise * abs(value) <= min(values[before], values[after]):
            brackets[count, 0], brackets[count, 1], brackets[count, 2] = before, trial, after
            count += 1
    return count


@kernel
def _keep_best(
    rows: Ints, freezes: Floats, costs: Floats, excesses: Floats, best: Floats, least_cost: Floats, least_excess: Floats
) -> None:
    for trial, row in enumerate(rows):
        if excesses[trial] <= 0 and costs[trial] <= least_cost[row]:
            best[row], least_cost[row], least_excess[row] = freezes[trial], costs[trial], 0.0
        elif 0 < excesses[trial] <= least_excess[row]:
            best[row], least_excess[row] = freezes[trial], excesses[trial]


def _needs_freeze(points: Points) -> Flags:
    """The points that have no distribution of age without one, by their timer or by their dispatch rule."""
    needs = points.column("periodic").copy()
    if "dispatch" in points.columns or points.base.dispatch != DEFAULT:
        others = np.flatnonzero(~needs)
        for rows, system in points.take(others).with_freeze(np.zeros(len(others))).samples() if others.size else ():
            needs[others[rows]] = isinstance(or_refusal(rules_of, system), NoLongRunError)
    return needs
