"""`simulate`, and what it returns."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import LimitError
from fastaoi.model import checks
from fastaoi.model.system import System, check_system
from fastaoi.simulator.estimates import AgeEstimate, PeakEstimate, ratio_interval
from fastaoi.simulator.events import SENT, World

MIN_UPDATES, MAX_UPDATES = 100, 100_000_000
_BATCHES = 40
_SLICE = 20_000_000  # events times servers in one call of the kernel, so that Ctrl-C is prompt
_MAX_WORK = 1e11


class Run:
    """Estimates from a simulation, under the same names as in a `Solution`."""

    def __init__(self, system: System, seed: int, batches: list[Floats], sent: Floats, world: World) -> None:
        self.system, self.seed, self._batches, self._unit = system, seed, batches, world.unit
        self.aoi, self.peak = AgeEstimate(batches, world.unit), PeakEstimate(batches, world.unit)
        self._sent, self._accepted = sent, np.array([len(batch) for batch in batches], float)
        self._durations = np.array([np.diff(batch).sum() for batch in batches])
        self.updates = int(self._accepted.sum())
        self.generation_rate = float(sent.sum() / self._durations.sum() / world.unit)
        self.delivery_rate = float(self.updates / self._durations.sum() / world.unit)
        self.utilization = tuple(np.minimum(world.busy / self._durations.sum(), 1).tolist())

    def __repr__(self) -> str:
        return f"<Run of {self.updates:,} updates with mean AoI {self.aoi.mean():.6g}>"

    def generation_rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._sent, self._durations, confidence, 1 / self._unit)

    def delivery_rate_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        return ratio_interval(self._accepted, self._durations, confidence, 1 / self._unit)

    def sample_path(self, updates: int = 20) -> tuple[Floats, Floats]:
        """The times and ages of the corners of the AoI curve, over the first `updates` cycles."""
        wanted = checks.count("updates", updates)
        cycles = np.concatenate([batch[:wanted] for batch in self._batches])[:wanted] * self._unit
        return np.append(0, np.diff(cycles).cumsum()).repeat(2)[1:-1], cycles.ravel()


def simulate(system: System, updates: int = 1_000_000, seed: Any = 0) -> Run:
    """Simulate until the monitor has accepted so many `updates`, after a warm-up that is discarded.

    The same `seed` gives the same run. With None, a new seed is drawn and kept as `run.seed`.
    """
    updates = checks.count("updates", updates, MIN_UPDATES, "Fewer give no confidence interval.")
    if updates > MAX_UPDATES:
        raise LimitError(f"updates={updates:,} is past the limit of {MAX_UPDATES:,}. Average runs with several seeds.")
    seed = checks.count("seed", np.random.SeedSequence().entropy if seed is None else seed, least=0)
    world = World(check_system(system), np.random.default_rng(seed))
    cycles, sent = np.empty((updates, 2)), []
    batches = [cycles[start:stop] for start, stop in pairwise(np.arange(_BATCHES + 1) * updates // _BATCHES)]
    warm_up = np.empty((1000 + updates // 100, 2))
    total = updates + len(warm_up)
    with progress.bar("simulating", total, " updates") as advance:
        _fill(world, warm_up, total, advance)
        world.busy[:] = 0
        for batch in batches:
            before = world.clock[SENT]
            _fill(world, batch, total, advance)
            sent.append(world.clock[SENT] - before)
    return Run(system, seed, batches, np.array(sent), world)


def _fill(world: World, cycles: Floats, updates: int, advance: Callable[[float], object]) -> None:
    while len(cycles):
        filled = world.run(cycles, _SLICE // (len(world.busy) + 4))
        each = world.events / max(world.accepted, 1)
        if each * updates * len(world.busy) > _MAX_WORK and filled < len(cycles):
            raise LimitError(
                f"each accepted update takes {each:.2g} events or more, so {updates:,} of them would take hours. "
                "Use fewer updates, less loss or a shorter freeze, or use solve."
            )
        cycles = cycles[filled:]
        advance(filled)
