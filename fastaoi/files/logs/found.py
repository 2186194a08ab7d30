"""What each form of log gives, and the words that they share."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError

COLUMN_OPTION, TIME_OPTION = "--latency-column", "--time-column"

FAILURE = re.compile(
    r"time[d _-]*out|unreach|fail(?:ed|ure)?\b|expired|exceeded|\blost\b|\bdrop|\berror"
    r"|no[ _]?(?:reply|response|answer)|zeitüberschreitung|nicht erreichbar|dépassé|agotado",
    re.IGNORECASE,
)
"""How a line or a cell says that its probe was lost."""


class Found(NamedTuple):
    form: str
    """What was read as what, such as "the output of ping"."""
    latencies: Floats
    """One for each probe, with nan for a lost one."""
    samples: Floats
    """The latencies that the file holds, in its own order."""
    loss: float | None
    """None if the file does not tell."""
    times: Floats | None = None
    origin: str = ""
    """Where the times come from."""
    name_row: Callable[[int], str] = "probe {} (from 0)".format
    unit: str | None = "ms"
    epoch: float | None = None


@contextmanager
def reading_times() -> Iterator[None]:
    """Times that cannot be read need not stop a fit."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} To fit the latencies alone, with no times, use --independent.") from None


def leave_out(rows: Sequence[object], what: str) -> None:
    if len(rows):
        where = f"row {rows[0]}" if len(rows) == 1 else f"{len(rows):,} rows, from row {rows[0]} on"
        progress.caution(f"Left out as {what}: {where}.")


def choose_link(names: Collection[str], wanted: str | None, kind: str) -> str:
    """Of a file that logs several links."""
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or next(iter(names))
    listed = ", ".join(map(repr, names))
    raise InputError(f"it holds the {kind} {listed:.300}. Name one with {COLUMN_OPTION} (column= in read_trace).")
