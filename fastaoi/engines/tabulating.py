"""The driver of the march and of the delay line. Both tabulate a law from age 0, only as far as its questions need.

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
    """How far the tables of a batch go: past an age, until the cdf is over `below`, and the sf is under `above`."""

    age: Floats
    below: Floats
    above: Floats

    @classmethod
    def everywhere(cls, size: int, age: float = -1.0, below: float = -1.0, above: float = 2.0) -> "Reach":
        """The defaults ask for nothing."""
        return cls(*np.array([[age], [below], [above]]).repeat(size, axis=1))

    def joined(self, other: "Reach") -> "Reach":
        return Reach(
            np.maximum(self.age, other.age), np.maximum(self.below, other.below), np.minimum(self.above, other.above)
        )

    def exceeds(self, other: "Reach") -> Flags:
        return (self.age >= other.age) | (self.below >= other.below) | (self.above <= other.above)


class Tables(Protocol):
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
        self.reached = Reach.everywhere(size, 0.0, 0.0, 1.0)
        self.outcomes = np.full(size, DONE)

    def keep(self, tables: Tables, systems: Ints, outcomes: Ints) -> None:
        self.tables.append(tables)
        self.places[systems] = len(self.tables) - 1
        age, below, above = tables.ends(systems)
        has_ended = above <= NEGLIGIBLE
        self.reached.age[systems] = np.where(has_ended, np.inf, age)
        self.reached.below[systems], self.reached.above[systems] = below, above
        self.outcomes[systems] = outcomes[systems]
        self.tables = [tables if (self.places == place).any() else None for place, tables in enumerate(self.tables)]

    def by_tables(self, systems: Ints) -> Iterator[tuple[Tables, Flags | slice]]:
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
        ages, wanted, values = self._in_unit(x, systems), Reach.everywhere(self._size), np.empty((3, len(x)))
        np.maximum.at(wanted.age, systems, ages)
        for tables, own in self.cover(law, systems, wanted):
            values[:, own] = tables.read(systems[own], ages[own])
        values[PDF] /= self.equations.unit[systems]
        return values

    def bracket(self, law: int, systems: Ints, tail: Floats, upper: Flags) -> Brackets:
        wanted, brackets = Reach.everywhere(self._size), np.empty((3, len(tail)))
        np.maximum.at(wanted.below, systems[~upper], tail[~upper])
        np.minimum.at(wanted.above, systems[upper], tail[upper])
        for tables, own in self.cover(law, systems, wanted):
            brackets[:, own] = tables.bracket(systems[own], tail[own], upper[own])
        return Brackets(*brackets * self.equations.unit[systems])

    def cover(self, law: int, systems: Ints, wanted: Reach) -> list[tuple[Any, Flags | slice]]:
        """Tables that go as far as `wanted`, each with the places in `systems` that it serves."""
        progress = self._progress[law]
        with self._lock:
            if (is_short := wanted.exceeds(progress.reached)).any():
                self._extend(law, np.flatnonzero(is_short & (progress.outcomes == DONE)), wanted)
                if (refused := np.flatnonzero(wanted.exceeds(progress.reached))).size:
                    raise LimitError(self.refusal(refused[0], progress.outcomes[refused[0]]))
            return list(progress.by_tables(systems))

    def _extend(self, law: int, systems: Ints, wanted: Reach) -> None:
        """Tabulate anew from age 0. A table that outgrows its room starts over with more."""
        if not systems.size:
            return
        progress = self._progress[law]
        self.check_ahead(law, systems, wanted)
        # To go twice as far as before keeps a row of ever farther questions cheap.
        reach = wanted._replace(age=np.maximum(wanted.age, 2 * progress.reached.age)).joined(self._expected[law])
        rooms = self.rooms(law, systems, reach)
        for room in rooms:
            outcomes = np.full(self._size, NOT_RUN)
            while (waiting := systems[outcomes[systems] == NOT_RUN]).size:
                tables = self.run(law, waiting, reach, room, outcomes)
                starts_over = (outcomes[waiting] == FULL) & (room != rooms[-1])
                progress.keep(tables, waiting[(outcomes[waiting] != NOT_RUN) & ~starts_over], outcomes)
            systems = systems[outcomes[systems] == FULL]

    def _in_unit(self, x: Floats, systems: Ints | slice) -> Floats:
        with np.errstate(over="ignore"):
            return np.minimum(x / self.equations.unit[systems], _OLDEST)

    @abstractmethod
    def check_ahead(self, law: int, systems: Ints, wanted: Reach) -> None:
        """Refuse at once what is sure to be past a limit."""

    @abstractmethod
    def rooms(self, law: int, systems: Ints, reach: Reach) -> Sequence[int]:
        """The lengths that one table is allowed in turn."""

    @abstractmethod
    def run(self, law: int, systems: Ints, reach: Reach, room: int, outcomes: Ints) -> Tables:
        """Tabulate one or more of `systems`, and set their `outcomes`."""

    @abstractmethod
    def refusal(self, system: int, outcome: int) -> str: ...
