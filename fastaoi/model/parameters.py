"""Reading and changing a system's parameters by name.

A parameter of a server or a source ends in its number, from 1, as the user listed them: mu2, loss1, arrival3.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

from fastaoi.errors import InputError, did_you_mean, located
from fastaoi.model import asking
from fastaoi.model.channel import Channel, rescaled
from fastaoi.model.dispatch import POLICIES, check_has_freeze, check_preempt_agrees
from fastaoi.model.hybrid import TABLE, HybridSystem, signature
from fastaoi.model.parameter_table import PARAMETERS, Form, Parameter

System = TypeVar("System", bound=Any)
"""Stands for the class `System`, whose `replace` is built on this module."""

NO_FREEZE = "k has no effect without a freeze. Give one, such as freeze=1 (--freeze 1)."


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
    for name in map(str, names):
        if kind_of(name) == "scv" and (order := as_kind(name, "order")) in names:
            raise InputError(f"both {name} and {order} are given. Keep one: each sets the shape.")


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
        return f"unknown parameter {name!r}. Write {' or '.join(one for one in known if kind_of(one) == name)}."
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
    changes: dict[str, Any] = {}
    for name, given in values.items():
        (kind, index), value = split_name(name), check_value(name, given)
        if index is None:
            changes |= {"freeze": 1 / value} if kind == "freeze_rate" else {kind: value}
            continue
        among = str(PARAMETERS[kind].among)
        items = changes.setdefault(among, list(getattr(system, among)))
        if kind in ("up", "down"):  # a new channel needs both at once
            items[index] = replace(items[index], channel=_channel(system.servers[index].channel, index, values))
        else:
            items[index] = PARAMETERS[kind].write(items[index], value)
    if policy := changes.pop("policy", None):
        freezes, preempt = POLICIES[policy]
        check_has_freeze(policy, changes.get("freeze", system.freeze) > 0)
        check_preempt_agrees(policy, changes.get("preempt", preempt))
        changes |= {"preempt": preempt} if freezes else {"preempt": preempt, "freeze": 0.0}
    return replace(system, **changes)


def _channel(channel: Channel | None, server: int, values: Mapping[str, Any]) -> Channel | None:
    names = f"up{server + 1}", f"down{server + 1}"
    up, down = (check_value(name, values[name]) if name in values else None for name in names)
    with located(f"server {server + 1}"):
        return rescaled(channel, up, down)


def parameters_of(system: System) -> dict[str, Any]:
    """The parameters that describe `system`. A phase-type service has no order, and a plain link no up or down."""
    if isinstance(system, HybridSystem):
        return system.parameters | {TABLE: signature(system)}
    stated = {kind for kind, parameter in PARAMETERS.items() if parameter.is_stated(system)}
    names = [name for name in parameter_names(system) if kind_of(name) in stated]
    values = {name: value_of(system, name) for name in names}
    return {name: value for name, value in values.items() if value is not None and (value or kind_of(name) != "order")}


def as_attributes(values: Mapping[str, Any]) -> dict[str, Any]:
    """Floats and text only, so that a Dataset that holds them can be saved as netCDF."""
    return {name: value if isinstance(value, str) else float(value) for name, value in values.items()}
