"""`simulate`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.model import checks
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.system import System, check_system
from fastaoi.simulator.deciding import view_of
from fastaoi.simulator.events import Simulation
from fastaoi.simulator.result import Run
from fastaoi.simulator.state import ELAPSED, TICKS

MIN_UPDATES, MAX_UPDATES = 100, 100_000_000
_BATCHES = 40
_LEAST_CYCLES = 10  # of each source
_SLICE = 20_000_000  # events times servers in one call of the kernel, so that Ctrl-C is prompt
_EVENT_OVERHEAD = 4  # what an event costs beside its look at each server, in servers
_TYPICAL_EVENTS = 4  # for each update
_LEAST_WARM_UP = 1000  # updates
_MOST_PASSES, _WARM_UP_OF_A_PASS = 400, 50  # the second is in updates of each source
_FEW_OUTAGES = 200
_NOTABLE_DROPS = 0.001  # so few can set a far percentile
_MAX_WORK = 1e11
_BAD_LUCK = 20  # no gap between updates is taken to be more than so many times the mean


def simulate(system: System, updates: int = 1_000_000, seed: Any = 0, *, latencies: Sequence[Any] | None = None) -> Run:
    """Estimate the distributions of AoI and peak AoI by simulation, with confidence intervals.

    Parameters
    ----------
    system
        A `System` of any size.
    updates
        How many updates the monitor accepts from all sources, after a warm-up that is discarded. A replay ends with
        the pass that reaches so many.
    seed
        The same seed gives the same run. With None, a new one is drawn and kept as `run.seed`.
    latencies
        For each server, what it serves from: a timed `Trace` to replay, samples to draw from independently, a frozen
        `scipy.stats` distribution, a constant, or None for its service in `system`. Its rate's rank in the dispatch
        rule stays as it is, and so do its loss and its channel. A replay has the log's outages and loss, unless the
        server states another loss.

    Examples
    --------
    >>> run = fa.simulate(fa.System([0.1]), 1000, latencies=[10.0])
    >>> round(run.aoi.mean(), 9)
    15.0
    """
    updates = checks.count("updates", updates, MIN_UPDATES, "Fewer give no confidence interval.")
    if updates > MAX_UPDATES:
        raise LimitError(f"updates={updates:,} is past the limit of {MAX_UPDATES:,}. Average runs with several seeds.")
    seed = checks.count("seed", np.random.SeedSequence().entropy if seed is None else seed, least=0)
    simulation = Simulation(check_system(system), latencies, np.random.default_rng(seed))
    replays = simulation.logs.until.size > 0
    with progress.bar("simulating", updates, " updates") as advance:
        runner = _Runner(simulation, updates, advance)
        batches = _replay(runner) if replays else _run_on(runner)
    simulation.check_rule()
    _caution_of_few_outages(simulation)

    sent, busy = np.dstack([batch.sent for batch in batches]), np.array([batch.busy for batch in batches]).T
    cycles = [
        [batch.cycles if len(sent) == 1 else batch.cycles[batch.sources == source] for batch in batches]
        for source in range(len(sent))
    ]
    _check_served([sum(map(len, of_source)) for of_source in cycles], updates)
    origin = (
        "replayed on the given logs" if replays else "served from the given latencies" if simulation.samplers else ""
    )
    if origin and system.periodic:
        _caution_of_dropped_ticks(system, *sent.sum(axis=(0, 2)))
    durations = np.array([batch.duration for batch in batches])
    return Run(system, seed, cycles, sent[:, :TICKS], durations, busy, simulation.unit, origin)


class _Stretch(NamedTuple):
    """What a part of a run has seen."""

    cycles: Floats
    sources: Ints
    sent: Floats
    busy: Floats
    duration: float

    @classmethod
    def joined(cls, parts: Sequence[_Stretch]) -> _Stretch:
        cycles, sources, sent, busy, durations = zip(*parts, strict=True)
        return cls(np.concatenate(cycles), np.concatenate(sources), np.sum(sent, 0), np.sum(busy, 0), sum(durations))


class _Runner(NamedTuple):
    simulation: Simulation
    updates: int
    advance: Callable[[float], object]

    def take(self, count: int, until: float = math.inf) -> _Stretch:
        """The next `count` updates, or those up to the first that comes after the time `until` from now."""
        simulation, state = self.simulation, self.simulation.state
        state.sent[:] = state.busy_time[:] = state.times[ELAPSED] = 0
        cycles, sources, done, stalled = np.empty((count, 2)), np.empty(count, np.int32), 0, 0
        most_work = _SLICE // (len(simulation.system.servers) + _EVENT_OVERHEAD)
        while done < count and state.times[ELAPSED] < until:
            # The kernel judges from its bound on work whether it is worth compiling, so that is kept near the need.
            before, work = simulation.events, min(_TYPICAL_EVENTS * self.updates + stalled, most_work)
            filled = simulation.advance(cycles[done:], sources[done:], work, until)
            done, stalled = done + filled, 0 if filled else stalled + simulation.events - before
            if done < count:
                self._check_pace(stalled)
            self.advance(filled)
        return _Stretch(cycles[:done], sources[:done], state.sent.copy(), state.busy_time.copy(), state.times[ELAPSED])

    def take_for(self, time: float, likely_count: int) -> _Stretch:
        """The cycles that start within a time. Unlike a count of updates, that gives a long outage its due weight."""
        parts = [self.take(likely_count, time)]
        while (time := time - parts[-1].duration) > 0:
            parts.append(self.take(likely_count, time))
        return _Stretch.joined(parts)

    def _check_pace(self, stalled: int) -> None:
        simulation = self.simulation
        events_per_update = max(simulation.events / max(simulation.accepted, 1), stalled / _BAD_LUCK)
        if events_per_update * (self.updates + _LEAST_WARM_UP) * len(simulation.system.servers) > _MAX_WORK:
            by_rule = stalled and simulation.system.dispatch != DEFAULT
            raise LimitError(
                f"each accepted update takes {events_per_update:.2g} events or more, so {self.updates:,} of them would "
                "take hours. "
                + (f"The dispatch rule may never deliver, as from {view_of(simulation.state)}. " if by_rule else "")
                + "Use fewer updates, less loss, slower arrivals or a shorter freeze, or use solve."
            )


def _run_on(runner: _Runner) -> list[_Stretch]:
    runner.take(_LEAST_WARM_UP + runner.updates // 100)
    return [runner.take(count) for count in np.diff(np.arange(_BATCHES + 1) * runner.updates // _BATCHES).tolist()]


def _replay(runner: _Runner) -> list[_Stretch]:
    """A replay can fall into a cycle, so each of many passes starts the logs at random. The intervals cover that."""
    simulation, updates = runner.simulation, runner.updates
    pilot = runner.take(_LEAST_WARM_UP)
    cycle, longest = pilot.duration / _LEAST_WARM_UP, simulation.logs.lengths().max()
    # A pass takes in the longest log a whole number of times, unless there would then be too few.
    length = min(math.ceil(updates * cycle / _MOST_PASSES / longest) * longest, updates * cycle / _BATCHES)
    warm_up, likely_count = _WARM_UP_OF_A_PASS * len(pilot.sent) * cycle, int(2 * length / cycle) + 100

    passes, done = list[_Stretch](), 0
    while done < updates or len(passes) < _BATCHES:
        simulation.restart()
        overshoot = runner.take_for(warm_up, likely_count).duration - warm_up
        passes.append(runner.take_for(length - overshoot, likely_count))
        done += len(passes[-1].cycles)
    bounds = np.arange(_BATCHES + 1) * len(passes) // _BATCHES
    return [_Stretch.joined(passes[start:stop]) for start, stop in pairwise(bounds)]


def _caution_of_few_outages(simulation: Simulation) -> None:
    has_outages = simulation.channels.moves.any(axis=(1, 2))
    for server in np.flatnonzero(has_outages & (simulation.channels.returns < _FEW_OUTAGES)).tolist():
        progress.caution(
            f"The run saw only {simulation.channels.returns[server]} outages of server {server + 1}, so its intervals "
            "may be too narrow. Use more updates, or solve."
        )


def _caution_of_dropped_ticks(system: System, packets: float, copies: float, ticks: float) -> None:
    """Real senders on a timer seldom wait for a free link. A copy is due on every link, or a packet on any one."""
    dropped = 1 - (copies / len(system.servers) if system.dispatch == "replicate" else packets) / ticks
    if dropped > _NOTABLE_DROPS:
        progress.caution(
            f"{100 * dropped:.3g} % of the timer's ticks were dropped, since a link carries one packet at a time, and "
            "was busy. If your packets can overlap, use fastaoi measure --every (Trace.every) instead."
        )


def _check_served(cycles: list[int], updates: int) -> None:
    if (source := checks.first(np.array(cycles) < _LEAST_CYCLES)) is not None:
        raise LimitError(
            f"source {source + 1} (view.source = {source}) had {cycles[source]} of the {updates:,} updates, too few "
            "for an estimate. Use more updates, or check that the dispatch rule ever serves it."
        )
