"""The solution for several sources. Each source's chain is solved when something first asks for it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from fastaoi.engines.protocols import PEAK
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.system import System, fastest_rate
from fastaoi.solution.distribution import Distribution
from fastaoi.solution.laws import Mixture, SourceLaws
from fastaoi.solution.result import Solution, SourceSolution, distributions, rates, utilization


class _Sources(Sequence[SourceSolution]):
    def __init__(self, system: System, mixture: Mixture) -> None:
        self._system, self._mixture = system, mixture

    def __len__(self) -> int:
        return self._mixture.count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[source] for source in range(len(self))[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no source {index}: the system has {len(self)}, numbered from 0.")
        laws, system = self._mixture[index % len(self)], self._system
        return SourceSolution(*distributions(laws, fastest_rate(system)), system, **rates(laws, system))

    def __repr__(self) -> str:
        return f"<{len(self)} sources>"


class MixedSolution(Solution):
    system: System
    _mixture: Mixture

    def __init__(self, system: System, mixture: Mixture) -> None:
        aoi, peak = distributions(mixture, fastest_rate(system))
        # The dataclass is frozen, and its other fields are properties here.
        vars(self).update(aoi=aoi, peak=peak, engine=mixture[0].solved.engine, system=system, _mixture=mixture)

    def __repr__(self) -> str:
        return f"<Solution for {self._mixture.count} sources, by the {self.engine} engine>"

    @property
    def sources(self) -> Sequence[SourceSolution]:
        return _Sources(self.system, self._mixture)

    @cached_property
    def generation_rate(self) -> float:
        return rates(self._mixture, self.system)["generation_rate"]

    @cached_property
    def delivery_rate(self) -> float:
        return rates(self._mixture, self.system)["delivery_rate"]

    @cached_property
    def copy_rate(self) -> float:
        return rates(self._mixture, self.system)["copy_rate"]

    @cached_property
    def utilization(self) -> tuple[float, ...] | None:
        return utilization(self._mixture[0], self.system)


class TableSolution(Solution):
    """In a table's chains, each distribution is the time to success, as a peak is in the paper's."""

    def __init__(self, table: HybridSystem, ages: SourceLaws, peaks: Mixture, fastest: float) -> None:
        aoi, peak = Distribution(ages, PEAK, fastest, "AoI"), Distribution(peaks, PEAK, fastest)
        vars(self).update(aoi=aoi, peak=peak, engine=ages.solved.engine, system=table)

    @property
    def delivery_rate(self) -> float:
        return float(self.peak._laws.delivery_rate()[0]) * self.peak._fastest

    @property
    def sources(self) -> Sequence[Any]:
        return (self,)
