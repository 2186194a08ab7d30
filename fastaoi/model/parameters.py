"""The one table of a system's parameters, and reading and changing them by name.

A parameter of a server or a source ends in its number, from 1, as the user listed them: mu2, loss1, arrival3.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache, partial
from typing import Any, TypeVar

from fastaoi.errors import InputError, did_you_mean, located
from fastaoi.model import asking, checks
from fastaoi.model.channel import mean_down, mean_up, rescaled
from fastaoi.model.dispatch import BUILT_IN, DEFAULT, POLICIES, check_policy
from fastaoi.model.hybrid import TABLE, HybridSystem, signature
from fastaoi.model.service import Erlang, fit_service

System = TypeVar("System", bound=Any)
"""Stands for the class `System`, whose `replace` is built on this module."""

NO_FREEZE = "k has no effect without a freeze. Give one, such as freeze=1 (--freeze 1)."


class Form(Enum):
    """What a value is."""

    REAL = auto()
    WHOLE = auto()
    FLAG = auto()
    WORD = auto()

    @property
    def dtype(self) -> type:
        """Of a column of values. Whole numbers are floats too, since k can be inf."""
        return {Form.FLAG: bool, Form.WORD: object}.get(self, float)


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """A row of the table, which sweeps, files, options and plots all read."""

    kind: str
    check: Callable[[str, Any], Any]
    form: Form = Form.REAL
    option: str
    help: str
    words: str
    """For the label of an axis. {} stands for the number of the server or the source."""
    among: str | None = None
    """The field of `System` that lists the servers or sources that each have one."""
    changes_states: bool = False
    """Whether points that differ in it need other states, and not just where it is 0 or inf."""
    version: int = 1
    """The first version of the stored formats that knows it. A file that states it is written in that version."""
    is_stated: Callable[[Any], bool] = lambda system: True
    """Whether the description of a `System` states it. What the paper's model lacks is left out at its default."""
    read: Callable[[Any], Any] = lambda number: number
    write: Callable[[Any, Any], Any] = lambda _, number: number
    """For one of those servers or sources: its value or None, and a copy of it with another value."""


def _check_scv(name: str, value: Any) -> float:
    fit_service(value)
    return checks.number(name, value)


