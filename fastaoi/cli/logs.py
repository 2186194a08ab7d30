"""The commands that read logs of latencies: `measure` with no model, and `fit`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastaoi import progress
from fastaoi.cli import options, output
from fastaoi.cli.system_options import READING_OPTIONS, FittedLink, SystemOptions, read_logs, system_command
from fastaoi.errors import located
from fastaoi.files.access import check_output
from fastaoi.files.systems import write_system
from fastaoi.reports import Report, describe_server, figure, percent
from fastaoi.traces.measured import lag_one_correlation
from fastaoi.traces.probes import describe, facts, interval_of

if TYPE_CHECKING:
    from fastaoi.traces.estimates import Estimates
    from fastaoi.traces.trace import Timer

    Results = dict[float, list[Estimates]]
    """At each interval: for the links together, and then for each alone."""

_WORDS = {
    "latency_mean": "mean latency",
    "latency_p99": "latency, percentile 99",
    "aoi_mean": "mean one-server AoI",
    "aoi_p99": "one-server AoI, percentile 99",
}
_REPLAY_WORDS = {
    "aoi_mean": "zero wait: mean AoI",
    "aoi_p99": "zero wait: AoI, percentile 99",
    "resending_aoi_mean": "sending again: mean AoI",
    "resending_aoi_p99": "sending again: AoI, percentile 99",
}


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
@options.json_plot_force("the age against the interval, and for one log its latencies and tails,")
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
    from fastaoi.traces.trace import Timer, line_up, metrics_of_age

    if every and at_most:
        raise click.UsageError("both --every and --at-most are given, but a limit chooses the interval. Keep one.")
    if alternate and len(logs) == 1:
        progress.caution("--alternate has no effect on one log.")
    limited = metrics_of_age(list(at_most)) if at_most else []
    chosen, names = list(dict.fromkeys(metrics_of_age(metrics) + limited)), list(map(str, logs))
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
    if intervals and min(intervals) * (len(logs) if alternate else 1) < sparsest / 2:  # two ticks for each real probe
        progress.caution(
            f"A log has a probe every {sparsest:.6g}, so it misses what happens between them. The age at an interval "
            f"of {min(intervals):g} is a rough guide. To be sure, probe that often."
        )
    if as_json:
        output.print_json(None, _fields_of_measure(timer, logged, results) | advice)
    else:
        click.echo("\n\n".join(report.as_text() for report in _reports_of_measure(timer, logged, results, advice)))
    if plot:
        from fastaoi.plots import figures

        drawn = limited or metrics_of_age(metrics or ["aoi_mean", "aoi_p99"])
        figures.save(figures.measured_figure(timer, intervals, drawn, at_most or {}), plot, force)


measure.params += READING_OPTIONS


def _reports_of_measure(timer: Timer, logged: Estimates, results: Results, advice: dict[str, float]) -> list[Report]:
    """One log has one table, with a column for each interval. Several have one for each, with the links alone."""
    from fastaoi.traces.estimates import report_of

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
    logs = [Report([("Log", link.name), *describe(link.log)]) for link in timer.links]
    tables = [
        report_of([load], together, list(zip(titles, alone, strict=True)))
        for load, (together, *alone) in zip(loads, results.values(), strict=True)
    ]
    return [*logs, Report(lines), *tables]


def _fields_of_measure(timer: Timer, logged: Estimates, results: Results) -> dict[str, Any]:
    """A metric is that at the interval, or a list for several intervals. That of the probes is then logged_metric."""
    from fastaoi.traces.estimates import CONFIDENCE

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


@system_command
@click.argument("files", nargs=-1, type=options.FILE)
@click.option("-o", "--out", type=options.FILE, help="Write the fitted system to a .toml file.")
@options.json_plot_force("each log or its latencies, and the measured and fitted tails of AoI,")
def fit(
    given: SystemOptions,
    files: tuple[Path, ...],
    out: Path | None,
    as_json: bool,
    plot: Path | None,
    force: bool,
) -> None:
    """Fit a server to each file of latencies, and say how good the fit is.

    A timed log is fitted with its outages, and the model is shown beside a replay of the log: under zero wait, and
    sending again (replace_oldest) every two median latencies. If the percentile 99 of AoI is over 25 such timeouts,
    they are exponential, which is quicker to solve.

    \b
    Example:
      fastaoi fit --latencies wifi.log --latencies lte.csv -o links.toml --plot fit.png
    """
    from fastaoi.fitting import quality

    given["latencies"] = (*given.get("latencies", ()), *files)
    if not given["latencies"]:
        raise click.UsageError("the latencies are missing. Give --latencies FILE, once for each server.")
    out = out and check_output(out, force, (".toml",))
    system = given.build()
    links = [(place, link, quality.compare(link.data, link.server)) for place, link in enumerate(given.links, 1)]
    if as_json:
        output.print_json(system, {key: value for each in links for key, value in _fields_of_fit(*each).items()})
    else:
        click.echo("\n\n".join(_report_of_fit(*each).as_text() for each in links))
    if out:
        write_system(system, out, force)
        progress.notice(f"Wrote {out}. Use it with --system.")
    if plot:
        from fastaoi.plots import figures

        figures.save(
            figures.fit_figure([(link.path.name, link.data, link.server) for link in given.links]), plot, force
        )


def _fields_of_fit(place: int, link: FittedLink, compared: dict[str, list[float]]) -> dict[str, Any]:
    fields = {
        "file": str(link.path),
        "samples": len(link.log.samples),
        "phases": link.server.service.order,
        "correlation": lag_one_correlation(link.log.samples),
        "suggested_loss": link.log.loss,
    }
    if link.is_timed:
        fields |= {name: facts(link.log.trace)[name] for name in ("interval", "outages", "lost_runs")}
    for name, (measured, fitted) in compared.items():
        fields |= {f"measured_{name}": measured, f"fitted_{name}": fitted}
    return {f"server{place}_{key}": value for key, value in fields.items()}


def _report_of_fit(place: int, link: FittedLink, compared: dict[str, list[float]]) -> Report:
    samples, loss = link.log.samples, link.log.loss
    lines = [(f"Server {place}", f"{link.path}, {len(samples):,} latencies")]
    if link.is_timed:
        lines += [*describe(link.log.trace), ("Fit", describe_server(link.server))]
    else:
        lines += [
            ("Fit", f"rate {link.server.rate:.6g}, {link.server.service.order} phases"),
            ("Correlation", f"{lag_one_correlation(samples):.2f} at lag 1"),
        ]
        lines += [] if loss is None else [("Lost pings", f"{percent(loss)}, which suggests loss = {loss:.3g}")]
    rows = [
        [words, figure(measured, 5), figure(fitted, 5), percent(round(fitted / (measured or math.nan) - 1, 4))]
        for name, words in (_REPLAY_WORDS if link.is_timed else _WORDS).items()
        for measured, fitted in [compared[name]]
    ]
    return Report(lines, ["", "replay" if link.is_timed else "measured", "fitted", "error"], rows)
