"""A sweep over two axes as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.files.datasets import is_metric
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import split_name
from fastaoi.plots import captions, colours, style, variables, words

if TYPE_CHECKING:
    import xarray as xr

_PIXELS = 1200  # along one axis
_OUTLINE = withStroke(linewidth=3, foreground="black")
_DOT = style.STAR | {"marker": "o", "markersize": 6}
_TIE = 1e-6  # values so near each other are equally good


def heatmap(result: xr.Dataset | xr.DataArray, ax: Axes | None = None, metric: str | None = None, **mesh: Any) -> Axes:
    """Draw a sweep over two axes, with its optimum marked, and the best freeze along the other axis.

    Values that span decades get a log scale. On it zeros are grey, as are violation probabilities below the accuracy
    floor of 1e-15. A best value on an edge that the trend runs past gets a dot, and one in a corner no mark.

    Parameters
    ----------
    result, ax, metric
        As for `curves`.
    **mesh
        Goes to `ax.pcolormesh`, as `cmap`, `norm` and `vmin` do.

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

    painted = colours.paint(ax, edges, data[rows, columns], words.label(name, fixed), mesh)
    if is_metric(name) and np.isfinite(data.values).any():
        goal = variables.goal_of(result)
        sign = goal.sign if goal and goal.metric.name == name else parse_metric(name).sign
        cost = np.nan_to_num(sign * data.values, nan=np.inf, posinf=np.inf)
        if y.startswith("freeze"):
            _draw_ridge(ax, data, cost, (across, up), words.clock(fixed))
        if not variables.below_floor(data).any():
            _mark_best(ax, data, cost, (across, up), words.clock(fixed))
    captions.note(painted, "", captions.tidy(fixed))
    ax.set(xlabel=words.label(x, fixed), ylabel=words.label(y, fixed), xscale=xscale, yscale=yscale)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    style.name_ticks(ax.xaxis, xticks, across, letters=44)
    style.name_ticks(ax.yaxis, yticks, up)
    ax.grid(False)
    captions.write(ax, **_legend_place(ax))
    return ax


def _legend_place(ax: Axes) -> dict[str, Any]:
    """Below the map the legend hides nothing, but only a layout engine makes room for it there."""
    ticks = ax.get_xticklabels()
    if not ax.figure.get_constrained_layout() or any(tick.get_rotation() for tick in ticks):
        return {"loc": "upper left"}
    more_lines = max((tick.get_text().count("\n") for tick in ticks), default=0)
    return {"loc": "upper center", "bbox_to_anchor": (0.5, -0.17 - 0.09 * more_lines), "frameon": False}


def _draw_ridge(ax: Axes, data: xr.DataArray, cost: Floats, places: tuple[Floats, Floats], clock: str) -> None:
    ranked = np.isfinite(cost.min(axis=0)) & ~variables.below_floor(data).any(axis=0)
    rows = cost.argmin(axis=0)
    is_cut_short = np.isin(rows[ranked], _open_ends(data[data.dims[0]])).any()
    label = f"best {clock}" + (" within the grid" if is_cut_short else "")
    is_joined = data[data.dims[1]].dtype.kind in "iuf"
    look: dict[str, Any] = {} if is_joined else {"linestyle": "none", "marker": "_", "markersize": 20}
    ridge = np.where(ranked, places[1][rows], np.nan)
    ax.plot(places[0], ridge, color="white", path_effects=[_OUTLINE], label=label, **look)


def _mark_best(ax: Axes, data: xr.DataArray, cost: Floats, places: tuple[Floats, Floats], clock: str) -> None:
    row, column = np.unravel_index(cost.argmin(), cost.shape)
    is_best = cost <= cost.min() + _TIE * abs(cost.min())
    if is_best[np.ix_([0, -1], [0, -1])].any():
        return
    y, x = map(str, data.dims)
    goes_on = is_best[_open_ends(data[y])].any() or is_best[:, _open_ends(data[x])].any()
    where = ", ".join(
        words.setting(clock if dim == "freeze" else dim, data[dim][at].item()) for dim, at in ((x, column), (y, row))
    )
    label = f"{'best shown' if goes_on else 'optimum'}: {data.values[row, column]:.5g} at {where}"
    ax.plot(places[0][column], places[1][row], label=label, **(_DOT if goes_on else style.STAR))


def _open_ends(axis: xr.DataArray) -> list[int]:
    """The places of the ends past which the parameter could go on."""
    if axis.dtype.kind not in "iuf":
        return []
    least = 1 if split_name(str(axis.name))[0] in ("k", "order") else 0
    return [end for end in (0, axis.size - 1) if axis.values[end] not in (least, np.inf)]


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    points = np.log(centres) if scale == "log" else centres.astype(float)
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if scale == "log" else middles
