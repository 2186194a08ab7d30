"""`solve`."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fastaoi.arrays import Floats
from fastaoi.engines import plan
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.errors import LimitError
from fastaoi.model import checks
from fastaoi.model.batch import Batch, by_speed
from fastaoi.model.system import System
from fastaoi.solution.distribution import Distribution
from fastaoi.solution.protocols import AOI, PEAK, Curves
from fastaoi.solution.result import Solution

if TYPE_CHECKING:
    from fastaoi.chain.absorbing import AbsorbingChain


def solve(system: "System | AbsorbingChain", engine: str = "auto", transient: str = "uniformization") -> Solution:
    """Return the exact laws of AoI and peak AoI of a system, or of a user's own absorbing chain.

    `engine` is "sparse", "reduced", or "auto" for the faster one that keeps the accuracy contract. `transient` is how
    the sparse engine finds distributions: "uniformization" or "expm_multiply". Distributions are computed on first use.
    """
    checks.choice("engine", engine, plan.ENGINES)
    if checks.choice("transient", transient, plan.TRANSIENTS) != "uniformization":
        if engine == "reduced":
            raise ValueError(f"transient={transient!r} is a method of the sparse engine. Use engine='sparse'.")
        engine = "sparse"
    if not isinstance(system, System):
        return _solve_chain(system, engine, transient)
    batch = Batch.single(system)
    chosen = plan.engine_for_solution(batch) if engine == "auto" else engine
    solved = plan.solve_moments(batch, chosen)
    spare = partial(plan.curves_by_other_engine, solved) if engine == "auto" else None
    curves = _LazyCurves(partial(plan.curves_of_system, solved, transient), spare)
    moments, traffic = solved.moments, solved.traffic
    fastest, sends = float(batch.fastest[0]), float(traffic.generation_rate[0])
    utilization = dict(zip(by_speed(system), traffic.utilization[0].tolist(), strict=True))
    return Solution(
        aoi=Distribution(moments, curves, AOI, fastest),
        peak=Distribution(moments, curves, PEAK, fastest),
        engine=chosen,
        system=system,
        generation_rate=sends * fastest,
        delivery_rate=sends * float(moments.success[0]) * fastest,
        utilization=tuple(utilization[place] for place in range(len(utilization))),
    )


def _solve_chain(chain: object, engine: str, transient: str) -> Solution:
    from fastaoi.chain.absorbing import AbsorbingChain

    if not isinstance(chain, AbsorbingChain):
        raise TypeError(
            f"solve takes a System or an AbsorbingChain, got {chain!r:.200}. Try System(servers=(0.5, 0.1))."
        )
    if engine == "reduced":
        raise ValueError("engine='reduced' needs a System, since a chain has no skeleton. Use engine='sparse'.")
    chains = chain._snapshot()
    # A power of two changes the unit of time exactly.
    fastest = 2.0 ** math.frexp(chains.success.max())[1]
    for rates in (chains.generator.values, chains.success, chains.failure):
        rates /= fastest
    moments = SparseMoments(chains)
    curves = _LazyCurves(partial(plan.curves_of_chain, moments, transient), None)
    return Solution(Distribution(moments, curves, AOI, fastest), Distribution(moments, curves, PEAK, fastest), "sparse")


class _LazyCurves:
    """Sets up distributions on first use, and turns to the `spare` ones if the first refuse."""

    def __init__(self, first: Callable[[], Curves], spare: Callable[[], Curves] | None) -> None:
        self._first, self._spare = first, spare
        self._curves: Curves | None = None

    def evaluate(self, law: int, x: Floats) -> Floats:
        return self._use(lambda curves: curves.evaluate(law, x))

    def sample(self, law: int, size: int, random: np.random.Generator | np.random.RandomState) -> Floats:
        return self._use(lambda curves: curves.sample(law, size, random))

    def _use(self, ask: Callable[[Curves], Floats]) -> Floats:
        spare = self._spare
        self._curves = self._curves or self._first()
        try:
            return ask(self._curves)
        except LimitError as refusal:
            if spare is None:
                raise
            try:
                curves = spare()
                values = ask(curves)
            except LimitError:
                raise refusal from None
        self._curves, self._spare = curves, None
        return values
