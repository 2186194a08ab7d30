import math
from pathlib import Path
from typing import Any

import click

from fastaoi import progress
from fastaoi.cli import options, output
from fastaoi.cli.links import FittedLink
from fastaoi.cli.system_options import SystemOptions, system_options
from fastaoi.files.access import check_output
from fastaoi.files.systems import write_system
from fastaoi.reports import Report, describe_server, figure, percent
from fastaoi.traces.measured import lag_one_correlation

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
@click.argument("files", nargs=-1, type=options.FILE)
@system_options
@click.option("-o", "--out", type=options.FILE, metavar="FILE", help="Write the fitted system to a .toml file.")
@options.as_json
@options.plot("each log or its latencies, and the measured and fitted tails of AoI,")
@options.force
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
    options.check_plots(force, plot)
    out = out and check_output(out, force, (".toml",))
    system = given.build()
    links = [(place, link, quality.compare(link.data, link.server)) for place, link in enumerate(given.links, 1)]
    if as_json:
        output.print_json(system, {key: value for each in links for key, value in _fields(*each).items()})
    else:
        click.echo("\n\n".join(_report(*each).as_text() for each in links))
    if out:
        write_system(system, out, force)
        progress.notice(f"Wrote {out}. Use it with --system.")
    if plot:
        from fastaoi.plots import figures

        figures.save(
            figures.fit_figure([(link.path.name, link.data, link.server) for link in given.links]), plot, force
        )


def _fields(place: int, link: FittedLink, compared: dict[str, list[float]]) -> dict[str, Any]:
    from fastaoi.traces.probes import facts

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


def _report(place: int, link: FittedLink, compared: dict[str, list[float]]) -> Report:
    from fastaoi.traces.probes import describe

    samples, loss = link.log.samples, link.log.loss
    lines = [(f"Server {place}", f"{link.path}, {len(samples):,} latencies")]
    if link.is_timed:
        lines += [*describe(link.log.trace), ("Fit", describe_server(link.server))]
    else:
        lines.append(("Fit", f"rate {link.server.rate:.6g}, {link.server.service.order} phases"))
        lines.append(("Correlation", f"{lag_one_correlation(samples):.2f} at lag 1"))
        lines += [] if loss is None else [("Lost pings", f"{percent(loss)}, which suggests loss = {loss:.3g}")]
    rows = [
        [words, figure(measured, 5), figure(fitted, 5), percent(round(fitted / (measured or math.nan) - 1, 4))]
        for name, words in (_REPLAY_WORDS if link.is_timed else _WORDS).items()
        for measured, fitted in [compared[name]]
    ]
    return Report(lines, ["", "replay" if link.is_timed else "measured", "fitted", "error"], rows)
