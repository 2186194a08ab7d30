"""Notices and progress on stderr.

The library is silent unless a caller turns reporting on, as the command line does. But it explains a long wait, unless
reporting was turned off.
"""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, TypeVar

T = TypeVar("T")

FIRST_LINE_SECONDS, _FIRST_BAR_SECONDS, _REDRAW_SECONDS, _MOST_SILENT_SECONDS = 5.0, 1.0, 0.2, 60.0
_BAR_WIDTH, _LINE_WIDTH = 10, 79
_reporting: ContextVar[bool | None] = ContextVar("reporting", default=None)
_status: ContextVar["_Status | None"] = ContextVar("status", default=None)
_has_announced = threading.Event()


def reporting(enabled: bool = True) -> AbstractContextManager[None]:
    """Turn progress and notices on or off for the work done inside the block, in this thread."""
    return setting(_reporting, enabled)


@contextmanager
def setting(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def compiling(fate: str) -> None:
    """Explain the wait, once in a process."""
    if _reporting.get() is not False and not _has_announced.is_set():
        _has_announced.set()
        with reporting():
            notice(f"Compiling kernels for this machine. It can take a minute, and {fate}")


def notice(message: str) -> None:
    if _reporting.get():
        (_status.get() or _Status()).write(f"{message}\n")


def caution(message: str) -> None:
    """Say that something given has no effect, or may mislead. Where nothing else is reported, this is a warning."""
    if _reporting.get():
        notice(message)
    else:
        warnings.warn(message, stacklevel=2)


@contextmanager
def bar(description: str, total: float | None, unit: str) -> Iterator["_Task"]:
    """Yield `advance(count)`, for a step of some work. The time left comes from the `total`, which may be a guess.

    Steps may nest. A job is reported by a bar on a terminal once it has taken a second, and otherwise by a line now
    and then.
    """
    status = (_status.get() if _reporting.get() is not False else None) or _Status()
    status.steps.append(step := _Task(status, description, total, unit))
    try:
        with setting(_status, status):
            yield step
    finally:
        status.steps.remove(step)
        if not status.steps:
            status.write("")


def mapped(description: str, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, as one step."""
    results = []
    with bar(description, len(items), f" of {len(items)}") as advance:
        for item in items:
            results.append(function(item))
            advance(1)
    return results


@contextmanager
def watching(command: str) -> Iterator[None]:
    """Report on a whole command from another thread, so that work which counts no steps is not silent either."""
    status, ended = _Status(f"{command} is still at work"), threading.Event()

    def watch() -> None:
        while not ended.wait(_REDRAW_SECONDS):
            status.report()

    with setting(_status, status):
        threading.Thread(target=copy_context().run, args=[watch], daemon=True).start()
        try:
            yield
        finally:
            ended.set()


@dataclass(eq=False)
class _Task:
    status: "_Status"
    description: str
    total: float | None
    unit: str
    done: float = 0
    began: float = field(default_factory=lambda: monotonic())
    first: tuple[float, float] | None = None
    """The time and the count of its first advance. The pace is taken from there on, since the start may compile."""

    def __call__(self, count: float) -> None:
        self.done += count
        if count and not self.first:
            self.first = monotonic(), self.done
        self.status.report()

    def in_words(self, with_bar: bool) -> str:
        words = f"{self.description}: {self.done:,.0f}{self.unit}" if self.done else self.description
        if not (self.total and self.first):
            return words
        since, before = self.first if self.done > self.first[1] else (self.began, 0)
        to_do = self.total - self.done if self.done < self.total else self.total / 10
        left = to_do * (monotonic() - since) / (self.done - before)
        filled = "#" * round(_BAR_WIDTH * self.done / (self.done + to_do))
        return f"{words}{f' [{filled:{_BAR_WIDTH}}]' if with_bar else ''}, about {_duration(left)} left"


class _Status:
    """The steps that are under way in one job, outermost first."""

    def __init__(self, otherwise: str = "") -> None:
        self.steps: list[_Task] = []
        self._otherwise, self._began, self._lock, self._drawn = otherwise, monotonic(), threading.RLock(), ""
        self._next_bar, self._next_line = _FIRST_BAR_SECONDS, FIRST_LINE_SECONDS

    def report(self) -> None:
        """Name the steps, down to the first that can tell how long it will take."""
        with self._lock:
            elapsed = monotonic() - self._began
            if elapsed < min(self._next_bar, self._next_line) or _reporting.get() is False:
                return
            self._next_bar = elapsed + _REDRAW_SECONDS
            with_bar, words = bool(self.steps and _reporting.get() and sys.stderr and sys.stderr.isatty()), {}
            for step in self.steps.copy():
                words[step.description] = step.in_words(with_bar)
                if step.total and step.first:
                    break
            line = f"After {_duration(elapsed)}, {'; '.join(words.values()) or self._otherwise}."
            if with_bar or elapsed >= self._next_line:
                self._next_line = elapsed + min(max(elapsed, 2 * FIRST_LINE_SECONDS), _MOST_SILENT_SECONDS)
                self.write(line[:_LINE_WIDTH] if with_bar else f"{line}\n")

    def write(self, text: str) -> None:
        """In place of the bar. Text that ends no line is the new bar."""
        with self._lock:
            if sys.stderr is not None and (text or self._drawn):
                print(f"\r{' ' * len(self._drawn)}\r" * bool(self._drawn) + text, end="", file=sys.stderr, flush=True)
            self._drawn = text.rpartition("\n")[2]


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
