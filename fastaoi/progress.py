"""Progress on stderr. The library is silent unless a caller turns reporting on, as the command line does."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_reporting: ContextVar[bool | None] = ContextVar("reporting", default=None)
_in_bar = ContextVar("in_bar", default=False)
_has_announced = threading.Event()


@contextmanager
def reporting(enabled: bool = True) -> Iterator[None]:
    """Turn bars and notices on or off for the work done inside the block, in this thread."""
    token = _reporting.set(enabled)
    try:
        yield
    finally:
        _reporting.reset(token)


def compiling() -> None:
    """Explain the wait, once in a process. This is said even in the library, unless reporting was turned off."""
    if _reporting.get() is not False and not _has_announced.is_set() and sys.stderr is not None:
        _has_announced.set()
        with reporting():
            notice("Compiling kernels for this machine. It can take a minute, and is cached for later runs.")


def notice(message: str) -> None:
    if not _reporting.get():
        return
    if _in_bar.get():
        from tqdm import tqdm

        tqdm.write(message, file=sys.stderr)  # above the bar
    else:
        print(message, file=sys.stderr, flush=True)


def caution(message: str) -> None:
    """Say that something given has no effect, or may mislead. Where nothing else is reported, this is a warning."""
    if _reporting.get():
        notice(message)
    else:
        warnings.warn(message, stacklevel=2)


@contextmanager
def bar(description: str, total: float | None, unit: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar, shown on a terminal once the work has taken a second.

    Bars do not nest: work inside the block shows none of its own.
    """
    if not _reporting.get() or _in_bar.get() or sys.stderr is None or not sys.stderr.isatty():
        yield lambda done: None
        return
    from tqdm import tqdm

    token = _in_bar.set(True)
    try:
        with tqdm(desc=description, total=total, unit=unit, unit_scale=True, delay=1, leave=False) as shown:
            yield shown.update
    finally:
        _in_bar.reset(token)


def follower(advance: Callable[[float], object], so_far: Callable[[], float]) -> Callable[[], None]:
    """A function that brings a bar up to date with work that is going on in another thread."""
    shown = 0.0

    def follow() -> None:
        nonlocal shown
        before, shown = shown, so_far()
        advance(shown - before)

    return follow
