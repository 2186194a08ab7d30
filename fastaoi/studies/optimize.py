"""`optimize_freeze`, and its result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from fastaoi import reports
from fastaoi.engines.plan import ENGINES
from fastaoi.jit.stopping import cores
from fastaoi.model import checks
from fastaoi.model.goal import Goal
from fastaoi.model.metrics import Metric, parse_metric
from fastaoi.model.points import Points
from fastaoi.model.system import System, check_system, zero_wait
from fastaoi.reports import Printable, Report, figure, percent
from fastaoi.studies.evaluation import evaluate
from fastaoi.studies.freeze_search import Search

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
    """The metric with no freeze, and all else as in `system`. It is nan for a timer or a rule that needs a freeze."""
    generation_rate: float = math.nan
    """At the best freeze."""
    at_most: dict[str, float] = field(default_factory=dict, hash=False)
    limited: dict[str, float] = field(default_factory=dict, hash=False)
    """The value of each limited metric at the best freeze."""
    binding: str | None = None
    """The limited metric that is at its limit there, if any is."""

    def __repr__(self) -> str:
        return f"<Optimum of {self.metric}: {self.value:.12g} at freeze {self.freeze:.6g}>"

    def _report(self) -> Report:
        lines = [
            *reports.describe(self.system, self._advice()),
            ("Sends", f"{self.generation_rate:.6g} per unit of time"),
        ]
        for name, most in self.at_most.items():
            state = "binds" if name == self.binding else f"does not bind, at {self.limited[name]:.6g}"
            lines.append(("Limit", f"{name} at most {most:.12g}, which {state}"))
        rows = [["best period" if self.system.periodic else "best freeze", figure(self.value), ""]]
        if not self.system.periodic:  # a timer always has a period
            rows.append(["no freeze", figure(self.no_freeze), percent(self.gain_vs_no_freeze)])
        rows.append(["zero wait", figure(self.zero_wait), percent(self.gain_vs_zero_wait)])
        return Report(lines, ["", self.metric, "the best gains"], rows)

    def _advice(self) -> str:
        if not self.freeze:
            return "0 is best: do not wait after a send"
        length = f"{self.freeze:.6g}" + (f" on average (Erlang-{self.system.k})" if self.system.k < math.inf else "")
        if self.gain_vs_no_freeze < 5e-5 and not self.binding:  # it would print as 0.00 %
            return f"no freeze helps to speak of: the best, {length}, gains under 0.005 %"
        action = f"offer a packet every {length}" if self.system.periodic else f"wait {length} after each send"
        return f"{self.freeze:.6g} is best: {action}"

    @property
    def gain_vs_zero_wait(self) -> float:
        """The improvement as a fraction: 0.136 is 13.6 %."""
        return self._gain(self.zero_wait)

    @property
    def gain_vs_no_freeze(self) -> float:
        return self._gain(self.no_freeze)

    def _gain(self, baseline: float) -> float:
        sign = Goal.parse(self.metric, self.at_most, self.system).sign
        return sign * (baseline - self.value) / baseline + 0.0 if baseline else math.nan  # never -0.0


def optimize_freeze(
    system: System,
    metric: str = "aoi_mean",
    method: str = "brent",
    engine: str = "auto",
    *,
    at_most: Mapping[str, float] | None = None,
) -> Optimum:
    """Find the freeze that minimises an age metric, or maximises a rate. It is exactly 0 where no freeze is best.

    The result prints as a table, and has `freeze`, `value`, `system`, `zero_wait`, `no_freeze` and the gains against
    those two. With limits, `binding` names the one that holds the optimum back.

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
    at_most
        Limits by metric, such as {"generation_rate": 0.5}. With any, "generation_rate" is minimised.

    Examples
    --------
    >>> round(fa.optimize_freeze(fa.System((1, 1), k=50)).freeze, 4)
    0.2894
    """
    goal = Goal.parse(metric, at_most, check_system(system))
    checks.choice("method", method, METHODS)
    checks.choice("engine", engine, ENGINES)
    search = Search(Points(system, {}, 1), goal, engine, method, cores())
    freeze, value, no_freeze = search.best_freezes().or_raise()[:, 0].tolist()
    best, limits = replace(system, freeze=freeze), {one.name: most for one, most in goal.limits}
    (reference,) = _measure(zero_wait(system), [goal.metric], engine)
    rate, *limited = _measure(best, [parse_metric("generation_rate"), *goal.metrics[1:]], engine)
    binding = next(compress(limits, goal.binds(np.array(limited)[:, None])[:, 0]), None)
    at_best = dict(zip(limits, limited, strict=True))
    return Optimum(metric, freeze, value, best, reference, no_freeze, rate, limits, at_best, binding)


def _measure(system: System, metrics: list[Metric], engine: str) -> list[float]:
    return evaluate(Points(system, {}, 1), metrics, engine).or_raise()[:, 0].tolist()
