"""Dispatch rules: where an offered packet is sent. Your own rule is a function like the four below.

A rule returns the servers that get a copy of the packet. Returning none declines it, and a busy server drops what it
holds. The simulator compiles these four on arrays, which is why they test `len(view.idle)` and not `view.idle`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class View:
    """What a dispatch rule sees. Servers and sources are numbered from 0, as they are listed in the `System`."""

    idle: tuple[int, ...]
    """The idle servers, fastest first, and the first listed on a tie."""
    busy: tuple[int, ...]
    """The busy servers, in the order of sending, oldest first. Copies of one packet are fastest first."""
    obsolete: tuple[int, ...]
    """Those of `busy` whose packet is obsolete."""
    sources: tuple[int | None, ...]
    """For each server, the source of its packet, or None."""
    source: int
    """The source of the offered packet."""


Rule = Callable[[View], Sequence[int]]


def fastest_idle(view: View) -> Sequence[int]:
    """The paper's rule: the fastest idle server."""
    return view.idle[:1]


def replicate(view: View) -> Sequence[int]:
    """A copy on every idle server."""
    return view.idle


def replace_oldest(view: View) -> Sequence[int]:
    """The fastest idle server, or else in place of the packet that was sent first."""
    return view.idle[:1] if len(view.idle) else view.busy[:1]


def replace_own(view: View) -> Sequence[int]:
    """The fastest idle server, or else in place of the first packet that the same source sent."""
    if not len(view.idle):
        for place, server in enumerate(view.busy):
            if view.sources[server] == view.source:
                return view.busy[place : place + 1]
    return view.idle[:1]


BUILT_IN: dict[str, Rule] = {rule.__name__: rule for rule in (fastest_idle, replicate, replace_oldest, replace_own)}
DEFAULT = "fastest_idle"
