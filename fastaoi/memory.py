"""Refuses results that would not fit in this machine's memory."""

import os
from contextlib import suppress
from pathlib import Path

from fastaoi.errors import LimitError


def check_memory(points: int, variables: int, cure: str) -> None:
    needed, allowed = 8 * points * variables, _physical_memory() / 2
    if needed > allowed:
        raise LimitError(
            f"{points:,} points need {needed / 1e9:,.1f} GB, past the limit of half this machine's memory "
            f"({allowed / 1e9:,.1f} GB). {cure}"
        )


def _physical_memory() -> float:
    total = 16e9  # where the system does not say
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total
