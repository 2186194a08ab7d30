"""Random service times."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import helper
from fastaoi.model.service import PhaseType
from fastaoi.model.system import System

_MAX_STEPS = 1e7
_POOL = 16384


class Services(NamedTuple):
    """By server."""

    scale: Floats
    """What a draw of the service's shape is multiplied by."""
    order: Floats
    """The Erlang order, or 0 for a phase-type service."""
    phases: Floats
    """A row of cumulative rates out of each phase, absorption last; and a last row for the start."""
    pools: Floats
    """Times that were drawn ahead from the user's latencies."""
    left: Ints
    """How many of them are left, or -1 for a server that has its own law."""

    @classmethod
    def of(cls, system: System, unit: float, pooled: Collection[int]) -> "Services":
        shapes = [server.service for server in system.servers]
        most = max((shape.order for shape in shapes if isinstance(shape, PhaseType)), default=0)
        phases, orders, means = np.zeros((len(shapes), most + 1, most + 1)), np.zeros(len(shapes)), np.ones(len(shapes))
        for place, shape in enumerate(shapes):
            if isinstance(shape, PhaseType):
                size, generator = shape.order, np.array(shape.generator)
                phases[place, :size, :size] = np.maximum(generator, 0)
                phases[place, :size, most] = np.maximum(-generator.sum(axis=1), 0)
                phases[place, most, :size] = shape.initial
                times = np.linalg.solve(-generator.T, shape.initial)
                means[place] = times.sum()
                if not 0 < (steps := -times @ generator.diagonal()) < _MAX_STEPS:
                    raise LimitError(
                        f"one service on server {place + 1} takes {abs(steps):.2g} steps. Use solve instead."
                    )
            else:
                orders[place] = means[place] = shape.order
        rates = np.array([server.rate for server in system.servers])
        pools = np.zeros((len(shapes), _POOL if pooled else 0))
        left = np.array([0 if server in pooled else -1 for server in range(len(shapes))])
        return cls(1 / (rates * unit * means), orders, phases.cumsum(axis=2), pools, left)


@helper(inline=True)
def has_empty_pool(services: Services) -> bool:
    empty = False
    for server in range(len(services.left) if services.pools.size else 0):
        empty |= services.left[server] == 0
    return empty


@helper(inline=True)
def draw(services: Services, server: int, random: np.random.Generator) -> tuple[float, int]:
    """A service time, and the number of phases that it took to find it."""
    if services.left[server] > 0:
        services.left[server] -= 1
        return services.pools[server, services.left[server]], 0
    if services.order[server]:
        return random.standard_gamma(services.order[server]) * services.scale[server], 0
    phases = services.phases[server]
    last = len(phases) - 1
    phase, time, steps = last, 0.0, 0
    while True:
        chance, following = random.random() * phases[phase, last], 0
        while following < last and phases[phase, following] <= chance:
            following += 1
        if following == last:
            return time * services.scale[server], steps
        phase, steps = following, steps + 1
        time += random.standard_exponential() / phases[phase, last]
