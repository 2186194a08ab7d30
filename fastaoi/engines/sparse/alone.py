"""The methods that take one system's whole chain at a time, as `Curves` of a batch."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastaoi.arrays import Flags, Floats, Ints
from fastaoi.engines.protocols import Random, draw_by_quantiles
from fastaoi.engines.solved import Solved
from fastaoi.engines.sparse import squaring
from fastaoi.engines.sparse.exponential import Exponential
from fastaoi.engines.sparse.transient import Transient
from fastaoi.engines.sparse.uniformization import USE_REDUCED
from fastaoi.numerics.quantiles import Brackets

_SHRINK_CHAIN = f"Lower its fastest rates, or bring it down to {squaring.MAX_STATES} states, at which any rates work."


class _Method(Protocol):
    def evaluate(self, law: int, x: Floats) -> Floats: ...


class EachAlone:
    """Only the latest system's work is kept, since it can take gigabytes."""

    def __init__(self, solved: Solved, method: Callable[[Transient], _Method], cure: str) -> None:
        """`cure` is the advice for a chain that is too stiff."""
        self._solved, self._method, self._cure = solved, method, cure
        self._latest: tuple[int, _Method] | None = None

    def evaluate(self, law: int, systems: Ints, x: Floats) -> Floats:
        values = np.empty((3, len(x)))
        for system in np.flatnonzero(np.bincount(systems)).tolist():
            values[:, systems == system] = self._of(system).evaluate(law, x[systems == system])
        return values

    def bracket(self, law: int, systems: Ints, tail: Floats, upper: Flags) -> Brackets:
        return Brackets.around(self._solved.moments.raw(1)[systems, law])

    def sample(self, law: int, size: int, random: Random) -> Floats:
        """Where the method has no quicker way, by quantiles."""
        sample = getattr(self._of(0), "sample", None)
        return sample(law, size, random) if sample else draw_by_quantiles(self, law, size, random)

    def _of(self, system: int) -> _Method:
        latest = self._latest
        if latest is None or latest[0] != system:
            latest = self._latest = system, self._method(Transient(self._solved.lifted(system), self._cure))
        return latest[1]


def by_plain_steps(solved: Solved, expected: object) -> EachAlone:
    return EachAlone(solved, _itself, USE_REDUCED if solved.has_skeleton else _SHRINK_CHAIN)


def by_squaring(solved: Solved, expected: object) -> EachAlone:
    return EachAlone(solved, squaring.Squaring, "")


def by_expm_multiply(solved: Solved, expected: object) -> EachAlone:
    return EachAlone(solved, Exponential, "Use the default transient method.")


def _itself(chain: Transient) -> Transient:
    return chain
