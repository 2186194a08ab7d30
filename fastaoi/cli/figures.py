"""The commands that only draw: `plot` for a stored sweep, and `reproduce` for the paper's figures."""

from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from fastaoi import progress
from fastaoi.cli import options, output
from fastaoi.errors import InputError, explained
from fastaoi.files import load
from fastaoi.files.access import check_output, writing
from fastaoi.files.cells import parse_cell
from fastaoi.files.formats import POINT

if TYPE_CHECKING:
    import xarray as xr


@click.command()
@click.argument("result", type=options.FILE)
@click.option(
    "-o",
    "--out",
    "--plot",
    "out",
    type=options.FILE,
    help="A .png, .pdf or .svg file. Default: RESULT's name, as .png.",
)
@options.metrics("all that the file holds")
@click.option("--x", metavar="NAME", help="Draw curves along this axis or column.")
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="Keep only this value of an axis. It may be repeated.")
@options.force
def plot(
    result: Path, out: Path | None, metrics: list[str] | None, x: str | None, at: tuple[str, ...], force: bool
) -> None:
    """Draw a finished sweep from its .parquet or .csv file, without solving it again.

    \b
    Example:
      fastaoi plot grid.parquet --metric aoi_mean --at k=50 -o grid.pdf
    """
    if result.suffix.lower() not in (".parquet", ".csv"):
        raise click.UsageError(f"{str(result)!r} is no sweep's result. Give the .parquet or .csv file of sweep -o.")
    from fastaoi.plots.figures import save, sweep_figure

    out = check_output(out or result.with_suffix(".png"), force, options.PLOT_SUFFIXES)
    data = reduce(_slice, at, load(result))
    save(sweep_figure(data, metrics, x), out, force)
    click.echo(f"Wrote {out}", err=True)


def _slice(data: "xr.Dataset", choice: str) -> "xr.Dataset":
    """The nearest value stands in for a number, and the figure's title states it."""
    name, _, text = choice.partition("=")
    axes = [str(dim) for dim in data.dims if dim != POINT]
    if name not in axes:
        raise InputError(
            f"--at {choice}: {name!r} is no axis of this result. Its axes are: {', '.join(axes) or 'none'}."
        )
    wanted, values = parse_cell(name, text, {"."}), data[name].values
    if wanted not in values.tolist():
        if not isinstance(wanted, float) or np.isinf(wanted):
            raise InputError(f"--at {choice}: the axis has no such value. It runs from {values[0]} to {values[-1]}.")
        wanted = values[np.abs(values - wanted).argmin()]
        click.echo(f"The nearest value to {choice} is {wanted:.12g}.", err=True)
    return data.isel({name: values.tolist().index(wanted)})


@click.command()
@click.option("-o", "--out", type=options.FILE, metavar="DIR", required=True, help="The folder, made if need be.")
@click.option("--format", "form", type=click.Choice(["png", "pdf", "svg"]), default="png")
@options.force
def reproduce(out: Path, form: str, force: bool) -> None:
    """Make the paper's five result figures with their data, and check the numbers that it quotes.

    \b
    Example:
      fastaoi reproduce -o figures
    """
    from fastaoi.plots import paper
    from fastaoi.plots.figures import save

    with explained(f"cannot make the folder {str(out)!r}", "Choose another.", OSError):
        out.mkdir(parents=True, exist_ok=True)
    files = [[check_output(out / f"{name}.{end}", force) for end in (form, "csv")] for name in paper.NUMBERS]
    with progress.bar("drawing", len(files), " figures") as advance:
        for name, (picture, table) in zip(paper.NUMBERS, files, strict=True):
            figure, data = paper.draw(name)
            save(figure, picture, force)
            with writing(table, force) as path:
                data.to_csv(path, index=False)
            advance(1)
    click.echo(f"Wrote {len(files)} figures and their data to {out}")
    output.print_table(
        ["in the paper", "file"], [[f"Fig. {number}", f"{name}.{form}"] for name, number in paper.NUMBERS.items()]
    )
    output.print_table(["quoted number", "paper", "computed"], paper.quoted_numbers())
