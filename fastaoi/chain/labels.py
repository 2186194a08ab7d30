"""The names of a lifted chain's states."""

from collections.abc import Sequence
from typing import overload

from fastaoi.arrays import Flags
from fastaoi.chain.lift import Phases


class Labels(Sequence[str]):
    """Each name is made on demand, since there may be millions."""

    def __init__(self, names: list[str], frozen: Flags, phases: Phases) -> None:
        self._names, self._frozen, self._first = names, frozen, phases.first

    def __len__(self) -> int:
        return int(self._first[-1])

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        places = range(len(self))[index]
        if isinstance(places, range):
            return [self[place] for place in places]
        state = int(self._first.searchsorted(places, "right")) - 1
        return self._names[state] + (f" freeze@{places - self._first[state] + 1}" if self._frozen[state] else "")

    def __repr__(self) -> str:
        return f"<{len(self)} labels, from {self[0]!r}>"
