"""The text on a plot, in the field's words and symbols.

What all the curves on some axes share goes in the title, and what differs in their labels.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any
from weakref import WeakKeyDictionary

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fastaoi.files.formats import BEST_FREEZE, BINDS, is_metric, is_result
from fastaoi.files.systems import to_data
from fastaoi.model.channel import Channel, has_outages
from fastaoi.model.dispatch import POLICIES, policy_name
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import PARAMETERS, Form, parameter_named, parameters_of, split_name
from fastaoi.model.service import PhaseType
from fastaoi.model.system import System
from fastaoi.plots import style

Settings = dict[str, Any]
"""Values by the names of parameters, and phrases for what is no parameter. A value of None is one that varies."""

LAWS = {"aoi": "AoI", "peak": "peak AoI"}
EITHER = "freeze or period"
"""What the freeze is called where only some of the systems are periodic."""
OF_TABLE = "table:"
"""Before a parameter of a table of transitions, which may share its name with one of a `System`."""

_MOST_TURNS, _MOST_LISTED = 10, 6
_ORDER = ["policy", "periodic", *PARAMETERS]
_SUBSCRIPTED = {"mu": "\\mu", "scv": "c^2"}
_SYMBOLS = {
    "freeze_rate": "$\\lambda$",
    "k": "$k$",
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

_captions: WeakKeyDictionary[Artist, tuple[str, Settings, str | None]] = WeakKeyDictionary()
_titles: WeakKeyDictionary[Axes, str] = WeakKeyDictionary()


def label(name: str, settings: Mapping[str, Any] | None = None) -> str:
    """A parameter or a result in words, for an axis. `settings` tell whether the freeze is a period."""
    kind, index = split_name(name)
    wait = clock(settings := settings or {})
    special = {
        BEST_FREEZE: f"best {wait}",
        "freeze": "period" if wait == "period" and settings.get("k") == math.inf else f"mean {wait}",
        "freeze_rate": "rate of the timer $\\lambda$" if wait == "period" else None,
        "periodic": "kind of source",
        "aoi_cdf_distance": "CDF of AoI",
        "peak_cdf_distance": "CDF of peak AoI",
    }
    if words := special.get(name):
        return words
    if parameter := parameter_named(name):
        words = "squared coefficient of variation $c^2_{{{}}}$" if kind == "scv" else parameter.words
        return words.format((index or 0) + 1)
    if is_metric(name):
        return _metric(name)
    return f"limit on {in_prose(name.removeprefix(BINDS))}" if is_result(name) else as_text(name)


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
    law, argument = LAWS.get(metric.law or "", "") + whose, f"{metric.argument:.12g}"
    return {
        "mean": f"mean {law}",
        "std": f"standard deviation of {law}",
        "var": f"variance of {law}",
        "p": f"{law}, percentile {argument}",
        "sf": f"P({law} > {argument})",
        "mgf": f"E[exp({argument} × {law})]",
        "utilization": f"utilization of server {metric.argument + 1:.0f}",
    }.get(metric.kind, metric.kind.replace("_", " ") + whose)


def as_text(text: str) -> str:
    """Users' own words, in which matplotlib must not look for mathematics."""
    return text.removeprefix(OF_TABLE).replace("$", "\\$")


def _symbol(name: str) -> str:
    """What stands before a value. A kind with no number, such as "mu", is that of all servers or sources."""
    kind, index = split_name(name)
    if kind in _SUBSCRIPTED:
        return f"${_SUBSCRIPTED[kind]}$" if index is None else f"${_SUBSCRIPTED[kind]}_{{{index + 1}}}$"
    return _SYMBOLS.get(name, as_text(name)) if index is None else label(name)


def setting(name: str, value: Any) -> str:
    """A parameter's value, for a legend."""
    if is_worded(name) or not isinstance(value, int | float):
        return as_text(choice(name, value))
    return f"{_symbol(name)} = {number(value)}"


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


def _schedule(turns: list[int]) -> str:
    if len(turns) > 1 and turns == list(range(len(turns))):
        return f"round robin over {len(turns)} sources"
    listed = [str(source + 1) for source in turns[:_MOST_TURNS]]
    rest = [f"… {len(turns)} turns in all"] if len(turns) > _MOST_TURNS else []
    return f"sources in turn ({', '.join(listed + rest)})"


def _channel(link: Channel, server: int) -> str:
    """What the mean up time and the mean outage leave untold. That is nothing for plain pauses."""
    first, *others = zip(link.speeds, link.losses, strict=True)
    if not has_outages(link):
        return f"server {server} at speed {first[0]:.4g} with added loss {first[1]:.4g}"
    if first != (1, 0) or len(set(others)) > 1:
        return f"channel of {len(link.speeds)} conditions on server {server}"
    speed, loss = others[0]
    effects = {f"speed {speed:.4g}": speed != 1 or not loss, f"loss {loss:.4g}": loss}
    told = " and ".join(effect for effect, is_told in effects.items() if speed and is_told)
    outages = f"{len(others)}-phase outages" if len(others) > 1 else "outages"
    if told:
        return f"{told} in {outages} of server {server}"
    return f"{outages} of server {server}" if len(others) > 1 else ""


