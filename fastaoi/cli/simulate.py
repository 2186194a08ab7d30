from pathlib import Path

import click

from fastaoi.cli import options, output
from fastaoi.cli.system_options import SystemOptions, system_options
from fastaoi.model.metrics import metrics_to_report, with_sources
from fastaoi.model.system import weights_of


@click.command()
@system_options
@click.option("--updates", type=options.NUMBER, default="1e6", show_default=True, help="Accepted updates to simulate.")
@click.option("--seed", type=options.NUMBER, default="0", show_default=True, help="The same seed gives the same run.")
@options.metrics("means, standard deviations, percentiles and rates")
@click.option(
    "--engine",
    type=options.ENGINE,
    help="Also solve exactly with this engine, to compare.",
)
@options.as_json
@options.plot("the CDFs, the tails and a sample path")
@options.force
def simulate(
    given: SystemOptions,
    updates: int,
    seed: int,
    metrics: list[str] | None,
    engine: str | None,
    as_json: bool,
    plot: Path | None,
    force: bool,
) -> None:
    """Simulate a system of any size, with 95 % confidence intervals.

    With --latencies it replays timed logs, and draws from the samples of others. --engine then adds the fitted
    servers' values to compare.

    \b
    Example:
      fastaoi simulate --mu 0.5,0.1 --freeze 1 --updates 1e7 --engine auto
    """
    system = given.build()
    if given.keys() & {"up", "down"} and any(link.is_timed for link in given.links):
        raise click.UsageError("a replay has the outages of its log. Leave out --up and --down, or add --independent.")
    from fastaoi.simulator.result import report_of_run
    from fastaoi.simulator.run import simulate
    from fastaoi.solution.solving import solve
    from fastaoi.traces.estimates import CONFIDENCE, estimates

    chosen = with_sources(metrics_to_report(metrics, system), len(weights_of(system)))
    options.check_plots(force, plot)
    solution = solve(system, engine) if engine else None
    exact = {metric.name: metric.of(solution) for metric in chosen if solution}
    run = simulate(system, updates, seed, latencies=[link.data for link in given.links] or None)
    if as_json:
        fields = output.with_ends(estimates(run, chosen))
        about = {"updates": run.updates, "seed": run.seed, "confidence": CONFIDENCE}
        compared = {f"exact_{name}": value for name, value in exact.items()}
        output.print_json(system, about | fields | output.utilizations(run.utilization) | compared)
    else:
        output.print_report(report_of_run(run, chosen, exact))
    if plot:
        from fastaoi.plots.figures import laws_figure, save

        save(laws_figure({"simulated": run} | ({"exact": solution} if solution else {}), run=run), plot, force)
