"""A sweep over two axes as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patheffects import withStroke

from fastaoi.errors import InputError
from fastaoi.files.datasets import BEST_FREEZE, is_result
from fastaoi.model.metrics import SMALLEST_SF, parse_metric
from fastaoi.plots import captions, style, variables

if TYPE_CHECKING:
    import xarray as xr

_PIXELS = 1200  # along one axis
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17), "frameon": False}
_OUTLINE = withStroke(linewidth=3, foreground="black")


def heatmap(result: xr.Dataset | xr.DataArray, ax: Axes | None = None, metric: str | None = None) -> Axes:
    """Draw a sweep over two axes, with its optimum marked, and the best freeze along the other axis.

    Violation probabilities below the accuracy floor of 1e-15 are grey, and no optimum is marked among them.

    Parameters
    ----------
    result, ax, metric
        As for `curves`.

    Examples
    --------
    >>> grid = fa.sweep(fa.System((1, 0.5)), {"mu2": [0.5, 1], "freeze": [0, 0.3, 0.6]})
    >>> fa.plots.heatmap(grid, metric="aoi_mean").get_title()
    'freeze/preempt, $\\\\mu_{1}$ = 1, $k$ = ∞'
    """
    style.check_axes(ax)
    data = variables.chosen(result, metric).squeeze()
    fixed = variables.fixed(result.squeeze())
    if data.ndim != 2:
        raise InputError(f"a heat map needs two axes, got {dict(data.sizes)}. Select with .sel(), or use curves.")
    x, y = sorted(map(str, data.dims), key=lambda dim: dim.startswith("freeze"))
    ax, data, name = style.axes(ax), variables.in_order(data, [x, y]).transpose(y, x), variables.name_of(data)
    xticks, yticks = (variables.ticks(data, axis, fixed) for axis in (x, y))
    (across, xscale), (up, yscale) = style.positions(xticks), style.positions(yticks)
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
    legend += ", white where infinite" if np.isinf(values).any() else ""
    ax.figure.colorbar(mesh, ax=ax, label=legend, extend="min" if unresolved.any() else "neither")

    if is_result(name) and name != BEST_FREEZE and np.isfinite(data.values).any():
        cost = np.nan_to_num(parse_metric(name).sign * data.values, nan=np.inf, posinf=np.inf)
        if y.startswith("freeze"):
            ranked = np.isfinite(cost.min(axis=0)) & ~unresolved.any(axis=0)
            ax.plot(
                across,
                np.where(ranked, up[cost.argmin(axis=0)], np.nan),
                color="white",
                path_effects=[_OUTLINE],
                label="best freeze",
            )
        if not unresolved.any():
            row, column = np.unravel_index(cost.argmin(), cost.shape)
            where = ", ".join(style.setting(dim, data[dim][at].item()) for dim, at in ((x, column), (y, row)))
            ax.plot(across[column], up[row], label=f"optimum: {values[row, column]:.5g} at {where}", **style.STAR)
    captions.note(mesh, "", captions.tidy(fixed))
    # Below the map the legend hides nothing, but only a layout engine makes room for it there.
    has_room = ax.figure.get_constrained_layout()
    captions.write(ax, **(_BELOW if has_room else {"loc": "upper left"}))
    ax.set(xlabel=style.label(x), ylabel=style.label(y), xscale=xscale, yscale=yscale)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    style.name_ticks(ax.xaxis, xticks, across)
    style.name_ticks(ax.yaxis, yticks, up)
    ax.grid(False)
    return ax


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    points = np.log(centres) if scale == "log" else centres.astype(float)
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if scale == "log" else middles
