"""`solve`."""

import math
from functools import partial

from fastaoi.chain.absorbing import AbsorbingChain
from fastaoi.engines.plan import ENGINES, TRANSIENTS, first_answer, moment_methods
from fastaoi.engines.protocols import LAWS
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.errors import InputError, InputTypeError
from fastaoi.model import checks
from fastaoi.model.hybrid import HybridSystem, table_rates
from fastaoi.model.system import System, fastest_rate, zero_wait
from fastaoi.solution.laws import Mixture, SourceLaws
from fastaoi.solution.mixture import MixedSolution, TableSolution
from fastaoi.solution.result import Solution, distributions, rates, utilization
from fastaoi.states.backward import TableSystems
from fastaoi.states.batch import Systems


def solve(
    system: System | HybridSystem | AbsorbingChain, engine: str = "auto", transient: str = "uniformization"
) -> Solution:
    """Return the exact laws of AoI and peak AoI. Distributions are computed on first use.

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
        tables = [TableSystems(system, table_rates(system, {}), law) for law in LAWS]
        ages, peaks = (Mixture(1, partial(_solve_source, one, engine, engine_of_curves)) for one in tables)
        return TableSolution(system, ages[0], peaks, float(tables[0].rates.max()))
    if not isinstance(system, System):
        return _solve_chain(system, engine_of_curves)

    systems = Systems.single(system)
    solve_source = partial(_solve_source, systems, engine, engine_of_curves)
    solution: Solution
    if (sources := systems.weights.size) > 1:
        solution = MixedSolution(system, Mixture(sources, solve_source))
    else:
        laws = solve_source(0)
        aoi, peak = distributions(laws, fastest_rate(system))
        solution = Solution(
            aoi, peak, laws.solved.engine, system, utilization=utilization(laws, system), **rates(laws, system)
        )
    vars(solution)["_zero_wait"] = partial(_solve_zero_wait, system)  # the dataclass is frozen
    return solution


def _solve_source(systems: Systems | TableSystems, engine: str, engine_of_curves: str, source: int) -> SourceLaws:
    batch = systems.batch(source)
    solved = first_answer(moment_methods(batch, engine, for_solution=True), lambda method: method(batch))
    return SourceLaws(solved, engine_of_curves)


def _solve_zero_wait(system: System) -> Solution:
    return solve(zero_wait(system))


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
