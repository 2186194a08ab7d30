"""A sweep over two axes as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import QuadMesh
from matplotlib.colors import BoundaryNorm, LogNorm
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.files.formats import BEST_FREEZE, is_metric
from fastaoi.model.metrics import SMALLEST_SF, parse_metric
from fastaoi.model.parameters import split_name
from fastaoi.plots import style, variables, words

if TYPE_CHECKING:
    import xarray as xr

_PIXELS = 1200  # along one axis
_DOT = style.STAR | {"marker": "o", "markersize": 6}
_TIE = 1e-6  # values so near each other are equally good
_UNDER_ANY_SCALE = 1e-300
_WIDE = 20  # the ratio of the largest value to the least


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
    data = variables.chosen(result, metric).squeeze()
    fixed = variables.fixed(result.squeeze())
    if data.ndim != 2:
        raise InputError(f"a heat map needs two axes, got {dict(data.sizes)}. Select with .sel(), or use curves.")
    x, y = sorted(map(str, data.dims), key=lambda dim: dim.startswith("freeze"))
    ax, data, name = style.axes(ax), variables.in_order(data, [x, y]).transpose(y, x), variables.name_of(data)
    across, up = variables.lay_out(ax.xaxis, data[x], fixed, share=0.76), variables.lay_out(ax.yaxis, data[y], fixed)
    rows, columns = (slice(None, None, len(axis) // _PIXELS + 1) for axis in (up, across))
    edges = _edges(across[columns], ax.xaxis), _edges(up[rows], ax.yaxis)

    painted = _paint(ax, edges, data[rows, columns], words.label(name, fixed), mesh)
    if is_metric(name) and np.isfinite(data.values).any():
        goal = variables.goal_of(result)
        sign = goal.sign if goal and goal.metric.name == name else parse_metric(name).sign
        cost = np.nan_to_num(sign * data.values, nan=np.inf, posinf=np.inf)
        if y.startswith("freeze"):
            _draw_ridge(ax, data, cost, (across, up), words.clock(fixed))
        if not variables.below_floor(data).any():
            _mark_best(ax, data, cost, (across, up), words.clock(fixed))
    words.note(painted, "", words.tidy(fixed))
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    ax.grid(False)
    words.write_captions(ax, **_legend_place(ax))
    return ax


def _legend_place(ax: Axes) -> dict[str, Any]:
    """Below the map the legend hides nothing, but only a layout engine makes space for it there."""
    ticks = ax.get_xticklabels()
    if not ax.figure.get_constrained_layout() or any(tick.get_rotation() for tick in ticks):
        return {"loc": "upper left"}
    padding = 4.6 + 1.6 * max((tick.get_text().count("\n") for tick in ticks), default=0)
    return {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": padding, "frameon": False}


def _draw_ridge(ax: Axes, data: xr.DataArray, cost: Floats, places: tuple[Floats, Floats], clock: str) -> None:
    ranked = np.isfinite(cost.min(axis=0)) & ~variables.below_floor(data).any(axis=0)
    rows = cost.argmin(axis=0)
    is_cut_short = np.isin(rows[ranked], _open_ends(data[data.dims[0]])).any()
    label = f"best {clock}" + (" within the grid" if is_cut_short else "")
    is_joined = data[data.dims[1]].dtype.kind in "iuf"
    look: dict[str, Any] = {} if is_joined else {"linestyle": "none", "marker": "_", "markersize": 20}
    ridge = np.where(ranked, places[1][rows], np.nan)
    ax.plot(
        places[0], ridge, color="white", path_effects=[withStroke(linewidth=3, foreground="k")], label=label, **look
    )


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
    space = " " if style.letters_across(ax) > style.NARROW else "\n"
    label = f"{'best shown' if goes_on else 'optimum'}: {data.values[row, column]:.5g}{space}at {where}"
    ax.plot(places[0][column], places[1][row], label=label, **(_DOT if goes_on else style.STAR))


def _open_ends(axis: xr.DataArray) -> list[int]:
    """The places of the ends past which the parameter could go on."""
    if axis.dtype.kind not in "iuf":
        return []
    least = 1 if split_name(str(axis.name))[0] in ("k", "order") else 0
    return [end for end in (0, axis.size - 1) if axis.values[end] not in (least, np.inf)]


def _edges(centres: np.ndarray, axis: Axis) -> np.ndarray:
    """Halfway between the centres, on the axis's scale."""
    padded = np.pad(axis.get_transform().transform(centres.astype(float)), 1, "reflect", reflect_type="odd")
    return axis.get_transform().inverted().transform((padded[1:] + padded[:-1]) / 2)


