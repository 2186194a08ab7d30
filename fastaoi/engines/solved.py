"""One source's chains for a batch of systems, before and after their moments are solved."""

from typing import NamedTuple

import numpy as np

from fastaoi.arrays import Floats, Ints
from fastaoi.chain import builder
from fastaoi.engines.network import Equations
from fastaoi.engines.protocols import LAWS
from fastaoi.engines.reduced import moments as reduced
from fastaoi.engines.reduced.moments import ReducedMoments
from fastaoi.engines.sparse.moments import SparseMoments
from fastaoi.engines.tabulating import Reach
from fastaoi.errors import LimitError
from fastaoi.states.batch import Batch
from fastaoi.states.traffic import Traffic

_TYPICAL_AGE = 5  # means. Costs are compared at this age, so that the choice of a method does not depend on the metrics


class Unsolved(NamedTuple):
    batch: Batch
    is_alone: bool = False
    """Whether it is the one system of a `Solution`, which may be asked anything later."""
    order: int = 1
    """The highest moment that is known to be needed."""

    def take(self, systems: Ints) -> "Unsolved":
        return self if len(systems) == len(self.batch.k) else self._replace(batch=self.batch.take(systems))


class Solved:
    """The moments, and all that the methods for distributions start from. A user's own chain has no `batch`."""

    batch: Batch
    traffic: Traffic

    def __init__(self, moments: SparseMoments | ReducedMoments, is_alone: bool) -> None:
        self.moments, self.is_alone, self.size = moments, is_alone, len(moments.success)
        self.engine = "reduced" if isinstance(moments, ReducedMoments) else "sparse"
        self.expected = [Reach.everywhere(self.size)] * len(LAWS)
        """For each law, how far the questions to come will go, if that is known."""
        self._equations: Equations | None = None

    @classmethod
    def by_embedding(cls, unsolved: Unsolved) -> "Solved":
        _check_reduced(unsolved.batch)
        moments = ReducedMoments(unsolved.batch, unsolved.order)
        solved = cls(moments, unsolved.is_alone)
        solved.batch, solved.traffic = unsolved.batch, moments.traffic
        return solved

    @classmethod
    def by_lifting(cls, unsolved: Unsolved) -> "Solved":
        chains, traffic = builder.build(unsolved.batch)
        solved = cls(SparseMoments(chains), unsolved.is_alone)
        solved.batch, solved.traffic = unsolved.batch, traffic
        return solved

    @property
    def has_skeleton(self) -> bool:
        return hasattr(self, "batch")

    def equations(self) -> Equations:
        if self._equations is None:
            _check_reduced(self.batch)
            visits, chain = self.moments.visits_and_chain(self.batch, self.traffic)
            self._equations = Equations(self.batch, self.moments, self.traffic.initial, visits, chain)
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


def _check_reduced(batch: Batch) -> None:
    if not reduced.solves(batch.skeleton.rules):
        raise LimitError(
            "the reduced engine cannot solve a buffer with a freeze, since a packet can be born in mid-freeze. Use "
            "engine='sparse' with a large finite k, such as 1000, or simulate."
        )