_TABLE = [
    Parameter(
        kind="mu",
        check=checks.rate,
        option="--mu",
        help="The service rate of each server.",
        words="service rate $\\mu_{{{}}}$",
        among="servers",
        read=lambda server: server.rate,
        write=lambda server, rate: replace(server, rate=rate),
    ),
    Parameter(
        kind="loss",
        check=checks.loss,
        option="--loss",
        help="The loss probability of each server. Default: 0.",
        words="loss of server {}",
        among="servers",
        changes_states=True,
        is_stated=lambda system: any(server.loss for server in system.servers),
        read=lambda server: server.loss,
        write=lambda server, loss: replace(server, loss=loss),
    ),
    Parameter(
        kind="order",
        check=checks.count,
        form=Form.WHOLE,
        option="--service-order",
        help="The Erlang order of each service time. Default: 1.",
        words="service order of server {}",
        among="servers",
        changes_states=True,
        is_stated=lambda system: any(server.service.order > 1 for server in system.servers),
        read=lambda server: server.service.order if isinstance(server.service, Erlang) else 0,
        write=lambda server, order: replace(server, service=Erlang(order)),
    ),
    Parameter(
        kind="scv",
        check=_check_scv,
        option="--scv",
        help="The squared coefficient of variation of each service time, in place of its order.",
        words="scv of server {}",
        among="servers",
        changes_states=True,
        version=2,
        is_stated=lambda _: False,  # another spelling of the service's shape
        read=lambda server: server.service.scv,
        write=lambda server, scv: replace(server, service=fit_service(scv)),
    ),
    Parameter(
        kind="up",
        check=checks.up,
        option="--up",
        help="The mean time between outages of each server, in which its service pauses. Default: inf, none.",
        words="mean up time of server {}",
        among="servers",
        version=3,
        read=lambda server: server.channel and mean_up(server.channel),
    ),
    Parameter(
        kind="down",
        check=checks.down,
        option="--down",
        help="The mean length of an outage of each server. Default: 0.",
        words="mean outage of server {}",
        among="servers",
        version=3,
        read=lambda server: server.channel and mean_down(server.channel),
    ),
    Parameter(
        kind="freeze",
        check=checks.freeze,
        option="--freeze",
        help="The mean freeze after each send. Default: 0, none.",
        words="mean freeze",
    ),
    Parameter(
        kind="freeze_rate",
        check=checks.freeze_rate,
        option="--freeze-rate",
        help="The paper's λ = 1/freeze, in place of --freeze.",
        words="freeze rate $\\lambda$",
        is_stated=lambda _: False,  # another spelling of the freeze
    ),
    Parameter(
        kind="k",
        check=checks.erlang_order,
        form=Form.WHOLE,
        option="--k",
        help="The Erlang order of the freeze. Default: inf, deterministic.",
        words="Erlang order $k$",
    ),
    Parameter(
        kind="preempt",
        check=checks.flag,
        form=Form.FLAG,
        option="--preempt/--no-preempt",
        help="Drop obsolete packets at once. Default: on.",
        words="preemption",
        changes_states=True,
    ),
    Parameter(
        kind="policy",
        check=partial(checks.choice, options=POLICIES),
        form=Form.WORD,
        option="--policy",
        help=f"One of {', '.join(map(repr, POLICIES))}. It sets preemption, and may turn the freeze off.",
        words="policy",
        changes_states=True,
        version=2,
        is_stated=lambda _: False,  # another spelling of the freeze and preempt
    ),
    Parameter(
        kind="dispatch",
        check=asking.check_rule,
        form=Form.WORD,
        option="--dispatch",
        help=f"Where a packet is sent: {', '.join(BUILT_IN)}. Default: {DEFAULT}.",
        words="dispatch rule",
        changes_states=True,
        version=2,
        is_stated=lambda system: system.dispatch != DEFAULT,
    ),
    Parameter(
        kind="arrival",
        check=checks.arrival_rate,
        option="--arrivals",
        help="The Poisson rate of each source. Default: one source, at will.",
        words="arrival rate of source {}",
        among="arrivals",
        version=2,
    ),
    Parameter(
        kind="share",
        check=checks.share,
        option="--shares",
        help="Several sources at will, in these proportions.",
        words="share of source {}",
        among="shares",
        version=2,
    ),
    Parameter(
        kind="buffer",
        check=checks.flag,
        form=Form.FLAG,
        option="--buffer/--no-buffer",
        help="Give arrivals or a timer's packets one waiting place. Default: off.",
        words="buffer",
        changes_states=True,
        version=2,
        is_stated=lambda system: system.arrivals is not None or system.periodic,
    ),
    Parameter(
        kind="periodic",
        check=checks.flag,
        form=Form.FLAG,
        option="--periodic/--no-periodic",
        help="Offer a packet on a timer, whose period is --freeze. Default: off.",
        words="timer",
        changes_states=True,
        version=3,
        is_stated=lambda system: system.periodic,
    ),
]
PARAMETERS = {parameter.kind: parameter for parameter in _TABLE}


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, int | None]:
    """The kind of a parameter and its index from 0: ("mu", 1) for mu2, and ("k", None) for k."""
    match = re.fullmatch(r"([a-z]+)([1-9][0-9]*)", name)
    numbered = match and match[1] in PARAMETERS and PARAMETERS[match[1]].among
    return (match[1], int(match[2]) - 1) if match and numbered else (name, None)


def kind_of(name: str) -> str:
    return split_name(name)[0]


def as_kind(name: str, kind: str) -> str:
    """Another parameter of the same server or source: order2 for scv2."""
    return kind + name.removeprefix(kind_of(name))


def parameter_named(name: str) -> Parameter | None:
    kind, index = split_name(name)
    parameter = PARAMETERS.get(kind)
    return parameter if parameter and (parameter.among is None) == (index is None) else None


def form_of(name: str) -> Form:
    return PARAMETERS[kind_of(name)].form


def changes_states(name: str) -> bool:
    return PARAMETERS[kind_of(name)].changes_states


