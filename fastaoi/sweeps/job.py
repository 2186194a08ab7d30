"""What to compute at each point, and how many points make a chunk."""

import math
from dataclasses import dataclass

import numpy as np

from fastaoi import version as installed
from fastaoi.arrays import Floats
from fastaoi.engines import closed_form
from fastaoi.errors import InputError
from fastaoi.files.datasets import BEST_FREEZE
from fastaoi.memory import keep_freed_arrays
from fastaoi.model.metrics import Metric
from fastaoi.model.points import Points, policy_flags
from fastaoi.model.system import System, weights_of
from fastaoi.states.sizes import most_states
from fastaoi.studies.evaluation import Results, evaluate
from fastaoi.studies.freeze_search import best_freezes

_LARGEST_CHUNK = 1 << 17
_SOLVES_TO_OPTIMIZE = 40


@dataclass(frozen=True)
class Job:
    metrics: tuple[Metric, ...]
    engine: str
    optimize: Metric | None
    version: str = installed.__version__

    @property
    def variables(self) -> list[str]:
        return [metric.name for metric in self.metrics] + ([BEST_FREEZE] if self.optimize else [])

    def solve(self, points: Points, out: Floats | None = None) -> Results:
        """The values by variable and point. They may be put in `out`, to spare a copy."""
        if self.version != installed.__version__:
            raise InputError(
                f"a worker has fastaoi {installed.__version__}, not {self.version}. Install the same on all."
            )
        keep_freed_arrays()
        if self.optimize is None:
            return evaluate(points.with_policy_expanded(), self.metrics, self.engine, out)
        # A policy with no freeze has none to choose.
        policies = points.columns.get("policy")
        rows = np.arange(points.size) if policies is None else np.flatnonzero(policy_flags(policies)[0])
        points, best, failures = points.with_policy_expanded(), np.zeros(points.size), {}
        if rows.size:
            (best[rows],), refused = best_freezes(points.take(rows), self.optimize, self.engine)
            failures = {int(rows[place]): reason for place, reason in refused.items()}
        values, more = evaluate(points.with_freeze(np.nan_to_num(best)), self.metrics, self.engine)
        values[:, list(failures)] = np.nan
        return Results(np.vstack((values, best)), more | failures)

    def chunk_size(self, extremes: list[System], seconds: float) -> int:
        """How many of a sweep's costliest points take roughly so many seconds."""
        cost = self._seconds(extremes, self.metrics)
        if self.optimize:
            cost += _SOLVES_TO_OPTIMIZE * self._seconds(extremes, (self.optimize,))
        return max(1, min(int(seconds / cost), _LARGEST_CHUNK))

    def _seconds(self, systems: list[System], metrics: tuple[Metric, ...]) -> float:
        return max(_seconds_per_point(system, metrics, self.engine) for system in systems)


def _seconds_per_point(system: System, metrics: tuple[Metric, ...], engine: str) -> float:
    """A guess that needs no exploring. It sets the size of a chunk, on which no value depends."""
    if engine != "sparse" and closed_form.accepts(closed_form.Means(Points(system, {}, 1), metrics)):
        return 5e-8
    sources = len(weights_of(system))
    states = most_states(system) * sources ** min(len(system.servers), 3)
    by_phases = system.k < math.inf and (engine == "sparse" or system.buffer)
    moments = sources * states * (2e-8 * (system.k if by_phases else 0) + 1e-7 * math.sqrt(states))
    if all(metric.order is not None for metric in metrics):
        return moments
    if system.buffer or any(metric.kind == "mgf" for metric in metrics):
        return 0.01 + 100 * moments
    return moments * (10 if system.k == math.inf or system.k <= 100 else 50)
