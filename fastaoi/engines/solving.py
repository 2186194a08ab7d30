"""`solve`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines import plan, transform
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.errors import InputError, InputTypeError, LimitError
from fastaoi.model import checks
from fastaoi.model.batch import Batch, Systems
from fastaoi.model.system import System, by_speed
from fastaoi.solution.distribution import Distribution
from fastaoi.solution.mixture import MixedSolution
from fastaoi.solution.protocols import AOI, PEAK, Curves
from fastaoi.solution.result import Solution

if TYPE_CHECKING:
    from fastaoi.chain.absorbing import AbsorbingChain


def solve(system: System | AbsorbingChain, engine: str = "auto", transient: str = "uniformization") -> Solution:
    """Return the exact laws of AoI and peak AoI. Distributions are computed on first use.

    Parameters
    ----------
    system
        A `System`, or your own `AbsorbingChain`.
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
    checks.choice("engine", engine, plan.ENGINES)
    if checks.choice("transient", transient, plan.TRANSIENTS) != "uniformization":
        if engine == "reduced":
            raise InputError(f"transient={transient!r} is a method of the sparse engine. Use engine='sparse'.")
        engine = "sparse"
    if not isinstance(system, System):
        return _solve_chain(system, engine, transient)
    systems = Systems.single(system)
    first = systems.batch(0)
    chosen = plan.engine_for_solution(first) if engine == "auto" else engine
    if systems.weights.size == 1:
        return _solve_batch(system, first, engine, chosen, transient)
    plan.check(first, chosen)
    return MixedSolution(system, chosen, partial(_solve_source, system, systems, engine, chosen, transient))


def _solve_source(system: System, systems: Systems, engine: str, chosen: str, transient: str, source: int) -> Solution:
    return _solve_batch(system, systems.batch(source), engine, chosen, transient)


def _solve_batch(system: System, batch: Batch, engine: str, chosen: str, transient: str) -> Solution:
    """One source's solution."""
    solved = plan.solve_moments(batch, chosen)
    moments, traffic, fastest = solved.moments, solved.traffic, float(batch.fastest[0])
    curves = _LazyCurves(plan.curve_methods(solved, engine, transient))
    aoi, peak = (Distribution(moments, curves, partial(plan.mgf, solved), law, fastest) for law in (AOI, PEAK))
    utilization = dict(zip(by_speed(system), traffic.utilization[0].tolist(), strict=True))
    return Solution(
        aoi=aoi,
        peak=peak,
        engine=chosen,
        system=system,
        generation_rate=float(traffic.generation_rate[0]) * fastest,
        delivery_rate=float(traffic.birth_rate[0] * moments.success[0]) * fastest,
        utilization=tuple(utilization[place] for place in range(len(utilization))),
    )


def _solve_chain(chain: object, engine: str, transient: str) -> Solution:
    from fastaoi.chain.absorbing import AbsorbingChain

    if not isinstance(chain, AbsorbingChain):
        raise InputTypeError(
            f"solve takes a System or an AbsorbingChain, got {chain!r:.200}. Try System(servers=(0.5, 0.1))."
        )
    if engine == "reduced":
        raise InputError("engine='reduced' needs a System, since a chain has no skeleton. Use engine='sparse'.")
    chains = chain._snapshot()
    # The largest rate of success stands in for the fastest server's. A power of two changes the unit of time exactly.
    fastest = 2.0 ** math.frexp(chains.success.max())[1]
    for rates in (chains.generator.values, chains.success, chains.failure):
        rates /= fastest
    moments = SparseMoments(chains)
    curves = _LazyCurves([partial(plan.curves_of_chain, moments, transient)])
    aoi, peak = (
        Distribution(moments, curves, partial(transform.of_chain, chains), law, fastest) for law in (AOI, PEAK)
    )
    return Solution(aoi, peak, "sparse")


class _LazyCurves:
    """Sets up distributions on first use, and turns to the next of the `methods` if one refuses."""

    def __init__(self, methods: list[Callable[[], Curves]]) -> None:
        self._methods = methods
        self._made: dict[int, Curves] = {}
        self._latest = 0

    def evaluate(self, law: int, x: Floats) -> Floats:
        return self._use(lambda curves: curves.evaluate(law, x))

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        return self._use(lambda curves: curves.sample(law, size, random))

    def _use(self, ask: Callable[[Curves], Floats]) -> Floats:
        refusals = {}
        # A refusal can take long, so the method that answered last goes first.
        for place in dict.fromkeys([self._latest, *range(len(self._methods))]):
            try:
                if place not in self._made:
                    self._made.setdefault(place, self._methods[place]())
                values = ask(self._made[place])
            except LimitError as refusal:
                refusals[place] = refusal
            else:
                self._latest = place
                return values
        raise refusals[0]
