from pathlib import Path
from typing import Any

import click

from fastaoi.cli import options, output
from fastaoi.cli.system_options import SystemOptions, system_options


@click.command()
@system_options
@click.option(
    "--metric", default="aoi_mean", show_default=True, help="An age metric to minimise, or a rate to maximise."
)
@click.option(
    "--method",
    type=click.Choice(["brent", "golden"]),
    default="brent",
    show_default=True,
    help="How a dip is refined. golden is the paper's golden-section search.",
)
@options.at_most
@options.engine
@options.as_json
@options.plot("the metric against the freeze, or with limits age against rate,")
@options.force
def optimize(
    given: SystemOptions,
    metric: str,
    method: str,
    at_most: dict[str, float] | None,
    engine: str,
    as_json: bool,
    plot: Path | None,
    force: bool,
) -> None:
    """Find the best freeze. It is exactly 0 where no freeze is best.

    \b
    Examples:
      fastaoi optimize --mu 1,0.7943 --k 50 --metric aoi_p99
      fastaoi optimize --mu 1 --periodic --metric generation_rate --at-most aoi_p99=10
    """
    system = given.build(chooses_freeze=True)
    from fastaoi.studies.optimize import optimize_freeze

    options.check_plots(force, plot)
    best = optimize_freeze(system, metric, method, engine, at_most=at_most)
    if as_json:
        limits: dict[str, Any] = {f"at_most_{name}": most for name, most in best.at_most.items()} | best.limited
        limits |= {"binding": best.binding} if at_most else {}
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
        from fastaoi import plots
        from fastaoi.plots.figures import save
        from fastaoi.plots.style import panels

        figure, (ax,) = panels(1)
        plots.optimum(best, ax)
        save(figure, plot, force)
