"""Options that several commands share."""

from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from fastaoi.files.access import check_output

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FILE = click.Path(path_type=Path, readable=False)
FILE.name = "file"  # as the help shows it
ENGINE = click.Choice(["auto", "sparse", "reduced"])  # spelt out, since --help must not wait for the engines to load
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def to_number(text: str) -> float:
    """An int where the text is one, so that large ones stay exact."""
    try:
        return int(text) if text.strip().isdecimal() else float(text.replace("∞", "inf"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number. Write one such as 0.5, 1e3 or inf.") from None


NUMBER = click.types.FuncParamType(to_number)
NUMBERS: click.ParamType = click.types.FuncParamType(lambda text: [*map(to_number, str(text).split(","))])
NUMBER.name = "number"
NUMBERS.name = "a,b,..."

engine = click.option(
    "--engine",
    type=ENGINE,
    default="auto",
    help="auto takes the faster engine that keeps the accuracy contract.",
)
force = click.option("--force", is_flag=True, is_eager=True, help="Overwrite existing files.")


def json_plot_force(drawn: str) -> _Decorator:
    """The plot's path is checked before any work is done. --force is eager, so that it is known by then."""
    as_json = click.option("--json", "as_json", is_flag=True, help="Print one flat JSON object.")
    plot = click.option(
        "--plot",
        type=FILE,
        callback=lambda context, _, path: path and check_output(path, context.params["force"], PLOT_SUFFIXES),
        help=f"Draw {drawn} in a .png, .pdf or .svg file.",
    )
    return lambda command: as_json(plot(force(command)))


def metrics(default: str) -> _Decorator:
    return click.option(
        "--metric",
        "--metrics",
        "metrics",
        metavar="NAME,...",
        multiple=True,
        callback=lambda _context, _option, given: [name.strip() for part in given for name in part.split(",")] or None,
        help="aoi_ or peak_ followed by mean, std, var, a percentile (p99.9), a violation probability (sf@5) or "
        "mgf@0.1; or generation_rate, copy_rate, delivery_rate or utilization1. One source's is as in aoi2_mean. "
        f"Default: {default}.",
    )


def caution_of_repeats(command: click.Command, arguments: list[str]) -> None:
    """The last of an option that is given twice wins, and scripts may rely on that."""
    words = [
        word for argument in arguments for word in (argument.split("=", 1) if argument[:2] == "--" else [argument])
    ]
    for option in (one for one in command.params if isinstance(one, click.Option) and not one.multiple):
        flags = option.opts + option.secondary_opts
        given = [flag if option.is_flag else value for flag, value in pairwise([*words, ""]) if flag in flags]
        if len(set(given)) > 1:
            flag = option.opts[-1]
            cure = f" For several values, write {flag} {','.join(given)}." if option.type is NUMBERS else ""
            if option.name == "metric":
                cure = f" To see others at the optimum, use sweep --optimize {given[-1]} --metric {','.join(given)}."
            click.echo(f"{flag} is given {len(given)} times, and only the last counts: {given[-1]}.{cure}", err=True)


def named_numbers(context: object, option: object, given: tuple[str, ...]) -> dict[str, float] | None:
    numbers = {}
    for name, _, text in (pair.partition("=") for part in given for pair in part.split(",")):
        if not text or name.strip() in numbers:
            raise click.BadParameter(f"{name!r} needs one value. Write it once, as in {name.strip()}=100.")
        numbers[name.strip()] = to_number(text)
    return numbers or None


at_most = click.option(
    "--at-most",
    metavar="METRIC=VALUE",
    multiple=True,
    callback=named_numbers,
    help="A limit that the best freeze or the longest interval must keep. It may be repeated. Under one, a best "
    "freeze minimises generation_rate.",
)