def of_system(system: System | HybridSystem | None, varied: Iterable[str] = ()) -> Settings:
    if not isinstance(system, System):
        return {OF_TABLE + name: value for name, value in system.parameters.items()} if system else {}
    settings = parameters_of(system) | _untold(to_data(system))
    return tidy({name: value for name, value in settings.items() if name not in varied})


def of_attributes(attrs: Mapping[Any, Any]) -> Settings:
    """A sweep's fixed parameters, and the rest from its record of the base system."""
    settings = {name: value for name, value in attrs.items() if parameter_named(str(name))}
    return settings | _untold(json.loads(attrs.get("system", "{}")))


def _untold(record: Mapping[str, Any]) -> Settings:
    """What the stated parameters leave out, from a system as it is stored."""
    settings: Settings = {}
    for place, server in enumerate(record.get("servers", ()), 1):
        if "generator" in server:
            settings[f"scv{place}"] = PhaseType(server["initial"], server["generator"]).scv
        if "channel" in server and (phrase := _channel(Channel(**server["channel"]), place)):
            settings[f"channel{place}"] = phrase
    return settings | ({"schedule": _schedule(record["schedule"])} if record.get("schedule") else {})


def tidy(settings: Settings) -> Settings:
    """Name the policy, and leave out what has no effect. A freeze that is not among the settings is varied."""
    settings, wait = dict(settings), clock(settings)
    if wait != "freeze":  # a timer is none of the four policies
        if settings.get("policy") in POLICIES:
            settings["preempt"] = POLICIES[settings.pop("policy")][1]
        if "freeze" in settings:
            settings[wait] = settings.pop("freeze")
    elif "preempt" in settings:
        does = settings.get("freeze", math.inf) > 0, bool(settings.pop("preempt"))
        settings.setdefault("policy", policy_name(*does))
    return {name: value for name, value in settings.items() if not _is_idle(settings, name)}


def note(artist: Artist, subject: str, settings: Settings, label: str | None = None) -> None:
    """Say what a curve shows, and of which system. A `label` replaces both in the legend."""
    _captions[artist] = subject, settings, label


def write_captions(ax: Axes, names_subject: bool = False, **legend: Any) -> None:
    """Title and label the axes anew, for all that has been noted on them. A title that the user set stays."""
    noted = {artist: _captions[artist] for artist in ax.get_children() if artist in _captions}
    subjects, systems, _ = zip(*noted.values(), strict=True)
    shared = {
        name: value
        for system in systems
        for name, value in system.items()
        if all(other.get(name) == value or _is_idle(other, name) for other in systems)
    }
    letters = style.letters_across(ax)
    if ax.get_title() == _titles.get(ax, ""):
        _titles[ax] = _wrapped(phrases(tidy(shared) if "policy" in shared else shared), letters)
        ax.set_title(_titles[ax], fontsize="medium")

    names_subject |= len(set(subjects)) > 1
    taken: list[str] = []
    for artist, (subject, settings, label) in noted.items():
        distinct = phrases({name: value for name, value in settings.items() if name not in shared})
        is_named = names_subject or (len(noted) > 1 and not any(distinct))
        text = label or ", ".join(filter(None, [subject if is_named else "", *distinct]))
        artist.set_label(f"{text} ({taken.count(text) + 1})" if text in taken else text)
        taken.append(text)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small" if letters > style.NARROW else "x-small", handlelength=3, **legend)


def phrases(settings: Settings) -> list[str]:
    """Numbered parameters of one kind are joined, as in μ = (1, 0.5), if they start from the first."""
    texts = []
    stated = sorted((name for name, value in settings.items() if value is not None), key=_place)
    for kind, group in groupby(stated, key=lambda name: split_name(name)[0]):
        names = list(group)
        if len(names) > 1 and names == [f"{kind}{place}" for place in range(1, len(names) + 1)]:
            values = [number(settings[name]) for name in names]
            listed = values if len(values) <= _MOST_LISTED else [*values[:3], f"… {len(values)} in all"]
            texts.append(f"{_symbol(kind)} = ({', '.join(listed)})")
        else:
            texts += [setting(name, settings[name]) for name in names[:_MOST_LISTED]]
            texts += ["…"] * (len(names) > _MOST_LISTED)
    return texts


def _is_idle(settings: Settings, name: str) -> bool:
    """Whether a parameter is one of the freeze, and there is none."""
    freezes = POLICIES[settings["policy"]][0] if settings.get("policy") in POLICIES else settings.get("freeze") != 0
    return name in ("freeze", "freeze_rate", "k") and not freezes


def _place(name: str) -> tuple[int, int]:
    """Phrases come last, in the order given."""
    kind, index = split_name("freeze" if name in ("period", EITHER) else name)
    return (_ORDER.index(kind) if kind in _ORDER else len(_ORDER)), index or 0


def _wrapped(texts: list[str], letters: int) -> str:
    lines: list[str] = []
    for text in texts:
        if lines and len(re.sub(r"\\[a-z]+|[${}^]", "", f"{lines[-1]}, {text}")) <= letters:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return ",\n".join(lines)
