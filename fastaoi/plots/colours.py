"""The colours of a heat map, and the bar that explains them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import BoundaryNorm, LogNorm
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from fastaoi.arrays import Floats
from fastaoi.files.datasets import BEST_FREEZE
from fastaoi.model.metrics import SMALLEST_SF
from fastaoi.plots import style, variables

if TYPE_CHECKING:
    import xarray as xr

_GREY = "0.8"
_UNDER_ANY_SCALE = 1e-300
_WIDE = 20  # the ratio of the largest value to the least


def paint(ax: Axes, edges: tuple[Floats, Floats], data: xr.DataArray, label: str, given: dict[str, Any]) -> QuadMesh:
    """What the user has `given` goes to `pcolormesh`, and overrides our choices."""
    options: dict[str, Any] = {"rasterized": True} | {key: value for key, value in given.items() if value is not None}
    colours, values = matplotlib.colormaps.get_cmap(options.pop("cmap", None)), data.values
    is_log = options["norm"] == "log" if "norm" in options else _spans_decades(data, options)
    if variables.is_flag(data) and not options.keys() & {"norm", "vmin", "vmax"}:
        options["norm"] = BoundaryNorm([-0.5, 0.5, 1.5], colours.N)
    elif is_log:
        options["norm"] = _log_norm(data, options.pop("vmin", None), options.pop("vmax", None))
    elif not values.any() and "norm" not in options:  # the bar would centre on 0, and show negative values
        options = {"vmin": 0, "vmax": 1} | options
        label += ": 0 everywhere"

    is_grey = variables.below_floor(data) | (values == 0) if isinstance(options.get("norm"), LogNorm) else np.False_
    if is_grey.any():
        values, colours = np.where(is_grey, _UNDER_ANY_SCALE, values), colours.with_extremes(under=_GREY)
        if options["norm"].vmin is None:  # it would start at the stand-in
            options["norm"].vmin = _log_norm(data, None, None).vmin
    mesh = ax.pcolormesh(*edges, values, cmap=colours, **options)

    notes = [_why_grey(data, mesh)] if is_grey.any() else []
    blanks = [word for word, test in (("infinite", np.isinf), ("not found", np.isnan)) if test(values).any()]
    notes += [f"white where {' or '.join(blanks)}"] if blanks else []
    finite = values[np.isfinite(values)]
    low, high = mesh.get_clim()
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
    """Whether a linear scale would give most of the map one colour. A log scale cannot reach a `vmin` of 0."""
    positive = _positive(data)
    if options.get("vmin", 1) <= 0 or (data.values < 0).any():
        return False
    if variables.is_violation(data) or variables.wants_log_scale(data):
        return True
    return bool(positive.size and positive.max() > max(_WIDE * positive.min(), 4 * np.median(positive)))


def _log_norm(data: xr.DataArray, low: float | None, high: float | None) -> LogNorm:
    positive = _positive(data)
    if low is None:
        low = SMALLEST_SF if variables.below_floor(data).any() or not positive.size else positive.min()
    if high is None:
        high = positive.max() if (positive > low).any() else 10 * low
    return LogNorm(low, high)


def _why_grey(data: xr.DataArray, mesh: QuadMesh) -> str:
    low, _ = mesh.get_clim()
    if variables.is_violation(data) or (_positive(data) < low).any():
        return f"grey below {low:g}"
    return "grey where no freeze helps" if data.name == BEST_FREEZE else "grey where 0"
