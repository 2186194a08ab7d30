"""`optimize_freeze`, and its result."""

import math
from dataclasses import dataclass, replace

from fastaoi import progress
from fastaoi.engines.plan import ENGINES
from fastaoi.errors import LimitError, NoLongRunError
from fastaoi.model import checks
from fastaoi.model.metrics import Metric, parse_metric, parse_metrics
from fastaoi.model.points import Points
from fastaoi.model.system import System, check_system, zero_wait
from fastaoi.reports import systems
from fastaoi.reports.printable import Printable
from fastaoi.reports.table import Report, figure, percent
from fastaoi.solution.solving import solve
from fastaoi.studies.freeze_search import best_freezes

METHODS = ("brent", "golden")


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
        shape = f"Erlang-{self.system.k}" if self.system.k < math.inf else "deterministic"
        found = f"{self.freeze:.6g} is best (rate {1 / self.freeze:.6g}), {shape}" if self.freeze else "0 is best"
        rows = [
            ["best freeze", figure(self.value), ""],
            ["no freeze", figure(self.no_freeze), percent(self.gain_vs_no_freeze)],
            ["zero wait", figure(self.zero_wait), percent(self.gain_vs_zero_wait)],
        ]
        return Report(systems.describe(self.system, found), ["", self.metric, "gain against it"], rows)

    @property
    def gain_vs_zero_wait(self) -> float:
        """The improvement as a fraction: 0.136 is 13.6 %."""
        return self._gain(self.zero_wait)

    @property
    def gain_vs_no_freeze(self) -> float:
        return self._gain(self.no_freeze)

    def _gain(self, baseline: float) -> float:
        return parse_metric(self.metric).sign * (baseline - self.value) / baseline + 0.0  # never -0.0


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
