"""Plots of sweeps, optima and convergence studies."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm

import fastaoi
from fastaoi.errors import InputError
from fastaoi.files.datasets import BEST_FREEZE, POINT, result_names
from fastaoi.model import checks
from fastaoi.plots import style
from fastaoi.solution.metrics import parse_metric
from fastaoi.studies.convergence import measures
from fastaoi.studies.optimize import Optimum

if TYPE_CHECKING:
    import xarray as xr

MAX_CURVES = 12
_PIXELS = 1200  # along one axis of a heat map


def curves(result: "xr.Dataset", ax: Axes | None = None, metric: str | None = None, x: str | None = None) -> Axes:
    """A sweep's metric along the axis `x` (default: the longest), with a curve for each value of the other axes."""
    data = _variable(result, metric)
    dims = [str(dim) for dim in data.dims]
    x = max(dims, key=lambda dim: data.sizes[dim]) if x is None else checks.choice("x", x, [*map(str, data.coords)])
    others = [dim for dim in dims if dim not in data[x].dims]
    if (count := data.size // data[x].size) > MAX_CURVES:
        raise InputError(f"that would be {count} curves, past the limit of {MAX_CURVES}. Select some, or use heatmap.")
    ax, data = style.axes(ax), data.sortby(x)
    positions, scale = _positions(data[x].values)
    marks: dict[str, Any] = {"marker": "o", "markersize": 4} if len(positions) <= 25 or POINT in dims else {}
    for place, chosen in enumerate(product(*(range(data.sizes[dim]) for dim in others))):
        curve = data.isel(dict(zip(others, chosen, strict=True)))
        text = ", ".join(style.setting(dim, curve[dim].item()) for dim in others)
        ax.plot(
            positions, curve.values, linestyle="none" if POINT in dims else "-" * (1 + place // 10), label=text, **marks
        )
    ax.set(xlabel=style.label(x), ylabel=style.label(str(data.name)), xscale=scale)
    ax.set_yscale("log" if _spans_decades(data.values) else "linear")
    _name_ticks(ax.xaxis, data[x].values, positions)
    if others:
        ax.legend()
    return ax


def heatmap(result: "xr.Dataset", ax: Axes | None = None, metric: str | None = None) -> Axes:
    """A sweep's metric over two axes, with its optimum marked, and the best freeze along the other axis."""
    data = _variable(result, metric).squeeze()
    if data.ndim != 2:
        raise InputError(f"a heat map needs two axes, got {dict(data.sizes)}. Select with .sel(), or use curves.")
    x, y = sorted(map(str, data.dims), key=lambda dim: dim.startswith("freeze"))
    ax, data = style.axes(ax), data.sortby([x, y]).transpose(y, x)
    (across, xscale), (up, yscale) = _positions(data[x].values), _positions(data[y].values)
    rows, columns = (slice(None, None, len(axis) // _PIXELS + 1) for axis in (up, across))
    norm = LogNorm() if _spans_decades(data.values) else None
    edges = _edges(across[columns], xscale), _edges(up[rows], yscale)
    mesh = ax.pcolormesh(*edges, data.values[rows, columns], norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=style.label(str(data.name)))
    if data.name != BEST_FREEZE and data.notnull().any():
        cost = np.nan_to_num(parse_metric(str(data.name)).sign * data.values, nan=np.inf)
        if y.startswith("freeze"):
            ridge = np.where(np.isfinite(cost.min(axis=0)), up[cost.argmin(axis=0)], np.nan)
            ax.plot(across, ridge, color="tab:orange", label="best freeze")
        row, column = np.unravel_index(cost.argmin(), cost.shape)
        star: dict[str, Any] = {
            "markersize": 13,
            "markeredgecolor": "white",
            "color": "tab:red",
            "clip_on": False,
            "zorder": 5,
        }
        ax.plot(across[column], up[row], "*", label=f"optimum: {data.values[row, column]:.5g}", **star)
        ax.legend(loc="upper left")
    ax.set(xlabel=style.label(x), ylabel=style.label(y), xscale=xscale, yscale=yscale)
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    _name_ticks(ax.xaxis, data[x].values, across)
    _name_ticks(ax.yaxis, data[y].values, up)
    ax.grid(False)
    return ax


def optimum(best: Optimum, ax: Axes | None = None) -> Axes:
    """The metric against the freeze, around the result of `optimize_freeze`."""
    stop = 3 * best.freeze or 1 / sum(server.rate for server in best.system.servers)
    freezes = np.linspace(0, stop, 61)[1 if np.isnan(best.no_freeze) else 0 :]
    values = fastaoi.sweep(best.system, {"freeze": freezes}, best.metric)[best.metric]
    ax = style.axes(ax)
    ax.plot(values["freeze"], values, label="freeze/preempt" if best.system.preempt else "freeze-only")
    ax.axhline(best.zero_wait, color="0.4", linestyle="--", label="zero wait")
    ax.plot(
        best.freeze, best.value, "*", color="tab:red", markersize=13, clip_on=False, label=f"best: {best.freeze:.4g}"
    )
    ax.set(xlabel=style.label("freeze"), ylabel=style.label(best.metric), xlim=(0, stop))
    ax.legend()
    return ax


def convergence(study: "xr.Dataset", ax: Axes | None = None) -> Axes:
    """The errors of a convergence study against k, on log scales, with the last observed rate of each."""
    ax = style.axes(ax)
    for name in measures(study):
        errors, rates = study.get(f"{name}_relative_error", study[name]), study[f"{name}_rate"].dropna("k").values
        slope = f" ($k^{{{-rates[-1]:.2f}}}$)" if len(rates) else ""
        dashes = "-" if f"{name}_limit" in study else "--"
        ax.plot(
            study["k"],
            errors.where(errors > 0),
            marker="o",
            markersize=4,
            linestyle=dashes,
            label=style.label(name) + slope,
        )
    ax.set(xlabel=style.label("k"), ylabel="relative error, or largest CDF gap", xscale="log", yscale="log")
    ax.legend(loc="lower left")
    return ax


def _variable(result: "xr.Dataset", metric: str | None) -> "xr.DataArray":
    names = result_names(result)
    return result[names[0] if metric is None else checks.choice("metric", metric, names)]


def _spans_decades(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return bool(finite.size and 0 < 100 * finite.min() < finite.max())


def _positions(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Where sorted values go on an axis, and its scale. An axis with inf or text has its values equally spaced."""
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        return values, style.scale(values)
    return np.unique(values, return_inverse=True)[1], "linear"


def _name_ticks(axis: Axis, values: np.ndarray, positions: np.ndarray) -> None:
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        chosen = np.unique(np.linspace(0, len(values) - 1, 9).round().astype(int))
        texts = [
            f"{value:.4g}".replace("inf", "∞") if isinstance(value, float) else str(value) for value in values[chosen]
        ]
        axis.set_ticks(positions[chosen], texts, parse_math=False)


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    points = np.log(centres) if scale == "log" else centres.astype(float)
    padded = np.pad(points, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if scale == "log" else middles
