"""`simulate`."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.jit.kernels import large_job
from fastaoi.model import asking, checks
from fastaoi.model.dispatch import DEFAULT, View
from fastaoi.model.system import System, check_system, fastest_rate, weights_of
from fastaoi.simulator import events, links
from fastaoi.simulator.answers import Answers
from fastaoi.simulator.events import ELAPSED, view_of
from fastaoi.simulator.result import Run, Tally

MIN_UPDATES, MAX_UPDATES = 100, 100_000_000
_BATCHES = 40
_SLICE = 20_000_000  # events times servers in one call of the kernel, so that Ctrl-C is prompt
_EVENT_OVERHEAD = 4  # what an event costs beside its look at each server, in servers
_FIRST_SLICE = 20_000  # events
_LEAST_WARM_UP = 1000  # updates
_MOST_PASSES, _WARM_UP_OF_A_PASS = 400, 50  # the second is in updates of each source
_NOTABLE_DROPS = 0.001  # so few can set a far percentile
_MAX_WORK = 1e11
_TIE = 1e-12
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
    with progress.bar("simulating", updates, " updates") as advance:
        simulation = _Simulation(check_system(system), latencies, np.random.default_rng(seed), updates, advance)
        replays = simulation.setup.logs.lengths.any()
        batches = _replay(simulation) if replays else _go_on(simulation)
    if callable(system.dispatch):  # it is asked once for each view, so one that is seldom random would pass for another
        asking.check_not_random(system.dispatch, simulation.first_views)
    _caution_of_few_outages(simulation.setup.channels)

    origin = (
        "replayed on the given logs" if replays else "served from the given latencies" if simulation.samplers else ""
    )
    run = Run(system, seed, batches, simulation.unit, origin)
    for place, source in enumerate(run.sources):
        if source.updates < 10:
            raise LimitError(
                f"source {place + 1} (view.source = {place}) had {source.updates} of the {updates:,} updates, too few "
                "for an estimate. Use more updates, or check that the dispatch rule ever serves it."
            )
    if origin and system.periodic:
        _caution_of_dropped_ticks(run)
    return run


class _Simulation:
    """A running system, which is to give so many `updates`. It tells `advance` of its progress."""

    def __init__(
        self,
        system: System,
        latencies: Sequence[Any] | None,
        random: np.random.Generator,
        updates: int,
        advance: Callable[[float], object],
    ) -> None:
        system, self.samplers, logs = (system, {}, {}) if latencies is None else links.stand_ins(system, latencies)
        self.system, self.updates, self._random, self._advance = system, updates, random, advance
        self.unit, weights = 1 / fastest_rate(system), np.array(weights_of(system))
        self.setup = events.Setup(
            freeze=system.freeze / self.unit,
            k=float(system.k),
            preempt=system.preempt,
            buffer=system.buffer,
            periodic=system.periodic,
            rule=events.RULES.index(system.dispatch) if system.dispatch in events.RULES else events.ASKED,
            arrival_rate=float(weights.sum() * self.unit) if system.arrivals else 0.0,
            shares=np.cumsum(weights / weights.max()),
            schedule=np.array(system.schedule or (), np.int64),
            tie=_TIE if self.samplers or logs else 0.0,  # only given latencies can tie
            services=links.Services.of(system, self.unit, self.samplers),
            channels=links.Channels.of(system, self.unit),
            logs=links.Logs.of(logs, len(system.servers), self.unit),
        )
        self._answers = Answers.empty(len(system.servers), self.setup.rule == events.ASKED)
        self.first_views: list[View] = []
        self._accepted = self._events = 0
        self.restart()

    def restart(self) -> None:
        """Begin with idle servers, and each log at a random place."""
        self._state, setup = events.LiveState.idle(self.system), self.setup
        if setup.arrival_rate:
            self._state.times[events.ARRIVAL] = self._random.standard_exponential() / setup.arrival_rate
        else:
            self._state.times[events.THAW] = 0.0
        setup.channels.start(self.system, self._state.changes, self._random)
        if setup.logs.lengths.any():
            setup.logs.offsets[:] = self._random.uniform(0, setup.logs.lengths)

    def take(self, count: int, until: float = math.inf) -> Tally:
        """The next `count` updates, or those up to the first that comes after the time `until` from now."""
        state = self._state
        self.setup.logs.offsets[:] += state.times[ELAPSED]
        state.sent[:] = state.busy_time[:] = state.times[ELAPSED] = 0
        cycles, sources, done, stalled = np.empty((count, 2)), np.empty(count, np.int32), 0, 0
        while done < count and state.times[ELAPSED] < until:
            filled, work = self._fill(cycles[done:], sources[done:], until)
            done, stalled = done + filled, 0 if filled else stalled + work
            if done < count and self._events >= _FIRST_SLICE:
                self._check_pace(stalled)
            self._advance(filled)
        return Tally(cycles[:done], sources[:done], state.sent.copy(), state.busy_time.copy(), state.times[ELAPSED])

    def take_for(self, time: float, likely_count: int) -> Tally:
        """The cycles that start within a time. Unlike a count of updates, that gives a long outage its due weight."""
        parts = [self.take(likely_count, time)]
        while (time := time - parts[-1].duration) > 0:
            parts.append(self.take(likely_count, time))
        return Tally.joined(parts)

    def _fill(self, cycles: Floats, sources: Ints, until: float) -> tuple[int, int]:
        """Call the event loop, and do for it what only Python can. Returns the rows that it filled, and its work."""
        # Slices start short, so that a kernel which begins as Python is soon compiled.
        most_work = min(_FIRST_SLICE + self._events, _SLICE // (len(self.system.servers) + _EVENT_OVERHEAD))
        with large_job(self.updates >= 50_000):
            outcome, filled, work = events.event_loop(
                self.setup, self._answers, self._state, self._random, cycles, sources, until, most_work
            )
        if outcome == events.MUST_ASK:
            self._answers.add(asking.ask(self.system.dispatch, view := view_of(self._state)))
            if len(self.first_views) < 100:
                self.first_views.append(view)
        elif outcome == events.MUST_REFILL:
            pools, left = self.setup.services.pools, self.setup.services.left
            for server in np.flatnonzero(left == 0).tolist():
                pools[server] = self.samplers[server](pools.shape[1], self._random) / self.unit
                left[server] = pools.shape[1]
        elif outcome != events.PAUSED:
            refusal = asking.sends_for_ever if outcome == events.SENDS_FOR_EVER else asking.idles_for_good
            raise refusal(self.system.dispatch, view_of(self._state))
        self._accepted += filled
        self._events += work
        return filled, work

    def _check_pace(self, stalled: int) -> None:
        events_per_update = max(self._events / max(self._accepted, 1), stalled / _BAD_LUCK)
        if events_per_update * (self.updates + _LEAST_WARM_UP) * len(self.system.servers) > _MAX_WORK:
            by_rule = stalled and self.system.dispatch != DEFAULT
            raise LimitError(
                f"each accepted update takes {events_per_update:.2g} events or more, so {self.updates:,} of them would "
                "take hours. "
                + (f"The dispatch rule may never deliver, as from {view_of(self._state)}. " if by_rule else "")
                + "Use fewer updates, less loss, slower arrivals or a shorter freeze, or use solve."
            )


def _go_on(simulation: _Simulation) -> list[Tally]:
    simulation.take(_LEAST_WARM_UP + simulation.updates // 100)
    return [
        simulation.take(count) for count in np.diff(np.arange(_BATCHES + 1) * simulation.updates // _BATCHES).tolist()
    ]


def _replay(simulation: _Simulation) -> list[Tally]:
    """A replay can fall into a cycle, so each of many passes starts the logs at random. The intervals cover that."""
    updates, pilot = simulation.updates, simulation.take(_LEAST_WARM_UP)
    cycle, longest = pilot.duration / _LEAST_WARM_UP, simulation.setup.logs.lengths.max()
    # A pass takes in the longest log a whole number of times, unless there would then be too few.
    length = min(math.ceil(updates * cycle / _MOST_PASSES / longest) * longest, updates * cycle / _BATCHES)
    warm_up, likely_count = _WARM_UP_OF_A_PASS * len(pilot.sent) * cycle, int(2 * length / cycle) + 100

    passes, done = list[Tally](), 0
    while done < updates or len(passes) < _BATCHES:
        simulation.restart()
        overshoot = simulation.take_for(warm_up, likely_count).duration - warm_up
        passes.append(simulation.take_for(length - overshoot, likely_count))
        done += len(passes[-1].cycles)
    bounds = np.arange(_BATCHES + 1) * len(passes) // _BATCHES
    return [Tally.joined(passes[start:stop]) for start, stop in pairwise(bounds)]


def _caution_of_few_outages(channels: links.Channels) -> None:
    has_outages = channels.moves.any(axis=(1, 2))
    for server in np.flatnonzero(has_outages & (channels.returns < 200)).tolist():
        progress.caution(
            f"The run saw only {channels.returns[server]} outages of server {server + 1}, so its intervals "
            "may be too narrow. Use more updates, or solve."
        )


def _caution_of_dropped_ticks(run: Run) -> None:
    """Real senders on a timer seldom wait for a free link. A copy is due on every link, or a packet on any one."""
    used = run._copies / len(run.system.servers) if run.system.dispatch == "replicate" else run._sent
    if (dropped := 1 - used.sum() / run._ticks.sum()) > _NOTABLE_DROPS:
        progress.caution(
            f"{100 * dropped:.3g} % of the timer's ticks were dropped, since a link carries one packet at a time, and "
            "was busy. If your packets can overlap, use fastaoi measure --every (Trace.every) instead."
        )