def names_of_kind(system: System, kind: str) -> list[str]:
    """mu1 and mu2 for mu, with two servers, and just k for k."""
    among = PARAMETERS[kind].among
    return [f"{kind}{place + 1}" for place in range(len(getattr(system, among) or ()))] if among else [kind]


def check_names(system: System, names: Iterable[object]) -> None:
    """Refuse a name that is no parameter of `system`, and the freeze given in both of its forms."""
    names, known = list(names), [name for kind in PARAMETERS for name in names_of_kind(system, kind)]
    if unknown := [name for name in names if name not in known]:
        raise InputError(_why_unknown(unknown[0], system, known))
    if "freeze" in names and "freeze_rate" in names:
        raise InputError("both freeze and freeze_rate are given. Keep one: freeze_rate is 1/freeze.")
    for name in map(str, names):
        if kind_of(name) == "scv" and (order := as_kind(name, "order")) in names:
            raise InputError(f"both {name} and {order} are given. Keep one: each sets the shape.")


def _why_unknown(name: object, system: System, known: list[str]) -> str:
    parameter = parameter_named(str(name))
    if parameter and parameter.among:
        field, count = parameter.among, len(names_of_kind(system, parameter.kind))
        if not count:
            return f"{name!r} needs a system with {field}. Give it {field}=[1], or {parameter.option} 1."
        noun = "server" if parameter.among == "servers" else "source"
        return f"{name!r} names a {noun} that the system lacks: it has {count}. Add one."
    if f"{name}1" in known:
        return f"unknown parameter {name!r}. Write {' or '.join(names_of_kind(system, str(name)))}."
    spelling = re.sub("^(lambda|λ)_?", "arrival" if system.arrivals else "freeze_rate", str(name).lower())
    return f"unknown parameter {name!r}.{did_you_mean(spelling, known, 0.5)} The parameters are {', '.join(known)}."


def check_value(name: str, value: Any) -> Any:
    """Return a valid value of the parameter `name` as a plain Python value."""
    return PARAMETERS[kind_of(name)].check(name, value)


def value_of(system: System, name: str) -> Any:
    kind, index = split_name(name)
    if index is None:
        return asking.name_of(system.dispatch) if kind == "dispatch" else getattr(system, kind)
    return PARAMETERS[kind].read(getattr(system, str(PARAMETERS[kind].among))[index])


def with_parameters(system: System, values: Mapping[str, Any]) -> System:
    """A copy of `system` with the named parameters changed."""
    check_names(system, values)
    checked = {name: check_value(name, value) for name, value in values.items()}
    changes: dict[str, Any] = {}
    for name, value in checked.items():
        kind, index = split_name(name)
        if index is None:
            changes |= {"freeze": 1 / value} if kind == "freeze_rate" else {kind: value}
            continue
        among = str(PARAMETERS[kind].among)
        items = changes.setdefault(among, list(getattr(system, among)))
        if kind in ("up", "down"):  # a new channel needs both at once
            up, down = checked.get(as_kind(name, "up")), checked.get(as_kind(name, "down"))
            with located(f"server {index + 1}"):
                items[index] = replace(items[index], channel=rescaled(system.servers[index].channel, up, down))
        else:
            items[index] = PARAMETERS[kind].write(items[index], value)
    if policy := changes.pop("policy", None):
        freezes, preempt = POLICIES[policy]
        check_policy(policy, changes.get("freeze", system.freeze) > 0, [changes.get("preempt", preempt)])
        changes |= {"preempt": preempt} if freezes else {"preempt": preempt, "freeze": 0.0}
    return replace(system, **changes)


def parameters_of(system: System) -> dict[str, Any]:
    """The parameters that describe `system`. A phase-type service has no order, and a plain link no up or down."""
    if isinstance(system, HybridSystem):
        return system.parameters | {TABLE: signature(system)}
    stated = [kind for kind, parameter in PARAMETERS.items() if parameter.is_stated(system)]
    values = {name: value_of(system, name) for kind in stated for name in names_of_kind(system, kind)}
    return {name: value for name, value in values.items() if value is not None and (value or kind_of(name) != "order")}


def as_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """Floats and text only, so that a Dataset that holds them can be saved as netCDF."""
    return {name: value if isinstance(value, str) else float(value) for name, value in values.items()}
