"""Parameters, metrics and their values in the field's words and symbols."""

import math
from collections.abc import Mapping
from typing import Any

from fastaoi.files.datasets import BEST_FREEZE, BINDS, is_metric, is_result
from fastaoi.model.channel import Channel, has_outages
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import Form, parameter_named, split_name

LAWS = {"aoi": "AoI", "peak": "peak AoI"}
EITHER = "freeze or period"
"""What the freeze is called where only some of the systems are periodic."""
OF_TABLE = "table:"
"""Before a parameter of a table of transitions, which may share its name with one of a `System`."""

_MOST_TURNS = 10
_NAMES = {"aoi_cdf_distance": "CDF of AoI", "peak_cdf_distance": "CDF of peak AoI"}
_SYMBOLS = {"freeze_rate": "$\\lambda$", "k": "$k$"}
_SUBSCRIPTED = {"mu": "\\mu", "scv": "c^2"}
_FOR_ALL = {
    "loss": "loss",
    "order": "Erlang orders of service",
    "up": "mean up times",
    "down": "mean outages",
    "arrival": "arrival rates",
    "share": "shares of the sources",
}
_RULES = {
    "fastest_idle": "fastest idle server",
    "replicate": "a copy on each idle server",
    "replace_oldest": "replace the oldest packet",
    "replace_own": "replace the source's own packet",
    "user:<lambda>": "own rule",
}


def label(name: str, settings: Mapping[str, Any] | None = None) -> str:
    """A parameter or a result in words, for an axis. `settings` tell whether the freeze is a period."""
    kind, index = split_name(name)
    settings = settings or {}
    if name == BEST_FREEZE:
        return f"best {clock(settings)}"
    if name == "freeze":
        is_exact = clock(settings) == "period" and settings.get("k") == math.inf
        return "period" if is_exact else f"mean {clock(settings)}"
    if name == "freeze_rate" and clock(settings) == "period":
        return "rate of the timer $\\lambda$"
    if name == "periodic":
        return "kind of source"
    if parameter := parameter_named(name):
        words = "squared coefficient of variation $c^2_{{{}}}$" if kind == "scv" else parameter.words
        return words.format((index or 0) + 1)
    if is_metric(name):
        return _metric(name)
    if is_result(name):
        return f"limit on {in_prose(name.removeprefix(BINDS))}"
    return _NAMES.get(name, as_text(name))


def clock(settings: Mapping[str, Any]) -> str:
    """What the freeze is called. A `periodic` of None is one that varies."""
    periodic = settings.get("periodic", False)
    return EITHER if periodic is None else "period" if periodic else "freeze"


def in_prose(metric: str) -> str:
    """With no comma, so that it can stand in a list."""
    what, comma, which = label(metric).partition(", ")
    return f"{what} ({which})" if comma else what


def limit(metric: str, most: float) -> str:
    return f"{in_prose(metric)} ≤ {most:.6g}"


def _metric(name: str) -> str:
    metric = parse_metric(name)
    whose = "" if metric.source is None else f" of source {metric.source + 1}"
    if metric.kind == "utilization":
        return f"utilization of server {int(metric.argument) + 1}"
    if metric.law is None:
        return metric.kind.replace("_", " ") + whose
    law, argument = LAWS[metric.law] + whose, f"{metric.argument:.12g}"
    return {
        "mean": f"mean {law}",
        "std": f"standard deviation of {law}",
        "var": f"variance of {law}",
        "p": f"{law}, percentile {argument}",
        "sf": f"P({law} > {argument})",
        "mgf": f"E[exp({argument} × {law})]",
    }[metric.kind]


def as_text(text: str) -> str:
    """Users' own words, in which matplotlib must not look for mathematics."""
    return text.removeprefix(OF_TABLE).replace("$", "\\$")


def symbol(name: str) -> str:
    """What stands before a value. A kind with no number, such as "mu", is that of all servers or sources."""
    kind, index = split_name(name)
    if kind in _SUBSCRIPTED:
        return f"${_SUBSCRIPTED[kind]}$" if index is None else f"${_SUBSCRIPTED[kind]}_{{{index + 1}}}$"
    return (_SYMBOLS | _FOR_ALL).get(name, as_text(name)) if index is None else label(name)


def setting(name: str, value: Any) -> str:
    """A parameter's value, for a legend."""
    if is_worded(name) or not isinstance(value, int | float):
        return as_text(choice(name, value))
    return f"{symbol(name)} = {number(value)}"


def number(value: float) -> str:
    return f"{value:.4g}".replace("inf", "∞")


def is_worded(name: str) -> bool:
    parameter = parameter_named(name)
    return parameter is not None and parameter.form in (Form.FLAG, Form.WORD)


def choice(name: str, value: Any) -> str:
    """A value that is no number."""
    if name == "dispatch":
        rule, bracket, count = str(value).partition(" (")  # rules of one name are numbered
        return _RULES.get(rule, f"rule “{rule.removeprefix('user:').replace('_', ' ').strip()}”") + bracket + count
    if name == "periodic":
        return "periodic source" if value else "no timer"
    if (parameter := parameter_named(name)) and parameter.form == Form.FLAG:
        return parameter.words if value else f"no {parameter.words}"
    return str(value)


def schedule(turns: tuple[int, ...]) -> str:
    if len(turns) > 1 and turns == tuple(range(len(turns))):
        return f"round robin over {len(turns)} sources"
    listed = [str(source + 1) for source in turns[:_MOST_TURNS]]
    rest = [f"… {len(turns)} turns in all"] if len(turns) > _MOST_TURNS else []
    return f"sources in turn ({', '.join(listed + rest)})"


def channel(link: Channel, server: int) -> str:
    """What the mean up time and the mean outage leave untold. That is nothing for plain pauses."""
    first, *others = zip(link.speeds, link.losses, strict=True)
    if not has_outages(link):
        return f"server {server} at speed {first[0]:.4g} with added loss {first[1]:.4g}"
    if first != (1, 0) or len(set(others)) > 1:
        return f"channel of {len(link.speeds)} conditions on server {server}"
    speed, loss = others[0]
    effects = []
    if speed and (speed != 1 or not loss):
        effects.append(f"speed {speed:.4g}")
    if speed and loss:
        effects.append(f"loss {loss:.4g}")
    outages = f"{len(others)}-phase outages" if len(others) > 1 else "outages"
    if effects:
        return f"{' and '.join(effects)} in {outages} of server {server}"
    return f"{outages} of server {server}" if len(others) > 1 else ""
