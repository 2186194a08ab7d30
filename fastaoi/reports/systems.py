"""A system in words."""

import math
from collections.abc import Sequence

from fastaoi.model.asking import name_of
from fastaoi.model.channel import Channel, has_outages, mean_down, mean_up
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.server import Server
from fastaoi.model.service import Erlang
from fastaoi.model.system import System
from fastaoi.reports.table import Line, percent


def describe(system: System, freeze: str | None = None) -> list[Line]:
    """The system as it was understood. `freeze` replaces the description of its freeze."""
    timer = f"periodic timer, {'with' if system.preempt else 'no'} preemption"
    lines = [("Policy", timer if system.periodic else system.policy)]
    if system.dispatch != DEFAULT:
        lines.append(("Dispatch", name_of(system.dispatch)))
    lines += [(f"Server {place}", describe_server(server)) for place, server in enumerate(system.servers, 1)]
    waiting = "one waiting place" if system.buffer else "no buffer"
    if system.arrivals:
        lines.append(("Arrivals", f"Poisson at {_listed(system.arrivals)}, with {waiting}"))
    if system.shares:
        lines.append(("Sources", f"{'drawn' if system.periodic else 'at will,'} in shares {_listed(system.shares)}"))
    if system.schedule:
        turns = ", ".join(str(source + 1) for source in system.schedule)
        lines.append(("Schedule", f"sources {turns} in turn, counted from 1 as in the metrics"))
    if system.periodic:
        lines.append(("Timer", f"a packet at the end of each period, with {waiting}"))
    length = f"mean {system.freeze:.12g}, Erlang-{system.k}" if system.k < math.inf else f"exactly {system.freeze:.12g}"
    return [*lines, ("Period" if system.periodic else "Freeze", freeze or (length if system.freeze else "none"))]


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


def _listed(numbers: Sequence[float]) -> str:
    return ", ".join(f"{number:.12g}" for number in numbers)
