from pathlib import Path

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
@options.engine
@options.as_json
@options.plot("the metric against the freeze")
@options.force
def optimize(
    given: SystemOptions, metric: str, method: str, engine: str, as_json: bool, plot: Path | None, force: bool
) -> None:
    """Find the best freeze. It is exactly 0 where no freeze is best.

    \b
    Example:
      fastaoi optimize --mu 1,0.7943 --k 50 --metric aoi_p99
    """
    system = given.build(chooses_freeze=True)
    from fastaoi.studies.optimize import optimize_freeze

    options.check_plots(force, plot)
    best = optimize_freeze(system, metric, method, engine)
    if as_json:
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
            },
        )
    else:
        click.echo(best)
    if plot:
        from fastaoi import plots
        from fastaoi.plots.figures import panels, save

        figure, (ax,) = panels(1)
        plots.optimum(best, ax)
        save(figure, plot, force)
