"""The system to solve: its servers and its policy."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass

from fastaoi.model import checks
from fastaoi.model.service import EXPONENTIAL, Service


@dataclass(frozen=True)
class Server:
    """A path to the monitor. Service has the shape `service` and mean 1/`rate`, and fails with probability `loss`."""

    rate: float
    loss: float = 0.0
    service: Service = EXPONENTIAL

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate", checks.rate("rate", self.rate))
        object.__setattr__(self, "loss", checks.loss("loss", self.loss))
        if not isinstance(self.service, Service):
            raise TypeError(f"service must be Erlang(order) or PhaseType(initial, generator), got {self.service!r}.")


@dataclass(frozen=True, init=False)
class System:
    """One source that sends updates at will over parallel servers.

    `servers` holds `Server`s, or bare rates for exponential, lossless ones. Each send starts a freeze that is
    Erlang-`k` with mean `freeze`, or exactly `freeze` for `k = inf`. With `preempt`, obsolete packets are dropped.
    """

    servers: tuple[Server, ...]
    freeze: float
    k: float
    preempt: bool

    def __init__(
        self, servers: Iterable[Server | float], freeze: float = 0.0, k: float = math.inf, preempt: bool = True
    ) -> None:
        object.__setattr__(self, "servers", _check_servers(servers))
        object.__setattr__(self, "freeze", checks.freeze("freeze", freeze))
        object.__setattr__(self, "k", checks.erlang_order("k", k))
        object.__setattr__(self, "preempt", checks.flag("preempt", preempt))

    @property
    def policy(self) -> str:
        """The policy's name: zero wait, preempt-only, freeze-only or freeze/preempt."""
        if self.freeze:
            return "freeze/preempt" if self.preempt else "freeze-only"
        return "preempt-only" if self.preempt else "zero wait"


def check_system(system: object) -> System:
    if not isinstance(system, System):
        raise TypeError(f"system must be a System, got {system!r:.200}. Make one as System(servers=(0.5, 0.1)).")
    return system


def _check_servers(servers: Iterable[Server | float]) -> tuple[Server, ...]:
    unordered = isinstance(servers, str | bytes | Mapping | Set)
    if unordered or not isinstance(servers, Iterable) or getattr(servers, "ndim", 1) != 1:
        raise TypeError(f"servers must be a sequence of rates or Servers, got {servers!r}. Write (0.5, 0.1) or [1.0].")
    checked = tuple(
        server if isinstance(server, Server) else Server(checks.rate(f"the rate of server {place}", server))
        for place, server in enumerate(servers, 1)
    )
    if not checked:
        raise ValueError("servers is empty. Give at least one rate, as in servers=(0.5, 0.1).")
    if all(server.loss == 1 for server in checked):
        raise ValueError("every server has loss=1, so no update ever arrives. Lower the loss of at least one.")
    return checked
