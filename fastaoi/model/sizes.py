"""The limits on the size of a model. The default one is bounded ahead, and any other is counted as it is explored."""

import math
from functools import lru_cache

import numpy as np

from fastaoi.errors import LimitError
from fastaoi.model import service
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.system import System, weights_of

MAX_SERVERS = 10
MAX_SOURCES = 1000
MAX_STATES = 100_000
MAX_TRANSITIONS = 3_000_000
MAX_EXPLORED_TRANSITIONS = 400_000
"""Where the size is not known ahead, a refusal must still come within seconds."""
SHRINK = "Use fewer servers, sources or service phases, or estimate this system with simulate."


def check_ahead(system: System) -> None:
    for name, count, most in (
        ("servers", len(system.servers), MAX_SERVERS),
        ("sources", len(weights_of(system)), MAX_SOURCES),
    ):
        if count > most:
            raise LimitError(f"{count:,} {name} are past the solvers' limit of {most:,}. {SHRINK}")
    if system.dispatch != DEFAULT or system.arrivals or len(weights_of(system)) > 1:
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


def check_explored(states: int, transitions: int) -> None:
    for name, count, most in (("states", states, MAX_STATES), ("transitions", transitions, MAX_EXPLORED_TRANSITIONS)):
        if count > most:
            raise LimitError(f"this system has over {most:,} {name} before any freeze phases, past the limit. {SHRINK}")


def most_states(system: System) -> float:
    """An upper bound on the states of the absorbing chain, freeze phases aside, for the default rule and one source."""
    return _most_states(tuple(server.service.order for server in system.servers), system.freeze > 0, system.preempt)


@lru_cache
def _most_states(phases: tuple[int, ...], freezes: bool, preempt: bool) -> float:
    orders, total = [float(min(order, 10**20)) for order in phases], 0.0
    for idle in (0, 1) if freezes else (0,):
        total += math.prod(idle + order * (1 if preempt else 2) for order in orders)
        for tagged, own in enumerate(orders):
            by_older = np.ones(1)
            for order in orders[:tagged] + orders[tagged + 1 :]:
                by_older = np.convolve(by_older, [idle + order, order])
            total += own * sum(ways * math.factorial(n * preempt) for n, ways in enumerate(by_older))
    return total
