"""The best freeze, among the others."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from fastaoi.arrays import Floats
from fastaoi.errors import InputTypeError
from fastaoi.model.metrics import parse_metric
from fastaoi.model.points import Points
from fastaoi.plots import captions, style, variables, words
from fastaoi.studies.evaluation import evaluate
from fastaoi.studies.optimize import Optimum
from fastaoi.sweeps.run import sweep

if TYPE_CHECKING:
    import xarray as xr

_ZERO_WAIT: dict[str, Any] = {"color": "0.4", "linestyle": "--", "label": "zero wait"}
_LIMIT: dict[str, Any] = {"color": style.COLOURS[1], "linestyle": "-.", "linewidth": 1.2}
_IN_VIEW = 4  # times the optimum's own value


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
    ax, settings = style.axes(ax), captions.of_system(best.system, varied=["freeze"])
    (_trade if best.at_most else _against_freeze)(best, ax, settings)
    captions.write(ax)
    return ax


def _against_freeze(best: Optimum, ax: Axes, settings: captions.Settings) -> None:
    stop = max(3 * best.freeze, _between_services(best))
    freezes = np.union1d(np.linspace(0, stop, 61)[1 if np.isnan(best.no_freeze) else 0 :], best.freeze)
    # A timeout that lets next to nothing through is far off the chart, and its tail is slow or refused.
    (means,), _ = evaluate(Points(best.system, {"freeze": freezes}, len(freezes)), [parse_metric("aoi_mean")], "auto")
    freezes = freezes[(means < _IN_VIEW**3 * np.nanmin(means)) | (freezes >= best.freeze)]
    values = sweep(best.system, {"freeze": freezes}, best.metric)[best.metric]
    (drawn,) = ax.plot(freezes, variables.above_floor(values), **style.next_look(ax, {}))
    captions.note(drawn, words.label(best.metric), settings, _policy(settings))
    ax.axhline(best.zero_wait, **_ZERO_WAIT)
    ax.plot(best.freeze, best.value, label=_best(best, settings), **style.STAR)
    ax.set(xlabel=words.label("freeze", settings), ylabel=words.label(best.metric), xlim=(0, stop))
    if variables.is_violation(values):
        style.use_log_scale(ax)
    elif values.max() > (top := 3 * max(best.value, best.zero_wait)):  # some rules' age explodes as the freeze vanishes
        ax.set_ylim(0, top)


def _trade(best: Optimum, ax: Axes, settings: captions.Settings) -> None:
    x, y = _traded(best)
    grid = sweep(best.system, {"freeze": _freezes_around(best)}, [x, y, *best.at_most])
    across, up, at_best = variables.above_floor(grid[x]), variables.above_floor(grid[y]), grid.sel(freeze=best.freeze)
    is_allowed = np.all([grid[name] <= most for name, most in best.at_most.items()], axis=0)
    is_allowed |= grid["freeze"].values == best.freeze

    look = style.next_look(ax, {})
    (drawn,) = ax.plot(across, up.where(is_allowed), linewidth=2, **look)
    captions.note(drawn, words.label(y), settings, f"{words.clock(settings)}s that are allowed")
    if not is_allowed.all():
        ax.plot(across, up, color=look["color"], linestyle=":", label="over a limit")
    if y == best.metric:
        ax.axhline(best.zero_wait, **_ZERO_WAIT)
    for name, most in best.at_most.items():
        label = f"limit: {words.limit(name, most)}"
        if name in (x, y):
            (ax.axvline if name == x else ax.axhline)(most, label=label, **_LIMIT)
        else:
            ax.plot([], [], linestyle="none", label=f"{label} (on neither axis)")
    ax.plot(at_best[x], at_best[y], label=_best(best, settings), **style.STAR)

    ax.set(xlabel=words.label(x), ylabel=words.label(y), xlim=_view(grid[x], best))
    ax.locator_params(axis="x", nbins=5)  # a low rate has many digits
    if variables.is_violation(grid[y]):
        style.use_log_scale(ax)
    else:
        ax.set_ylim(_view(grid[y], best))


def _traded(best: Optimum) -> tuple[str, str]:
    """The metrics across and up: a rate and an age, and those that decide the optimum if they are such."""
    names = [name for name in (best.metric, best.binding, *best.at_most) if name]
    ages = [name for name in names if parse_metric(name).law]
    rates = list(dict.fromkeys(name for name in names if name not in ages))
    if not ages and len(rates) > 1:
        return rates[1], rates[0]
    return (*rates, "generation_rate")[0], (*ages, "aoi_mean")[0]


def _freezes_around(best: Optimum) -> Floats:
    """The rate goes about as one over the freeze, so equal ratios spread the points along the curve."""
    stop = _IN_VIEW * max(best.freeze, 1 / best.generation_rate)
    freezes = np.geomspace(stop / _IN_VIEW**2 / 2, stop, 60)
    if not math.isnan(best.no_freeze) and freezes[0] < _between_services(best):
        freezes = np.append(np.linspace(0, freezes[0], 8), freezes)
    return np.union1d(freezes, best.freeze)


def _view(values: xr.DataArray, best: Optimum) -> tuple[float, float]:
    """From 0, to what lies near enough to the optimum not to dwarf it."""
    name = variables.name_of(values)
    marks = [best.at_most.get(name, 0.0), best.zero_wait if name == best.metric and parse_metric(name).law else 0.0]
    return 0, 1.08 * min(max(float(values.max()), *marks), _IN_VIEW * float(values.sel(freeze=best.freeze)))


def _between_services(best: Optimum) -> float:
    return 1 / sum(server.rate for server in best.system.servers)


def _policy(settings: captions.Settings) -> str:
    return str(settings.get("policy", words.choice("periodic", True)))


def _best(best: Optimum, settings: captions.Settings) -> str:
    what = f"{words.in_prose(best.metric)} " if best.at_most else ""
    return f"best: {what}{best.value:.5g} at {words.clock(settings)} = {best.freeze:.4g}"
