"""Arrays: names for their types, the grouping of their rows, and the memory that they may take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fastaoi.errors import LimitError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Flags = NDArray[np.bool_]

_SURELY_FITS = 5e7  # bytes, far less than the process itself. Reading the limits would slow a small sweep


def equal_sets(keys: list[np.ndarray]) -> list[Ints]:
    """The sets of rows on which all keys are equal. Each set ascends."""
    varying = [key.astype(str) if key.dtype == object else key for key in keys if (key != key[0]).any()]
    if not varying:
        return [np.arange(len(keys[0]))]
    ranked = np.lexsort(varying)
    changes = np.any([key[ranked][1:] != key[ranked][:-1] for key in varying], axis=0)
    return np.split(ranked, np.flatnonzero(changes) + 1)


def sorted_union(*numbers: Ints) -> Ints:
    """np.union1d hashes the numbers, which takes a fifth of a small solve."""
    every = np.sort(np.concatenate(numbers))
    return every[np.append(True, every[1:] > every[:-1])]


def check_memory(points: int, variables: int, cure: str) -> None:
    needed = 8 * points * variables
    if needed > _SURELY_FITS and needed > (allowed := physical_memory() / 2):
        raise LimitError(
            f"{points:,} points need {needed / 1e9:,.1f} GB, past the limit of half this machine's memory "
            f"({allowed / 1e9:,.1f} GB). {cure}"
        )


@cache
def keep_freed_arrays() -> None:
    """Let glibc reuse work arrays of some megabytes, in place of unmapping them and faulting them in again.

    It keeps blocks up to the size of the largest that it has seen freed (32 MiB at most), so one untouched block is
    enough. Page faults otherwise take a third of a sweep's time, and make its threads wait for each other.
    """
    np.empty(30 << 20, np.uint8)


def physical_memory() -> float:
    """The machine's memory, or the lowest limit on this process's control groups."""
    total = 16e9  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """A group is also bound by each group above it. In a container, `root` is already the process's own."""
    lines = ["0::/", "1:memory:/"]
    with suppress(OSError):
        lines += membership.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            top, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(ValueError, OSError):  # "max", or no such file
                    yield int((top / folder / name).read_text())
