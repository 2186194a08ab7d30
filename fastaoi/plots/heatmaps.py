"""A sweep over two axes as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from fastaoi.errors import InputError
from fastaoi.files.datasets import BEST_FREEZE, is_result
from fastaoi.plots import style, variables
from fastaoi.solution.metrics import SMALLEST_SF, parse_metric

if TYPE_CHECKING:
    import xarray as xr

_PIXELS = 1200  # along one axis
_STAR: dict[str, Any] = {
    "markersize": 13,
    "markeredgecolor": "white",
    "color": "tab:red",
    "clip_on": False,
    "zorder": 5,
}


def heatmap(result: xr.Dataset | xr.DataArray, ax: Axes | None = None, metric: str | None = None) -> Axes:
    """A sweep's metric over two axes, with its optimum marked, and the best freeze along the other axis.

    Violation probabilities below the accuracy floor are grey, and no optimum is marked among them.
    """
    style.check_axes(ax)
    data = variables.chosen(result, metric).squeeze()
    if data.ndim != 2:
        raise InputError(f"a heat map needs two axes, got {dict(data.sizes)}. Select with .sel(), or use curves.")
    x, y = sorted(map(str, data.dims), key=lambda dim: dim.startswith("freeze"))
    ax, data, name = style.axes(ax), data.sortby([x, y]).transpose(y, x), variables.name_of(data)
    (across, xscale), (up, yscale) = style.positions(data[x].values), style.positions(data[y].values)
    rows, columns = (slice(None, None, len(axis) // _PIXELS + 1) for axis in (up, across))
    edges = _edges(across[columns], xscale), _edges(up[rows], yscale)

    unresolved = variables.below_floor(data)
    values = np.where(unresolved, SMALLEST_SF / 10, data.values)
    norm = LogNorm() if variables.wants_log_scale(data) else None
    if unresolved.any():
        norm = LogNorm(SMALLEST_SF, max(np.nanmax(values), 10 * SMALLEST_SF))
    colours = matplotlib.colormaps.get_cmap(matplotlib.rcParams["image.cmap"]).with_extremes(under="0.8")
    mesh = ax.pcolormesh(*edges, values[rows, columns], norm=norm, cmap=colours, rasterized=True)
    legend = style.label(name) + (f", grey below {SMALLEST_SF:g}" if unresolved.any() else "")
    ax.figure.colorbar(mesh, ax=ax, label=legend, extend="min" if unresolved.any() else "neither")

    if is_result(name) and name != BEST_FREEZE and data.notnull().any():
        cost = np.nan_to_num(parse_metric(name).sign * data.values, nan=np.inf, posinf=np.inf)
        if y.startswith("freeze"):
            ranked = np.isfinite(cost.min(axis=0)) & ~unresolved.any(axis=0)
            ax.plot(across, np.where(ranked, up[cost.argmin(axis=0)], np.nan), color="tab:orange", label="best freeze")
        if not unresolved.any():
            row, column = np.unravel_index(cost.argmin(), cost.shape)
            where = ", ".join(style.setting(dim, data[dim][at].item()) for dim, at in ((x, column), (y, row)))
            ax.plot(across[column], up[row], "*", label=f"optimum: {values[row, column]:.5g} at {where}", **_STAR)
        if ax.lines:
            ax.legend(loc="upper left")
    ax.set(xlabel=style.label(x), ylabel=style.label(y), xscale=xscale, yscale=yscale)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    style.name_ticks(ax.xaxis, data[x].values, across)
    style.name_ticks(ax.yaxis, data[y].values, up)
    ax.grid(False)
    return ax


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    points = np.log(centres) if scale == "log" else centres.astype(float)
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if scale == "log" else middles
