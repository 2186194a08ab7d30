"""The system to solve: its servers, its sources and its policy."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, fields, replace
from typing import Any

from fastaoi.errors import InputError, InputTypeError
from fastaoi.model import checks
from fastaoi.model.asking import check_rule
from fastaoi.model.dispatch import DEFAULT, Rule, policy_name
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.parameters import with_parameters
from fastaoi.model.server import Server

NO_PERIOD = "periodic=True needs a freeze above 0, which is its period. Give one, such as freeze=1 (--freeze 1)."


@dataclass(frozen=True, init=False, repr=False)
class System:
    """Sources that send updates over parallel servers to one monitor. It is immutable: see `replace`.

    Parameters
    ----------
    servers
        `Server`s, or bare rates for exponential, lossless ones.
    freeze
        The mean time after each send in which nothing is sent: the paper's 1/λ.
    k
        The Erlang order of the freeze. With inf, it is deterministic.
    preempt
        Whether obsolete packets are dropped at once.
    dispatch
        Where a packet is sent: "fastest_idle", "replicate", "replace_oldest", "replace_own", or your own function of a
        `View`.
    arrivals
        Each source's Poisson rate. By default there is one source, which sends at will.
    shares
        In place of `arrivals`: several sources that send at will, in these proportions.
    buffer
        Whether arrivals, or the packets of a periodic source, have one waiting place.
    periodic
        Whether the freeze's clock is a timer, at each tick of which a packet is offered, whatever was sent.
    schedule
        In place of `shares`: the sources, numbered from 0, in the order in which they take turns, over and over.

    Examples
    --------
    >>> fa.System((0.5, 0.1), freeze=1.0, k=50).policy
    'freeze/preempt'
    """

    servers: tuple[Server, ...]
    freeze: float
    k: float
    preempt: bool
    dispatch: str | Rule = DEFAULT
    arrivals: tuple[float, ...] | None = None
    shares: tuple[float, ...] | None = None
    buffer: bool = False
    periodic: bool = False
    schedule: tuple[int, ...] | None = None

    def __init__(
        self,
        servers: Iterable[Server | float],
        freeze: float = 0.0,
        k: float = math.inf,
        preempt: bool = True,
        *,
        dispatch: str | Rule = DEFAULT,
        arrivals: Iterable[float] | None = None,
        shares: Iterable[float] | None = None,
        buffer: bool = False,
        periodic: bool = False,
        schedule: Iterable[int] | None = None,
    ) -> None:
        vars(self).update(  # the dataclass is frozen
            servers=_check_servers(servers),
            freeze=checks.freeze("freeze", freeze),
            k=checks.erlang_order("k", k),
            preempt=checks.flag("preempt", preempt),
            dispatch=check_rule("dispatch", dispatch),
            arrivals=_check_sources("arrivals", "the arrival rate", arrivals, checks.arrival_rate),
            shares=_check_sources("shares", "the share", shares, checks.share),
            buffer=checks.flag("buffer", buffer),
            periodic=checks.flag("periodic", periodic),
            schedule=None if schedule is None else _check_schedule(schedule),
        )
        if self.arrivals and self.shares:
            raise InputError("both arrivals and shares are given. Keep one: shares are for sources that send at will.")
        if self.schedule and (self.arrivals or self.shares):
            raise InputError(
                f"both a schedule and {'arrivals' if self.arrivals else 'shares'} are given. Keep one: each says "
                "which source a packet is from."
            )
        if self.periodic and self.arrivals:
            raise InputError("both periodic=True and arrivals are given. Keep one: each says when packets are born.")
        if self.periodic and not self.freeze:
            raise InputError(NO_PERIOD)
        if self.buffer and not (self.arrivals or self.periodic):
            raise InputError(
                "buffer=True needs arrivals, since a source that sends at will has nothing to keep. "
                "Give arrivals or periodic=True, or leave the buffer out."
            )

    def __repr__(self) -> str:
        # A field whose value is the class's default is left out. The first four have none.
        shown = {one.name: getattr(self, one.name) for one in fields(self) if getattr(self, one.name) != one.default}
        shown["servers"] = tuple(server.rate if server == Server(server.rate) else server for server in self.servers)
        return f"System({', '.join(f'{name}={_abridged(value)}' for name, value in shown.items())})"

    def replace(self, **changes: Any) -> System:
        """Return a copy with some changes.

        Parameters
        ----------
        **changes
            Arguments of `System`, such as `freeze` or `servers`, and parameters, such as `mu2`, `loss1` or `policy`.

        Examples
        --------
        >>> fa.System((1, 0.5), freeze=0.3).replace(mu2=0.8, policy="zero wait")
        System(servers=(1.0, 0.8), freeze=0.0, k=inf, preempt=False)
        """
        lists = {name: changes.pop(name) for name in ("servers", "arrivals", "shares", "schedule") if name in changes}
        # Parameters are named after the new lists, and only the end result need be a valid system.
        plain = replace(self, buffer=False, periodic=False, **lists)
        return with_parameters(plain, {"buffer": self.buffer, "periodic": self.periodic} | changes)

    @property
    def policy(self) -> str:
        """The policy's name: zero wait, preempt-only, freeze-only or freeze/preempt."""
        return policy_name(self.freeze > 0, self.preempt)


