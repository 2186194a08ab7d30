"""The servers that `--latencies` describes."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import click

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import located
from fastaoi.model.server import Server

_MOST_RATIO_OF_MEANS = 300


class FittedLink(NamedTuple):
    path: Path
    samples: Floats
    loss: float | None
    """The share of pings that were lost, where the file tells."""
    server: Server


def fit_links(paths: Sequence[Path], columns: Sequence[str], order: int, has_loss: bool) -> list[FittedLink]:
    """`columns` has a name for each file, or one for all, or none."""
    if len(columns) not in (0, 1, len(paths)):
        raise click.UsageError(
            f"--latency-column is given {len(columns)} times for {len(paths)} files. Give it once, or once for each."
        )
    names: Sequence[str | None] = list(columns) * (len(paths) // len(columns)) if columns else [None] * len(paths)
    links = [_fit_link(path, name, order) for path, name in zip(paths, names, strict=True)]
    if any(link.loss for link in links) and not has_loss:
        losses = ",".join(f"{link.loss or 0:.3g}" for link in links)
        progress.caution(f"Some pings were lost, which the model leaves out. To include that, add --loss {losses}")
    rates = [link.server.rate for link in links]
    if max(rates) > _MOST_RATIO_OF_MEANS * min(rates):
        progress.caution(
            f"The mean latencies differ {max(rates) / min(rates):,.0f}-fold. Check that they share a unit."
        )
    return links


def _fit_link(path: Path, column: str | None, order: int) -> FittedLink:

    from fastaoi.files.logs.reading import read_log
    from fastaoi.fitting.independent import fit_server

    progress.notice(f"Fitting a server to {path}")
    log = read_log(path, column, timed=False)
    with located(path):
        server = fit_server(log.samples, order)
    return FittedLink(path, log.samples, log.loss, server)
