"""Plots of an optimum, and of a convergence study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from fastaoi.errors import InputTypeError
from fastaoi.plots import captions, style, variables
from fastaoi.studies.convergence import measures
from fastaoi.studies.optimize import Optimum
from fastaoi.sweeps.run import sweep

if TYPE_CHECKING:
    import xarray as xr


def optimum(best: Optimum, ax: Axes | None = None) -> Axes:
    """Draw a metric against the freeze, with its optimum and zero wait's value.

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
    ax = style.axes(ax)
    stop = max(3 * best.freeze, 1 / sum(server.rate for server in best.system.servers))
    freezes = np.union1d(np.linspace(0, stop, 61)[1 if np.isnan(best.no_freeze) else 0 :], best.freeze)
    values = sweep(best.system, {"freeze": freezes}, best.metric)[best.metric]
    (drawn,) = ax.plot(freezes, values.where(~variables.below_floor(values)), **style.next_look(ax, {}))
    settings = captions.of_system(best.system, varied=["freeze"])
    captions.note(drawn, style.label(best.metric), settings, settings["policy"])
    ax.axhline(best.zero_wait, color="0.4", linestyle="--", label="zero wait")
    ax.plot(best.freeze, best.value, label=f"best: {best.value:.5g} at freeze = {best.freeze:.4g}", **style.STAR)
    ax.set(xlabel=style.label("freeze"), ylabel=style.label(best.metric), xlim=(0, stop))
    if variables.is_violation(values):
        style.use_log_scale(ax)
    elif values.max() > (top := 3 * max(best.value, best.zero_wait)):  # some rules' age explodes as the freeze vanishes
        ax.set_ylim(0, top)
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
        captions.note(drawn, style.label(name) + slope, settings)
    ax.set(xlabel=style.label("k"), ylabel="relative error, or largest CDF gap", xscale="log", yscale="log")
    captions.write(ax, names_subject=True, loc="lower left")
    return ax
