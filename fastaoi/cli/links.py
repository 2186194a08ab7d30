"""The servers that `--latencies` describes."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.cli.options import FILE, NUMBER
from fastaoi.errors import located
from fastaoi.fitting import DEFAULT_ORDER
from fastaoi.model.server import Server

if TYPE_CHECKING:
    from fastaoi.files.logs import Log
    from fastaoi.traces.trace import Trace

_MOST_RATIO_OF_MEANS = 300
_READING: dict[str, tuple[str, Any, str]] = {
    "column": ("--latency-column", str, "The column of latencies, with any unit as in rtt:ms"),
    "time_column": ("--time-column", str, "The column of times, with any unit as in t:s"),
    "interval": ("--probe-interval", NUMBER, "The time between probes, in the latencies' unit"),
    "host": ("--host", str, "Which of several hosts to read, or all"),
    "gaps": ("--gaps", click.Choice(["lost", "pause"]), "What a gap in the times is, where the log does not tell"),
    "offset": ("--offset", NUMBER, "What to add to each one-way delay, in its unit, for clocks that differ"),
}
READING_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    name: (flag, {"type": kind, "multiple": True, "help": f"{words}. Once for all files, or once for each."})
    for name, (flag, kind, words) in _READING.items()
}
LOG_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    **READING_OPTIONS,
    "independent": (
        "--independent",
        {"is_flag": True, "default": None, "help": "Ignore the logs' times, and so their outages."},
    ),
    "fit_order": (
        "--fit-order",
        {
            "type": NUMBER,
            "help": f"The most phases of a fitted service. Default: {DEFAULT_ORDER}, or fewer with outages.",
        },
    ),
}
"""Those that say how to read and fit the files of `LATENCIES`."""
LATENCIES = (
    "--latencies",
    {
        "type": FILE,
        "metavar": "FILE",
        "multiple": True,
        "help": "In place of --mu, once for each server: a list, a table or a ping log to fit it to.",
    },
)


class FittedLink(NamedTuple):
    path: Path
    log: "Log"
    data: "Trace | Floats"
    """What the server was fitted to: a timed trace, or samples."""
    server: Server

    @property
    def is_timed(self) -> bool:
        return self.log.trace.times is not None


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that say how to read logs. The command passes them on to `read_logs`."""
    for name, (flag, settings) in reversed(READING_OPTIONS.items()):
        click.option(flag, name, **settings)(command)
    return command


def read_logs(paths: Sequence[Path], given: Mapping[str, Any]) -> "list[Log]":
    from fastaoi.files.logs import Request, read_log

    each = {name: _for_each(name, given[name], len(paths)) for name in READING_OPTIONS if given.get(name)}
    chosen = [{name: values[place] for name, values in each.items()} for place in range(len(paths))]
    timed = not given.get("independent")
    logs = [read_log(path, Request(timed=timed, **options)) for path, options in zip(paths, chosen, strict=True)]
    means = [log.samples.mean() for log in logs]
    if max(means) > _MOST_RATIO_OF_MEANS * min(means) > 0:
        progress.caution(
            f"The mean latencies differ {max(means) / min(means):,.0f}-fold. Check that they share a unit."
        )
    return logs


def fit_links(given: Mapping[str, Any]) -> list[FittedLink]:
    """`given` has the options by their names."""
    paths = given["latencies"]
    if given.get("independent") and (timing := [name for name in ("time_column", "interval", "gaps") if name in given]):
        raise click.UsageError(f"both --independent and {LOG_OPTIONS[timing[0]][0]} are given. Keep one.")
    logs, losses = read_logs(paths, given), given.get("loss", [None] * len(paths))
    links = [_fit_link(*each, given.get("fit_order")) for each in zip(paths, logs, losses, strict=True)]
    if any(link.log.loss and not link.is_timed for link in links) and "loss" not in given:
        suggested = ",".join(f"{link.log.loss or 0:.3g}" for link in links)
        progress.caution(f"Some pings were lost, which the model leaves out. To include that, add --loss {suggested}")
    return links


def _for_each(name: str, values: Sequence[Any], files: int) -> list[Any]:
    if len(values) not in (1, files):
        raise click.UsageError(
            f"{LOG_OPTIONS[name][0]} is given {len(values)} times for {files} files. Give it once, or once for each."
        )
    return list(values) * (files // len(values))


def _fit_link(path: Path, log: "Log", loss: float | None, order: int | None) -> FittedLink:
    from fastaoi.fitting.servers import fit_server
    from fastaoi.traces.trace import without_lost_probes

    progress.notice(f"Fitting a server to {path}")
    data: Trace | Floats = log.samples
    if log.trace.times is not None:
        data = log.trace if loss is None else without_lost_probes(log.trace)
    with located(path):
        return FittedLink(path, log, data, fit_server(data, order, loss))
