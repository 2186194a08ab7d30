"""One source's chains for a batch of systems, before and after their moments are solved."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.chain import builder
from fastaoi.engines.network import Equations
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.states.batch import Batch
from fastaoi.states.traffic import Traffic

_TYPICAL_AGE = 5  # means. Costs are compared at this age, so that the choice of a method does not depend on the metrics


class Unsolved(NamedTuple):
    batch: Batch
    for_solution: bool = False
    """Whether it is the one system of a `Solution`, which may be asked anything later."""
    order: int = 1
    """The highest moment that is known to be needed."""
    needs_curves: bool = True

    def take(self, systems: Ints) -> "Unsolved":
        return self if len(systems) == len(self.batch.k) else self._replace(batch=self.batch.take(systems))


class Solved:
    """The moments, and all that the methods for distributions start from. A user's own chain has no `batch`."""

    batch: Batch
    traffic: Traffic

    def __init__(self, moments: SparseMoments | ReducedMoments, for_solution: bool) -> None:
        self.moments, self.for_solution, self.size = moments, for_solution, len(moments.success)
        self.engine = "reduced" if isinstance(moments, ReducedMoments) else "sparse"
        self._equations: Equations | None = None

    @classmethod
    def by_embedding(cls, unsolved: Unsolved) -> "Solved":
        moments = ReducedMoments(unsolved.batch, unsolved.order, unsolved.needs_curves)
        solved = cls(moments, unsolved.for_solution)
        solved.batch, solved.traffic = unsolved.batch, moments.traffic
        return solved

    @classmethod
    def by_lifting(cls, unsolved: Unsolved) -> "Solved":
        chains, traffic = builder.build(unsolved.batch)
        solved = cls(SparseMoments(chains), unsolved.for_solution)
        solved.batch, solved.traffic = unsolved.batch, traffic
        return solved

    @property
    def has_skeleton(self) -> bool:
        return hasattr(self, "batch")

    def equations(self) -> Equations:
        if self._equations is None:
            visits, chain = self.moments.visits_and_chain(self.batch, self.traffic)
            self._equations = Equations(self.batch, self.moments, self.traffic, visits, chain)
        return self._equations

    def lifted(self, system: int) -> SparseMoments:
        """One system's whole chain, with its moments."""
        if self.size == 1 and isinstance(self.moments, SparseMoments):
            return self.moments
        return SparseMoments(builder.build(self.batch.take(np.array([system])))[0])

    def typical_steps(self) -> Floats:
        """How many steps of uniformization lead to a typical age."""
        if isinstance(self.moments, SparseMoments):
            rates = -self.moments.chains.generator.values.min(axis=1)
        else:
            rates = sum(self.equations().jump_rates()) / self.equations().unit
        jumps = rates * _TYPICAL_AGE * self.moments.raw(1).max(axis=1)
        return jumps + 12 * np.sqrt(jumps) + 200
