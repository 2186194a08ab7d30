"""The axes, looks and words that all plots share."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation

from fastaoi.errors import InputTypeError
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameter_table import PARAMETERS, Form
from fastaoi.model.parameters import parameter_named, split_name

LAWS = {"aoi": "AoI", "peak": "peak AoI"}
KINDS = list(PARAMETERS)
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
STAR: dict[str, Any] = {
    "marker": "*",
    "linestyle": "none",
    "markersize": 14,
    "color": "white",
    "markeredgecolor": "black",
    "clip_on": False,
    "zorder": 5,
}
_DASHES = [
    "-",
    "--",
    "-.",
    ":",
    (0, (8, 2)),
    (0, (5, 1, 1, 1, 1, 1)),
    (0, (2, 2)),
    (0, (8, 1, 3, 1)),
    (0, (1, 3)),
    (0, (4, 4)),
    (0, (10, 2, 1, 2)),
    (0, (3, 1, 3, 4)),
]
_MARKERS = "os^vDPX<>ph*"
_MOST_NAMED_TICKS = 30
_SYMBOLS = {"mu": "$\\mu$", "freeze_rate": "$\\lambda$", "k": "$k$"}
_NAMES = {
    "best_freeze": "best freeze",
    "aoi_cdf_distance": "CDF of AoI",
    "peak_cdf_distance": "CDF of peak AoI",
}


class PrintableFigure(Figure):
    """Embeds TrueType fonts, since publishers reject matplotlib's default of Type 3."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def check_axes(ax: object) -> None:
    if not (ax is None or isinstance(ax, Axes)):
        cure = (
            f"To choose what is drawn, write metric={ax!r}, or law= for a solution."
            if isinstance(ax, str)
            else "Leave it out for a new figure."
        )
        raise InputTypeError(f"ax must be matplotlib axes, got {ax!r:.200}. {cure}")


def axes(ax: Axes | None) -> Axes:
    check_axes(ax)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained", FigureClass=PrintableFigure)[1]
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def look(place: int) -> dict[str, Any]:
    """Each curve has its own dashes as well as its own colour, so that it stands out in greyscale."""
    return {"color": COLOURS[place % len(COLOURS)], "linestyle": _DASHES[place % len(_DASHES)]}


def next_look(ax: Axes, given: dict[str, Any], marked: bool = False, joined: bool = True) -> dict[str, Any]:
    """The look of the next curve on `ax`. What the user has `given` overrides it."""
    place = len(ax.lines)
    marks = {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 4 if joined else 6} if marked else {}
    return look(place) | marks | ({} if joined else {"linestyle": "none"}) | normalize_kwargs(given, Line2D)


def label(name: str) -> str:
    """A parameter or a metric in words."""
    if parameter := parameter_named(name):
        return parameter.words.format((split_name(name)[1] or 0) + 1)
    try:
        metric = parse_metric(name)
    except ValueError:
        return _NAMES.get(name, as_text(name))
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
    return text.replace("$", "\\$")


def symbol(name: str) -> str:
    kind, index = split_name(name)
    return f"$\\mu_{{{index + 1}}}$" if kind == "mu" and index is not None else _SYMBOLS.get(name, as_text(name))


def setting(name: str, value: float | str) -> str:
    """A parameter's value, for a legend."""
    if not isinstance(value, int | float):
        return as_text(str(value))
    if (parameter := parameter_named(name)) and parameter.form == Form.FLAG:
        return parameter.words if value else f"no {parameter.words}"
    return f"{symbol(name)} = {'∞' if value == math.inf else f'{value:.4g}'}"


def scale(values: np.ndarray) -> str:
    """ "log" for values that are nearer to equal ratios than to equal steps."""
    ordered = np.unique(values[np.isfinite(values)]).astype(float)
    if len(ordered) < 3 or ordered[0] <= 0:
        return "linear"
    ratios, steps = np.diff(np.log(ordered)), np.diff(ordered)
    return (
        "log"
        if ratios.std() / ratios.mean() < steps.std() / steps.mean() and ordered[-1] >= 10 * ordered[0]
        else "linear"
    )


def use_log_scale(ax: Axes) -> None:
    """A range of under two decades would otherwise show a single number."""
    ax.set_yscale("log")
    ax.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(2, 0.5)))


def positions(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Where values go on an axis, and its scale. With inf or text, the distinct ones are equally spaced, in order."""
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        return values, scale(values)
    places = {value: place for place, value in enumerate(dict.fromkeys(values.tolist()))}
    return np.array([places[value] for value in values.tolist()]), "linear"


def name_ticks(axis: Axis, values: np.ndarray, places: np.ndarray) -> None:
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        return
    firsts = np.unique(places, return_index=True)[1]
    most = 9 if values.dtype.kind == "f" else _MOST_NAMED_TICKS
    chosen = firsts[np.unique(np.linspace(0, len(firsts) - 1, most).round().astype(int))]
    texts = [f"{value:.4g}".replace("inf", "∞") if isinstance(value, float) else str(value) for value in values[chosen]]
    is_crowded = getattr(axis, "axis_name", "") == "x" and len(texts) * max(map(len, texts)) > 56
    slant: dict[str, Any] = {"rotation": 45, "horizontalalignment": "right"} if is_crowded else {}
    axis.set_ticks(places[chosen], texts, parse_math=False, **slant)
