"""The one table of a system's parameters, which sweeps, files, options and plots all read.

A parameter of a server or a source ends in its number, from 1, as the user listed them: mu2, loss1, arrival3.
"""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from typing import Any

from fastaoi.errors import InputError
from fastaoi.model import asking, checks
from fastaoi.model.dispatch import BUILT_IN, DEFAULT
from fastaoi.model.service import Erlang, fit_service
from fastaoi.model.system import POLICIES, System


class Form(Enum):
    """What a value is. Its own value is the dtype of a column of them."""

    REAL = "float64"
    WHOLE = "f8"
    FLAG = "bool"
    WORD = "object"


@dataclass(frozen=True)
class Parameter:
    kind: str
    check: Callable[[str, Any], Any]
    form: Form
    option: str
    help: str
    words: str
    """For the label of an axis. {} stands for the number of the server or the source."""
    among: str | None = None
    """The field of `System` that lists the servers or sources that each have one."""
    shapes: bool = False
    """Whether it can change which states there are, other than by being 0."""
    version: int = 1
    """The first version of the stored formats that knows it."""


def _check_scv(name: str, value: Any) -> float:
    fit_service(value)
    return checks.number(name, value)


def _check_policy(name: str, value: Any) -> str:
    return str(checks.choice(name, value, list(POLICIES)))


_TABLE = [
    Parameter(
        "mu",
        checks.rate,
        Form.REAL,
        "--mu",
        "The service rate of each server.",
        "service rate $\\mu_{{{}}}$",
        "servers",
    ),
    Parameter(
        "loss",
        checks.loss,
        Form.REAL,
        "--loss",
        "The loss probability of each server. Default: 0.",
        "loss of server {}",
        "servers",
        shapes=True,
    ),
    Parameter(
        "order",
        checks.count,
        Form.WHOLE,
        "--service-order",
        "The Erlang order of each service time. Default: 1.",
        "service order of server {}",
        "servers",
        shapes=True,
    ),
    Parameter(
        "scv",
        _check_scv,
        Form.REAL,
        "--scv",
        "The squared coefficient of variation of each service time, in place of its order.",
        "scv of server {}",
        "servers",
        shapes=True,
        version=2,
    ),
    Parameter(
        "freeze",
        checks.freeze,
        Form.REAL,
        "--freeze",
        "The mean freeze after each send. Default: 0, none.",
        "mean freeze",
    ),
    Parameter(
        "freeze_rate",
        checks.freeze_rate,
        Form.REAL,
        "--freeze-rate",
        "The paper's λ = 1/freeze, in place of --freeze.",
        "freeze rate $\\lambda$",
    ),
    Parameter(
        "k",
        checks.erlang_order,
        Form.WHOLE,
        "--k",
        "The Erlang order of the freeze. Default: inf, deterministic.",
        "Erlang order $k$",
    ),
    Parameter(
        "preempt",
        checks.flag,
        Form.FLAG,
        "--preempt/--no-preempt",
        "Drop obsolete packets at once. Default: on.",
        "preemption",
        shapes=True,
    ),
    Parameter(
        "policy",
        _check_policy,
        Form.WORD,
        "--policy",
        f"One of {', '.join(map(repr, POLICIES))}. It sets preemption, and may turn the freeze off.",
        "policy",
        version=2,
    ),
    Parameter(
        "dispatch",
        asking.check_name,
        Form.WORD,
        "--dispatch",
        f"Where a packet is sent: {', '.join(BUILT_IN)}. Default: {DEFAULT}.",
        "dispatch rule",
        shapes=True,
        version=2,
    ),
    Parameter(
        "arrival",
        checks.arrival_rate,
        Form.REAL,
        "--arrivals",
        "The Poisson rate of each source. Default: one source, at will.",
        "arrival rate of source {}",
        "arrivals",
        version=2,
    ),
    Parameter(
        "share",
        checks.share,
        Form.REAL,
        "--shares",
        "Several sources at will, in these proportions.",
        "share of source {}",
        "shares",
        version=2,
    ),
    Parameter(
        "buffer",
        checks.flag,
        Form.FLAG,
        "--buffer/--no-buffer",
        "Give arrivals one waiting place. Default: off.",
        "buffer",
        shapes=True,
        version=2,
    ),
]
PARAMETERS = {parameter.kind: parameter for parameter in _TABLE}


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, int | None]:
    """The kind of a parameter and its index from 0: ("mu", 1) for mu2, and ("k", None) for k."""
    match = re.fullmatch(r"([a-z]+)([1-9][0-9]*)", name)
    numbered = match and match[1] in PARAMETERS and PARAMETERS[match[1]].among
    return (match[1], int(match[2]) - 1) if match and numbered else (name, None)


def parameter_named(name: str) -> Parameter | None:
    kind, index = split_name(name)
    parameter = PARAMETERS.get(kind)
    return parameter if parameter and (parameter.among is None) == (index is None) else None


def form_of(name: str) -> Form:
    return PARAMETERS[split_name(name)[0]].form


