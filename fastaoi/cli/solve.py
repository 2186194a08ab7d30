from pathlib import Path
from typing import TYPE_CHECKING

import click

from fastaoi.cli import options, output
from fastaoi.errors import InputError
from fastaoi.files.loading import CHAIN_SUFFIXES
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.system import System, zero_wait

if TYPE_CHECKING:
    from fastaoi.solution.metrics import Metric
    from fastaoi.solution.result import Solution


@click.command()
@options.system
@click.option(
    "--chain", type=options.FILE, metavar="FILE", help="Solve a .npz, .mtx or .tra chain in place of a system."
)
@options.metrics("means, standard deviations, percentiles and rates")
@options.engine
@click.option(
    "--transient",
    type=click.Choice(["uniformization", "expm_multiply"]),
    default="uniformization",
    show_default=True,
    help="How the sparse engine finds distributions.",
)
@options.as_json
@options.plot("the CDFs and tails")
@options.force
def solve(
    given: options.SystemOptions,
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
    """
    if chain and given:
        raise click.UsageError("--chain is a whole model. Leave out the options that describe a system.")
    if chain and chain.suffix.lower() not in CHAIN_SUFFIXES:
        raise click.UsageError(
            f"--chain takes a {' or '.join(CHAIN_SUFFIXES)} file, got {str(chain)!r}. For a .toml, use --system."
        )
    system = None if chain else given.build()
    import fastaoi
    from fastaoi.solution.metrics import parse_metrics

    chosen = parse_metrics(metrics or output.SUMMARY + output.RATES * bool(system), system)
    if chain and any(metric.law is None for metric in chosen):
        raise InputError("a chain does not tell how often packets are sent. Ask for aoi_ and peak_ metrics only.")
    options.check_plots(force, plot)
    solution = fastaoi.solve(system or fastaoi.load(str(chain)), engine, transient)
    values, refusal = _measure(solution, output.with_sources(chosen, len(solution.sources)))
    # A refusal of what was asked for by name is an error. Otherwise the summary just has a gap.
    is_error = refusal and (metrics or engine != "auto")
    if is_error and as_json:
        raise InputError(refusal)
    reference, baseline = _zero_wait(solution, chosen)
    if as_json:
        fields = values | output.utilizations(solution.utilization)
        output.print_json(
            system, {"engine": solution.engine} | fields | {f"zero_wait_{n}": v for n, v in baseline.items()}
        )
    else:
        _print(solution, chosen, values, baseline)
    if is_error:
        raise InputError(f"{refusal} To ask for moments alone, use --metric aoi_mean,peak_mean.")
    if refusal:
        click.echo(f"Some metrics are left out: {refusal}", err=True)
    if plot:
        from fastaoi.plots.figures import by_source, laws_figure, save

        compared = {"zero wait": reference} if reference and system and system != zero_wait(system) else {}
        save(laws_figure(by_source(solution) or {_name(system): solution} | compared), plot, force)


def _name(system: System | None) -> str:
    if system is None:
        return "chain"
    return system.policy if system.dispatch == DEFAULT else f"{system.policy}, {system.dispatch}"


def _measure(solution: "Solution", metrics: list["Metric"]) -> tuple[dict[str, float | None], str]:
    """The metrics, with None for any that is refused; and the reason for that."""
    from fastaoi.errors import LimitError

    values: dict[str, float | None] = dict.fromkeys(metric.name for metric in metrics)
    refusal, no_curves = "", False
    for metric in metrics:
        try:
            if metric.order is not None or not no_curves:
                values[metric.name] = metric.of(solution)
        except LimitError as error:
            refusal, no_curves = refusal or str(error), no_curves or metric.order is None
    return values, refusal


def _zero_wait(solution: "Solution", metrics: list["Metric"]) -> tuple["Solution | None", dict[str, float | None]]:
    import fastaoi

    if solution.system is None:
        return None, {}
    try:
        reference = fastaoi.solve(zero_wait(solution.system))
    except fastaoi.LimitError as error:
        click.echo(f"Zero wait is left out: {error}", err=True)
        return None, {}
    values, refusal = _measure(reference, metrics)
    if refusal:
        click.echo(f"Some of zero wait's metrics are left out: {refusal}", err=True)
    return reference, values


def _print(
    solution: "Solution", metrics: list["Metric"], values: dict[str, float | None], baseline: dict[str, float | None]
) -> None:
    if solution.system:
        busy = ", ".join(map(output.percent, solution.utilization or ()))
        output.print_system(solution.system, ("Engine", solution.engine), ("Busy", busy))
    sources = range(len(solution.sources)) if len(solution.sources) > 1 else range(0)
    sources = sources if any(metric.source is None for metric in metrics) else range(0)
    header = ["metric", *(f"source {source + 1}" for source in sources), "all" if sources else "value"]
    rows = []
    for metric in metrics:
        # Percentiles and tails are good to about nine digits, and moments to twelve.
        digits, value, other = 9 if metric.order is None else 12, values[metric.name], baseline.get(metric.name)
        if metric.source is None:
            cells = [output.figure(values[metric.of_source(source).name], digits) for source in sources]
        else:
            cells = [""] * len(sources)
        rows.append([metric.name, *cells, output.figure(value, digits)])
        if baseline:
            change = output.percent(round(value / other - 1, 6)) if value is not None and other else "-"
            rows[-1] += [output.figure(other, digits), change]
    output.print_table([*header, "zero wait", "change"] if baseline else header, rows)
