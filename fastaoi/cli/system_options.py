"""The options that describe a system, by its parameters, a file or logs of latencies, and the system that they give."""

import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.cli.options import FILE, NUMBER, NUMBERS, to_number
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

_MOST_RATIO_OF_MEANS = 300
_READING: dict[str, tuple[str, Any, str]] = {
    "column": ("--latency-column", str, "The column of latencies, with any unit as in rtt:ms"),
    "time_column": ("--time-column", str, "The column of times, with any unit as in t:s"),
    "interval": ("--probe-interval", NUMBER, "The time between probes, in the latencies' unit"),
    "host": ("--host", str, "Which of several hosts to read, or all"),
    "gaps": ("--gaps", click.Choice(["lost", "pause"]), "What a gap in the times is, where the log does not tell"),
    "offset": ("--offset", NUMBER, "What to add to each one-way delay, in its unit, for clocks that differ"),
}
_READING_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    name: (flag, {"type": kind, "multiple": True, "help": f"{words}. Once for all files, or once for each."})
    for name, (flag, kind, words) in _READING.items()
}
_LOG_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    **_READING_OPTIONS,
    "independent": (
        "--independent",
        {"is_flag": True, "default": None, "help": "Ignore the logs' times, and so their outages."},
    ),
    "fit_order": (
        "--fit-order",
        {
            "type": NUMBER,
            "help": f"The most phases of a fitted service. Default: {DEFAULT_ORDER}, or fewer with outages.",
        },
    ),
}
"""Those that say how to read and fit the files of --latencies."""


def _settings(parameter: Parameter) -> dict[str, Any]:
    if parameter.form == Form.FLAG:
        return {"default": None, "help": parameter.help}
    if parameter.form == Form.WORD:
        return {"metavar": "NAME", "help": parameter.help}
    return {"type": NUMBERS if parameter.among else NUMBER, "help": parameter.help}


_SCHEDULE_HELP = (
    "In place of --shares: sources that take turns, numbered from 0. Metrics count from 1, so in --schedule 0,1 "
    "source 0 has aoi1_mean, and source 1 has aoi2_mean."
)
_SYSTEM_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    **{kind: (parameter.option, _settings(parameter)) for kind, parameter in PARAMETERS.items()},
    "schedule": ("--schedule", {"type": NUMBERS, "help": _SCHEDULE_HELP}),
    "file": ("--system", {"type": FILE, "metavar": "FILE", "help": "A TOML file, in place of the servers' options."}),
    "table": ("--table", {"type": FILE, "metavar": "FILE", "help": "Transitions, for solve, sweep and export."}),
    "set": ("--set", {"metavar": "NAME=VALUE", "multiple": True, "help": "A parameter of the table. Repeat it."}),
    "monitor": ("--monitor", {"metavar": "AGE", "help": "The table's age that is the AoI. Default: x0."}),
    "latencies": (
        "--latencies",
        {
            "type": FILE,
            "metavar": "FILE",
            "multiple": True,
            "help": "In place of --mu, once for each server: a list, a table or a ping log to fit it to.",
        },
    ),
    **_LOG_OPTIONS,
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

    each = {name: _for_each(name, given[name], len(paths)) for name in _READING_OPTIONS if given.get(name)}
    chosen = [{name: values[place] for name, values in each.items()} for place in range(len(paths))]
    timed = not given.get("independent")
    logs = [read_log(path, Request(timed=timed, **options)) for path, options in zip(paths, chosen, strict=True)]
    means = [log.samples.mean() for log in logs]
    if max(means) > _MOST_RATIO_OF_MEANS * min(means) > 0:
        progress.caution(
            f"The mean latencies differ {max(means) / min(means):,.0f}-fold. Check that they share a unit."
        )
    return logs


