from pathlib import Path

import click

from fastaoi.cli import options
from fastaoi.cli.system_options import SystemOptions, system_options
from fastaoi.model.system import System, weights_of

_FORMATS = {".npz": "npz", ".mtx": "mtx", ".tra": "storm", ".lab": "storm"}


@click.command()
@system_options
@click.option("-o", "--out", type=options.FILE, metavar="FILE", required=True, help="A .npz, .mtx or .tra file.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["npz", "mtx", "storm"]),
    help="NumPy, Matrix Market or Storm's explicit format. Default: by the file's suffix.",
)
@click.option("--source", type=click.IntRange(1), default=1, help="Whose chain it is, counting from 1. Default: 1.")
@options.force
def export(given: SystemOptions, out: Path, form: str | None, source: int, force: bool) -> None:
    """Write a system's absorbing chain, with state labels, for other solvers.

    \b
    Example:
      fastaoi export --mu 0.5,0.1 --freeze 1 --k 1000 -o chain.npz
    """
    by_suffix = _FORMATS.get(out.suffix.lower())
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
    from fastaoi.chain.absorbing import build_chain
    from fastaoi.files.chains import chain_files, write_chain

    files = chain_files(out, form, force)
    chain = build_chain(system, source - 1)
    write_chain(chain, files, force)
    whose = f" of source {source}" if sources > 1 else ""
    size = f"{len(chain.initial):,} states and {chain.generator.nnz:,} non-zeros"
    click.echo(f"Wrote {size}{whose} to {', '.join(map(str, files))}")
