"""Plots of sweeps, optima and convergence studies."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

import fastaoi
from fastaoi.errors import InputError
from fastaoi.files.datasets import POINT
from fastaoi.model import checks
from fastaoi.plots import style, variables
from fastaoi.studies.convergence import measures
from fastaoi.studies.optimize import Optimum

if TYPE_CHECKING:
    import xarray as xr

MAX_CURVES = 12


def curves(
    result: xr.Dataset | xr.DataArray, ax: Axes | None = None, metric: str | None = None, x: str | None = None
) -> Axes:
    """A sweep's metric along the axis `x` (default: the longest), with a curve for each value of the other axes.

    Violation probabilities below the accuracy floor are left out.
    """
    style.check_axes(ax)
    data = variables.chosen(result, metric)
    if not data.ndim:
        raise InputError("this is a single value, with no axis to draw it along. Select fewer coordinates.")
    dims = [str(dim) for dim in data.dims]
    x = max(dims, key=lambda dim: data.sizes[dim]) if x is None else checks.choice("x", x, [*map(str, data.coords)])
    others = [dim for dim in dims if dim not in data[x].dims]
    if (count := data.size // data[x].size) > MAX_CURVES:
        raise InputError(f"that would be {count} curves, past the limit of {MAX_CURVES}. Select some, or use heatmap.")
    ax, data = style.axes(ax), data.where(~variables.below_floor(data)).sortby(x)
    positions, scale = style.positions(data[x].values)
    marks: dict[str, Any] = {"marker": "o", "markersize": 4} if len(positions) <= 25 or POINT in dims else {}
    for place, chosen in enumerate(product(*(range(data.sizes[dim]) for dim in others))):
        curve = data.isel(dict(zip(others, chosen, strict=True)))
        text = ", ".join(style.setting(dim, curve[dim].item()) for dim in others)
        ax.plot(
            positions, curve.values, linestyle="none" if POINT in dims else "-" * (1 + place // 10), label=text, **marks
        )
    ax.set(xlabel=style.label(x), ylabel=style.label(variables.name_of(data)), xscale=scale)
    ax.set_yscale("log" if variables.wants_log_scale(data) else "linear")
    style.name_ticks(ax.xaxis, data[x].values, positions)
    if others:
        ax.legend()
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
        best.freeze,
        best.value,
        "*",
        color="tab:red",
        markersize=13,
        clip_on=False,
        label=f"best: {best.value:.5g} at freeze = {best.freeze:.4g}",
    )
    ax.set(xlabel=style.label("freeze"), ylabel=style.label(best.metric), xlim=(0, stop))
    if values.max() > (top := 3 * max(best.value, best.zero_wait)):  # some rules' age explodes as the freeze vanishes
        ax.set_ylim(0, top)
    ax.legend()
    return ax


def convergence(study: xr.Dataset, ax: Axes | None = None) -> Axes:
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
