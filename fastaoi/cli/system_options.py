"""The options that describe a system, by its parameters, a file or logs of latencies, and the system that they give."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click
from click import Option

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.cli.options import FILE, NUMBER, NUMBERS, named_numbers
from fastaoi.errors import located
from fastaoi.files.access import reading
from fastaoi.files.systems import read_toml, read_transitions
from fastaoi.fitting import DEFAULT_ORDER
from fastaoi.model.dispatch import POLICIES
from fastaoi.model.hybrid import HybridSystem, check_known, names_in
from fastaoi.model.parameters import NO_FREEZE, PARAMETERS, Form, Parameter, as_kind, check_value, kind_of
from fastaoi.model.server import Server
from fastaoi.model.system import System

if TYPE_CHECKING:
    from fastaoi.files.logs import Log
    from fastaoi.traces.trace import Trace


def _reading_option(flag: str, name: str, kind: Any, words: str) -> Option:
    return Option([flag, name], type=kind, multiple=True, help=f"{words}. Once for all files, or once for each.")


def _parameter_option(kind: str, parameter: Parameter) -> Option:
    by_form: dict[Form, dict[str, Any]] = {Form.FLAG: {"default": None}, Form.WORD: {"metavar": "NAME"}}
    settings = by_form.get(parameter.form, {"type": NUMBERS if parameter.among else NUMBER})
    return Option([parameter.option, kind], help=parameter.help, **settings)


READING_OPTIONS = [
    _reading_option("--latency-column", "column", str, "The column of latencies, with any unit as in rtt:ms"),
    _reading_option("--time-column", "time_column", str, "The column of times, with any unit as in t:s"),
    _reading_option("--probe-interval", "interval", NUMBER, "The time between probes, in the latencies' unit"),
    _reading_option("--host", "host", str, "Which of several hosts to read, or all"),
    _reading_option(
        "--gaps", "gaps", click.Choice(["lost", "pause"]), "What a gap in the times is, where the log does not tell"
    ),
    _reading_option(
        "--offset", "offset", NUMBER, "What to add to each one-way delay, in its unit, for clocks that differ"
    ),
]
"""They say how to read logs. A command passes them on to `read_logs`."""
_SYSTEM_OPTIONS = [
    *(_parameter_option(kind, parameter) for kind, parameter in PARAMETERS.items()),
    Option(
        ["--schedule"],
        type=NUMBERS,
        help="In place of --shares: sources that take turns, numbered from 0. Metrics count from 1, so in --schedule "
        "0,1 source 0 has aoi1_mean, and source 1 has aoi2_mean.",
    ),
    Option(["--system", "file"], type=FILE, help="A TOML file, in place of the servers' options."),
    Option(["--table"], type=FILE, help="Transitions, for solve, sweep and export."),
    Option(
        ["--set"],
        metavar="NAME=VALUE",
        multiple=True,
        callback=named_numbers,
        help="A parameter of the table. Repeat it.",
    ),
    Option(["--monitor"], metavar="AGE", help="The table's age that is the AoI. Default: x0."),
    Option(
        ["--latencies"],
        type=FILE,
        multiple=True,
        help="In place of --mu, once for each server: a list, a table or a ping log to fit it to.",
    ),
    *READING_OPTIONS,
    Option(["--independent"], is_flag=True, default=None, help="Ignore the logs' times, and so their outages."),
    Option(
        ["--fit-order"],
        type=NUMBER,
        help=f"The most phases of a fitted service. Default: {DEFAULT_ORDER}, or fewer with outages.",
    ),
]
_FLAGS = {str(option.name): option.opts[0] for option in _SYSTEM_OPTIONS}
_OF_READING = [str(option.name) for option in READING_OPTIONS]
_CLASHES = {
    "file": ["latencies", *(kind for kind, parameter in PARAMETERS.items() if parameter.among == "servers")],
    "latencies": ["mu", "order", "scv"],
    "independent": ["time_column", "interval", "gaps"],
}
_NO_OUTAGES = " A server with no outages has an up time of inf, as in --up 90,inf --down 10,0."
_OF_TABLES = {"table", "set", "monitor"}
_PARTNERS = {"up": "down", "down": "up"}


class FittedLink(NamedTuple):
    path: Path
    log: "Log"
    data: "Trace | Floats"
    """What the server was fitted to: a timed trace, or samples."""
    server: Server

    @property
    def is_timed(self) -> bool:
        return self.log.trace.times is not None


def read_logs(paths: Sequence[Path], given: Mapping[str, Any]) -> "list[Log]":
    from fastaoi.files.logs import Request, read_log

    each = {name: given[name] for name in _OF_READING if given.get(name)}
    for name, values in each.items():
        if len(values) not in (1, len(paths)):
            raise click.UsageError(
                f"{_FLAGS[name]} is given {len(values)} times for {len(paths)} files. Give it once, or once for each."
            )
    chosen = [{name: values[place % len(values)] for name, values in each.items()} for place in range(len(paths))]
    timed = not given.get("independent")
    logs = [read_log(path, Request(timed=timed, **options)) for path, options in zip(paths, chosen, strict=True)]
    means = [log.samples.mean() for log in logs]
    if max(means) > 300 * min(means) > 0:
        progress.caution(
            f"The mean latencies differ {max(means) / min(means):,.0f}-fold. Check that they share a unit."
        )
    return logs


def _fit_link(path: Path, log: "Log", loss: float | None, order: int | None) -> FittedLink:
    from fastaoi.fitting.servers import fit_server
    from fastaoi.traces.trace import without_lost_probes

    progress.notice(f"Fitting a server to {path}")
    data: Trace | Floats = log.samples
    if log.trace.times is not None:
        data = log.trace if loss is None else without_lost_probes(log.trace)
    with located(path):
        return FittedLink(path, log, data, fit_server(data, order, loss))


class SystemOptions(dict[str, Any]):
    """The system options that were given."""

    @functools.cached_property
    def links(self) -> list[FittedLink]:
        """A server for each file of latencies."""
        if not (paths := self.get("latencies")):
            return []
        logs, losses = read_logs(paths, self), self.get("loss", [None] * len(paths))
        links = [_fit_link(*each, self.get("fit_order")) for each in zip(paths, logs, losses, strict=True)]
        if any(link.log.loss and not link.is_timed for link in links) and "loss" not in self:
            suggested = ",".join(f"{link.log.loss or 0:.3g}" for link in links)
            progress.caution(
                f"Some pings were lost, which the model leaves out. To include that, add --loss {suggested}"
            )
        return links

    @functools.cached_property
    def transitions(self) -> dict[int, tuple[Any, ...]]:
        if others := [name for name in self if name not in _OF_TABLES]:
            raise click.UsageError(f"--table is a whole model. Leave {_FLAGS[others[0]]} out, or use --set.")
        with reading(self["table"]):
            return read_transitions(self["table"])

    @property
    def names(self) -> list[str] | None:
        """The parameters in the table's rates, if there is a table."""
        return names_in(self.transitions.values()) if "table" in self else None

    def model(self, swept: Mapping[str, Any] | None = None, chooses_freeze: bool = False) -> System | HybridSystem:
        """The table if there is one, and else the system. A parameter that is `swept` needs no value."""
        if (names := self.names) is None:
            return self.build(swept or (), chooses_freeze)
        values = self.get("set", {}) | {name: float(column[0]) for name, column in (swept or {}).items()}
        check_known(values, names)
        with located(self["table"]):
            return HybridSystem(self.transitions, values, self.get("monitor", "x0"))

    def build(self, swept: Collection[str] = (), chooses_freeze: bool = False) -> System:
        """Other options override a file's settings. Rates and shares that are all `swept` need no option."""
        if self.keys() & _OF_TABLES:
            raise click.UsageError("--table is for solve, sweep and export only, and --set and --monitor need it.")
        freezes = chooses_freeze or "freeze" in swept or "freeze_rate" in swept
        if freezes and "policy" in self and not POLICIES[check_value("policy", self["policy"])][0]:
            raise click.UsageError(f"the policy {self['policy']!r} has no freeze to vary. Choose one that has.")
        # A timer, or a policy that needs a freeze, is given a stand-in for the one to come.
        needs_one = ("policy" in self or self.get("periodic")) and not self.keys() & {"freeze", "freeze_rate"}
        stand_in = {"freeze": 1.0} if freezes and needs_one else {}
        system = self._build(swept, stand_in)

        for name in (name for name in self if name in swept):
            progress.caution(f"{_FLAGS[name]} is ignored, since the points give it.")
        if self.keys() & {"freeze", "freeze_rate"}:
            if chooses_freeze:
                progress.caution("The given freeze is ignored: this command chooses it.")
            elif "policy" in self and not system.freeze and self.get("freeze") != 0:
                progress.caution(f"The given freeze is ignored: the policy {system.policy!r} has none.")
        if system.k < math.inf and not system.freeze and not freezes and "k" not in swept:
            progress.caution(NO_FREEZE)
        if "latencies" in self and (system.freeze or freezes):
            progress.caution(
                "A fit is not compared with its data under this policy. simulate --latencies uses the data."
            )
        return system

    def _build(self, swept: Collection[str], stand_in: dict[str, float]) -> System:
        if "freeze" in self and "freeze_rate" in self:
            raise click.UsageError("both --freeze and --freeze-rate are given. Keep one: the rate is 1/freeze.")
        lists = {kind: values for kind, values in self.items() if kind in PARAMETERS and PARAMETERS[kind].among}
        base = self._base({kind: lists[kind] for kind in lists if PARAMETERS[kind].among == "servers"}, swept)
        # Any list of sources replaces the file's, of whichever kind.
        sources = {"arrivals": lists.get("arrival"), "shares": lists.get("share"), "schedule": self.get("schedule")}
        if not any(sources.values()) and not (base.arrivals or base.shares):
            sources |= {"arrivals": _placeholders("arrival", swept), "shares": _placeholders("share", swept)}
        named = {f"{kind}{place}": value for kind, values in lists.items() for place, value in enumerate(values, 1)}
        single = {name: value for name, value in self.items() if name in PARAMETERS and name not in lists}
        # Outages need both an up and a down, of which the points may give one.
        partners = {as_kind(name, _PARTNERS[kind_of(name)]) for name in named if kind_of(name) in _PARTNERS}
        stand_in = stand_in | dict.fromkeys(partners.intersection(swept), 1.0)
        return base.replace(**(sources if any(sources.values()) else {}), **(stand_in | named | single))

    def _base(self, lists: dict[str, list[float]], swept: Collection[str]) -> System:
        """The file's system, or fitted servers, or as many plain ones as there are rates."""
        for origin, clashing in _CLASHES.items():
            if origin in self and (others := [name for name in clashing if name in self]):
                raise click.UsageError(f"both {_FLAGS[origin]} and {_FLAGS[others[0]]} are given. Keep one.")
        if "latencies" not in self and (
            needless := [name for name in (*_OF_READING, "independent", "fit_order") if name in self]
        ):
            raise click.UsageError(f"{_FLAGS[needless[0]]} needs --latencies. Add that, or leave it out.")
        if "file" in self:
            with reading(self["file"]):
                return read_toml(self["file"])
        count = len(self.get("latencies") or self.get("mu") or _placeholders("mu", swept) or ())
        if not count:
            raise click.UsageError(
                "the servers are missing. Give their rates, as in --mu 0.5,0.1, or --system FILE, or --latencies FILE."
            )
        for kind, values in lists.items():
            if len(values) != count:
                raise click.UsageError(
                    f"{PARAMETERS[kind].option} has {len(values)} values, but there are {count} servers. "
                    "Give one for each." + (_NO_OUTAGES if kind in ("up", "down") else "")
                )
        return System([link.server for link in self.links] or [1.0] * count)


def _placeholders(kind: str, swept: Collection[str]) -> list[float] | None:
    """Stand-ins for the rates or shares of one kind, if the points give them all."""
    names = {name for name in swept if kind_of(name) == kind}
    missing = [f"{kind}{place}" for place in range(1, len(names) + 1) if f"{kind}{place}" not in names]
    if missing:
        raise click.UsageError(
            f"{missing[0]} is not among the points. Add it, or give them all, as in {PARAMETERS[kind].option} 1,0.5."
        )
    return [1.0] * len(names) or None


def system_command(command: Callable[..., Any]) -> click.Command:
    """Make a command that has the system's options. It gets them as its first argument."""

    @functools.wraps(command)
    def wrapped(**options: Any) -> Any:
        given = {name: value for name in _FLAGS if (value := options.pop(name)) not in (None, ())}
        return command(SystemOptions(given), **options)

    return click.command(params=list(_SYSTEM_OPTIONS))(wrapped)
