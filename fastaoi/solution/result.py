"""The result of a solve."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from fastaoi.engines.protocols import AOI, PEAK
from fastaoi.model.metrics import RATES
from fastaoi.model.system import System, by_speed, fastest_rate
from fastaoi.reports import Printable, Report
from fastaoi.solution.comparison import Comparison
from fastaoi.solution.distribution import Distribution
from fastaoi.solution.laws import Laws, SourceLaws


@dataclass(frozen=True, eq=False)
class SourceSolution:
    """The exact laws and rates of one source."""

    aoi: Distribution
    peak: Distribution
    system: System | None = field(default=None, repr=False)
    generation_rate: float | None = None
    delivery_rate: float | None = None
    copy_rate: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Printable):
    """What `solve` returns. It prints as a table, and can be shared between threads.

    It can be pickled if its dispatch rule can, which a lambda or a local function cannot.

    With several sources, each law is the equal mixture of theirs, and each rate is their total. A bare chain does
    not tell how often packets are sent, so the fields after `engine` are None for one.

    Parameters
    ----------
    aoi, peak
        The exact laws, with the methods of a frozen `scipy.stats` distribution, and `mgf`.
    engine
        "sparse" or "reduced".
    system
        What was solved.
    generation_rate, delivery_rate
        Packets sent, and packets accepted by the monitor, per unit of time.
    utilization
        The share of time that each server is busy, in the order of `system.servers`.
    copy_rate
        As `generation_rate`, but a packet counts once for each server that gets a copy of it.

    Examples
    --------
    >>> solution = fa.solve(fa.System([2.0]))
    >>> solution.peak.mean(), solution.delivery_rate
    (1.0, 2.0)
    """

    aoi: Distribution
    peak: Distribution
    engine: str
    system: System | None = None
    generation_rate: float | None = None
    delivery_rate: float | None = None
    utilization: tuple[float, ...] | None = None
    copy_rate: float | None = None
    _zero_wait: ClassVar[Any] = None
    """The `ZeroWait` that it prints beside, which `solve` sets for a system."""

    def __repr__(self) -> str:
        subject = getattr(self.system, "policy", "a table") if self.system else "a chain"
        return f"<Solution of {subject} with mean AoI {self.aoi.mean():.12g}, by the {self.engine} engine>"

    def _report(self) -> Report:
        return Comparison(self, self._zero_wait).report()

    @property
    def sources(self) -> Sequence[SourceSolution]:
        """Each source's own laws and rates."""
        all_rates = self.generation_rate, self.delivery_rate, self.copy_rate
        return (SourceSolution(self.aoi, self.peak, self.system, *all_rates),)


def distributions(laws: Laws, fastest: float) -> tuple[Distribution, Distribution]:
    return Distribution(laws, AOI, fastest), Distribution(laws, PEAK, fastest)


def rates(laws: Laws, system: System) -> dict[str, Any]:
    """By name, in the user's unit of time."""
    return {name: float(getattr(laws, name)()[0]) * fastest_rate(system) for name in RATES}


def utilization(laws: SourceLaws, system: System) -> tuple[float, ...]:
    """In the user's order of the servers."""
    shares = dict(zip(by_speed(system), laws.solved.traffic.utilization[0].tolist(), strict=True))
    return tuple(shares[place] for place in range(len(shares)))
