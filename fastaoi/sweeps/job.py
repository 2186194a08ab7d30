"""What to compute at each point, and how many points make a chunk."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import fastaoi
from fastaoi.arrays import Floats
from fastaoi.engines import closed_form
from fastaoi.errors import InputError
from fastaoi.files.formats import AT_MOST, BEST_FREEZE, BINDS, OPTIMIZE
from fastaoi.model.goal import Goal
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.metrics import Metric
from fastaoi.model.points import Points, policy_flags
from fastaoi.model.system import System, weights_of
from fastaoi.states.decisions import Decided
from fastaoi.states.sizes import most_states
from fastaoi.studies.evaluation import Results, evaluate, evaluate_table
from fastaoi.studies.freeze_search import Search
from fastaoi.studies.layout import Layout

_LARGEST_CHUNK = 1 << 17
_SOLVES_TO_OPTIMIZE = 40


@dataclass(frozen=True)
class Job:
    metrics: tuple[Metric, ...]
    engine: str
    goal: Goal | None
    version: str = fastaoi.__version__

    @property
    def variables(self) -> list[str]:
        names = [metric.name for metric in self.metrics]
        return [*names, BEST_FREEZE, *(BINDS + metric.name for metric, _ in self.goal.limits)] if self.goal else names

    @property
    def about(self) -> dict[str, str]:
        """What a result records of how it was made."""
        goal = {OPTIMIZE: self.goal.metric.name, AT_MOST: self.goal.limits_in_words()} if self.goal else {}
        return {"engine": self.engine} | {key: text for key, text in goal.items() if text}

    def systems_with_own_rules(self, points: Points) -> list[System]:
        """One system for each way in which a user's dispatch rule will be asked at some points."""
        if not points.rules and ("dispatch" in points.columns or not callable(getattr(points.base, "dispatch", None))):
            return []
        variants = [points.with_policy_expanded()]
        if self.goal:  # it tries each point with a freeze, and without one unless it has a timer
            timed = variants[0].column("periodic").astype(float)
            variants = [variants[0].with_freeze(freeze) for freeze in (timed, np.ones(points.size))]
        return [system for variant in variants for _, system in variant.samples() if callable(system.dispatch)]

    def decided(self, points: Points) -> Points:
        """The points, with each of the user's rules as it decides here and now."""
        systems = self.systems_with_own_rules(points)

        def decide(rule: Any) -> Decided:
            return Decided(rule, [system for system in systems if system.dispatch is rule])

        base = points.base
        base = replace(base, dispatch=decide(base.dispatch)) if callable(getattr(base, "dispatch", None)) else base
        return replace(points, base=base, rules={name: decide(rule) for name, rule in points.rules.items()})

    def solve(self, points: Points, out: Floats | None = None) -> Results:
        """The values by variable and point. They may be put in `out`, to spare a copy."""
        if self.version != fastaoi.__version__:
            raise InputError(
                f"a worker has fastaoi {fastaoi.__version__}, not {self.version}. Install the same on all."
            )
        if isinstance(points.base, HybridSystem):
            return evaluate_table(points, self.metrics, self.engine)
        if self.goal is None:
            return evaluate(points.with_policy_expanded(), self.metrics, self.engine, out)
        return self._solve_at_best_freezes(points, self.goal)

    def _solve_at_best_freezes(self, points: Points, goal: Goal) -> Results:
        # A policy with no freeze has none to choose.
        policies = points.columns.get("policy")
        freezes = np.ones(points.size, bool) if policies is None else policy_flags(policies)[0]
        rows, others = np.flatnonzero(freezes), np.flatnonzero(~freezes)
        points, best, failures = points.with_policy_expanded(), np.zeros(points.size), {}
        if rows.size:
            (best[rows], _, _), refused = Search(points.take(rows), goal, self.engine).best_freezes()
            failures = {int(rows[place]): reason for place, reason in refused.items()}
        # Where the search failed, any freeze that is valid will do.
        values, more = evaluate(points.with_freeze(np.nan_to_num(best, nan=1.0)), self.metrics, self.engine)
        limited = [self.metrics.index(metric) for metric, _ in goal.limits]
        broken = goal.broken_with_no_freeze(values[limited][:, others])
        failures |= {int(others[place]): reason for place, reason in broken.items()}
        values[:, list(failures)] = best[list(failures)] = np.nan
        return Results(np.vstack((values, best, goal.binds(values[limited]))), more | failures)

    def chunk_size(self, layout: Layout, seconds: float) -> int:
        """How many points take roughly so many seconds, to judge by the costliest of the first, middle and last."""
        if isinstance(layout.base, HybridSystem):
            return 4096
        samples = (layout.points(row, row + 1) for row in (0, layout.size // 2, layout.size - 1))
        cost = max(self._seconds(point.with_policy_expanded().with_freeze(np.ones(1)).system(0)) for point in samples)
        return max(1, min(int(seconds / cost), _LARGEST_CHUNK))

    def _seconds(self, system: System) -> float:
        search = _SOLVES_TO_OPTIMIZE * _seconds_per_point(system, self.goal.metrics, self.engine) if self.goal else 0
        return search + _seconds_per_point(system, self.metrics, self.engine)


def _seconds_per_point(system: System, metrics: Sequence[Metric], engine: str) -> float:
    """A guess that needs no exploring. It sets the size of a chunk, on which no value depends."""
    if engine != "sparse" and closed_form.accepts(Points(system, {}, 1), metrics):
        return 5e-8
    sources = len(weights_of(system))
    states = most_states(system) * sources ** min(len(system.servers), 3)
    phases = system.k if system.k < math.inf and engine == "sparse" else 0
    moments = sources * states * (2e-8 * phases + 1e-8 * math.sqrt(states))
    curves = sources * states**1.5 * (4e-5 if engine == "sparse" else 2e-7)
    return moments + curves if any(metric.needs_curves for metric in metrics) else moments
