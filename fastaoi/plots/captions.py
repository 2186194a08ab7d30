"""Titles and legends. What all the curves on some axes share goes in the title, and what differs in their labels."""

import json
import math
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from fastaoi.model.parameters import parameter_named, parameters_of, split_name
from fastaoi.model.policies import POLICIES, policy_name
from fastaoi.model.service import PhaseType
from fastaoi.model.system import System
from fastaoi.plots import style

Settings = dict[str, Any]
"""Values by the names of parameters."""

_TITLE_WIDTH = 58  # characters in a line
_MOST_LISTED = 6


class _Caption(NamedTuple):
    subject: str
    settings: Settings
    label: str | None
    """The user's own, which replaces the rest."""


_captions: WeakKeyDictionary[Artist, _Caption] = WeakKeyDictionary()
_titles: WeakKeyDictionary[Axes, str] = WeakKeyDictionary()


def of_system(system: System | None, varied: Iterable[str] = ()) -> Settings:
    if system is None:
        return {}
    numbered = enumerate(system.servers, 1)
    shapes = {f"scv{place}": one.service.scv for place, one in numbered if isinstance(one.service, PhaseType)}
    return tidy({name: value for name, value in (parameters_of(system) | shapes).items() if name not in varied})


def of_attributes(attrs: Mapping[Any, Any]) -> Settings:
    """A sweep's fixed parameters. Only its record of the base system tells of phase-type services."""
    settings = {name: value for name, value in attrs.items() if parameter_named(str(name))}
    for place, server in enumerate(json.loads(attrs.get("system", "{}")).get("servers", ()), 1):
        if "generator" in server:
            settings[f"scv{place}"] = PhaseType(server["initial"], server["generator"]).scv
    return settings


def tidy(settings: Settings) -> Settings:
    """Name the policy, and leave out what has no effect. A freeze that is not among the settings is varied."""
    settings = dict(settings)
    if "preempt" in settings:
        does = settings.get("freeze", math.inf) > 0, bool(settings.pop("preempt"))
        settings.setdefault("policy", policy_name(*does))
    freezes = POLICIES[settings["policy"]][0] if settings.get("policy") in POLICIES else settings.get("freeze") != 0
    idle = () if freezes else ("freeze", "freeze_rate", "k")
    names = sorted(settings, key=lambda name: (name != "policy", *_place(name)))
    return {name: settings[name] for name in names if name not in idle}


def note(artist: Artist, subject: str, settings: Settings, label: str | None = None) -> None:
    _captions[artist] = _Caption(subject, settings, label)


def write(ax: Axes, names_subject: bool = False, **legend: Any) -> None:
    """Title and label the axes anew, for all that has been noted on them. A title of the user's own stays."""
    noted = {artist: _captions[artist] for artist in ax.get_children() if artist in _captions}
    captions = list(noted.values())
    shared = {
        name: value
        for caption in captions
        for name, value in caption.settings.items()
        if all(_agrees(other.settings, name, value) for other in captions)
    }
    if ax.get_title() == _titles.get(ax, ""):
        _titles[ax] = _wrapped(phrases(tidy(shared) if "policy" in shared else shared))
        ax.set_title(_titles[ax], fontsize="medium")

    names_subject |= len({caption.subject for caption in captions}) > 1
    taken: list[str] = []
    for artist, (subject, settings, label) in noted.items():
        own = phrases({name: value for name, value in settings.items() if name not in shared})
        text = label or ", ".join(filter(None, [subject if names_subject else "", *own]))
        if not text and len(noted) > 1:
            text = subject
        artist.set_label(f"{text} ({taken.count(text) + 1})" if text in taken else text)
        taken.append(text)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", handlelength=3, **legend)


def phrases(settings: Settings) -> list[str]:
    """Numbered parameters of one kind are joined, as in μ = (1, 0.5), if they start from the first."""
    texts = []
    for kind, group in groupby(settings, key=lambda name: split_name(name)[0]):
        names = list(group)
        if len(names) > 1 and names == [f"{kind}{place}" for place in range(1, len(names) + 1)]:
            values = [f"{settings[name]:.4g}" for name in names]
            listed = values if len(values) <= _MOST_LISTED else [*values[:3], f"… {len(values)} in all"]
            texts.append(f"{style.symbol(kind)} = ({', '.join(listed)})")
        else:
            texts += [style.setting(name, settings[name]) for name in names[:_MOST_LISTED]]
    return texts


def _agrees(settings: Settings, name: str, value: Any) -> bool:
    """A policy with no freeze agrees with any freeze."""
    has_no_freeze = settings.get("policy") in POLICIES and not POLICIES[settings["policy"]][0]
    return settings.get(name) == value or (name in ("freeze", "freeze_rate", "k") and has_no_freeze)


def _place(name: str) -> tuple[int, int]:
    kind, index = split_name(name)
    return (style.KINDS.index(kind) if kind in style.KINDS else len(style.KINDS)), index or 0


def _wrapped(texts: list[str]) -> str:
    lines: list[str] = []
    for text in texts:
        if lines and len(f"{lines[-1]}, {text}".replace("\\mu", "").replace("$", "")) <= _TITLE_WIDTH:
            lines[-1] += f", {text}"
        else:
            lines.append(text)
    return ",\n".join(lines)
