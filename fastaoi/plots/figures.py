"""Whole figures for the command line. They bypass pyplot, so they need no display."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastaoi.errors import InputError
from fastaoi.files.access import writing
from fastaoi.plots import heatmaps, laws, style, sweeps, variables

if TYPE_CHECKING:
    import xarray as xr

_MOST_SOURCES = 5
_FEW_CURVES = 6


def panels(count: int, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = math.ceil(count / columns)
    figure = style.PrintableFigure(figsize=(5.2 * columns, 3.9 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def save(figure: Figure, target: Path, force: bool) -> None:
    with writing(target.expanduser(), force) as path:
        figure.savefig(path, dpi=200)


def laws_figure(results: Mapping[str, Any], run: Any = None) -> Figure:
    """The CDFs and tails of some named results, and the sample path of a run."""
    figure, axes = panels(3 if run else 2)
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


def check_sweep(shape: tuple[int, ...]) -> None:
    """Refuse a sweep that no plot can show."""
    long_axes, curves = _count_axes_and_curves(shape)
    if long_axes > 2 and curves > sweeps.MAX_CURVES:
        raise InputError(
            f"a grid of shape {shape} would need {curves} curves, past the limit of {sweeps.MAX_CURVES}. Write "
            "it with -o, and draw slices of it, as with fastaoi plot RESULT --at NAME=VALUE."
        )


def _wants_heatmap(shape: tuple[int, ...]) -> bool:
    long_axes, curves = _count_axes_and_curves(shape)
    return long_axes == 2 and curves > _FEW_CURVES


def _count_axes_and_curves(shape: tuple[int, ...]) -> tuple[int, int]:
    """The axes with several values, and the curves along the longest."""
    return sum(length > 1 for length in shape), math.prod(shape) // max(shape, default=1)


def sweep_figure(result: "xr.Dataset", metrics: list[str] | None = None, x: str | None = None) -> Figure:
    """A panel for each variable. With `x`, they are curves along it."""
    names = metrics or variables.results(result)
    shape = tuple(result.sizes.values())
    if x is None:
        check_sweep(shape)
    figure, axes = panels(len(names))
    for name, ax in zip(names, axes, strict=True):
        if x is None and _wants_heatmap(shape):
            heatmaps.heatmap(result, ax, name)
        else:
            sweeps.curves(result, ax, name, x)
    return figure