def parameter_names(system: System) -> list[str]:
    names = []
    for kind, parameter in PARAMETERS.items():
        count = len(getattr(system, parameter.among) or ()) if parameter.among else 0
        names += [f"{kind}{place}" for place in range(1, count + 1)] if parameter.among else [kind]
    return names


def check_names(system: System, names: Iterable[object]) -> None:
    """Refuse a name that is no parameter of `system`, and the freeze given in both of its forms."""
    names, known = list(names), parameter_names(system)
    unknown = [name for name in names if name not in known]
    if unknown:
        raise InputError(_why_unknown(unknown[0], system, known))
    if "freeze" in names and "freeze_rate" in names:
        raise InputError("both freeze and freeze_rate are given. Keep one: freeze_rate is 1/freeze.")
    twice = [name for name in map(str, names) if name.startswith("scv") and name.replace("scv", "order") in names]
    if twice:
        raise InputError(
            f"both {twice[0]} and {twice[0].replace('scv', 'order')} are given. Keep one: each sets the shape."
        )


def _why_unknown(name: object, system: System, known: list[str]) -> str:
    parameter = parameter_named(str(name))
    if parameter and parameter.among:
        count = len(getattr(system, parameter.among) or ())
        if not count:
            field = parameter.among
            return f"{name!r} needs a system with {field}. Give it {field}=[1], or {parameter.option} 1."
        noun = "server" if parameter.among == "servers" else "source"
        return f"{name!r} names a {noun} that the system lacks: it has {count}. Add one."
    if f"{name}1" in known:
        return f"unknown parameter {name!r}. Write {' or '.join(one for one in known if split_name(one)[0] == name)}."
    nearest = difflib.get_close_matches(str(name).lower().replace("lambda", "freeze_rate"), known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown parameter {name!r}.{hint} The parameters are {', '.join(known)}."


def check_value(name: str, value: Any) -> Any:
    """Return a valid value of the parameter `name` as a plain Python value."""
    return PARAMETERS[split_name(name)[0]].check(name, value)


def value_of(system: System, name: str) -> Any:
    """A phase-type service has the order 0."""
    kind, index = split_name(name)
    if index is None:
        return asking.name_of(system.dispatch) if kind == "dispatch" else getattr(system, kind)
    item = getattr(system, str(PARAMETERS[kind].among))[index]
    if kind == "scv":
        return item.service.scv
    if kind == "order":
        return item.service.order if isinstance(item.service, Erlang) else 0
    return {"mu": item.rate, "loss": item.loss}[kind] if PARAMETERS[kind].among == "servers" else item


def with_parameters(system: System, values: Mapping[str, Any]) -> System:
    """A copy of `system` with the named parameters changed."""
    check_names(system, values)
    changes: dict[str, Any] = {}
    for name, given in values.items():
        (kind, index), value = split_name(name), check_value(name, given)
        if index is None:
            changes |= {"freeze": 1 / value} if kind == "freeze_rate" else {kind: value}
            continue
        among = str(PARAMETERS[kind].among)
        items = changes.setdefault(among, list(getattr(system, among)))
        if kind in ("order", "scv"):
            items[index] = replace(items[index], service=Erlang(value) if kind == "order" else fit_service(value))
        elif among == "servers":
            items[index] = replace(items[index], **{"rate" if kind == "mu" else kind: value})
        else:
            items[index] = value
    if policy := changes.pop("policy", None):
        freezes, preempt = POLICIES[policy]
        check_policy(policy, changes.get("freeze", system.freeze) > 0, changes.get("preempt", preempt))
        changes |= {"preempt": preempt} if freezes else {"preempt": preempt, "freeze": 0.0}
    return replace(system, **changes)


def check_policy(policy: str, has_freeze: bool, preempt: bool) -> None:
    if POLICIES[policy][0] and not has_freeze:
        raise InputError(
            f"the policy {policy!r} needs a freeze, but the freeze is 0. Give one above 0, or optimise it."
        )
    if POLICIES[policy][1] != preempt:
        raise InputError(f"the policy {policy!r} contradicts preempt={preempt}. Leave preempt out: the policy sets it.")


def parameters_of(system: System) -> dict[str, Any]:
    """The parameters that describe `system`. Those that the paper's model lacks are left out at their defaults."""
    left_out = {
        "freeze_rate": True,
        "scv": True,
        "policy": True,
        "loss": not any(server.loss for server in system.servers),
        "order": all(server.service.order == 1 for server in system.servers),
        "dispatch": system.dispatch == DEFAULT,
        "buffer": system.arrivals is None,
    }
    names = [name for name in parameter_names(system) if not left_out.get(split_name(name)[0])]
    values = {name: value_of(system, name) for name in names}
    return {name: value for name, value in values.items() if value or split_name(name)[0] != "order"}


def as_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """Floats and text only, so that a Dataset that holds them can be saved as netCDF."""
    return {name: value if isinstance(value, str) else float(value) for name, value in values.items()}
