"""The axes and looks that all plots share."""

import math
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatterSciNotation

from fastaoi.errors import InputTypeError

NARROW, _FULL_LINE = 42, 58  # letters
BINDING = ("does not bind", "binds")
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


class PrintableFigure(Figure):
    """Embeds TrueType fonts, since publishers reject matplotlib's default of Type 3."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained", FigureClass=PrintableFigure)[1]
    if not isinstance(ax, Axes):
        cure = (
            f"To choose what is drawn, write metric={ax!r}, or law= for a solution."
            if isinstance(ax, str)
            else "Leave it out for a new figure."
        )
        raise InputTypeError(f"ax must be matplotlib axes, got {ax!r:.200}. {cure}")
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
        text.set_wrap(True)  # the figure may yet shrink to a journal's column
    return ax


def letters_across(ax: Axes) -> int:
    """About how many fit along the axes, up to a line that is easy to read."""
    return min(int(ax.bbox.width / ax.figure.dpi * 72 / (0.5 * matplotlib.rcParams["font.size"])), _FULL_LINE)


def panels(count: int, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = PrintableFigure(figsize=(5.2 * columns, 3.9 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def look(place: int) -> dict[str, Any]:
    """Curves differ in dashes as well as in colour, so that they stand apart in greyscale."""
    return {"color": COLOURS[place % len(COLOURS)], "linestyle": _DASHES[place % len(_DASHES)]}


def next_look(ax: Axes, overrides: dict[str, Any], marked: bool = False, joined: bool = True) -> dict[str, Any]:
    """The look of the next curve on `ax`, with the user's `overrides`."""
    place = len(ax.lines)
    marks = {"marker": _MARKERS[place % len(_MARKERS)], "markersize": 4 if joined else 6} if marked else {}
    return look(place) | marks | ({} if joined else {"linestyle": "none"}) | normalize_kwargs(overrides, Line2D)


def use_log_scale(ax: Axes) -> None:
    """A range of under two decades would otherwise show a single number."""
    ax.set_yscale("log")
    ax.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(2, 0.5)))
