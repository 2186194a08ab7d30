"""Options that several commands share, and the system that they describe."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from fastaoi.model.system import System

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FILE = click.Path(path_type=Path, readable=False)
PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def to_number(text: str) -> float:
    """An int where the text is one, so that large ones stay exact."""
    try:
        return int(text) if text.strip().isdecimal() else float(text.replace("∞", "inf"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number. Write one such as 0.5, 1e3 or inf.") from None


class _Number(click.ParamType):
    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return to_number(value) if isinstance(value, str) else value


class _Numbers(click.ParamType):
    name = "a,b,..."

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return [to_number(part) for part in value.split(",")] if isinstance(value, str) else value


NUMBER, NUMBERS = _Number(), _Numbers()

engine = click.option(
    "--engine",
    type=click.Choice(["auto", "sparse", "reduced"]),
    default="auto",
    show_default=True,
    help="auto takes the faster engine that keeps the accuracy contract.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one flat JSON object.")
force = click.option("--force", is_flag=True, help="Overwrite existing files.")


def plot(what: str, name: str = "--plot") -> _Decorator:
    return click.option(name, type=FILE, metavar="FILE", help=f"Draw {what} in a .png, .pdf or .svg file.")


def metrics(default: str) -> _Decorator:
    return click.option(
        "--metric",
        "--metrics",
        "metrics",
        metavar="NAME,...",
        multiple=True,
        callback=lambda _context, _option, given: [name.strip() for part in given for name in part.split(",")] or None,
        help="aoi_ or peak_ followed by mean, std, var, a percentile (p99.9) or a violation probability (sf@5); or "
        f"generation_rate or delivery_rate. Default: {default}.",
    )


def check_plots(force: bool, *paths: Path | None) -> None:
    from fastaoi.files.atomic import check_output

    given = [check_output(path, force, PLOT_SUFFIXES) for path in paths if path]
    if len(set(given)) < len(given):
        raise ValueError(f"two plots are both named {str(given[0])!r}. Give each its own file.")


_SYSTEM_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "mu": ("--mu", {"type": NUMBERS, "help": "The service rate of each server."}),
    "loss": ("--loss", {"type": NUMBERS, "help": "The loss probability of each server. Default: 0."}),
    "order": ("--service-order", {"type": NUMBERS, "help": "The Erlang order of each service time. Default: 1."}),
    "file": ("--system", {"type": FILE, "metavar": "FILE", "help": "A TOML file, in place of the three above."}),
    "freeze": ("--freeze", {"type": NUMBER, "help": "The mean freeze after each send. Default: 0, none."}),
    "freeze_rate": ("--freeze-rate", {"type": NUMBER, "help": "The paper's λ = 1/freeze, in place of --freeze."}),
    "k": ("--k", {"type": NUMBER, "help": "The Erlang order of the freeze. Default: inf, deterministic."}),
    "preempt": ("--preempt/--no-preempt", {"default": None, "help": "Drop obsolete packets at once. Default: on."}),
}


class SystemOptions(dict[str, Any]):
    """The system options that were given."""

    def build(self, default_rates: list[float] | None = None) -> "System":
        """The policy's flags override a file's."""
        if "freeze" in self and "freeze_rate" in self:
            raise click.UsageError("both --freeze and --freeze-rate are given. Keep one: the rate is 1/freeze.")
        lists = {kind: self[kind] for kind in ("mu", "loss", "order") if kind in self}
        if "file" in self and lists:
            raise click.UsageError(f"both --system and {_SYSTEM_OPTIONS[next(iter(lists))][0]} are given. Keep one.")
        if not (rates := self.get("mu") or default_rates or []) and "file" not in self:
            raise click.UsageError("the servers are missing. Give their rates, as in --mu 0.5,0.1, or --system FILE.")
        for kind, values in lists.items():
            if len(values) != len(rates):
                raise click.UsageError(
                    f"{_SYSTEM_OPTIONS[kind][0]} has {len(values)} values, but there are {len(rates)} servers. "
                    "Give one for each."
                )
        from fastaoi.files.systems import read_system
        from fastaoi.model.parameters import with_parameters
        from fastaoi.model.system import System

        base = read_system(self["file"]) if "file" in self else System([1.0] * len(rates))
        named = {f"{kind}{place}": value for kind, values in lists.items() for place, value in enumerate(values, 1)}
        return with_parameters(base, named | {name: self[name] for name in self.keys() - {"file", *lists}})


def system(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the system's options. The command gets them as its first argument."""

    @functools.wraps(command)
    def wrapped(**options: Any) -> Any:
        given = {name: options.pop(name) for name in _SYSTEM_OPTIONS}
        return command(SystemOptions({name: value for name, value in given.items() if value is not None}), **options)

    for name, (flag, settings) in reversed(_SYSTEM_OPTIONS.items()):
        click.option(flag, name, **settings)(wrapped)
    return wrapped