def _fit_links(given: Mapping[str, Any]) -> list[FittedLink]:
    """`given` has the options by their names."""
    paths = given["latencies"]
    if given.get("independent") and (timing := [name for name in ("time_column", "interval", "gaps") if name in given]):
        raise click.UsageError(f"both --independent and {_LOG_OPTIONS[timing[0]][0]} are given. Keep one.")
    logs, losses = read_logs(paths, given), given.get("loss", [None] * len(paths))
    links = [_fit_link(*each, given.get("fit_order")) for each in zip(paths, logs, losses, strict=True)]
    if any(link.log.loss and not link.is_timed for link in links) and "loss" not in given:
        suggested = ",".join(f"{link.log.loss or 0:.3g}" for link in links)
        progress.caution(f"Some pings were lost, which the model leaves out. To include that, add --loss {suggested}")
    return links


def _for_each(name: str, values: Sequence[Any], files: int) -> list[Any]:
    if len(values) not in (1, files):
        raise click.UsageError(
            f"{_LOG_OPTIONS[name][0]} is given {len(values)} times for {files} files. Give it once, or once for each."
        )
    return list(values) * (files // len(values))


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
        return _fit_links(self) if "latencies" in self else []

    @functools.cached_property
    def transitions(self) -> dict[int, tuple[Any, ...]]:
        if others := [name for name in self if name not in _OF_TABLES]:
            raise click.UsageError(
                f"--table is a whole model. Leave {_SYSTEM_OPTIONS[others[0]][0]} out, or use --set."
            )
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
        settings = [part.partition("=") for given in self.get("set", ()) for part in given.split(",")]
        values = {name.strip(): to_number(text) for name, _, text in settings}
        values |= {name: float(column[0]) for name, column in (swept or {}).items()}
        check_known(values, names)
        with located(self["table"]):
            return HybridSystem(self.transitions, values, self.get("monitor", "x0"))

    def build(self, swept: Collection[str] = (), chooses_freeze: bool = False) -> System:
        """Other options override a file's settings. Rates and shares that are all `swept` need no option."""
        if self.keys() & _OF_TABLES:
            raise click.UsageError("--table is for solve, sweep and export only, and --set and --monitor need it.")
        freezes = chooses_freeze or "freeze" in swept or "freeze_rate" in swept
        if freezes and "policy" in self:
            check_value("policy", self["policy"])
            if not POLICIES[self["policy"]][0]:
                raise click.UsageError(f"the policy {self['policy']!r} has no freeze to vary. Choose one that has.")
        # A timer, or a policy that needs a freeze, is given a stand-in for the one to come.
        needs_one = ("policy" in self or self.get("periodic")) and not self.keys() & {"freeze", "freeze_rate"}
        stand_in = {"freeze": 1.0} if freezes and needs_one else {}
        system = self._build(swept, stand_in)
        self._caution(system, swept, freezes, chooses_freeze)
        return system

    def _caution(self, system: System, swept: Collection[str], freezes: bool, chooses_freeze: bool) -> None:
        for name in (name for name in self if name in swept):
            progress.caution(f"{_SYSTEM_OPTIONS[name][0].partition('/')[0]} is ignored, since the points give it.")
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
        for origin, clashing in (("file", ["latencies", *lists]), ("latencies", ["mu", "order", "scv"])):
            if origin in self and (others := [name for name in clashing if name in self]):
                raise click.UsageError(
                    f"both {_SYSTEM_OPTIONS[origin][0]} and {_SYSTEM_OPTIONS[others[0]][0]} are given. Keep one."
                )
        if "latencies" not in self and (needless := [name for name in _LOG_OPTIONS if name in self]):
            raise click.UsageError(f"{_SYSTEM_OPTIONS[needless[0]][0]} needs --latencies. Add that, or leave it out.")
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


def system_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the system's options. The command gets them as its first argument."""

    @functools.wraps(command)
    def wrapped(**options: Any) -> Any:
        given = {name: options.pop(name) for name in _SYSTEM_OPTIONS}
        return command(
            SystemOptions({name: value for name, value in given.items() if value not in (None, ())}), **options
        )

    return _with_options(wrapped, _SYSTEM_OPTIONS)


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that say how to read logs. The command passes them on to `read_logs`."""
    return _with_options(command, _READING_OPTIONS)


def _with_options(command: Callable[..., Any], table: dict[str, tuple[str, dict[str, Any]]]) -> Callable[..., Any]:
    for name, (flag, settings) in reversed(table.items()):
        click.option(flag, name, **settings)(command)
    return command
