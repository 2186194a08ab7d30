"""The event loop."""

import math
from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit import kernel
from fastaoi.model.service import PhaseType
from fastaoi.model.system import System

_NOW, _THAW, _SHOWN, _SHOWN_NUMBER, _AGE, SENT = range(6)
_MAX_STEPS = 1e7


class _Servers(NamedTuple):
    preference: Ints
    loss: Floats
    scale: Floats
    """What a draw of the service's shape is multiplied by."""
    order: Floats
    """The Erlang order, or 0 for a phase-type service."""
    phases: Floats
    """By server: a row of cumulative rates out of each phase, absorption last; and a last row for the start."""


class World:
    """A running system, in units of the fastest server's mean service time."""

    def __init__(self, system: System, random: np.random.Generator) -> None:
        self.unit = 1 / max(server.rate for server in system.servers)
        self._servers, self._random = _tabulate(system, self.unit), random
        self._policy = system.freeze / self.unit, float(system.k), system.preempt
        self.accepted = self.events = 0
        self.clock = np.zeros(6)
        self.busy = np.zeros(len(system.servers))
        # By server: when its packet was generated, its number, and when its service ends (inf if idle).
        self._packets = np.full((3, len(system.servers)), np.inf)

    def run(self, cycles: Floats, most_work: int) -> int:
        """Fill rows of `cycles` with the age after one accepted update and before the next. Returns how many."""
        state = self.clock, self._packets, self.busy
        filled, events = _run(*self._servers, *self._policy, self._random, *state, cycles, most_work)
        self.accepted, self.events = self.accepted + filled, self.events + events
        return filled


def _tabulate(system: System, unit: float) -> _Servers:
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
                raise LimitError(f"one service on server {place + 1} takes {abs(steps):.2g} steps. Use solve instead.")
        else:
            orders[place] = means[place] = shape.order
    rates, losses = np.array([(server.rate, server.loss) for server in system.servers]).T.copy()
    return _Servers(
        np.argsort(-rates, kind="stable"), losses, 1 / (rates * unit * means), orders, phases.cumsum(axis=2)
    )


@kernel
def _walk(phases: Floats, random: np.random.Generator) -> tuple[float, int]:
    """A phase-type time, and the number of phases that it passed."""
    last = len(phases) - 1
    phase, time, steps = last, 0.0, 0
    while True:
        draw, following = random.random() * phases[phase, last], 0
        while following < last and phases[phase, following] <= draw:
            following += 1
        if following == last:
            return time, steps
        phase, steps = following, steps + 1
        time += random.standard_exponential() / phases[phase, last]


@kernel
def _run(
    preference: Ints,
    loss: Floats,
    scale: Floats,
    order: Floats,
    phases: Floats,
    freeze: float,
    k: float,
    preempt: bool,
    random: np.random.Generator,
    clock: Floats,
    packets: Floats,
    busy: Floats,
    cycles: Floats,
    most_work: int,
) -> tuple[int, int]:
    born, number, ends = packets[0], packets[1], packets[2]
    filled = work = 0
    while filled < len(cycles) and work < most_work:
        now, work = clock[_NOW], work + 1
        idle = False
        for server in preference:
            if ends[server] == math.inf and clock[_THAW] <= now:
                service, steps = (
                    (random.standard_gamma(order[server]), 0) if order[server] else _walk(phases[server], random)
                )
                clock[SENT] += 1
                born[server], number[server], ends[server] = now, clock[SENT], now + service * scale[server]
                clock[_THAW] = now + (freeze * random.standard_gamma(k) / k if freeze and k < math.inf else freeze)
                work += steps
            idle |= ends[server] == math.inf

        first = 0
        for server in range(len(ends)):
            if ends[server] < ends[first]:
                first = server
        later = min(ends[first], clock[_THAW]) if idle else ends[first]
        for server in range(len(ends)):
            busy[server] += later - now if ends[server] < math.inf else 0.0
        clock[_NOW] = later
        if later < ends[first]:
            continue

        ends[first] = math.inf
        if (loss[first] and random.random() < loss[first]) or number[first] < clock[_SHOWN_NUMBER]:
            continue
        cycles[filled, 0], cycles[filled, 1] = clock[_AGE], later - clock[_SHOWN]
        filled += 1
        clock[_AGE], clock[_SHOWN_NUMBER] = later - born[first], number[first]
        # Time restarts at each accepted update, so that timestamps keep their precision in a long run.
        clock[_NOW], clock[_THAW], clock[_SHOWN] = 0.0, clock[_THAW] - later, born[first] - later
        for server in range(len(ends)):
            born[server] -= later
            ends[server] = math.inf if preempt and number[server] < number[first] else ends[server] - later
    return filled, work
