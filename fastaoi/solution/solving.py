"""`solve`, and the `Solution` that it returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from fastaoi.chain.absorbing import AbsorbingChain, OnDemand
from fastaoi.engines.plan import ENGINES, TRANSIENTS, first_answer, moment_methods
from fastaoi.engines.protocols import LAWS, PEAK
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.errors import InputError, InputTypeError
from fastaoi.model import checks
from fastaoi.model.hybrid import HybridSystem, table_rates
from fastaoi.model.metrics import RATES
from fastaoi.model.system import System, by_speed, fastest_rate
from fastaoi.reports import Printable, Report
from fastaoi.solution.comparison import Comparison
from fastaoi.solution.distribution import Distribution, distributions
from fastaoi.solution.laws import Mixture, SourceLaws
from fastaoi.states.backward import TableSystems
from fastaoi.states.batch import Systems


@dataclass(frozen=True, eq=False)
class SourceSolution:
    """The exact distributions and rates of one source."""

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

    With several sources, each distribution is the equal mixture of theirs, and each rate is their total. A bare chain
    does not tell how often packets are sent, so the fields after `engine` are None for one.

    Parameters
    ----------
    aoi, peak
        The exact distributions, with the methods of a frozen `scipy.stats` distribution, and `mgf`.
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

    def __repr__(self) -> str:
        if len(self.sources) > 1:  # their mean would solve them all
            return f"<Solution for {len(self.sources)} sources, by the {self.engine} engine>"
        subject = getattr(self.system, "policy", "a table") if self.system else "a chain"
        return f"<Solution of {subject} with mean AoI {self.aoi.mean():.12g}, by the {self.engine} engine>"

    def _report(self) -> Report:
        return Comparison(self, solve).report()

    @property
    def sources(self) -> Sequence["SourceSolution | Solution"]:
        """The distributions and rates of each source."""
        laws = self.aoi._laws
        if isinstance(laws, Mixture) and self.system:
            return OnDemand("source", laws.count, partial(_solution_of_source, laws, self.system), tuple)
        return (self,)


class _LazySolution(Solution):
    """For several sources or a table, whose rates need chains that the user may never ask for."""

    def __init__(self, **known: Any) -> None:
        vars(self).update(known)  # the dataclass is frozen

    generation_rate: Any = cached_property(lambda self: _rate(self.peak, "generation_rate"))
    delivery_rate: Any = cached_property(lambda self: _rate(self.peak, "delivery_rate"))
    copy_rate: Any = cached_property(lambda self: _rate(self.peak, "copy_rate"))


def _solution_of_source(mixture: Mixture, system: System, source: int) -> SourceSolution:
    aoi, peak = distributions(mixture[source], fastest_rate(system))
    return SourceSolution(aoi, peak, system, **{name: _rate(peak, name) for name in RATES})


def solve(
    system: System | HybridSystem | AbsorbingChain, engine: str = "auto", transient: str = "uniformization"
) -> Solution:
    """Return the exact distributions of AoI and peak AoI. Distributions are computed on first use.

    Parameters
    ----------
    system
        A `System`, a `HybridSystem`, or your own `AbsorbingChain`.
    engine
        "sparse", "reduced", or "auto" for the faster one that keeps the accuracy contract.
    transient
        How the sparse engine finds distributions: "uniformization" or "expm_multiply".

    Examples
    --------
    >>> solution = fa.solve(fa.System((0.5, 0.1), freeze=1.0))
    >>> print(f"{solution.aoi.mean():.6f} {solution.aoi.ppf(0.99):.4f}")
    3.402273 11.3438
    """
    engine_of_curves = checks.choice("engine", engine, ENGINES)
    if checks.choice("transient", transient, TRANSIENTS) != "uniformization":
        if engine == "reduced":
            raise InputError(f"transient={transient!r} is a method of the sparse engine. Use engine='sparse'.")
        engine, engine_of_curves = "sparse", transient
    if isinstance(system, HybridSystem):
        return _solve_table(system, engine, engine_of_curves)
    if not isinstance(system, System):
        return _solve_chain(system, engine_of_curves)

    systems = Systems.single(system)
    sources = Mixture(systems.weights.size, partial(_solve_source, systems, engine, engine_of_curves))
    aoi, peak = distributions(sources if sources.count > 1 else sources[0], fastest_rate(system))
    solved = sources[0].solved
    shares = zip(by_speed(system), solved.traffic.utilization[0].tolist(), strict=True)
    busy = tuple(share for _, share in sorted(shares))  # in the user's order of the servers
    if sources.count > 1:
        return _LazySolution(aoi=aoi, peak=peak, engine=solved.engine, system=system, utilization=busy)
    return Solution(aoi, peak, solved.engine, system, utilization=busy, **{name: _rate(peak, name) for name in RATES})


def _rate(peak: Distribution, name: str) -> Any:
    """One of the RATES, in the user's unit of time, from the chains behind a distribution."""
    return float(peak._laws.rate(name)[0]) * peak._fastest


def _solve_source(systems: Systems | TableSystems, engine: str, engine_of_curves: str, source: int) -> SourceLaws:
    batch = systems.batch(source)
    solved = first_answer(moment_methods(batch, engine, for_solution=True), lambda method: method(batch))
    return SourceLaws(solved, engine_of_curves)


def _solve_table(table: HybridSystem, engine: str, engine_of_curves: str) -> Solution:
    """In a table's chains, each distribution is the time to success, as a peak is in the paper's."""
    rates = table_rates(table, {})
    ages, peaks = (
        Mixture(1, partial(_solve_source, TableSystems(table, rates, law), engine, engine_of_curves)) for law in LAWS
    )
    aoi, peak = Distribution(ages[0], PEAK, float(rates.max()), "AoI"), Distribution(peaks, PEAK, float(rates.max()))
    return _LazySolution(
        aoi=aoi, peak=peak, engine=ages[0].solved.engine, system=table, generation_rate=None, copy_rate=None
    )


def _solve_chain(chain: object, engine: str) -> Solution:
    if not isinstance(chain, AbsorbingChain):
        raise InputTypeError(
            f"solve takes a System, a HybridSystem or an AbsorbingChain, got {chain!r:.200}. Try System([0.5, 0.1])."
        )
    if engine == "reduced":
        raise InputError("engine='reduced' needs a System, since a chain has no skeleton. Use engine='sparse'.")
    chains = chain._snapshot()
    # The largest rate of success stands in for the fastest server's. A power of two changes the unit of time exactly.
    fastest = 2.0 ** math.frexp(chains.success.max())[1]
    for values in (chains.generator.values, chains.success, chains.failure):
        values /= fastest
    laws = SourceLaws(Solved(SparseMoments(chains)), engine)
    return Solution(*distributions(laws, fastest), "sparse")
