"""`simulate`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats, Ints
from fastaoi.errors import LimitError
from fastaoi.model import checks
from fastaoi.model.dispatch import DEFAULT
from fastaoi.model.system import System, check_system
from fastaoi.simulator.deciding import view_of
from fastaoi.simulator.events import Simulation
from fastaoi.simulator.result import Record, Run
from fastaoi.simulator.state import ELAPSED
from fastaoi.simulator.supply import supplies_of

MIN_UPDATES, MAX_UPDATES = 100, 100_000_000
_BATCHES = 40
_LEAST_CYCLES = 10  # of each source
_SLICE = 20_000_000  # events times servers in one call of the kernel, so that Ctrl-C is prompt
_EVENT_OVERHEAD = 4  # what an event costs beside its look at each server, in servers
_TYPICAL_EVENTS = 4  # for each update
_LEAST_WARM_UP = 1000  # updates
_MAX_WORK = 1e11
_BAD_LUCK = 20  # no gap between updates is taken to be more than so many times the mean


def simulate(system: System, updates: int = 1_000_000, seed: Any = 0, *, latencies: Sequence[Any] | None = None) -> Run:
    """Estimate the laws of AoI and peak AoI by simulation, with confidence intervals.

    Parameters
    ----------
    system
        A `System` of any size.
    updates
        How many updates the monitor accepts from all sources, after a warm-up that is discarded.
    seed
        The same seed gives the same run. With None, a new one is drawn and kept as `run.seed`.
    latencies
        For each server, what it serves from: samples to draw from independently, a frozen `scipy.stats` law, a
        constant, or None for its own law. Its loss, and its rate's rank in the dispatch rule, stay as in `system`.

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
    supplies = supplies_of(check_system(system), latencies)
    simulation = Simulation(system, supplies, {}, np.random.default_rng(seed))
    warm_up = _LEAST_WARM_UP + updates // 100
    state, total = simulation.state, warm_up + updates
    cycles, owners = np.empty((total, 2)), np.empty(total, np.int32)
    spans = [slice(*ends) for ends in pairwise(warm_up + np.arange(_BATCHES + 1) * updates // _BATCHES)]
    sent, durations = np.empty((len(state.sent), _BATCHES)), np.empty(_BATCHES)
    busy = np.empty((len(system.servers), _BATCHES))
    with progress.bar("simulating", total, " updates") as advance:
        _fill(simulation, cycles[:warm_up], owners[:warm_up], total, advance)
        for batch, span in enumerate(spans):
            state.sent[:] = state.busy_time[:] = state.times[ELAPSED] = 0
            _fill(simulation, cycles[span], owners[span], total, advance)
            sent[:, batch], busy[:, batch], durations[batch] = state.sent, state.busy_time, state.times[ELAPSED]
    records = []
    for source, own in enumerate(sent):
        batches = [cycles[span] if len(sent) == 1 else cycles[span][owners[span] == source] for span in spans]
        _check_served(source, sum(map(len, batches)), updates)
        records.append(Record(batches, own))
    return Run(system, seed, records, durations, busy, simulation.unit, bool(supplies))


def _fill(
    simulation: Simulation, cycles: Floats, owners: Ints, updates: int, advance: Callable[[float], object]
) -> None:
    servers, done, stalled = len(simulation.system.servers), 0, 0
    while done < len(cycles):
        before = simulation.events
        # The kernel judges from this bound whether it is worth compiling, so it is kept near the likely work.
        work = min(_TYPICAL_EVENTS * updates + stalled, _SLICE // (servers + _EVENT_OVERHEAD))
        filled = simulation.run(cycles[done:], owners[done:], work)
        done, stalled = done + filled, 0 if filled else stalled + simulation.events - before
        events_per_update = max(simulation.events / max(simulation.accepted, 1), stalled / _BAD_LUCK)
        if events_per_update * updates * servers > _MAX_WORK and done < len(cycles):
            by_rule = stalled and simulation.system.dispatch != DEFAULT
            raise LimitError(
                f"each accepted update takes {events_per_update:.2g} events or more, so {updates:,} of them would "
                "take hours. "
                + (f"The dispatch rule may never deliver, as from {view_of(simulation.state)}. " if by_rule else "")
                + "Use fewer updates, less loss, slower arrivals or a shorter freeze, or use solve."
            )
        advance(filled)


def _check_served(source: int, cycles: int, updates: int) -> None:
    if cycles < _LEAST_CYCLES:
        raise LimitError(
            f"source {source + 1} (view.source = {source}) had {cycles} of the {updates:,} updates, too few for an "
            "estimate. Use more updates, or check that the dispatch rule ever serves it."
        )