def _paint(
    ax: Axes, edges: tuple[Floats, Floats], data: xr.DataArray, label: str, overrides: dict[str, Any]
) -> QuadMesh:
    """The user's `overrides` go to `pcolormesh`, in place of our choices."""
    options: dict[str, Any] = {"rasterized": True, **{key: one for key, one in overrides.items() if one is not None}}
    colours, values = matplotlib.colormaps.get_cmap(options.pop("cmap", None)), data.values
    is_log = options["norm"] == "log" if "norm" in options else _spans_decades(data, options)
    if variables.is_flag(data) and not options.keys() & {"norm", "vmin", "vmax"}:
        options["norm"] = BoundaryNorm([-0.5, 0.5, 1.5], colours.N)
    elif is_log:
        options["norm"] = _log_norm(data, options.pop("vmin", None), options.pop("vmax", None))
    elif "norm" not in options and values.min() >= 0 and np.allclose(values, values.max(), rtol=1e-9, atol=0):
        # The bar would magnify rounding, as of a metric at its limit, or centre on 0 and show negative values.
        options = {"vmin": 0, "vmax": np.nan_to_num(values.max(), posinf=0) or 1} | options
        label += f": {words.number(values.max())} everywhere"

    is_grey = variables.below_floor(data) | (values == 0) if isinstance(options.get("norm"), LogNorm) else np.False_
    if is_grey.any():
        values, colours = np.where(is_grey, _UNDER_ANY_SCALE, values), colours.with_extremes(under="0.8")
        if options["norm"].vmin is None:  # it would start at the stand-in
            options["norm"].vmin = _log_norm(data, None, None).vmin
    mesh = ax.pcolormesh(*edges, values, cmap=colours, **options)

    low, high = mesh.get_clim()
    notes = [_why_grey(data, low)] if is_grey.any() else []
    blanks = [word for word, test in (("infinite", np.isinf), ("not found", np.isnan)) if test(values).any()]
    notes += [f"white where {' or '.join(blanks)}"] if blanks else []
    finite = values[np.isfinite(values)]
    extend = ("neither", "min", "max", "both")[(finite < low).any() + 2 * (finite > high).any()]
    bar = ax.figure.colorbar(mesh, ax=ax, label="\n".join([label, *notes]), extend=extend)
    if variables.is_flag(data):
        bar.set_ticks([0, 1], labels=style.BINDING, rotation=90, verticalalignment="center")
    elif isinstance(mesh.norm, LogNorm) and high < 300 * low:  # too few powers of ten to read by
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.formatter = StrMethodFormatter("{x:g}")
        bar.minorformatter = NullFormatter()
    return mesh


def _positive(data: xr.DataArray) -> Floats:
    return data.values[np.isfinite(data.values) & (data.values > 0) & ~variables.below_floor(data)]


def _spans_decades(data: xr.DataArray, options: dict[str, Any]) -> bool:
    """Whether a linear scale would give most of the map one colour. A log scale cannot start at a `vmin` of 0."""
    positive = _positive(data)
    if options.get("vmin", 1) <= 0 or (data.values < 0).any():
        return False
    is_wide = positive.size and positive.max() > max(_WIDE * positive.min(), 4 * np.median(positive))
    return bool(is_wide or variables.is_violation(data) or variables.wants_log_scale(data))


def _log_norm(data: xr.DataArray, low: float | None, high: float | None) -> LogNorm:
    positive = _positive(data)
    if low is None:
        low = SMALLEST_SF if variables.below_floor(data).any() or not positive.size else positive.min()
    if high is None:
        high = positive.max() if (positive > low).any() else 10 * low
    return LogNorm(low, high)


def _why_grey(data: xr.DataArray, low: float) -> str:
    if variables.is_violation(data) or (_positive(data) < low).any():
        return f"grey below {low:g}"
    return "grey where no freeze helps" if data.name == BEST_FREEZE else "grey where 0"
