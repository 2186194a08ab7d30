"""Logs of probes, and the age that they show."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator

from fastaoi.arrays import Floats
from fastaoi.model.metrics import Metric
from fastaoi.plots import laws, style, words
from fastaoi.traces.probes import find_outages, timeline
from fastaoi.traces.trace import Timer, Trace

_MANY = 5000  # marks, above which they are drawn as pixels so that a PDF stays small
_POINTS, _BEYOND = 17, 3  # of a curve of age, and the factor by which it passes the marked intervals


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


def measured_figure(
    timer: Timer, intervals: Sequence[float], metrics: Sequence[Metric], at_most: Mapping[str, float]
) -> Figure:
    """For one log, its latencies and the tails of its age. With intervals, each metric against the interval."""
    figure, axes = style.panels((0 if timer.alone else 2) + (len(metrics) if intervals else 0))
    if not timer.alone:
        log(timer.links[0].log, axes.pop(0), timer.links[0].name)
        _tails(timer.links[0].log, {f"every {at:.12g}": timer.every(at) for at in intervals}, axes.pop(0))
    if intervals:
        x = np.geomspace(min(intervals) / _BEYOND, max(intervals) * _BEYOND, _POINTS)
        points = [[list(each.estimates_or_nan(at, metrics).values()) for at in x] for each in [timer, *timer.alone]]
        for metric, curves, ax in zip(metrics, np.moveaxis(np.array(points), 2, 0), axes, strict=True):
            _against_interval(timer, metric, x, curves, ax)
            ax.vlines(intervals, 0, 1, "0.3", ":", transform=ax.get_xaxis_transform(), linewidth=1)
            if metric.name in at_most:
                ax.axhline(at_most[metric.name], color="0.3", linewidth=1, label=f"limit, kept at {intervals[0]:g}")
            ax.legend(fontsize="small")
    return figure


def _against_interval(timer: Timer, metric: Metric, x: Floats, curves: Floats, ax: Axes) -> None:
    """`curves` are for the links together and then alone. Each point has a value and its confidence interval."""
    together = ["the links in turn" if timer.alternate else "a copy on every link"] if timer.alone else []
    for place, name in enumerate(together + [words.as_text(link.name) for link in timer.links]):
        ax.plot(x, curves[place, :, 0], label=name, **style.look(place))
    top, trace, y_label = 1.15 * np.nanmax(curves[..., 0]), timer.links[0].log, words.label(metric.name)
    ends = np.minimum(curves[0, :, 1:], 2 * top).T  # an end at inf is shaded to the top
    ax.fill_between(x, *ends, color=style.COLOURS[0], alpha=0.15, linewidth=0, label="95 % interval")
    style.axes(ax).set(xscale="log", xlabel=with_unit("interval between ticks", trace), ylim=(0, top or None))
    ax.set_ylabel(with_unit(y_label, trace) if metric.kind in ("mean", "std", "p") else y_label)
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")


def _tails(trace: Trace, resampled: dict[str, Trace], ax: Axes) -> None:
    if resampled:
        for label, each in ({"as logged": trace} | resampled).items():
            laws.tail(each, ax, law="aoi", label=label)
        ax.set(xlabel="AoI $x$", ylabel="P(AoI > $x$)")
    else:
        laws.tail(trace, ax)
    ax.set_xlabel(with_unit(ax.get_xlabel(), trace))
    ax.set_title("each tail ends where the log has too few cases", fontsize="medium")
