"""The limits on the size of a model. The default one is bounded ahead, and any other is forecast and counted."""

import math
from functools import lru_cache, reduce

import numpy as np

from fastaoi.errors import LimitError
from fastaoi.model import service
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.system import System, weights_of
from fastaoi.numerics.resolvent import MAX_BORDER

MAX_SERVERS = 10
MAX_SOURCES = 1000
MAX_STATES = 100_000
MAX_TRANSITIONS = 3_000_000
MAX_FORECAST_TRANSITIONS, MAX_EXPLORED_TRANSITIONS = 400_000, 500_000
"""Exploring takes seconds for each 100,000. The gap lets a system finish whose forecast was a little low."""
SHRINK = (
    "Use fewer servers, sources, conditions or service phases (--fit-order, if they are fitted), or estimate this "
    "system with simulate."
)


def check_ahead(system: System) -> None:
    for name, count, most in (
        ("servers", len(system.servers), MAX_SERVERS),
        ("sources", len(weights_of(system)), MAX_SOURCES),
    ):
        if count > most:
            raise LimitError(f"{count:,} {name} are past the solvers' limit of {most:,}. {SHRINK}")
    if system.dispatch != DEFAULT or system.arrivals or system.periodic or len(weights_of(system)) > 1:
        return
    if (states := most_states(system)) > MAX_STATES:
        raise LimitError(
            f"this system has up to {states:,.6g} states before any freeze phases, past the limit of {MAX_STATES:,}. "
            + SHRINK
        )
    # Filling several servers at once branches over all of their first phases.
    branches = [len(service.starts(server.service)) for server in system.servers]
    at_once = system.preempt and not system.freeze
    transitions = states * len(branches) * (math.prod(branches) if at_once else max(branches))
    if transitions > MAX_TRANSITIONS:
        raise LimitError(
            f"this system has up to {transitions:.3g} transitions, past the limit of {MAX_TRANSITIONS:,}. {SHRINK}"
        )


def forecast(counts: list[tuple[int, int, int, int]], more_servers: int) -> float | None:
    """From the states, transitions, border and occupancies with 2, 3, ... servers: check three, and return the last.

    The factor by which each grows is convex in the servers, so carrying it on in a line errs on the low side. For the
    border that holds from three servers on.
    """
    if len(counts) < 3:
        return None
    first, second, last = np.maximum(counts[-3:], 1)
    factors = last / second + (last / second - second / first) * np.arange(1, more_servers + 1)[:, None]
    states, transitions, border, occupancies = last * np.maximum(factors, 1).prod(axis=0)
    check(states, transitions, border if len(counts) > 3 else 0, MAX_FORECAST_TRANSITIONS)
    return occupancies


def check(states: float = 0, transitions: float = 0, border: float = 0, most: int = MAX_TRANSITIONS) -> None:
    """`most` is the limit on the transitions."""
    if states > MAX_STATES or transitions > most:
        size = f"{MAX_STATES:,} states" if states > MAX_STATES else f"{most:,} transitions"
        raise LimitError(f"this system has over {size} before any freeze phases, past the limit. {SHRINK}")
    if border > MAX_BORDER:
        raise LimitError(f"cycles return to too many states, past the limit of {MAX_BORDER:,}. {SHRINK}")


def most_states(system: System) -> float:
    """An upper bound on the states of the absorbing chain, freeze phases aside, for the default rule and one source."""
    conditions = math.prod(float(len(server.channel.speeds)) for server in system.servers if server.channel)
    return conditions * _most_states(
        tuple(server.service.order for server in system.servers), system.freeze > 0, system.preempt
    )


@lru_cache
def _most_states(phases: tuple[int, ...], freezes: bool, preempt: bool) -> float:
    """Without a freeze no server is ever idle. With one, the frozen states come on top, in which any server may be."""
    orders = [float(min(order, 10**20)) for order in phases]  # so that the products fit a float
    idle_ways = (0, 1) if freezes else (0,)
    return sum(_delivered(orders, idle, preempt) + _in_flight(orders, idle, preempt) for idle in idle_ways)


def _delivered(orders: list[float], idle: int, preempt: bool) -> float:
    """Each server is idle, or in some phase with a newer packet or, without preemption, an obsolete one."""
    return math.prod(idle + order * (1 if preempt else 2) for order in orders)


def _in_flight(orders: list[float], idle: int, preempt: bool) -> float:
    """One server holds the tagged packet. Each other one is idle, or in some phase with a newer or an older packet."""
    total = 0.0
    for tagged, its_phases in enumerate(orders):
        # ways[n] counts the states of the others in which n hold older packets. With preemption, their order matters.
        others = orders[:tagged] + orders[tagged + 1 :]
        ways = reduce(np.convolve, [[idle + order, order] for order in others], np.ones(1))
        total += its_phases * sum(count * (math.factorial(n) if preempt else 1) for n, count in enumerate(ways))
    return total
