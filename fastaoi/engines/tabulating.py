"""The driver of the march and of the delay line. Both tabulate a law from age 0, as far as its questions go or may go.

A table does not depend on how far it runs, so no answer depends on what else was asked.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.locking import Lock
from fastaoi.engines.network import Equations
from fastaoi.engines.protocols import LAWS, NEGLIGIBLE
from fastaoi.errors import LimitError
from fastaoi.numerics.quantiles import PDF, Brackets

NOT_RUN, DONE, FULL, STOPPED, TOO_SHARP, TOO_LONG, UNBALANCED = range(7)
"""How the work on a system ends. A kernel returns one of these, since it cannot format a message."""
E_FOLDS = -math.log(NEGLIGIBLE)
"""By so much the sf falls in a whole law."""
_OLDEST = 1e300


class Reach(NamedTuple):
    """How far the tables of a batch go: past an age, past a value of the cdf, and past one of the sf."""

    age: Floats
    cdf: Floats
    sf: Floats

    @classmethod
    def uniform(cls, size: int, age: float = -1.0, cdf: float = -1.0, sf: float = 2.0) -> "Reach":
        """The defaults ask for nothing."""
        return cls(*np.array([[age], [cdf], [sf]]).repeat(size, axis=1))

    def joined(self, other: "Reach") -> "Reach":
        return Reach(np.maximum(self.age, other.age), np.maximum(self.cdf, other.cdf), np.minimum(self.sf, other.sf))

    def is_beyond(self, other: "Reach") -> Flags:
        """Whether tables that end at `other` fall short of it. What lies at their very end is not in them."""
        return (self.age >= other.age) | (self.cdf >= other.cdf) | (self.sf <= other.sf)


class Run(Protocol):
    """What one call of a kernel has tabulated, for some systems of the batch."""

    def ends(self, systems: Ints) -> Reach:
        """The age, the cdf and the sf at which each table ends."""

    def read(self, systems: Ints, ages: Floats) -> Floats:
        """The rows PDF, CDF and SF."""

    def bracket(self, systems: Ints, tail: Floats, upper: Flags) -> Floats:
        """The three rows of `Brackets`."""


class _Progress:
    """One law's tables so far. Its arrays are by system."""

    def __init__(self, size: int) -> None:
        self.tables: list[Any] = []
        self.places = np.zeros(size, int)
        """Which of the `tables` holds the system's."""
        self.reached = Reach.uniform(size, 0.0, 0.0, 1.0)
        self.outcomes = np.full(size, DONE)

    def keep(self, tables: Run, systems: Ints, outcomes: Ints) -> None:
        self.tables.append(tables)
        self.places[systems] = len(self.tables) - 1
        age, cdf, sf = tables.ends(systems)
        has_ended = sf <= NEGLIGIBLE
        self.reached.age[systems] = np.where(has_ended, np.inf, age)
        self.reached.cdf[systems], self.reached.sf[systems] = cdf, sf
        self.outcomes[systems] = outcomes[systems]
        self.tables = [tables if (self.places == place).any() else None for place, tables in enumerate(self.tables)]

    def by_tables(self, systems: Ints) -> Iterator[tuple[Run, Flags | slice]]:
        places = self.places[systems]
        for place, tables in enumerate(self.tables):
            if (own := places == place).any():
                yield tables, slice(None) if own.all() else own


class Tabulated(ABC):
    """The `Curves` of a batch. Inside, time is in the unit of the `equations`."""

    def __init__(self, equations: Equations, expected: Sequence[Reach]) -> None:
        """`expected` says for each law how far later questions will go, so that one run can serve them all."""
        self.equations, self._size, self._lock = equations, len(equations.unit), Lock()
        self._expected = [reach._replace(age=self._in_unit(reach.age, slice(None))) for reach in expected]
        self._progress = [_Progress(self._size) for _ in LAWS]

    def evaluate(self, law: int, systems: Ints, x: Floats) -> Floats:
        ages, wanted, values = self._in_unit(x, systems), Reach.uniform(self._size), np.empty((3, len(x)))
        np.maximum.at(wanted.age, systems, ages)
        for tables, own in self.cover(law, systems, wanted):
            values[:, own] = tables.read(systems[own], ages[own])
        values[PDF] /= self.equations.unit[systems]
        return values

    def bracket(self, law: int, systems: Ints, tail: Floats, upper: Flags) -> Brackets:
        wanted, brackets = Reach.uniform(self._size), np.empty((3, len(tail)))
        np.maximum.at(wanted.cdf, systems[~upper], tail[~upper])
        np.minimum.at(wanted.sf, systems[upper], tail[upper])
        for tables, own in self.cover(law, systems, wanted):
            brackets[:, own] = tables.bracket(systems[own], tail[own], upper[own])
        return Brackets(*brackets * self.equations.unit[systems])

    def cover(self, law: int, systems: Ints, wanted: Reach) -> list[tuple[Any, Flags | slice]]:
        """Tables that go as far as `wanted`, each with the places in `systems` that it serves."""
        progress = self._progress[law]
        with self._lock:
            if (is_short := wanted.is_beyond(progress.reached)).any():
                self._extend(law, np.flatnonzero(is_short & (progress.outcomes == DONE)), wanted)
                if (refused := np.flatnonzero(wanted.is_beyond(progress.reached))).size:
                    raise LimitError(self.refusal(refused[0], progress.outcomes[refused[0]]))
            return list(progress.by_tables(systems))

    def _extend(self, law: int, systems: Ints, wanted: Reach) -> None:
        """Tabulate anew from age 0. A table that outgrows its capacity starts over with more."""
        if not systems.size:
            return
        progress = self._progress[law]
        self.check_ahead(law, systems, wanted)
        # To go twice as far as before keeps a row of ever farther questions cheap.
        reach = wanted._replace(age=np.maximum(wanted.age, 2 * progress.reached.age)).joined(self._expected[law])
        capacities = self.capacities(law, systems, reach)
        for capacity in capacities:
            outcomes = np.full(self._size, NOT_RUN)
            while (waiting := systems[outcomes[systems] == NOT_RUN]).size:
                tables = self.run(law, waiting, reach, capacity, outcomes)
                starts_over = (outcomes[waiting] == FULL) & (capacity != capacities[-1])
                progress.keep(tables, waiting[(outcomes[waiting] != NOT_RUN) & ~starts_over], outcomes)
            systems = systems[outcomes[systems] == FULL]

    def _in_unit(self, x: Floats, systems: Ints | slice) -> Floats:
        with np.errstate(over="ignore"):
            return np.minimum(x / self.equations.unit[systems], _OLDEST)

    @abstractmethod
    def check_ahead(self, law: int, systems: Ints, wanted: Reach) -> None:
        """Refuse at once what is sure to be past a limit."""

    @abstractmethod
    def capacities(self, law: int, systems: Ints, reach: Reach) -> Sequence[int]:
        """The lengths that one table is allowed in turn."""

    @abstractmethod
    def run(self, law: int, systems: Ints, reach: Reach, capacity: int, outcomes: Ints) -> Run:
        """Tabulate one or more of `systems`, and set their `outcomes`."""

    @abstractmethod
    def refusal(self, system: int, outcome: int) -> str: ...
