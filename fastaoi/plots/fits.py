"""Fitted servers beside their data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from fastaoi.arrays import Floats
from fastaoi.fitting import quality
from fastaoi.fitting.atoms import Atoms
from fastaoi.model.server import Server
from fastaoi.plots import figures, style, traces
from fastaoi.solution.solving import solve
from fastaoi.traces.trace import Trace

_MEASURED: dict[str, Any] = {"color": "0.6", "linewidth": 3}
_FITTED: dict[str, Any] = {"color": "black", "linewidth": 1.2}


def figure(links: Sequence[tuple[str, Trace | Floats, Server]]) -> Figure:
    """A row for each link: its name, its timed trace or its samples, and its server."""
    picture, axes = figures.panels(2 * len(links), columns=2)
    for (name, data, server), left, right in zip(links, axes[::2], axes[1::2], strict=True):
        if isinstance(data, Trace):
            traces.log(data, left, name)
            _replayed_tails(data, server, name, right)
        else:
            _drawn_tails(data, server, name, left, right)
    return picture


def _drawn_tails(samples: Floats, server: Server, name: str, of_latency: Axes, of_aoi: Axes) -> None:
    atoms, smallest = Atoms.of_samples(samples), 0.5 / len(samples)
    x = np.geomspace(max(0.7 * atoms.values[0], 0.02 * atoms.mean), 2 * atoms.values[-1], 150)
    of_latency.step(x, atoms.sf(x), where="mid", label="measured", **_MEASURED)
    of_latency.plot(x, quality.latency_sf(server, x), label="fitted", **_FITTED)
    of_aoi.plot(x, [atoms.aoi_sf(age) for age in x], label="measured", **_MEASURED)
    of_aoi.plot(x, quality.solve_alone(server).aoi.sf(x), label="fitted", **_FITTED)
    _finish(of_latency, name, "latency", smallest)
    _finish(of_aoi, name, "one-server AoI", smallest)


def _replayed_tails(trace: Trace, server: Server, name: str, ax: Axes) -> None:
    smallest, systems = 0.5 / len(trace.latencies), quality.policies_of(trace, server).values()
    looks = zip(("zero wait", "sending again"), style.COLOURS, ("-", "--"), strict=False)
    for (words, colour, dashes), system in zip(looks, systems, strict=True):
        replayed = quality.replay(trace, system).aoi
        x = np.geomspace(np.nanmedian(trace.latencies) / 2, 1.5 * replayed.isf(smallest), 150)
        ax.plot(x, replayed.sf(x), label=f"{words}: replay", color=colour, alpha=0.4, linewidth=3)
        ax.plot(x, solve(system).aoi.sf(x), label=f"{words}: fitted", color=colour, linewidth=1.2, linestyle=dashes)
    _finish(ax, name, "AoI", smallest)


def _finish(ax: Axes, name: str, what: str, smallest: float) -> None:
    """The tails go as far as the data reach."""
    style.axes(ax).set(
        xscale="log", yscale="log", xlabel=f"{what} $x$", ylabel=f"P({what} > $x$)", ylim=(smallest, 1.5)
    )
    ax.set_title(name, parse_math=False, fontsize="medium")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
    ax.legend(loc="lower left", fontsize="small")
