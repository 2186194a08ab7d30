"""A log of probes, and the age that it shows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from fastaoi.plots import figures, laws, style
from fastaoi.traces.probes import find_outages, timeline
from fastaoi.traces.trace import Trace

_MANY = 5000  # marks, above which they are drawn as pixels so that a PDF stays small


def with_unit(label: str, trace: Trace) -> str:
    return f"{label} ({trace.unit})" if trace.unit else label


def log(trace: Trace, ax: Axes, name: str) -> Axes:
    """Latency against time, with the outages shaded and the lost probes along the top. With no times, by number."""
    ax, latencies = style.axes(ax), trace.latencies
    x = np.arange(1.0, len(latencies) + 1) if trace.times is None else timeline(trace)
    lost, is_dense, edge = np.isnan(latencies), len(x) > _MANY, ax.get_xaxis_transform()
    size = 1 if is_dense else 2.5
    ax.plot(x, latencies, ".", color=style.COLOURS[0], markersize=size, rasterized=is_dense, label="probe")
    if trace.times is not None and (outages := find_outages(trace)).starts.size:
        spans = list(zip(outages.starts, outages.lengths, strict=True))
        # An edge keeps a short outage visible, but the edges of very many would fill the plot.
        look: dict[str, Any] = {
            "color": style.COLOURS[4],
            "alpha": 0.4,
            "linewidth": min(0.6, 60 / len(spans)),
            "zorder": 1,
        }
        ax.broken_barh(spans, (0, 1), transform=edge, rasterized=is_dense, label=f"outage ({len(spans):,})", **look)
    if count := int(lost.sum()):
        look = {"color": style.COLOURS[1], "markersize": 7, "markeredgewidth": min(1.0, 200 / count)}
        ax.plot(
            x[lost], np.full(count, 0.97), "|", transform=edge, rasterized=is_dense, label=f"lost ({count:,})", **look
        )
    if trace.times is not None and trace._pauses.size:
        ax.vlines(x[trace._pauses], 0, 1, "0.3", ":", transform=edge, linewidth=1, label="pause, cut out")
    ax.margins(x=0.01, y=0.1)
    ax.locator_params(axis="x", nbins=5)  # times have many digits
    if np.nanmax(latencies) > 10 * np.nanmin(latencies) > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(LogFormatter(labelOnlyBase=False, minor_thresholds=(2, 0.5)))
    ax.set_xlabel("probe" if trace.times is None else with_unit("time of sending", trace))
    ax.set_ylabel(with_unit("latency", trace))
    ax.set_title(name, parse_math=False, fontsize="medium", pad=22)
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small", frameon=False, borderaxespad=0,
        handletextpad=0.4, columnspacing=1,
    )  # fmt: skip
    return ax


def measured_figure(trace: Trace, name: str, resampled: Mapping[str, Trace]) -> Figure:
    """The log, and the tails of its age, beside those at other intervals."""
    figure, axes = figures.panels(2)
    log(trace, axes[0], name)
    if resampled:
        for label, each in ({"as logged": trace} | dict(resampled)).items():
            laws.tail(each, axes[1], law="aoi", label=label)
        axes[1].set(xlabel="AoI $x$", ylabel="P(AoI > $x$)")
    else:
        laws.tail(trace, axes[1])
    axes[1].set_xlabel(with_unit(axes[1].get_xlabel(), trace))
    axes[1].set_title("each tail ends where the log has too few cases", fontsize="medium")
    return figure
