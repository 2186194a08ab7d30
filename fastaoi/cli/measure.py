from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastaoi import progress
from fastaoi.cli import options, output
from fastaoi.errors import located
from fastaoi.reports import figure

if TYPE_CHECKING:
    from fastaoi.traces.trace import Estimates

_TOO_SPARSE = 2  # resampled probes for each real one


@click.command()
@click.argument("log", type=options.FILE)
@click.option(
    "--every",
    type=options.NUMBERS,
    multiple=True,
    help="Also give the age if probes had been sent at these intervals, in the unit of the latencies.",
)
@options.metrics("means, standard deviations and percentiles")
@click.option("--latency-column", metavar="NAME", help="The column of latencies. It may end in a unit, as in rtt:ms.")
@click.option("--time-column", metavar="NAME", help="The column of times. It may end in a unit, as in t:s.")
@click.option(
    "--probe-interval",
    type=options.NUMBER,
    help="The time between probes, in the unit of the latencies, in place of the log's own times.",
)
@options.as_json
@options.plot("the log and the tails of its age")
@options.force
def measure(
    log: Path,
    every: tuple[list[float], ...],
    metrics: list[str] | None,
    latency_column: str | None,
    time_column: str | None,
    probe_interval: float | None,
    as_json: bool,
    plot: Path | None,
    force: bool,
) -> None:
    """Show a log's own age, its loss and its outages, with no model.

    \b
    Example:
      fastaoi measure ping.log --every 200,500 --plot ping.png
    """
    from fastaoi.files.logs.reading import read_log
    from fastaoi.traces import trace as summary
    from fastaoi.traces.probes import facts, interval_of

    chosen = summary.metrics_of_age(metrics)
    options.check_plots(force, plot)
    trace = read_log(log, latency_column, probe_interval, time_column).trace
    intervals = list(dict.fromkeys(interval for given in every for interval in given))
    with located(log):
        own = summary.estimates(trace, chosen)
        resampled = {f"every {interval:.12g}": trace.every(interval) for interval in intervals}
        others = [summary.estimates(each, chosen) for each in resampled.values()]
    if intervals and _TOO_SPARSE * min(intervals) < interval_of(trace):
        progress.caution(
            f"The log has a probe every {interval_of(trace):.6g}, so it misses what happens between them. The age at "
            f"an interval of {min(intervals):g} is a rough guide. To be sure, probe that often."
        )
    if as_json:
        about = facts(trace) | {"confidence": summary.CONFIDENCE}
        output.print_json(None, about | _fields(own, others, intervals))
    else:
        report = summary.report_of(trace, own)
        rows = [[*row, *(figure(other[row[0]][0], 6) for other in others)] for row in report.rows]
        output.print_report(report._replace(header=[*report.header, *resampled], rows=rows))
    if plot:
        from fastaoi.plots import figures, traces

        figures.save(traces.measured_figure(trace, log.name, resampled), plot, force)


def _fields(own: "Estimates", others: "list[Estimates]", intervals: list[float]) -> dict[str, Any]:
    """With --every, a metric is that at the interval, or a list for several, and the log's own is logged_metric."""
    logged = _with_ends(own)
    if not intervals:
        return logged
    records = [{"every": interval} | _with_ends(each) for interval, each in zip(intervals, others, strict=True)]
    fields = records[0] if len(records) == 1 else {key: [record[key] for record in records] for key in records[0]}
    return fields | {f"logged_{key}": value for key, value in logged.items()}


def _with_ends(found: "Estimates") -> dict[str, float]:
    ends = ("", "_low", "_high")
    return {name + end: value for name, three in found.items() for end, value in zip(ends, three, strict=True)}
