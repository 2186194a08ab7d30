from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fastaoi import progress
from fastaoi.cli import options, output
from fastaoi.cli.links import FittedLink
from fastaoi.cli.system_options import SystemOptions, system_options
from fastaoi.files.atomic import check_output
from fastaoi.files.systems import write_system
from fastaoi.reports.table import Report, figure, percent
from fastaoi.traces.measured import lag_one_correlation

if TYPE_CHECKING:
    from fastaoi.fitting.quality import Pair

_WORDS = {
    "latency_mean": "mean latency",
    "latency_p99": "latency, percentile 99",
    "aoi_mean": "mean one-server AoI",
    "aoi_p99": "one-server AoI, percentile 99",
}


@click.command()
@click.argument("files", nargs=-1, type=options.FILE)
@system_options
@click.option("-o", "--out", type=options.FILE, metavar="FILE", help="Write the fitted system to a .toml file.")
@options.as_json
@options.plot("the measured and fitted tails of latency and of AoI")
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

    \b
    Example:
      fastaoi fit --latencies wifi.log --latencies lte.csv -o links.toml --plot fit.png
    """
    from fastaoi.fitting import quality
    from fastaoi.fitting.independent import POOR

    given["latencies"] = (*given.get("latencies", ()), *files)
    if not given["latencies"]:
        raise click.UsageError("the latencies are missing. Give --latencies FILE, once for each server.")
    options.check_plots(force, plot)
    out = out and check_output(out, force, (".toml",))
    system = given.build()
    found = [quality.compare(link.samples, link.server) for link in given.links]
    if as_json:
        fields = [_fields(*both, place) for place, both in enumerate(zip(given.links, found, strict=True), 1)]
        output.print_json(system, {key: value for own in fields for key, value in own.items()})
    for place, (link, pairs) in enumerate(zip(given.links, found, strict=True), 1):
        if not as_json:
            _print(link, pairs, place)
        if abs(error := pairs["aoi_p99"].error) > POOR:
            progress.caution(
                f"The fit to {link.path} is {percent(error)} off in AoI's tail. Try a higher --fit-order, and check "
                "the answer with simulate --latencies."
            )
    if out:
        write_system(system, out, force)
        progress.notice(f"Wrote {out}. Use it with --system.")
    if plot:
        from fastaoi.plots import figures, fits

        picture, axes = figures.panels(2 * len(found), columns=2)
        for link, of_latency, of_aoi in zip(given.links, axes[::2], axes[1::2], strict=True):
            fits.tails(link.samples, link.server, link.path.name, of_latency, of_aoi)
        figures.save(picture, plot, force)


def _fields(link: FittedLink, pairs: "dict[str, Pair]", place: int) -> dict[str, Any]:

    fields = {
        "file": str(link.path),
        "samples": len(link.samples),
        "phases": link.server.service.order,
        "correlation": lag_one_correlation(link.samples),
        "suggested_loss": link.loss,
    }
    for name, pair in pairs.items():
        fields |= {f"measured_{name}": pair.measured, f"fitted_{name}": pair.fitted}
    return {f"server{place}_{name}": value for name, value in fields.items()}


def _print(link: FittedLink, pairs: "dict[str, Pair]", place: int) -> None:

    lines = [
        (f"Server {place}", f"{link.path}, {len(link.samples):,} latencies"),
        ("Fit", f"rate {link.server.rate:.6g}, {link.server.service.order} phases"),
        ("Correlation", f"{lag_one_correlation(link.samples):.2f} at lag 1"),
    ]
    if link.loss is not None:
        lines.append(("Lost pings", f"{percent(link.loss)}, which suggests loss = {link.loss:.3g}"))
    if place > 1:
        click.echo()
    rows = [
        [
            _WORDS[name],
            figure(pair.measured, 5),
            figure(pair.fitted, 5),
            percent(round(pair.error, 4)),
        ]
        for name, pair in pairs.items()
    ]
    output.print_report(Report(lines, ["", "measured", "fitted", "error"], rows))
