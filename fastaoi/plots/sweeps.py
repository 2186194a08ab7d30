"""Sweeps as curves: the user's, that of a study of convergence, and one around the best freeze."""

from __future__ import annotations

import math
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError
from fastaoi.files.formats import POINT
from fastaoi.model import checks
from fastaoi.model.metrics import parse_metric
from fastaoi.model.parameters import parameter_named
from fastaoi.model.points import Points
from fastaoi.plots import style, variables, words
from fastaoi.studies.convergence import measures
from fastaoi.studies.evaluation import evaluate
from fastaoi.studies.optimize import Optimum
from fastaoi.sweeps.run import sweep

if TYPE_CHECKING:
    import xarray as xr

MAX_CURVES = 12
_IN_VIEW = 4  # times the optimum's value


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
    x = f"{words.OF_TABLE}{x}" if f"{words.OF_TABLE}{x}" in data.coords else x
    possible = [str(name) for name in data.coords if data[name].ndim == 1]
    x = _default_x(data) if x is None else checks.choice("x", x, possible)
    others = [str(dim) for dim in data.dims if dim not in data[x].dims]
    if (count := data.size // data[x].size) > MAX_CURVES:
        raise InputError(f"that would be {count} curves, past the limit of {MAX_CURVES}. Select some, or use heatmap.")
    ax, data = style.axes(ax), variables.in_order(variables.above_floor(data), [x])
    positions = variables.lay_out(ax.xaxis, data[x], fixed)
    is_joined = POINT not in data.dims and data[x].dtype.kind in "iuf" and not words.is_worded(x)
    subject = words.label(variables.name_of(data), fixed)
    for chosen in product(*(range(data.sizes[dim]) for dim in others)):
        curve = data.isel(dict(zip(others, chosen, strict=True)))
        look = style.next_look(ax, line, marked=len(positions) <= 25 or not is_joined, joined=is_joined)
        (drawn,) = ax.plot(positions, curve.values, **look)
        varied = {dim: curve[dim].item() for dim in others}
        curve_label = label and ", ".join([label, *words.phrases(varied)])
        words.note(drawn, subject, words.tidy(fixed | varied), curve_label)
    ax.set_ylabel(subject if ax.get_ylabel() in ("", subject) else "value")
    if variables.wants_log_scale(data):
        style.use_log_scale(ax)
    if variables.is_flag(data):
        ax.set_yticks([0, 1], style.BINDING)
    words.write_captions(ax)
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
    ax, settings = style.axes(ax), words.tidy(words.of_attributes(study.attrs))
    for name in measures(study):
        errors, rates = study.get(f"{name}_relative_error", study[name]), study[f"{name}_rate"].dropna("k").values
        slope = f" ($k^{{{-rates[-1]:.2f}}}$)" if len(rates) else ""
        (drawn,) = ax.plot(study["k"], errors.where(errors > 0), **style.next_look(ax, {}, marked=True))
        words.note(drawn, words.label(name) + slope, settings)
    ax.set(xlabel=words.label("k"), ylabel="relative error,\nor largest CDF gap", xscale="log", yscale="log")
    words.write_captions(ax, names_subject=True)
    return ax


def optimum(best: Optimum, ax: Axes | None = None) -> Axes:
    """Draw a metric against the freeze, with its optimum and zero wait's value.

    With limits, draw age against rate as the freeze varies, with the limits and the optimum.

    Parameters
    ----------
    best
        What `optimize_freeze` returned.
    ax
        The axes to draw on, and to return. By default, those of a new figure.

    Examples
    --------
    >>> ax = fa.plots.optimum(fa.optimize_freeze(fa.System((1, 1))))
    >>> ax.get_legend_handles_labels()[1][-1]
    'best: 1.0811 at freeze = 0.2949'
    """
    if not isinstance(best, Optimum):
        raise InputTypeError(f"best must come from optimize_freeze, got {best!r:.200}.")
    ax, settings = style.axes(ax), words.of_system(best.system, varied=["freeze"])
    x, y = _traded(best) if best.at_most else ("freeze", best.metric)
    metrics = [x, y, *best.at_most] if best.at_most else [y]
    grid = sweep(best.system, {"freeze": _freezes_around(best)}, metrics)
    across, up, at_best = variables.above_floor(grid[x]), variables.above_floor(grid[y]), grid.sel(freeze=best.freeze)
    within_limits = [grid[name] <= most for name, most in best.at_most.items()]
    is_allowed = np.all(within_limits, axis=0) | (grid["freeze"].values == best.freeze)

    clock, policy = words.clock(settings), settings.get("policy", words.choice("periodic", True))
    (drawn,) = ax.plot(across, up.where(is_allowed), linewidth=2, **style.next_look(ax, {}))
    words.note(drawn, words.label(y), settings, f"{clock}s that are allowed" if best.at_most else policy)
    if not is_allowed.all():
        ax.plot(across, up, color=drawn.get_color(), linestyle=":", label="over a limit")
    if y == best.metric:
        ax.axhline(best.zero_wait, color="0.4", linestyle="--", label="zero wait")
    for name, most in best.at_most.items():
        label = f"limit: {words.limit(name, most)}"
        if name in (x, y):
            rule = ax.axvline if name == x else ax.axhline
            rule(most, label=label, color=style.COLOURS[1], linestyle="-.", linewidth=1.2)
        else:
            ax.plot([], [], linestyle="none", label=f"{label} (on neither axis)")
    what = f"{words.in_prose(best.metric)} " if best.at_most else ""
    ax.plot(at_best[x], at_best[y], label=f"best: {what}{best.value:.5g} at {clock} = {best.freeze:.4g}", **style.STAR)

    extent = _view(grid[x], best) if best.at_most else (0, float(across.max()))
    ax.set(xlabel=words.label(x, settings), ylabel=words.label(y), xlim=extent)
    ax.locator_params(axis="x", nbins=5 if best.at_most else "auto")  # a low rate has many digits
    if variables.is_violation(grid[y]):
        style.use_log_scale(ax)
    elif best.at_most:
        ax.set_ylim(_view(grid[y], best))
    elif up.max() > (top := 3 * max(best.value, best.zero_wait)):  # some rules' age explodes as the freeze vanishes
        ax.set_ylim(0, top)
    words.write_captions(ax)
    return ax


def _default_x(data: xr.DataArray) -> str:
    if POINT not in data.dims:
        return str(
            max(data.dims, key=lambda dim: (data.sizes[dim] > 1 and data[dim].dtype.kind in "iuf", data.sizes[dim]))
        )
    columns = [str(name) for name in data.coords if name != POINT and data[name].dims == (POINT,)]
    labels = [name for name in columns if not parameter_named(name)]
    varied = [name for name in columns if len(np.unique(data[name].values)) > 1]
    candidates = labels or (varied if len(varied) == 1 else [])
    return max(candidates, key=lambda name: len(np.unique(data[name].values)), default=POINT)


def _traded(best: Optimum) -> tuple[str, str]:
    """The metrics across and up: a rate and an age, and those that decide the optimum if they are such."""
    names = [name for name in (best.metric, best.binding, *best.at_most) if name]
    ages = [name for name in names if parse_metric(name).law]
    rates = list(dict.fromkeys(name for name in names if name not in ages))
    if not ages and len(rates) > 1:
        return rates[1], rates[0]
    return (*rates, "generation_rate")[0], (*ages, "aoi_mean")[0]


def _freezes_around(best: Optimum) -> Floats:
    between_services, can_be_0 = 1 / sum(server.rate for server in best.system.servers), not math.isnan(best.no_freeze)
    if best.at_most:  # the rate goes about as one over the freeze, so equal ratios spread the points along the curve
        stop = _IN_VIEW * max(best.freeze, 1 / best.generation_rate)
        freezes = np.geomspace(stop / _IN_VIEW**2 / 2, stop, 60)
        if can_be_0 and freezes[0] < between_services:
            freezes = np.append(np.linspace(0, freezes[0], 8), freezes)
        return np.union1d(freezes, best.freeze)
    freezes = np.union1d(
        np.linspace(0, max(3 * best.freeze, between_services), 61)[0 if can_be_0 else 1 :], best.freeze
    )
    # A timeout that lets next to nothing through is far off the chart, and its tail is slow or refused.
    (means,), _ = evaluate(Points(best.system, {"freeze": freezes}, len(freezes)), [parse_metric("aoi_mean")], "auto")
    return freezes[(means < _IN_VIEW**3 * np.nanmin(means)) | (freezes >= best.freeze)]


def _view(values: xr.DataArray, best: Optimum) -> tuple[float, float]:
    """From 0, to what lies near enough to the optimum not to dwarf it."""
    name = variables.name_of(values)
    marks = [best.at_most.get(name, 0.0), best.zero_wait if name == best.metric and parse_metric(name).law else 0.0]
    return 0, 1.08 * min(max(float(values.max()), *marks), _IN_VIEW * float(values.sel(freeze=best.freeze)))
