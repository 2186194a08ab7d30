"""The two distributions of each system of a batch, by the plan's methods. Time is in the batch's unit.

A sweep reads moments, rates and the mgf from a large batch. `solve` wraps a batch of one in `Distribution`s, and only
that has `Curves`.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines import plan
from fastaoi.engines.protocols import Curves, Random
from fastaoi.engines.reduced import transform
from fastaoi.engines.solved import Solved
from fastaoi.numerics.quantiles import Brackets

T = TypeVar("T")


class SourceLaws(Curves):
    """One source's. A method for its distributions is set up on first use."""

    def __init__(self, solved: Solved, engine: str) -> None:
        """`engine` is the user's choice, or "expm_multiply"."""
        self.solved, self.engine = solved, engine
        self._curves: dict[plan.CurveMethod, Curves] = {}

    def raw(self, order: int) -> Floats:
        return self.solved.moments.raw(order)

    def scaled(self, order: int, unit: float) -> Floats:
        return self.solved.moments.scaled(order, unit)

    def rate(self, name: str) -> Floats:
        """One of the metrics' RATES."""
        traffic = self.solved.traffic
        return traffic.birth_rate * self.solved.moments.success if name == "delivery_rate" else getattr(traffic, name)

    def evaluate(self, law: int, x: Floats) -> Floats:
        return self._ask(lambda curves: curves.evaluate(law, x))

    def bracket(self, law: int, tail: Floats, upper: Flags) -> Brackets:
        return self._ask(lambda curves: curves.bracket(law, tail, upper))

    def sample(self, law: int, size: int, random: Random) -> Floats:
        return self._ask(lambda curves: curves.sample(law, size, random))

    def mgf(self, law: int, systems: Ints, a: Floats) -> Floats:
        """`a` is by system of the batch."""
        solved, values = self.solved, np.empty(len(systems))
        if len(systems) == 1:
            return plan.first_answer(plan.mgf_methods(solved, systems[0], a), lambda mgf: mgf(solved, law, systems, a))
        if (together := plan.has_batched_mgf(solved, a)[systems]).any():
            values[together] = transform.mgf(solved, law, systems[together], a)
        for place in np.flatnonzero(~together):
            (values[place],) = self.mgf(law, systems[[place]], a)
        return values

    @cached_property
    def _methods(self) -> list[plan.CurveMethod]:
        return plan.curve_methods(self.solved, self.engine)

    def _ask(self, question: Callable[[Curves], T]) -> T:
        def ask(method: plan.CurveMethod) -> T:
            if method not in self._curves:
                self._curves.setdefault(method, method(self.solved))
            return question(self._curves[method])

        return plan.first_answer(self._methods, ask)


class Mixture(Curves):
    """The equal mixture of the sources' distributions, and the totals of their rates. Each is solved on first use.

    Sums run in the sources' order, so that no system's value depends on the size of its batch.
    """

    def __init__(self, count: int, solve: Callable[[int], SourceLaws]) -> None:
        self.count, self._solve = count, solve
        self._solved: dict[int, SourceLaws] = {}

    def __getitem__(self, source: int) -> SourceLaws:
        if source not in self._solved:
            self._solved.setdefault(source, self._solve(source))
        return self._solved[source]

    def __iter__(self) -> Iterator[SourceLaws]:
        return map(self.__getitem__, range(self.count))

    def raw(self, order: int) -> Floats:
        return self._total(lambda source: source.raw(order)) / self.count

    def scaled(self, order: int, unit: float) -> Floats:
        return self._total(lambda source: source.scaled(order, unit)) / self.count

    def rate(self, name: str) -> Floats:
        return self._total(lambda source: source.rate(name))

    def evaluate(self, law: int, x: Floats) -> Floats:
        return self._total(lambda source: source.evaluate(law, x)) / self.count

    def bracket(self, law: int, tail: Floats, upper: Flags) -> Brackets:
        return Brackets.of_mixture([source.bracket(law, tail, upper) for source in self], upper)

    def sample(self, law: int, size: int, random: Random) -> Floats:
        drawn, values = (random.random(size) * self.count).astype(int), np.empty(size)
        for source in np.unique(drawn).tolist():
            mask = drawn == source
            values[mask] = self[source].sample(law, int(mask.sum()), random)
        return values

    def mgf(self, law: int, systems: Ints, a: Floats) -> Floats:
        return self._total(lambda source: source.mgf(law, systems, a)) / self.count

    def _total(self, value_of: Callable[[SourceLaws], Floats]) -> Floats:
        return reduce(np.add, map(value_of, self))


Laws = SourceLaws | Mixture
