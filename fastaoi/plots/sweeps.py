"""A sweep, or a study of convergence, as curves."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from fastaoi.errors import InputError
from fastaoi.files.datasets import POINT
from fastaoi.model import checks
from fastaoi.model.parameters import parameter_named
from fastaoi.plots import captions, style, variables, words
from fastaoi.studies.convergence import measures

if TYPE_CHECKING:
    import xarray as xr

MAX_CURVES = 12
_MOST_MARKED = 25  # points of a curve


def curves(
    result: xr.Dataset | xr.DataArray,
    ax: Axes | None = None,
    metric: str | None = None,
    x: str | None = None,
    label: str = "",
    **line: Any,
) -> Axes:
    """Draw a sweep along one axis, with a curve for each value of the others, and up to 12 in all.

    Violation probabilities go on a log scale, and those below the accuracy floor of 1e-15 are left out.

    Parameters
    ----------
    result
        A sweep's Dataset, or any DataArray over its coordinates.
    ax
        The axes to draw on, and to return. By default, those of a new figure.
    metric
        The Dataset's variable, which may be one that you derived. By default, what was optimised, or else its
        first result.
    x
        The coordinate along the horizontal axis. By default a grid's longest axis of numbers, or a table's labels.
    label
        For the legend.
    **line
        Goes to `ax.plot`.

    Examples
    --------
    >>> grid = fa.sweep(fa.System((1, 0.5), 0.3), {"mu2": [0.5, 1, 2], "preempt": [True, False]})
    >>> fa.plots.curves(grid, metric="peak_mean").get_legend_handles_labels()[1]
    ['freeze/preempt', 'freeze-only']
    """
    data, fixed = variables.chosen(result, metric), variables.fixed(result)
    if not data.ndim:
        raise InputError("this is a single value, with no axis to draw it along. Select fewer coordinates.")
    if f"{words.OF_TABLE}{x}" in data.coords:
        x = f"{words.OF_TABLE}{x}"
    x = (
        _default_x(data)
        if x is None
        else checks.choice("x", x, [str(name) for name in data.coords if data[name].ndim == 1])
    )
    others = [str(dim) for dim in data.dims if dim not in data[x].dims]
    if (count := data.size // data[x].size) > MAX_CURVES:
        raise InputError(f"that would be {count} curves, past the limit of {MAX_CURVES}. Select some, or use heatmap.")
    ax, data, is_log = style.axes(ax), variables.above_floor(data), variables.wants_log_scale(data)
    data = variables.in_order(data, [x])
    ticks = variables.ticks(data, x, fixed)
    positions, scale = style.positions(ticks)
    is_joined = POINT not in data.dims and ticks.dtype.kind in "iuf"
    subject = words.label(variables.name_of(data), fixed)
    for chosen in product(*(range(data.sizes[dim]) for dim in others)):
        curve = data.isel(dict(zip(others, chosen, strict=True)))
        look = style.next_look(ax, line, marked=len(positions) <= _MOST_MARKED or not is_joined, joined=is_joined)
        (drawn,) = ax.plot(positions, curve.values, **look)
        varied = {dim: curve[dim].item() for dim in others}
        curve_label = label and ", ".join([label, *captions.phrases(varied)])
        captions.note(drawn, subject, captions.tidy(fixed | varied), curve_label)
    ylabel = subject if ax.get_ylabel() in ("", subject) else "value"
    ax.set(xlabel=words.label("policy" if x == "preempt" else x, fixed), ylabel=ylabel, xscale=scale)
    if is_log:
        style.use_log_scale(ax)
    if variables.is_flag(data):
        ax.set_yticks([0, 1], style.BINDING)
    style.name_ticks(ax.xaxis, ticks, positions)
    captions.write(ax)
    return ax


def convergence(study: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw errors against k on log scales, with the last observed rate of each.

    Parameters
    ----------
    study
        What `fastaoi.convergence` returned.
    ax
        The axes to draw on, and to return. By default, those of a new figure.

    Examples
    --------
    >>> study = fa.convergence(fa.System((1, 0.5), 0.3), [100, 1000], "aoi_mean", distances=False)
    >>> fa.plots.convergence(study).get_legend_handles_labels()[1]
    ['mean AoI ($k^{-1.00}$)']
    """
    ax, settings = style.axes(ax), captions.tidy(captions.of_attributes(study.attrs))
    for name in measures(study):
        errors, rates = study.get(f"{name}_relative_error", study[name]), study[f"{name}_rate"].dropna("k").values
        slope = f" ($k^{{{-rates[-1]:.2f}}}$)" if len(rates) else ""
        (drawn,) = ax.plot(study["k"], errors.where(errors > 0), **style.next_look(ax, {}, marked=True))
        captions.note(drawn, words.label(name) + slope, settings)
    ax.set(xlabel=words.label("k"), ylabel="relative error,\nor largest CDF gap", xscale="log", yscale="log")
    captions.write(ax, names_subject=True)
    return ax


def _default_x(data: xr.DataArray) -> str:
    if POINT not in data.dims:
        return str(
            max(data.dims, key=lambda dim: (data.sizes[dim] > 1 and data[dim].dtype.kind in "iuf", data.sizes[dim]))
        )
    columns = [str(name) for name in data.coords if name != POINT and data[name].dims == (POINT,)]
    labels = [name for name in columns if not parameter_named(name)]
    varied = [name for name in columns if len(np.unique(data[name].values)) > 1]
    if labels:
        return max(labels, key=lambda name: len(np.unique(data[name].values)))
    return varied[0] if len(varied) == 1 else POINT
