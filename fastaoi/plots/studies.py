"""The plot of a convergence study."""

from __future__ import annotations

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from fastaoi.plots import captions, style, words
from fastaoi.studies.convergence import measures

if TYPE_CHECKING:
    import xarray as xr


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
        captions.note(drawn, words.label(name) + slope, settings)
    ax.set(xlabel=words.label("k"), ylabel="relative error, or largest CDF gap", xscale="log", yscale="log")
    captions.write(ax, names_subject=True, loc="lower left")
    return ax
