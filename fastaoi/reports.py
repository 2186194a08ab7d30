"""Reports for a terminal and for a notebook. They format what they are handed, and solve nothing."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

from fastaoi.model.asking import name_of
from fastaoi.model.channel import Channel, has_outages, mean_down, mean_up
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.hybrid import HybridSystem, signature
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.model.system import System

Line = tuple[str, str]


class Report(NamedTuple):
    """Named lines above a table."""

    lines: Sequence[Line]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    notes: Sequence[str] = ()
    """Why the table has gaps."""

    def as_text(self) -> str:
        width = max((len(name) for name, _ in self.lines), default=0)
        lines = "\n".join(f"{name:<{width}}  {text}" for name, text in self.lines)
        table = _table_as_text([self.header, *self.rows]) if self.header else ""
        return "\n\n".join(filter(None, (lines, table, "\n".join(self.notes))))

    def as_html(self) -> str:
        lines = "".join(f"<tr>{_cell('th', name, 'left')}{_cell('td', text, 'left')}</tr>" for name, text in self.lines)
        rows = "".join(_row("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table>{lines}</table><table><thead>{_row('th', self.header)}</thead><tbody>{rows}</tbody></table>{notes}"
        )


def _table_as_text(table: Sequence[Sequence[str]]) -> str:
    """The first column is aligned left, and the rest right."""
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join("   ".join((name.ljust(first), *map(str.rjust, cells, widths))).rstrip() for name, *cells in table)


def figure(value: float | None, digits: int = 12) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def percent(fraction: float) -> str:
    return "-" if math.isnan(fraction) else f"{100 * fraction + 0.0:.2f} %"  # never -0.0


def _row(tag: str, cells: Sequence[str]) -> str:
    return f"<tr>{''.join(_cell(tag, cell, 'right' if place else 'left') for place, cell in enumerate(cells))}</tr>"


def _cell(tag: str, text: str, side: str) -> str:
    return f'<{tag} style="text-align: {side}">{html.escape(text)}</{tag}>'


class Printable:
    """What makes a result print as its report."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()


def describe(system: System | HybridSystem, freeze: str | None = None) -> list[Line]:
    """The system as it was understood. `freeze` replaces the description of its freeze."""
    if isinstance(system, HybridSystem):
        table = f"{signature(system)}, with {len(system.transitions):,} rows and the monitor {system.monitor}"
        return [("Table", table), *((name, figure(value)) for name, value in system.parameters.items())]
    timer = f"periodic timer, {'with' if system.preempt else 'no'} preemption"
    waiting = "one waiting place" if system.buffer else "no buffer"
    origin = "drawn" if system.periodic else "at will,"
    turns = ", ".join(str(source + 1) for source in system.schedule or ())
    length = f"mean {system.freeze:.12g}, Erlang-{system.k}" if system.k < math.inf else f"exactly {system.freeze:.12g}"
    lines = [  # whether each is shown, its name and its text
        (True, "Policy", timer if system.periodic else system.policy),
        (system.dispatch != DEFAULT, "Dispatch", name_of(system.dispatch)),
        *((True, f"Server {place}", describe_server(server)) for place, server in enumerate(system.servers, 1)),
        (system.arrivals, "Arrivals", f"Poisson at {_listed(system.arrivals)}, with {waiting}"),
        (system.shares, "Sources", f"{origin} in shares {_listed(system.shares)}"),
        (system.schedule, "Schedule", f"sources {turns} in turn, counted from 1 as in the metrics"),
        (system.periodic, "Timer", f"a packet at the end of each period, with {waiting}"),
        (True, "Period" if system.periodic else "Freeze", freeze or (length if system.freeze else "none")),
    ]
    return [(name, text) for is_shown, name, text in lines if is_shown]


def busy(utilization: Sequence[float]) -> Line:
    return "Busy", ", ".join(map(percent, utilization))


def describe_server(server: Server) -> str:
    shape = server.service
    if isinstance(shape, Erlang):
        service = "exponential" if shape.order == 1 else f"Erlang-{shape.order}"
    else:
        service = f"phase-type ({shape.order} phases, scv {shape.scv:.4g})"
    loss = f", loss {server.loss:.12g}" if server.loss else ""
    return f"rate {server.rate:.12g}, {service}{loss}" + (f", {_channel(server.channel)}" if server.channel else "")


def _channel(channel: Channel) -> str:
    if not has_outages(channel):
        return f"at speed {channel.speeds[0]:.6g} with loss {channel.losses[0]:.6g}"
    return f"up {mean_up(channel):.6g} and down {mean_down(channel):.6g} on average ({len(channel.speeds)} conditions)"


def _listed(numbers: Sequence[float] | None) -> str:
    return ", ".join(f"{number:.12g}" for number in numbers or ())
