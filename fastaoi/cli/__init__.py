"""The command line. Commands import the solvers only when they run, so that help and usage errors are quick."""

from typing import Any

import click

from fastaoi import version
from fastaoi.cli import (
    compiling,
    converge,
    export,
    fit,
    measure,
    optimize,
    options,
    plot,
    reproduce,
    simulate,
    solve,
    sweep,
)
from fastaoi.cli.process import command_context, owning_the_process


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        with command_context():
            return super().invoke(ctx)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            options.caution_of_repeats(command, rest)
        return name, command, rest


@click.group(
    cls=_Group,
    commands=[
        solve.solve,
        simulate.simulate,
        optimize.optimize,
        converge.converge,
        sweep.sweep,
        plot.plot,
        measure.measure,
        fit.fit,
        export.export,
        reproduce.reproduce,
        compiling.compile_kernels,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(version.__version__, prog_name="fastaoi", message="%(prog)s %(version)s")
def main() -> None:
    """Exact Age of Information (AoI) and peak AoI for a source that sends updates over parallel servers.

    \b
    Example:
      fastaoi solve --mu 0.5,0.1 --freeze 1 --k 5000
    """


def script() -> None:
    """The `fastaoi` program."""
    with owning_the_process():
        main()
