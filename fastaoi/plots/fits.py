"""A fitted server beside its samples."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from fastaoi.arrays import Floats
from fastaoi.fitting import quality
from fastaoi.fitting.atoms import Atoms
from fastaoi.model.server import Server
from fastaoi.plots import style


def tails(samples: Floats, server: Server, name: str, of_latency: Axes, of_aoi: Axes) -> None:
    """The tails of the latency and of one-server AoI, as far as the samples reach."""
    atoms, smallest = Atoms.of_samples(samples), 0.5 / len(samples)
    x = np.geomspace(max(0.7 * atoms.values[0], 0.02 * atoms.mean), 2 * atoms.values[-1], 150)
    measured: dict[str, Any] = {"label": "measured", "color": "0.6", "linewidth": 3}
    of_latency.step(x, atoms.sf(x), where="mid", **measured)
    of_latency.plot(x, quality.latency_sf(server, x), color="black", linewidth=1.2, label="fitted")
    of_aoi.plot(x, [atoms.aoi_sf(age) for age in x], **measured)
    of_aoi.plot(x, quality.solve_alone(server).aoi.sf(x), color="black", linewidth=1.2, label="fitted")
    for ax, what in ((of_latency, "latency"), (of_aoi, "one-server AoI")):
        style.axes(ax).set(
            xscale="log", yscale="log", xlabel=f"{what} $x$", ylabel=f"P({what} > $x$)", ylim=(smallest, 1.5)
        )
        ax.set_title(name, parse_math=False, fontsize="medium")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
        ax.legend(loc="lower left")
