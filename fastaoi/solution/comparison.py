"""A solution's metrics beside those of zero wait, which is how a solution prints."""

from collections.abc import Callable
from typing import Any

from fastaoi import reports
from fastaoi.errors import LimitError
from fastaoi.model.metrics import Metric, metrics_to_report, with_sources
from fastaoi.model.system import System, zero_wait
from fastaoi.reports import Report, figure, percent

_Values = dict[str, float | None]


class Comparison:
    """A metric that is refused is None."""

    def __init__(self, solution: Any, solve: Callable[[System], Any], metrics: list[Metric] | None = None) -> None:
        self.solution, self.metrics = solution, metrics or metrics_to_report(None, solution.system)
        self.values, self.refusal = _measure(solution, with_sources(self.metrics, len(solution.sources)))
        self.reference: Any = None
        self.baseline: _Values = {}
        self.notes = [f"Some metrics are left out: {self.refusal}"] if self.refusal else []
        if isinstance(solution.system, System):
            try:
                self.reference = solve(zero_wait(solution.system))
                self.baseline, refusal = _measure(self.reference, self.metrics)
                self.notes += [f"Some of zero wait's metrics are left out: {refusal}"] if refusal else []
            except LimitError as error:
                self.notes.append(f"Zero wait is left out: {error}")

    def report(self) -> Report:
        solution = self.solution
        lines = [*reports.describe(solution.system), ("Engine", solution.engine)] if solution.system else []
        lines += [reports.busy(solution.utilization)] if solution.utilization else []
        by_source = len(solution.sources) > 1 and any(metric.is_over_sources for metric in self.metrics)
        sources = range(len(solution.sources) if by_source else 0)
        header = ["metric", *(f"source {source + 1}" for source in sources), "all" if sources else "value"]
        header += ["zero wait", "change"] if self.baseline else []
        return Report(lines, header, [self._row(metric, sources) for metric in self.metrics], self.notes)

    def _row(self, metric: Metric, sources: range) -> list[str]:
        # Percentiles and tails are good to about nine digits, and moments to twelve.
        digits = 9 if metric.order is None else 12
        value, other = self.values[metric.name], self.baseline.get(metric.name)
        cells = [
            figure(self.values[metric.of_source(source).name], digits) if metric.is_over_sources else ""
            for source in sources
        ]
        change = percent(round(value / other - 1, 6)) if value is not None and other else "-"
        beside = [figure(other, digits), change] if self.baseline else []
        return [metric.name, *cells, figure(value, digits), *beside]


def _measure(solution: Any, metrics: list[Metric]) -> tuple[_Values, str]:
    """The metrics, and the first reason for refusing one."""
    values: _Values = dict.fromkeys(metric.name for metric in metrics)
    refusal, no_curves = "", False
    for metric in metrics:
        try:
            if not (metric.needs_curves and no_curves):
                values[metric.name] = metric.of(solution)
        except LimitError as error:
            refusal, no_curves = refusal or str(error), no_curves or metric.needs_curves
    return values, refusal