def weights_of(system: System) -> tuple[float, ...]:
    """The arrival rate or the share of each source, or its number of turns."""
    if system.schedule:
        return tuple(float(turns) for _, turns in sorted(Counter(system.schedule).items()))
    return system.arrivals or system.shares or (1.0,)


def by_speed(system: System) -> list[int]:
    """The servers' places in the user's list, fastest first, and the first listed on a tie."""
    return sorted(range(len(system.servers)), key=lambda place: -system.servers[place].rate)


def fastest_rate(system: System) -> float:
    return max(server.rate for server in system.servers)


def zero_wait(system: System) -> System:
    """The same servers and sources, with no freeze or timer, no preemption and the default rule."""
    at_will = replace(system, periodic=False, buffer=False) if system.periodic else system
    return replace(at_will, freeze=0.0, preempt=False, dispatch=DEFAULT)


def check_system(system: object) -> System:
    if isinstance(system, HybridSystem):
        raise InputTypeError("a HybridSystem can only be solved, swept or exported. This needs a System of servers.")
    if not isinstance(system, System):
        raise InputTypeError(f"system must be a System, got {system!r:.200}. Make one as System(servers=(0.5, 0.1)).")
    return system


def _abridged(value: object) -> str:
    if isinstance(value, tuple) and len(value) > 6:
        return f"({value[0]!r}, {value[1]!r}, ... {len(value) - 2:,} more)"
    return repr(value)


def _listed(name: str, values: Any, items: str, example: str, alternative: str = "") -> tuple[Any, ...]:
    """The items of a list that has an order, and is not empty."""
    is_flat = type(values) in (list, tuple) or (isinstance(values, Iterable) and getattr(values, "ndim", 1) == 1)
    if not is_flat or isinstance(values, (str, bytes, Mapping, Set)):
        raise InputTypeError(f"{name} must be a sequence of {items}, got {values!r:.200}. Write {example}.")
    if not (listed := tuple(values)):
        raise InputError(f"{name} is empty. Give at least one, as in {name}={example}{alternative}.")
    return listed


def _check_sources(name: str, each: str, values: Any, check: Callable[[str, Any], float]) -> tuple[float, ...] | None:
    if values is None:
        return None
    listed = _listed(name, values, "one number for each source", "(0.5, 1.0) or [2.0]", ", or None for one at will")
    return tuple(check(f"{each} of source {place}", value) for place, value in enumerate(listed, 1))


def _check_schedule(schedule: Iterable[int]) -> tuple[int, ...]:
    listed = _listed("schedule", schedule, "sources, by their numbers", "(0, 1, 0, 2)", ", or None")
    turns = tuple(checks.count("a source in the schedule", turn, 0, "Sources are numbered from 0.") for turn in listed)
    skipped = next(source for source in range(len(turns) + 1) if source not in turns)
    if skipped < max(turns):
        raise InputError(
            f"the schedule {turns!r:.200} skips source {skipped}. Sources are numbered from 0, and each needs a turn."
        )
    return turns


def _check_servers(servers: Iterable[Server | float]) -> tuple[Server, ...]:
    checked = tuple(
        server if isinstance(server, Server) else Server(checks.rate(f"the rate of server {place}", server))
        for place, server in enumerate(_listed("servers", servers, "rates or Servers", "(0.5, 0.1) or [1.0]"), 1)
    )
    if all(server.loss == 1 for server in checked):
        raise InputError("every server has loss=1, so no update ever arrives. Lower the loss of at least one.")
    return checked
