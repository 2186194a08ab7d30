import math
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from fastaoi.cli import options, output
from fastaoi.cli.system_options import SystemOptions, system_command
from fastaoi.errors import InputError, explained, located
from fastaoi.files.cells import parameter_of, parse_cell
from fastaoi.files.formats import shown
from fastaoi.model import checks
from fastaoi.model.parameters import PARAMETERS, Form, form_of, parameter_named

if TYPE_CHECKING:
    from fastaoi.studies.layout import Layout

_FORMS = "Write NAME=START:STOP:COUNT, NAME=START:STOP:COUNT:log or NAME=A,B,C."
_LONGEST_AXIS = 10**8


@system_command
@click.option(
    "--vary",
    metavar="NAME=VALUES",
    multiple=True,
    help="An axis: START:STOP:COUNT, with :log for equal ratios, or a list A,B,C that may hold such ranges. NAME is "
    f"one of {', '.join(kind + '1' if one.among else kind for kind, one in PARAMETERS.items())}, or a "
    "parameter of the --table. Repeat it for a grid.",
)
@click.option("--points", type=options.FILE, help="A CSV or xlsx table with a row for each point.")
@options.metrics("aoi_mean,peak_mean")
@click.option("--optimize", metavar="METRIC", help="Give each point the freeze that is best for this metric.")
@options.at_most
@options.engine
@click.option("--workers", type=options.NUMBER, help="Threads. Default: all cores.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address.")
@click.option("-o", "--out", type=options.FILE, help="A .parquet or .csv file. Default: CSV on stdout.")
@options.json_plot_force("curves, or a heat map of two long axes,")
def sweep(
    given: SystemOptions,
    vary: tuple[str, ...],
    points: Path | None,
    workers: int | None,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
    plot: Path | None,
    force: bool,
    **job: Any,
) -> None:
    """Solve a grid or a table of systems.

    With -o the results stream to disk, and the same command resumes an interrupted one. If some points fail, the rest
    are kept and the exit code is 1.

    \b
    Examples:
      fastaoi sweep --mu 1,0.5 --vary mu2=0.01:1:100:log --vary freeze=0:2:201 -o out.parquet
      fastaoi sweep --mu 1,0.5 --vary mu2=0.1:1:10 --vary k=1,10,inf --optimize aoi_mean
      fastaoi sweep --points points.csv -o out.csv
    """
    if bool(vary) == bool(points):
        raise click.UsageError("give either --vary, as in --vary freeze=0:2:21, or --points FILE.")
    if as_json and out:
        raise click.UsageError("both --json and -o are given. Keep one.")
    optimizes = bool(job["optimize"])
    layout = _table(given, points, optimizes) if points else _grid(given, vary, optimizes)
    from fastaoi.sweeps.run import job_for, solve_layout

    if plot:
        from fastaoi.plots.figures import check_sweep, save, sweep_figure

        check_sweep(layout.shape)
    with nullcontext() if scheduler is None else _connect(scheduler) as client:
        outcome = solve_layout(layout, job_for(layout, **job), workers, client, out, force)
    contents = outcome.contents
    if out:
        click.echo(f"Wrote {layout.size:,} point{'s' if layout.size > 1 else ''} to {out}", err=True)
    elif as_json:
        columns = layout.labels | dict(layout.points(0, layout.size).columns)
        columns |= zip(contents.variables, outcome.values, strict=True)
        lists = {name: values.tolist() for name, values in columns.items()}
        errors = {"error": [outcome.failures.get(point) for point in range(layout.size)]} if outcome.failed else {}
        goal = {key: text for key, text in contents.about.items() if key != "engine"}
        output.print_json(None, shown(layout.fixed, contents.variables) | goal | lists | errors)
    else:
        tables = contents.tables(lambda start, stop: outcome.values[:, start:stop], iter(outcome.failures.items()))
        for piece in contents.as_csv(tables):
            click.echo(piece, nl=False)
    if outcome.failed:
        click.echo(outcome.report(), err=True)
    if plot:
        save(sweep_figure(outcome.dataset()), plot, force)
    if outcome.failed:
        raise click.exceptions.Exit(1)


def _grid(given: SystemOptions, vary: tuple[str, ...], optimizes: bool) -> "Layout":
    axes: dict[str, Any] = {}
    for written, sign, values in (axis.partition("=") for axis in vary):
        if not values:
            raise click.UsageError(f"--vary {written + sign!r} has no values. {_FORMS}")
        if (name := parameter_of(written, given.names) or written) in axes:
            raise click.UsageError(f"{name} is varied twice. Join its values in one --vary, with commas.")
        try:
            axes[name] = _axis(
                name, values, form_of(name) if parameter_named(name) and given.names is None else Form.REAL
            )
        except (ValueError, click.BadParameter) as error:
            raise click.UsageError(f"--vary {written}={values}: {error}") from None
    from fastaoi.studies.layout import Layout

    return Layout.grid(given.model(axes, optimizes), axes)


def _table(given: SystemOptions, path: Path, optimizes: bool) -> "Layout":
    from fastaoi.files.points import read_points
    from fastaoi.studies.layout import Layout

    table = read_points(path, given.names)
    system = given.model(table.values, optimizes)
    with located(path):
        return Layout.table(system, *table)


def _axis(name: str, text: str, form: Form) -> Any:
    if form in (Form.FLAG, Form.WORD):
        return [parse_cell(name, part, set()) for part in text.split(",")]
    parts = [_range(part.split(":"), form) if ":" in part else [options.to_number(part)] for part in text.split(",")]
    return np.concatenate(parts, dtype=float, casting="unsafe")


def _range(fields: list[str], form: Form) -> Any:
    if len(fields) < 3 or fields[3:] not in ([], ["log"], ["lin"]):
        raise InputError(f"{':'.join(fields)!r} is no range. {_FORMS}")
    start, stop, count = (float(options.to_number(field)) for field in fields[:3])
    count, logarithmic = checks.count("COUNT", count, cure="It is the number of values, not the step."), "log" in fields
    if count > _LONGEST_AXIS:
        raise InputError(
            f"COUNT is past the limit of {_LONGEST_AXIS:,} for one axis. Split the range among several runs."
        )
    if not math.isfinite(stop - start) or (logarithmic and min(start, stop) <= 0):
        raise InputError(
            "a range needs finite ends, above 0 for log. Add 0 or inf after a comma, as in 1:100:3:log,inf."
        )
    values = (np.geomspace if logarithmic else np.linspace)(start, stop, count)
    if form != Form.WHOLE:
        return values
    # Orders are whole, so a range of them is rounded, and its repeats dropped.
    rounded = np.concatenate((values[:1], values[1:-1].round(), values[1:][-1:]))
    return rounded[np.append(True, np.diff(rounded) != 0)]


def _connect(address: str) -> Any:
    from fastaoi.sweeps.workers import import_distributed

    with explained(f"cannot reach a Dask scheduler at {address!r}", "Check that it is running.", OSError, ValueError):
        return import_distributed().Client(address, timeout="15s", set_as_default=False)
