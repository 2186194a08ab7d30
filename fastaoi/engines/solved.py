"""One source's chains for a batch of systems, with their moments solved by either engine."""

from functools import cached_property
from typing import Any

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.chain import builder
from fastaoi.engines.network import Equations
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.states.batch import Batch, Traffic


class Solved:
    """The moments, and all that the methods for distributions start from. A user's own chain has no `batch`."""

    def __init__(self, moments: SparseMoments | ReducedMoments, batch: Any = None, traffic: Any = None) -> None:
        self.moments, self.size, self.has_skeleton = moments, len(moments.success), batch is not None
        self.batch: Batch = batch
        self.traffic: Traffic = traffic
        self.engine = "reduced" if isinstance(moments, ReducedMoments) else "sparse"

    @classmethod
    def by_embedding(cls, batch: Batch, order: int = 1, for_curves: bool = True) -> "Solved":
        """`order` is the highest moment that is known to be needed."""
        moments = ReducedMoments(batch, order, for_curves)
        return cls(moments, batch, moments.traffic)

    @classmethod
    def by_lifting(cls, batch: Batch, order: int = 1, for_curves: bool = True) -> "Solved":
        """The systems must share their k. Its factors serve every order, and distributions too."""
        chains, traffic = builder.build(batch)
        return cls(SparseMoments(chains), batch, traffic)

    @cached_property
    def equations(self) -> Equations:
        visits, entries = self.moments.visits_and_chain(self.batch, self.traffic)
        return Equations(self.batch, self.moments, self.traffic, visits, entries)

    def lifted(self, system: int = 0) -> "Solved":
        """One system by the sparse engine."""
        return self if self.size == 1 and self.engine == "sparse" else Solved.by_lifting(self.batch.take([system]))

    def chain(self, system: int = 0) -> SparseMoments:
        """One system's whole chain, with its moments."""
        moments = self.lifted(system).moments
        assert isinstance(moments, SparseMoments)
        return moments

    def mgf_by_lifting(self, law: int, systems: Ints, a: Floats) -> Floats:
        """`a` is by system of the batch."""
        return np.array([self.chain(system).mgf(law, float(a[system])) for system in systems])

    def part(self, systems: Ints) -> tuple[Batch, Traffic]:
        """Of some systems, in ascending order."""
        if len(systems) == self.size:
            return self.batch, self.traffic
        return self.batch.take(systems), Traffic(*(column[systems] for column in self.traffic))
