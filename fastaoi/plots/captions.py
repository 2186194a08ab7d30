"""Titles and legends. What all the curves on some axes share goes in the title, and what differs in their labels."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fastaoi.model.channel import Channel
from fastaoi.model.dispatch import POLICIES, policy_name
from fastaoi.model.hybrid import HybridSystem
from fastaoi.model.parameters import PARAMETERS, parameter_named, parameters_of, split_name
from fastaoi.model.service import PhaseType
from fastaoi.model.system import System
from fastaoi.plots import style, words

Settings = dict[str, Any]
"""Values by the names of parameters, and phrases for what is no parameter. A value of None is one that varies."""

_MOST_LISTED = 6
_FIRST = ["policy", "periodic"]


class _Caption(NamedTuple):
    subject: str
    settings: Settings
    label: str | None
    """The user's, which replaces the rest."""


_captions: WeakKeyDictionary[Artist, _Caption] = WeakKeyDictionary()
_titles: WeakKeyDictionary[Axes, str] = WeakKeyDictionary()


def of_system(system: System | HybridSystem | None, varied: Iterable[str] = ()) -> Settings:
    if system is None:
        return {}
    if isinstance(system, HybridSystem):
        return {words.OF_TABLE + name: value for name, value in system.parameters.items()}
    untold = _untold([one.service for one in system.servers], [one.channel for one in system.servers], system.schedule)
    return tidy({name: value for name, value in (parameters_of(system) | untold).items() if name not in varied})


def of_attributes(attrs: Mapping[Any, Any]) -> Settings:
    """A sweep's fixed parameters, and the rest from its record of the base system."""
    system = json.loads(attrs.get("system", "{}"))
    servers = system.get("servers", ())
    services = [PhaseType(one["initial"], one["generator"]) if "generator" in one else None for one in servers]
    channels = [Channel(**one["channel"]) if "channel" in one else None for one in servers]
    settings = {name: value for name, value in attrs.items() if parameter_named(str(name))}
    return settings | _untold(services, channels, system.get("schedule"))


def _untold(services: Iterable[object], channels: Iterable[Channel | None], schedule: Iterable[int] | None) -> Settings:
    """What a system's stated parameters leave out."""
    settings: Settings = {}
    for place, (service, channel) in enumerate(zip(services, channels, strict=True), 1):
        if isinstance(service, PhaseType):
            settings[f"scv{place}"] = service.scv
        if channel and (phrase := words.channel(channel, place)):
            settings[f"channel{place}"] = phrase
    return settings | ({"schedule": words.schedule(tuple(schedule))} if schedule else {})


def tidy(settings: Settings) -> Settings:
    """Name the policy, and leave out what has no effect. A freeze that is not among the settings is varied."""
    settings, clock = dict(settings), words.clock(settings)
    if clock != "freeze":  # a timer is none of the four policies
        if settings.get("policy") in POLICIES:
            settings["preempt"] = POLICIES[settings.pop("policy")][1]
        if "freeze" in settings:
            settings[clock] = settings.pop("freeze")
    elif "preempt" in settings:
        does = settings.get("freeze", math.inf) > 0, bool(settings.pop("preempt"))
        settings.setdefault("policy", policy_name(*does))
    freezes = POLICIES[settings["policy"]][0] if settings.get("policy") in POLICIES else settings.get("freeze") != 0
    idle = () if freezes else ("freeze", "freeze_rate", "k")
    return _in_order({name: value for name, value in settings.items() if name not in idle})


def note(artist: Artist, subject: str, settings: Settings, label: str | None = None) -> None:
    _captions[artist] = _Caption(subject, settings, label)


def write(ax: Axes, names_subject: bool = False, **legend: Any) -> None:
    """Title and label the axes anew, for all that has been noted on them. A title that the user set stays."""
    noted = {artist: _captions[artist] for artist in ax.get_children() if artist in _captions}
    captions = list(noted.values())
    shared = {
        name: value
        for caption in captions
        for name, value in caption.settings.items()
        if all(_agrees(other.settings, name, value) for other in captions)
    }
    letters = style.letters_across(ax)
    if ax.get_title() == _titles.get(ax, ""):
        _titles[ax] = _wrapped(phrases(tidy(shared) if "policy" in shared else _in_order(shared)), letters)
        ax.set_title(_titles[ax], fontsize="medium")

    names_subject |= len({caption.subject for caption in captions}) > 1
    taken: list[str] = []
    for artist, (subject, settings, label) in noted.items():
        distinct = phrases({name: value for name, value in settings.items() if name not in shared})
        text = label or ", ".join(filter(None, [subject if names_subject else "", *distinct]))
        if not text and len(noted) > 1:
            text = subject
        artist.set_label(f"{text} ({taken.count(text) + 1})" if text in taken else text)
        taken.append(text)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small" if letters > style.NARROW else "x-small", handlelength=3, **legend)


def phrases(settings: Settings) -> list[str]:
    """Numbered parameters of one kind are joined, as in μ = (1, 0.5), if they start from the first."""
    texts = []
    stated = [name for name, value in settings.items() if value is not None]
    for kind, group in groupby(stated, key=lambda name: split_name(name)[0]):
        names = list(group)
        if len(names) > 1 and names == [f"{kind}{place}" for place in range(1, len(names) + 1)]:
            values = [words.number(settings[name]) for name in names]
            listed = values if len(values) <= _MOST_LISTED else [*values[:3], f"… {len(values)} in all"]
            texts.append(f"{words.symbol(kind)} = ({', '.join(listed)})")
        else:
            texts += [words.setting(name, settings[name]) for name in names[:_MOST_LISTED]]
            texts += ["…"] * (len(names) > _MOST_LISTED)
    return texts


def _agrees(settings: Settings, name: str, value: Any) -> bool:
    """A policy with no freeze agrees with any freeze."""
    has_no_freeze = settings.get("policy") in POLICIES and not POLICIES[settings["policy"]][0]
    return settings.get(name) == value or (name in ("freeze", "freeze_rate", "k") and has_no_freeze)


def _in_order(settings: Settings) -> Settings:
    return {name: settings[name] for name in sorted(settings, key=_place)}


def _place(name: str) -> tuple[int, int]:
    """Phrases come last, in the order given."""
    kind, index = split_name("freeze" if name in ("period", words.EITHER) else name)
    kinds = [*_FIRST, *PARAMETERS]
    return (kinds.index(kind) if kind in kinds else len(kinds)), index or 0


def _wrapped(texts: list[str], letters: int) -> str:
    lines: list[str] = []
    for text in texts:
        if lines and len(re.sub(r"\\[a-z]+|[${}^]", "", f"{lines[-1]}, {text}")) <= letters:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return ",\n".join(lines)
