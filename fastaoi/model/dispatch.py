"""When and where packets are sent: the paper's four policies, and the dispatch rules.

Your own rule is a function like the four below. It returns the servers that get a copy of the packet. Returning none
declines it, and a busy server drops what it holds. It may also return a mapping from such answers to their chances.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from fastaoi.errors import InputError

POLICIES = {
    "zero wait": (False, False),
    "preempt-only": (False, True),
    "freeze-only": (True, False),
    "freeze/preempt": (True, True),
}
"""Whether each freezes, and whether it preempts."""


def policy_name(freezes: bool, preempt: bool) -> str:
    return next(name for name, does in POLICIES.items() if does == (freezes, preempt))


def check_policy(policy: str, has_freeze: bool, preempts: Collection[bool]) -> None:
    """A policy must agree with the freeze, and with any `preempt` that is given beside it."""
    freezes, preempt = POLICIES[policy]
    if freezes and not has_freeze:
        raise InputError(
            f"the policy {policy!r} needs a freeze, but the freeze is 0. Give one above 0, or optimise it."
        )
    if (other := not preempt) in preempts:
        raise InputError(f"the policy {policy!r} contradicts preempt={other}. Leave preempt out: the policy sets it.")


@dataclass(frozen=True, slots=True)
class View:
    """What a dispatch rule sees. Servers and sources are numbered from 0, as they are listed in the `System`.

    Parameters
    ----------
    idle
        The idle servers, fastest first.
    busy
        The busy servers, in the order of sending, oldest first.
    obsolete
        Those of `busy` whose packet is obsolete.
    sources
        For each server, the source of its packet, or None.
    source
        The source of the offered packet.

    Examples
    --------
    >>> def one_at_a_time(view):
    ...     return () if view.busy else view.idle[:1]
    >>> one_at_a_time(fa.View(idle=(1, 0), busy=(), obsolete=(), sources=(None, None), source=0))
    (1,)
    """

    idle: tuple[int, ...]
    busy: tuple[int, ...]
    obsolete: tuple[int, ...]
    sources: tuple[int | None, ...]
    source: int


Rule = Callable[[View], Sequence[int] | Mapping[tuple[int, ...], float]]


def fastest_idle(view: View) -> Sequence[int]:
    """The paper's rule: the fastest idle server."""
    return view.idle[:1]


def replicate(view: View) -> Sequence[int]:
    """A copy on every idle server."""
    return view.idle


def replace_oldest(view: View) -> Sequence[int]:
    """The fastest idle server, or else in place of the packet that was sent first."""
    return view.idle[:1] or view.busy[:1]


def replace_own(view: View) -> Sequence[int]:
    """The fastest idle server, or else in place of the first packet that the same source sent."""
    return view.idle[:1] or tuple(server for server in view.busy if view.sources[server] == view.source)[:1]


BUILT_IN: dict[str, Rule] = {rule.__name__: rule for rule in (fastest_idle, replicate, replace_oldest, replace_own)}
DEFAULT = "fastest_idle"
