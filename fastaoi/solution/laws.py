"""The two laws of each system of a batch, whichever methods the plan takes for them. Time is in the batch's unit.

`solve` wraps a batch of one in `Distribution`s, and a sweep reads its metrics from larger ones.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.plan import Method, Plan, Question
from fastaoi.engines.protocols import Curves, Random
from fastaoi.engines.solved import Solved
from fastaoi.engines.tabulating import Reach
from fastaoi.engines.transform import Exponent
from fastaoi.numerics.quantiles import Brackets


class SourceLaws:
    """One source's. Its `evaluate`, `bracket` and `sample` are those of `Curves`, and are set up on first use."""

    def __init__(self, solved: Solved, engine: str) -> None:
        """`engine` is as for `Plan`."""
        self.solved, self._engine = solved, engine
        self._plan: Plan | None = None
        self._expected: Sequence[Reach] = ()
        self._curves: dict[str, Curves] = {}

    def raw(self, order: int) -> Floats:
        return self.solved.moments.raw(order)

    def scaled(self, order: int, unit: float) -> Floats:
        return self.solved.moments.scaled(order, unit)

    def generation_rate(self) -> Floats:
        return self.solved.traffic.generation_rate

    def copy_rate(self) -> Floats:
        return self.solved.traffic.copy_rate

    def delivery_rate(self) -> Floats:
        return self.solved.traffic.birth_rate * self.solved.moments.success

    def evaluate(self, law: int, systems: Ints, x: Floats) -> Floats:
        return self._gather(systems, lambda curves, own: curves.evaluate(law, systems[own], x[own]))

    def bracket(self, law: int, systems: Ints, tail: Floats, upper: Flags) -> Brackets:
        rows = self._gather(systems, lambda curves, own: curves.bracket(law, systems[own], tail[own], upper[own]))
        return Brackets(*rows)

    def sample(self, law: int, size: int, random: Random) -> Floats:
        return self._gather(np.zeros(size, int), lambda curves, _: curves.sample(law, size, random))[0]

    def mgf(self, law: int, systems: Ints, a: Floats) -> Floats:
        """`a` is by system of the batch. Only some methods can take each a, so the user's engine has no say."""
        asked, values = Exponent(self.solved, law, a), np.empty(len(a))

        def ask(method: Method, some: Ints) -> None:
            values[some] = method.run(asked, some)

        Plan(Question.MGF, asked, "auto").attempt(systems, ask).raise_first()
        return values[systems]

    def plan(self) -> Plan:
        if self._plan is None:
            preferred = self.solved.engine if self.solved.for_solution and self._engine == "auto" else None
            self._plan = Plan(Question.CURVES, self.solved, self._engine, preferred)
        return self._plan

    def restart_curves(self, expected: Sequence[Reach]) -> None:
        """Forget all distributions so far. The questions to come will go as far as is `expected` for each law."""
        self._curves, self._expected = {}, expected

    def _gather(self, systems: Ints, question: Callable[[Curves, Flags | slice], Any]) -> Floats:
        """Put a question to each system's method. `own` picks the places in `systems` that the method answers."""
        rows, asked = np.empty((3, len(systems))), np.bincount(systems).nonzero()[0]

        def ask(method: Method, some: Ints) -> None:
            if method.name not in self._curves:
                self._curves.setdefault(
                    method.name, method.run(self.solved, self._expected or [Reach.uniform(self.solved.size)] * 2)
                )
            own = slice(None) if len(some) == len(asked) else np.isin(systems, some)
            rows[:, own] = question(self._curves[method.name], own)

        self.plan().attempt(asked, ask).raise_first()
        return rows


class Mixture:
    """The equal mixture of the sources' laws, and the totals of their rates. A source is solved when first needed.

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

    def generation_rate(self) -> Floats:
        return self._total(SourceLaws.generation_rate)

    def copy_rate(self) -> Floats:
        return self._total(SourceLaws.copy_rate)

    def delivery_rate(self) -> Floats:
        return self._total(SourceLaws.delivery_rate)

    def evaluate(self, law: int, systems: Ints, x: Floats) -> Floats:
        return self._total(lambda source: source.evaluate(law, systems, x)) / self.count

    def bracket(self, law: int, systems: Ints, tail: Floats, upper: Flags) -> Brackets:
        """A quantile lies between the sources' own. The search starts from the source that rules that tail."""
        guesses, lows, highs = np.stack([source.bracket(law, systems, tail, upper) for source in self], axis=1)
        return Brackets(np.where(upper, guesses.max(axis=0), guesses.min(axis=0)), lows.min(axis=0), highs.max(axis=0))

    def sample(self, law: int, size: int, random: Random) -> Floats:
        drawn, values = (random.random(size) * self.count).astype(int), np.empty(size)
        for source in np.unique(drawn).tolist():
            own = drawn == source
            values[own] = self[source].sample(law, int(own.sum()), random)
        return values

    def mgf(self, law: int, systems: Ints, a: Floats) -> Floats:
        return self._total(lambda source: source.mgf(law, systems, a)) / self.count

    def _total(self, value_of: Callable[[SourceLaws], Floats]) -> Floats:
        first, *others = map(value_of, self)
        return sum(others, first)


Laws = SourceLaws | Mixture
