from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastaoi import progress
from fastaoi.cli import options, output
from fastaoi.cli.links import read_logs, reading_options
from fastaoi.errors import located
from fastaoi.reports import Report

if TYPE_CHECKING:
    from fastaoi.traces.estimates import Estimates
    from fastaoi.traces.trace import Timer

    Results = dict[float, list[Estimates]]
    """At each interval: for the links together, and then for each alone."""

_TOO_SPARSE = 2  # resampled probes for each real one


@click.command()
@click.argument("logs", nargs=-1, required=True, type=options.FILE)
@click.option(
    "--every",
    type=options.NUMBERS,
    multiple=True,
    help="Give the age of a sender that ticks at these intervals, in the unit of the latencies.",
)
@click.option("--alternate", is_flag=True, help="Use the links in turn. By default, a tick sends a copy on each.")
@options.at_most
@options.metrics("means, standard deviations and percentiles")
@reading_options
@options.as_json
@options.plot("the age against the interval, and for one log its latencies and tails,")
@options.force
def measure(
    logs: tuple[Path, ...],
    every: tuple[list[float], ...],
    alternate: bool,
    at_most: dict[str, float] | None,
    metrics: list[str] | None,
    as_json: bool,
    plot: Path | None,
    force: bool,
    **reading: Any,
) -> None:
    """Show the age, loss and outages of logs, with no model.

    Give one log for each link. The sender is on a timer, and awaits no replies.

    \b
    Examples:
      fastaoi measure ping.log --every 200,500 --plot ping.png
      fastaoi measure cellular.csv satellite.csv --at-most aoi_p99=250
    """
    from fastaoi.traces.estimates import estimates
    from fastaoi.traces.probes import interval_of
    from fastaoi.traces.trace import Timer, line_up, metrics_of_age

    if every and at_most:
        raise click.UsageError("both --every and --at-most are given, but a limit chooses the interval. Keep one.")
    if alternate and len(logs) == 1:
        progress.caution("--alternate has no effect on one log.")
    limited = metrics_of_age(list(at_most)) if at_most else []
    chosen, names = list(dict.fromkeys(metrics_of_age(metrics) + limited)), list(map(str, logs))
    options.check_plots(force, plot)
    timer = Timer(line_up([log.trace for log in read_logs(logs, reading)], names), alternate)
    sparsest = max(interval_of(link.log) for link in timer.links)
    intervals = list(dict.fromkeys(interval for given in every for interval in given))
    with located(", ".join(names)):
        logged = {} if timer.alone else estimates(timer.links[0].log, chosen)
        advice = output.with_ends({"every": timer.longest_interval(at_most)}) if at_most else {}
        intervals = [advice["every"]] if advice else intervals or ([sparsest] if timer.alone else [])
        results = {
            at: [estimates(timer.every(at), chosen), *(link.estimates_or_nan(at, chosen) for link in timer.alone)]
            for at in intervals
        }
    if intervals and _TOO_SPARSE * min(intervals) * (len(logs) if alternate else 1) < sparsest:
        progress.caution(
            f"A log has a probe every {sparsest:.6g}, so it misses what happens between them. The age at an interval "
            f"of {min(intervals):g} is a rough guide. To be sure, probe that often."
        )
    if as_json:
        output.print_json(None, _fields(timer, logged, results) | advice)
    else:
        click.echo("\n\n".join(report.as_text() for report in _reports(timer, logged, results, advice)))
    if plot:
        from fastaoi.plots import figures, traces

        drawn = limited or metrics_of_age(metrics or ["aoi_mean", "aoi_p99"])
        figures.save(traces.measured_figure(timer, intervals, drawn, at_most or {}), plot, force)


def _reports(timer: Timer, logged: Estimates, results: Results, advice: dict[str, float]) -> list[Report]:
    """One log has one table, with a column for each interval. Several have one for each, with the links alone."""
    from fastaoi.traces.estimates import report_of
    from fastaoi.traces.probes import describe

    first, titles, lines = timer.links[0].log, [f"{link.name} alone" for link in timer.links], timer.describe()
    if advice:
        ends = f"95 % from {advice['every_low']:g} to {advice['every_high']:g}"
        lines.append(("Longest", f"an interval of {timer.with_unit(advice['every'])} keeps the limit ({ends})"))
    packets = "{packets_per_second:.4g} a second" if first.unit else "{copy_rate:.4g} per unit of time"
    loads = [
        ("Packets", f"{packets.format_map(timer.rates(at))}, with a tick every {timer.with_unit(at)}") for at in results
    ]
    if not timer.alone:
        columns = [(f"every {at:.12g}", result[0]) for at, result in results.items()]
        return [report_of([*describe(first), *lines, *loads], logged, columns)]
    logs = [Report([("Log", link.name), *describe(link.log)], [], []) for link in timer.links]
    tables = [
        report_of([load], together, list(zip(titles, alone, strict=True)))
        for load, (together, *alone) in zip(loads, results.values(), strict=True)
    ]
    return [*logs, Report(lines, [], []), *tables]


def _fields(timer: Timer, logged: Estimates, results: Results) -> dict[str, Any]:
    """A metric is that at the interval, or a list for several intervals. That of the probes is then logged_metric."""
    from fastaoi.traces.estimates import CONFIDENCE
    from fastaoi.traces.probes import facts

    logs = [{"file": link.name} | facts(link.log) for link in timer.links]
    fields = (
        _by_link(logs) | {"in_step": len(timer.groups) == 1, "alternate": timer.alternate} if timer.alone else logs[0]
    )
    records = [
        {"every": at} | timer.rates(at) | output.with_ends(together) | _by_link(map(output.with_ends, alone))
        for at, (together, *alone) in results.items()
    ]
    for key in records[0] if records else ():
        fields[key] = [record[key] for record in records] if len(records) > 1 else records[0][key]
    fields |= {f"logged_{key}" if records else key: value for key, value in output.with_ends(logged).items()}
    return fields | {"unit": timer.links[0].log.unit, "confidence": CONFIDENCE}


def _by_link(records: Iterable[dict[str, Any]]) -> dict[str, Any]:
    return {f"link{place}_{key}": value for place, record in enumerate(records, 1) for key, value in record.items()}
