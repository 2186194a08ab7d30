"""Whole figures for the command line. They bypass pyplot, so they need no display."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.files.access import writing
from fastaoi.fitting import quality
from fastaoi.model.server import Server
from fastaoi.plots import heatmaps, laws, style, sweeps, traces, variables
from fastaoi.traces.trace import Trace

if TYPE_CHECKING:
    import xarray as xr

_MOST_SOURCES = 5
_FEW_CURVES = 6


def save(figure: Figure, target: Path, force: bool) -> None:
    with writing(target.expanduser(), force) as path:
        figure.savefig(path, dpi=200)


def laws_figure(results: Mapping[str, Any], run: Any = None) -> Figure:
    """The CDFs and tails of some named results, and the sample path of a run."""
    figure, axes = style.panels(3 if run else 2)
    for place, (name, result) in enumerate(results.items()):
        # A run is drawn wide and pale, so that it shows beneath the exact curves.
        line: dict[str, Any] = {"linewidth": 4, "alpha": 0.4} if result is run and len(results) > 1 else {}
        laws.cdf(result, axes[0], label=name, color=style.COLOURS[place], **line)
        laws.tail(result, axes[1], label=name, color=style.COLOURS[place], **line)
    if run:
        laws.sample_path(run, axes[2])
    return figure


def by_source(result: Any) -> dict[str, Any]:
    """The sources of a solution by name, if there are several and few enough to draw."""
    sources = result.sources if 1 < len(result.sources) <= _MOST_SOURCES else ()
    return {f"source {place}": source for place, source in enumerate(sources, 1)}


def check_sweep(shape: tuple[int, ...]) -> str:
    """How a sweep is best shown: as "curves" or as a "heatmap". Refuse one that no plot can show."""
    long_axes, curves = sum(length > 1 for length in shape), math.prod(shape) // max(shape, default=1)
    if long_axes > 2 and curves > sweeps.MAX_CURVES:
        raise InputError(
            f"a grid of shape {shape} would need {curves} curves, past the limit of {sweeps.MAX_CURVES}. Write "
            "it with -o, and draw slices of it, as with fastaoi plot RESULT --at NAME=VALUE."
        )
    return "heatmap" if long_axes == 2 and curves > _FEW_CURVES else "curves"


def sweep_figure(result: "xr.Dataset", metrics: list[str] | None = None, x: str | None = None) -> Figure:
    """A panel for each variable. With `x`, they are curves along it."""
    names = metrics or variables.results(result)
    kind = check_sweep(tuple(result.sizes.values())) if x is None else "curves"
    figure, axes = style.panels(len(names))
    for name, ax in zip(names, axes, strict=True):
        if kind == "heatmap":
            heatmaps.heatmap(result, ax, name)
        else:
            sweeps.curves(result, ax, name, x)
    return figure


def fit_figure(links: Sequence[tuple[str, Trace | Floats, Server]]) -> Figure:
    """A row for each link, which is its name, its timed trace or its samples, and its fitted server."""
    figure, axes = style.panels(2 * len(links), columns=2)
    for (name, data, server), left, right in zip(links, axes[::2], axes[1::2], strict=True):
        sides = quality.distributions(data, server)
        if isinstance(data, Trace):
            traces.log(data, left, name)
            policies = {f"{words}: ": sides[key] for key, words in quality.POLICIES.items()}
            _fitted_tails(right, name, "AoI", data.unit, policies, "replay", len(data.latencies))
        else:
            _fitted_tails(left, name, "latency", None, {"": sides["latency"]}, "measured", len(data))
            _fitted_tails(right, name, "one-server AoI", None, {"": sides["aoi"]}, "measured", len(data))
    return figure


def _fitted_tails(
    ax: Axes, name: str, what: str, unit: str | None, cases: Mapping[str, quality.Sides], origin: str, samples: int
) -> None:
    """Each measured tail, wide and pale, under its fitted one. They go as far as so many `samples` tell."""
    for place, (case, (measured, fitted)) in enumerate(cases.items()):
        x = np.geomspace(max(0.7 * measured.isf(0.99), 0.002 * measured.mean()), 1.5 * measured.isf(0.5 / samples), 150)
        ax.plot(x, measured.sf(x), label=case + origin, color=style.COLOURS[place], alpha=0.4, linewidth=3)
        ax.plot(x, fitted.sf(x), label=case + "fitted", linewidth=1.2, **style.look(place))
    style.axes(ax).set(xscale="log", yscale="log", ylim=(0.5 / samples, 1.5))
    ax.set(xlabel=f"{what} $x$" + (f" ({unit})" if unit else ""), ylabel=f"P({what} > $x$)")
    ax.set_title(name, parse_math=False, fontsize="medium")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
    ax.legend(loc="lower left", fontsize="small")
