"""The reports of a solution, a run and an optimum, which printing them and the command line share."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import fastaoi
from fastaoi.errors import LimitError
from fastaoi.model.system import System, zero_wait
from fastaoi.reports import systems
from fastaoi.reports.table import Report, figure, percent
from fastaoi.solution.metrics import Metric, parse_metrics
from fastaoi.solution.result import Solution

if TYPE_CHECKING:
    from fastaoi.simulator.result import Run
    from fastaoi.studies.optimize import Optimum

CONFIDENCE = 0.95
_SUMMARY = [f"{law}_{kind}" for law in ("aoi", "peak") for kind in ("mean", "std", "p50", "p90", "p99", "p99.9")]
_RATES = ["generation_rate", "delivery_rate"]
_Values = dict[str, float | None]


def metrics_to_report(names: list[str] | None, system: System | None) -> list[Metric]:
    """A bare chain, which has no system, has no rates."""
    return parse_metrics(names or (_SUMMARY + _RATES if system else _SUMMARY), system)


def with_sources(metrics: list[Metric], sources: int) -> list[Metric]:
    """The metrics, and for several sources each one's own form of them."""
    shared = [metric for metric in metrics if metric.is_over_sources and sources > 1]
    own = [metric.of_source(source) for source in range(sources) for metric in shared]
    return list(dict.fromkeys(metrics + own))


class Comparison:
    """A solution's metrics beside those of zero wait. One that is refused is None."""

    def __init__(self, solution: Solution, metrics: list[Metric] | None = None) -> None:
        self.solution, self.metrics = solution, metrics or metrics_to_report(None, solution.system)
        self.values, self.refusal = _measure(solution, with_sources(self.metrics, len(solution.sources)))
        self.reference: Solution | None = None
        self.baseline: _Values = {}
        self.notes = [f"Some metrics are left out: {self.refusal}"] if self.refusal else []
        if solution.system:
            self._add_zero_wait(solution.system)

    def _add_zero_wait(self, system: System) -> None:
        # For the paper's own model, the engine at hand does as well, and spares a first run the other's compiling.
        is_the_papers = len(system.servers) <= 2 and system == System(
            [server.rate for server in system.servers], system.freeze, system.k, system.preempt
        )
        try:
            self.reference = fastaoi.solve(zero_wait(system), self.solution.engine if is_the_papers else "auto")
        except LimitError as error:
            self.notes.append(f"Zero wait is left out: {error}")
            return
        self.baseline, refusal = _measure(self.reference, self.metrics)
        if refusal:
            self.notes.append(f"Some of zero wait's metrics are left out: {refusal}")

    def report(self) -> Report:
        solution, lines = self.solution, []
        if solution.system:
            lines = [
                *systems.describe(solution.system),
                ("Engine", solution.engine),
                systems.busy(solution.utilization or ()),
            ]
        by_source = len(solution.sources) > 1 and any(metric.is_over_sources for metric in self.metrics)
        sources = range(len(solution.sources) if by_source else 0)
        header = ["metric", *(f"source {source + 1}" for source in sources), "all" if sources else "value"]
        header += ["zero wait", "change"] if self.baseline else []
        return Report(lines, header, [self._row(metric, sources) for metric in self.metrics], self.notes)

    def _row(self, metric: Metric, sources: range) -> list[str]:
        # Percentiles and tails are good to about nine digits, and moments to twelve.
        digits, value, other = (
            9 if metric.order is None else 12,
            self.values[metric.name],
            self.baseline.get(metric.name),
        )
        cells = [
            figure(self.values[metric.of_source(source).name], digits) if metric.is_over_sources else ""
            for source in sources
        ]
        row = [metric.name, *cells, figure(value, digits)]
        if not self.baseline:
            return row
        return [
            *row,
            figure(other, digits),
            percent(round(value / other - 1, 6)) if value is not None and other else "-",
        ]


def _measure(solution: Solution, metrics: list[Metric]) -> tuple[_Values, str]:
    """The metrics, and the first reason for refusing one."""
    values: _Values = dict.fromkeys(metric.name for metric in metrics)
    refusal, no_curves = "", False
    for metric in metrics:
        needs_curves = metric.kind in ("p", "sf")
        try:
            if not (needs_curves and no_curves):
                values[metric.name] = metric.of(solution)
        except LimitError as error:
            refusal, no_curves = refusal or str(error), no_curves or needs_curves
    return values, refusal


def estimates(run: "Run", metrics: list[Metric]) -> dict[str, tuple[float, float, float]]:
    """Each metric's estimate, and the two ends of its confidence interval."""
    return {metric.name: (metric.of(run), *metric.interval(run, CONFIDENCE)) for metric in metrics}


def of_run(run: "Run", metrics: list[Metric] | None = None, exact: Mapping[str, float] | None = None) -> Report:
    found = estimates(run, metrics or with_sources(metrics_to_report(None, run.system), len(run.sources)))
    served = ", served from the given latencies" if run.from_latencies else ""
    lines = [
        *systems.describe(run.system),
        ("Run", f"{run.updates:,} updates, seed {run.seed}{served}"),
        systems.busy(run.utilization),
    ]
    header = ["metric", "estimate", f"{100 * CONFIDENCE:g} % from", "to"]
    columns: dict[str, Any] = {name: (*three, exact[name]) for name, three in found.items()} if exact else found
    rows = [[name, *(figure(value, 6) for value in values)] for name, values in columns.items()]
    return Report(lines, [*header, "exact"] if exact else header, rows)


def of_optimum(best: "Optimum") -> Report:
    shape = f"Erlang-{best.system.k}" if best.system.k < math.inf else "deterministic"
    found = f"{best.freeze:.6g} is best (rate {1 / best.freeze:.6g}), {shape}" if best.freeze else "0 is best"
    rows = [
        ["best freeze", figure(best.value), ""],
        ["no freeze", figure(best.no_freeze), percent(best.gain_vs_no_freeze)],
        ["zero wait", figure(best.zero_wait), percent(best.gain_vs_zero_wait)],
    ]
    return Report(systems.describe(best.system, found), ["", best.metric, "gain against it"], rows)
