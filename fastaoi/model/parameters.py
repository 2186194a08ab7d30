"""A system's parameters by name: mu1, loss1, order1, ..., freeze, freeze_rate, k and preempt.

Servers are numbered from 1, as the user listed them. `order1` is the Erlang order of server 1's service.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from fastaoi.model import checks
from fastaoi.model.service import Erlang
from fastaoi.model.system import System

_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "mu": checks.rate,
    "loss": checks.loss,
    "order": checks.count,
    "freeze": checks.freeze,
    "freeze_rate": checks.freeze_rate,
    "k": checks.erlang_order,
    "preempt": checks.flag,
}


@lru_cache
def split_name(name: str) -> tuple[str, int | None]:
    """The kind of a parameter and its server's index from 0: ("mu", 1) for mu2, and ("k", None) for k."""
    match = re.fullmatch(r"(mu|loss|order)([1-9][0-9]*)", name)
    return (match[1], int(match[2]) - 1) if match else (name, None)


def parameter_names(servers: int) -> list[str]:
    per_server = [f"{kind}{place}" for kind in ("mu", "loss", "order") for place in range(1, servers + 1)]
    return [*per_server, "freeze", "freeze_rate", "k", "preempt"]


def check_names(system: System, names: Iterable[object]) -> None:
    """Refuse a name that is no parameter of `system`, and the freeze given in both of its forms."""
    names, known = list(names), parameter_names(len(system.servers))
    for name in names:
        if name in known:
            continue
        if split_name(str(name))[1] is not None:
            raise ValueError(f"{name!r} names a server that the system lacks: it has {len(system.servers)}. Add one.")
        nearest = difflib.get_close_matches(str(name).lower().replace("lambda", "freeze_rate"), known, n=1, cutoff=0.5)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise ValueError(f"unknown parameter {name!r}.{hint} The parameters are {', '.join(known)}.")
    if "freeze" in names and "freeze_rate" in names:
        raise ValueError("both freeze and freeze_rate are given. Keep one: freeze_rate is 1/freeze.")


def check_value(name: str, value: Any) -> Any:
    """Return a valid value of the parameter `name` as a plain Python value."""
    return _CHECKS[split_name(name)[0]](name, value)


def with_parameters(system: System, values: Mapping[str, Any]) -> System:
    """A copy of `system` with the named parameters changed."""
    check_names(system, values)
    servers: list[Any] = list(system.servers)
    policy: dict[str, Any] = {}
    for name, given in values.items():
        (kind, index), value = split_name(name), check_value(name, given)
        if index is None:
            policy |= {"freeze": 1 / value} if kind == "freeze_rate" else {kind: value}
        elif kind == "order":
            servers[index] = replace(servers[index], service=Erlang(value))
        else:
            servers[index] = replace(servers[index], **{"rate" if kind == "mu" else kind: value})
    return replace(system, servers=tuple(servers), **policy)


def parameters_of(system: System) -> dict[str, Any]:
    """The parameters that describe `system`. Losses and orders are left out where every server has the default."""
    servers = list(enumerate(system.servers, 1))
    values: dict[str, Any] = {f"mu{place}": server.rate for place, server in servers}
    if any(server.loss for server in system.servers):
        values |= {f"loss{place}": server.loss for place, server in servers}
    if any(server.service.order > 1 for server in system.servers):
        values |= {f"order{place}": one.service.order for place, one in servers if isinstance(one.service, Erlang)}
    return values | {"freeze": system.freeze, "k": system.k, "preempt": system.preempt}
