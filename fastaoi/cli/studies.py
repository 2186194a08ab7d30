"""The commands `optimize` and `converge`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import fastaoi as fa
from fastaoi import reports
from fastaoi.cli import options, output
from fastaoi.cli.system_options import SystemOptions, system_command
from fastaoi.errors import LimitError
from fastaoi.model.parameters import NO_FREEZE
from fastaoi.model.system import System

if TYPE_CHECKING:
    import xarray as xr


@system_command
@click.option("--metric", default="aoi_mean", help="An age metric to minimise, or a rate to maximise.")
@click.option(
    "--method",
    type=click.Choice(["brent", "golden"]),
    default="brent",
    help="How a dip is refined. golden is the paper's golden-section search.",
)
@options.at_most
@options.engine
@options.json_plot_force("the metric against the freeze, or with limits age against rate,")
def optimize(given: SystemOptions, metric: str, as_json: bool, plot: Path | None, force: bool, **search: Any) -> None:
    """Find the best freeze. It is exactly 0 where no freeze is best.

    \b
    Examples:
      fastaoi optimize --mu 1,0.7943 --k 50 --metric aoi_p99
      fastaoi optimize --mu 1 --periodic --metric generation_rate --at-most aoi_p99=10
    """
    system = given.build(chooses_freeze=True)
    best = fa.optimize_freeze(system, metric, **search)
    if as_json:
        limits: dict[str, Any] = {f"at_most_{name}": most for name, most in best.at_most.items()} | best.limited
        limits |= {"binding": best.binding} if best.at_most else {}
        output.print_json(
            best.system,
            {
                "metric": metric,
                "best_freeze": best.freeze,
                metric: best.value,
                f"zero_wait_{metric}": best.zero_wait,
                f"no_freeze_{metric}": best.no_freeze,
                "gain_vs_zero_wait": best.gain_vs_zero_wait,
                "gain_vs_no_freeze": best.gain_vs_no_freeze,
            }
            | limits,
        )
    else:
        click.echo(best)
    if plot:
        _draw(fa.plots.optimum, best, plot, force)


@system_command
@click.option("--orders", type=options.NUMBERS, default="1,10,100,1000", help="The values of k.")
@options.metrics("aoi_mean,peak_mean")
@click.option("--distances/--no-distances", default=True, help="Find the largest gaps between the CDFs.")
@click.option(
    "--tolerance",
    type=options.NUMBER,
    help="Also find the smallest k within this error: relative for metrics, absolute for CDF distances.",
)
@options.engine
@options.json_plot_force("the errors against k")
def converge(
    given: SystemOptions,
    orders: list[int],
    metrics: list[str] | None,
    distances: bool,
    tolerance: float | None,
    engine: str,
    as_json: bool,
    plot: Path | None,
    force: bool,
) -> None:
    """Show how Erlang-k freezes approach a deterministic one.

    \b
    Example:
      fastaoi converge --mu 0.5,0.1 --freeze 1 --orders 10,100,1000,10000 --tolerance 1e-3
    """
    system = given.build()
    if not system.freeze:
        raise click.UsageError(NO_FREEZE)
    from fastaoi.studies.convergence import DISTANCES, convergence, measures

    if "k" in given:
        click.echo("The given k is ignored: use --orders.", err=True)
    plain = [name for name in metrics or () if name not in DISTANCES] or None
    study = convergence(system, orders, plain, engine, distances or len(plain or ()) < len(metrics or ()))
    names = measures(study)
    required = {} if tolerance is None else _required(system, tolerance, names, metrics or [])
    if as_json:
        fields = {str(name): variable.values.tolist() for name, variable in study.variables.items()}
        output.print_json(system, fields | {f"{name}_required_order": order for name, order in required.items()})
    else:
        freeze = f"mean {system.freeze:.12g}, Erlang-k against deterministic"
        output.print_report(reports.Report(reports.describe(system, freeze)))
        for name in names:
            _print(study, name)
        if required:
            rows = [[name, "out of reach" if order is None else str(order)] for name, order in required.items()]
            output.print_table([f"within {tolerance:g}", "smallest k"], rows)
    if plot:
        _draw(fa.plots.convergence, study, plot, force)


def _draw(plot: Callable[..., Any], result: object, path: Path, force: bool) -> None:
    from fastaoi.plots import figures, style

    _, (ax,) = style.panels(1)
    figures.save(plot(result, ax).figure, path, force)


def _required(system: System, tolerance: float, names: list[str], asked: list[str]) -> dict[str, int | None]:
    """A CDF distance that was not asked for by name may be out of reach, without that being an error."""
    from fastaoi.studies.convergence import DISTANCES, required_order

    orders: dict[str, int | None] = dict.fromkeys(names)
    for name in names:
        try:
            orders[name] = required_order(system, tolerance, name)
        except LimitError as error:
            if name in asked or name not in DISTANCES:
                raise
            click.echo(f"{name}: {error}", err=True)
    return orders


def _print(study: "xr.Dataset", name: str) -> None:
    is_metric = f"{name}_limit" in study
    columns = {name: (name, 12), "error": (f"{name}_error", 3), "relative": (f"{name}_relative_error", 3)}
    columns = (columns if is_metric else {name: (name, 3)}) | {"rate": (f"{name}_rate", 3)}
    rows = [
        [str(k), *(reports.figure(study[variable].values[row], digits) for variable, digits in columns.values())]
        for row, k in enumerate(study["k"].values)
    ]
    limit = [["inf", reports.figure(float(study[f"{name}_limit"])), "", "", ""]] if is_metric else []
    output.print_table(["k", *columns], rows + limit)
