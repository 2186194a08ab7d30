from pathlib import Path

import click

from fastaoi import progress
from fastaoi.cli import options, output
from fastaoi.errors import InputError
from fastaoi.files.access import check_output, writing


@click.command()
@click.option("-o", "--out", type=options.FILE, metavar="DIR", required=True, help="The folder, made if need be.")
@click.option("--format", "form", type=click.Choice(["png", "pdf", "svg"]), default="png", show_default=True)
@options.force
def reproduce(out: Path, form: str, force: bool) -> None:
    """Make the paper's five result figures with their data, and check the numbers that it quotes.

    \b
    Example:
      fastaoi reproduce -o figures
    """
    from fastaoi.plots import paper
    from fastaoi.plots.figures import save

    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {str(out)!r}: {error.strerror}. Choose another.") from None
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
