"""The commands for one system: `solve` it exactly, `simulate` it, or `export` its chain."""

from pathlib import Path

import click

import fastaoi as fa
from fastaoi.cli import options, output
from fastaoi.cli.system_options import SystemOptions, system_command
from fastaoi.errors import InputError
from fastaoi.files import CHAIN_SUFFIXES, load
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.metrics import metrics_to_report, with_sources
from fastaoi.model.system import System, weights_of, zero_wait


@system_command
@click.option("--chain", type=options.FILE, help="Solve a .npz, .mtx or .tra chain in place of a system.")
@options.metrics("means, standard deviations, percentiles and rates")
@options.engine
@click.option(
    "--transient",
    type=click.Choice(["uniformization", "expm_multiply"]),
    default="uniformization",
    help="How the sparse engine finds distributions.",
)
@options.json_plot_force("the CDFs and tails")
def solve(
    given: SystemOptions,
    chain: Path | None,
    metrics: list[str] | None,
    engine: str,
    transient: str,
    as_json: bool,
    plot: Path | None,
    force: bool,
) -> None:
    """Solve one system exactly, next to zero wait.

    \b
    Examples:
      fastaoi solve --mu 0.5,0.1 --freeze 1 --k 5000
      fastaoi solve --mu 1,0.8,0.3 --loss 0.1,0,0.3 --freeze 0.25 --metric aoi_mean,aoi_sf@5
      fastaoi solve --table queue.csv --set lam=1 --set mu=2
    """
    if chain and given:
        raise click.UsageError("--chain is a whole model. Leave out the options that describe a system.")
    if chain and chain.suffix.lower() not in CHAIN_SUFFIXES:
        raise click.UsageError(
            f"--chain takes a {' or '.join(CHAIN_SUFFIXES)} file, got {str(chain)!r}. For a .toml, use --system."
        )
    system = None if chain else given.model()
    from fastaoi.solution.comparison import Comparison
    from fastaoi.solution.solving import solve

    chosen = metrics_to_report(metrics, system)
    if chain and any(metric.law is None for metric in chosen):
        raise InputError("a chain does not tell how often packets are sent. Ask for aoi_ and peak_ metrics only.")
    solution = solve(system or load(str(chain)), engine, transient)
    comparison = Comparison(solution, solve, chosen)
    if not as_json:
        output.print_report(comparison.report())
    # A refusal of what was asked for by name is an error. Otherwise the summary just has a gap.
    if comparison.refusal and (metrics or engine != "auto"):
        raise InputError(f"{comparison.refusal} To ask for moments alone, use --metric aoi_mean,peak_mean.")
    if as_json:
        baseline = {f"zero_wait_{name}": value for name, value in comparison.baseline.items()}
        output.print_json(
            system,
            {"engine": solution.engine} | comparison.values | output.utilizations(solution.utilization) | baseline,
        )
    for note in comparison.notes:
        click.echo(note, err=True)
    if plot:
        from fastaoi.plots.figures import by_source, laws_figure, save

        compared = (
            {"zero wait": comparison.reference}
            if comparison.reference and isinstance(system, System) and system != zero_wait(system)
            else {}
        )
        save(laws_figure(by_source(solution) or {_name(system): solution} | compared), plot, force)


def _name(system: object) -> str:
    if not isinstance(system, System):
        return "table" if system else "chain"
    return system.policy if system.dispatch == DEFAULT else f"{system.policy}, {system.dispatch}"


@system_command
@click.option("--updates", type=options.NUMBER, default="1e6", help="Accepted updates to simulate.")
@click.option("--seed", type=options.NUMBER, default="0", help="The same seed gives the same run.")
@options.metrics("means, standard deviations, percentiles and rates")
@click.option(
    "--engine",
    type=options.ENGINE,
    help="Also solve exactly with this engine, to compare.",
)
@options.json_plot_force("the CDFs, the tails and a sample path")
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
    from fastaoi.traces.estimates import CONFIDENCE, estimates

    chosen = with_sources(metrics_to_report(metrics, system), len(weights_of(system)))
    solution = fa.solve(system, engine) if engine else None
    exact = {metric.name: metric.of(solution) for metric in chosen if solution}
    run = fa.simulate(system, updates, seed, latencies=[link.data for link in given.links] or None)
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


@system_command
@click.option("-o", "--out", type=options.FILE, required=True, help="A .npz, .mtx or .tra file.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["npz", "mtx", "storm"]),
    help="NumPy, Matrix Market or Storm's explicit format. Default: by the file's suffix.",
)
@click.option("--source", type=click.IntRange(1), default=1, help="Whose chain it is, counting from 1.")
@options.force
def export(given: SystemOptions, out: Path, form: str | None, source: int, force: bool) -> None:
    """Write a system's absorbing chain, with state labels, for other solvers.

    \b
    Example:
      fastaoi export --mu 0.5,0.1 --freeze 1 --k 1000 -o chain.npz
    """
    by_suffix = {".npz": "npz", ".mtx": "mtx", ".tra": "storm", ".lab": "storm"}.get(out.suffix.lower())
    if not (form := form or by_suffix):
        raise click.UsageError(
            f"cannot tell the format of {str(out)!r}. End it in .npz, .mtx or .tra, or give --format."
        )
    if by_suffix not in (None, form):
        raise click.UsageError(
            f"--format {form} does not match {str(out)!r}. Change the suffix, or leave --format out."
        )
    system = given.model()
    if source > (sources := len(weights_of(system)) if isinstance(system, System) else 1):
        raise click.UsageError(f"--source {source} does not exist: the system has {sources}. Lower it.")
    from fastaoi.files.chains import chain_files, write_chain

    files = chain_files(out, form, force)
    chain = fa.build_chain(system, source - 1)
    write_chain(chain, files, force)
    whose = f" of source {source}" if sources > 1 else ""
    size = f"{len(chain.initial):,} states and {chain.generator.nnz:,} non-zeros"
    click.echo(f"Wrote {size}{whose} to {', '.join(map(str, files))}")
