"""The solution for several sources. Each source's chain is solved when something first asks for it."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.model.system import System, weights_of
from fastaoi.solution.distribution import Distribution
from fastaoi.solution.protocols import AOI, PEAK
from fastaoi.solution.result import Solution, SourceSolution


class _Sources(Sequence[SourceSolution]):
    def __init__(self, count: int, solve: Callable[[int], Solution]) -> None:
        self._count, self._solve = count, solve
        self.solved: dict[int, Solution] = {}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[source] for source in range(self._count)[index])
        if not -self._count <= index < self._count:
            raise IndexError(f"there is no source {index}: the system has {self._count}, numbered from 0.")
        return self.alone(index % self._count).sources[0]

    def __repr__(self) -> str:
        return f"<{self._count} sources>"

    def alone(self, source: int) -> Solution:
        if source not in self.solved:
            self.solved.setdefault(source, self._solve(source))
        return self.solved[source]


class _Mixture:
    """The moments and the curves of the equal mixture of the sources' laws.

    A source's two laws share their moments, curves and transform, so its `aoi` leads to those of the peak too.
    """

    def __init__(self, sources: _Sources) -> None:
        self._sources = sources

    def raw(self, order: int) -> Floats:
        return np.mean([source.aoi._moments.raw(order) for source in self._sources], axis=0)

    def scaled(self, order: int, unit: float) -> Floats:
        return np.mean([source.aoi._moments.scaled(order, unit) for source in self._sources], axis=0)

    def evaluate(self, law: int, x: Floats) -> Floats:
        return np.mean([source.aoi._curves.evaluate(law, x) for source in self._sources], axis=0)

    def transform(self, law: int, a: float) -> float:
        return float(np.mean([source.aoi._transform(law, a) for source in self._sources]))

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        drawn, values = (random.random(size) * len(self._sources)).astype(int), np.empty(size)
        for source in np.unique(drawn).tolist():
            own = drawn == source
            values[own] = self._sources[source].aoi._curves.sample(law, int(own.sum()), random)
        return values


class MixedSolution(Solution):
    """`solve(source)` gives one source's own laws and rates."""

    def __init__(self, system: System, engine: str, solve: Callable[[int], Solution]) -> None:
        sources = _Sources(len(weights_of(system)), solve)
        mixture, fastest = _Mixture(sources), max(server.rate for server in system.servers)
        aoi, peak = (Distribution(mixture, mixture, mixture.transform, law, fastest) for law in (AOI, PEAK))
        # The dataclass is frozen, and its other fields are properties here.
        vars(self).update(aoi=aoi, peak=peak, engine=engine, system=system, _sources=sources)

    _sources: _Sources

    def __repr__(self) -> str:
        return f"<Solution for {len(self._sources)} sources, by the {self.engine} engine>"

    @property
    def sources(self) -> Sequence[SourceSolution]:
        return self._sources

    @cached_property
    def generation_rate(self) -> float:
        return math.fsum(source.generation_rate or 0 for source in self._sources)

    @cached_property
    def delivery_rate(self) -> float:
        return math.fsum(source.delivery_rate or 0 for source in self._sources)

    @cached_property
    def utilization(self) -> tuple[float, ...] | None:
        return self._sources.alone(0).utilization
