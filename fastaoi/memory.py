"""What fits in this machine's memory, and how work arrays are reused."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from fastaoi.errors import LimitError


def check_memory(points: int, variables: int, cure: str) -> None:
    needed, allowed = 8 * points * variables, _physical_memory() / 2
    if needed > allowed:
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


def _physical_memory() -> float:
    total = 16e9  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total
