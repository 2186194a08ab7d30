"""Whole figures for the command line. They bypass pyplot, so they need no display."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator

from fastaoi.arrays import Floats
from fastaoi.errors import InputError
from fastaoi.files.access import writing
from fastaoi.fitting import quality
from fastaoi.model.metrics import Metric
from fastaoi.model.server import Server
from fastaoi.plots import heatmaps, laws, style, sweeps, variables, words
from fastaoi.traces.probes import find_outages, timeline
from fastaoi.traces.trace import Timer, Trace

if TYPE_CHECKING:
    import xarray as xr

_POINTS, _BEYOND = 17, 3  # of a curve of age, and the factor by which it passes the marked intervals


def save(figure: Figure, target: Path, force: bool) -> None:
    with writing(target.expanduser(), force) as path:
        figure.savefig(path, dpi=200)


def laws_figure(results: Mapping[str, Any], run: Any = None) -> Figure:
    """The CDFs and tails of some named results, and the sample path of a run."""
    figure, axes = style.panels(3 if run else 2)
    for place, (name, result) in enumerate(results.items()):
        # A run is drawn wide and pale, so that it shows beneath the exact curves.
        line: dict[str, Any] = {"linewidth": 4, "alpha": 0.4} if result is run and len(results) > 1 else {}
        laws.cdf(result, axes[0], label=name, color=style.COLOURS[place], **line)
        laws.tail(result, axes[1], label=name, color=style.COLOURS[place], **line)
    if run:
        laws.sample_path(run, axes[2])
    return figure


def by_source(result: Any) -> dict[str, Any]:
    """The sources of a solution by name, if there are several and few enough to draw."""
    sources = result.sources if 1 < len(result.sources) <= 5 else ()
    return {f"source {place}": source for place, source in enumerate(sources, 1)}


def check_sweep(shape: tuple[int, ...]) -> str:
    """How a sweep is best shown: as "curves" or as a "heatmap". Refuse one that no plot can show."""
    long_axes, curves = sum(length > 1 for length in shape), math.prod(shape) // max(shape, default=1)
    if long_axes > 2 and curves > sweeps.MAX_CURVES:
        raise InputError(
            f"a grid of shape {shape} would need {curves} curves, past the limit of {sweeps.MAX_CURVES}. Write "
            "it with -o, and draw slices of it, as with fastaoi plot RESULT --at NAME=VALUE."
        )
    return "heatmap" if long_axes == 2 and curves > 6 else "curves"


def sweep_figure(result: "xr.Dataset", metrics: list[str] | None = None, x: str | None = None) -> Figure:
    """A panel for each variable. With `x`, they are curves along it."""
    names = metrics or variables.results(result)
    kind = check_sweep(tuple(result.sizes.values())) if x is None else "curves"
    figure, axes = style.panels(len(names))
    for name, ax in zip(names, axes, strict=True):
        if kind == "heatmap":
            heatmaps.heatmap(result, ax, name)
        else:
            sweeps.curves(result, ax, name, x)
    return figure


def fit_figure(links: Sequence[tuple[str, Trace | Floats, Server]]) -> Figure:
    """A row for each link, which is its name, its timed trace or its samples, and its fitted server."""
    figure, axes = style.panels(2 * len(links), columns=2)
    for (name, data, server), left, right in zip(links, axes[::2], axes[1::2], strict=True):
        sides = quality.distributions(data, server)
        if isinstance(data, Trace):
            draw_log(data, left, name)
            policies = {f"{policy}: ": sides[key] for key, policy in quality.POLICIES.items()}
            _fitted_tails(right, name, "AoI", data.unit, policies, "replay", len(data.latencies))
        else:
            _fitted_tails(left, name, "latency", None, {"": sides["latency"]}, "measured", len(data))
            _fitted_tails(right, name, "one-server AoI", None, {"": sides["aoi"]}, "measured", len(data))
    return figure


def _fitted_tails(
    ax: Axes, name: str, what: str, unit: str | None, cases: Mapping[str, quality.Sides], origin: str, samples: int
) -> None:
    """Each measured tail, wide and pale, under its fitted one. The axis goes as far as so many `samples` tell."""
    for place, (case, (measured, fitted)) in enumerate(cases.items()):
        x = measured.x
        ax.plot(x, measured.sf(x), label=case + origin, color=style.COLOURS[place], alpha=0.4, linewidth=3)
        ax.plot(x, fitted.sf(x), label=case + "fitted", linewidth=1.2, **style.look(place))
    style.axes(ax).set(xscale="log", yscale="log", ylim=(0.5 / samples, 1.5))
    ax.set(xlabel=_with_unit(f"{what} $x$", unit), ylabel=f"P({what} > $x$)")
    ax.set_title(name, parse_math=False, fontsize="medium")
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter=LogFormatter(labelOnlyBase=False))
    ax.legend(loc="lower left", fontsize="small")


def measured_figure(
    timer: Timer, intervals: Sequence[float], metrics: Sequence[Metric], at_most: Mapping[str, float]
) -> Figure:
    """For one log, its latencies and the tails of its age. With intervals, each metric against the interval."""
    figure, axes = style.panels((0 if timer.alone else 2) + (len(metrics) if intervals else 0))
    if not timer.alone:
        draw_log(timer.links[0].log, axes.pop(0), timer.links[0].name)
        _tails(timer.links[0].log, {f"every {at:.12g}": timer.every(at) for at in intervals}, axes.pop(0))
    if intervals:
        x = np.geomspace(min(intervals) / _BEYOND, max(intervals) * _BEYOND, _POINTS)
        rough = Timer(timer.links, timer.alternate, effort=0.25)  # a curve shows fewer digits than a table
        points = [[list(each.estimates_or_nan(at, metrics).values()) for at in x] for each in [rough, *rough.alone]]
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
    style.axes(ax).set(xscale="log", xlabel=_with_unit("interval between ticks", trace.unit), ylim=(0, top or None))
    ax.set_ylabel(_with_unit(y_label, trace.unit) if metric.kind in ("mean", "std", "p") else y_label)
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")


def _tails(trace: Trace, resampled: dict[str, Trace], ax: Axes) -> None:
    if resampled:
        for label, each in ({"as logged": trace} | resampled).items():
            laws.tail(each, ax, law="aoi", label=label)
        ax.set(xlabel="AoI $x$", ylabel="P(AoI > $x$)")
    else:
        laws.tail(trace, ax)
    ax.set_xlabel(_with_unit(ax.get_xlabel(), trace.unit))
    ax.set_title("each tail ends where the log has too few cases", fontsize="medium")


def draw_log(trace: Trace, ax: Axes, name: str) -> Axes:
    """Latency against time, with the outages shaded and the lost probes along the top. With no times, by number."""
    ax, latencies = style.axes(ax), trace.latencies
    x = np.arange(1.0, len(latencies) + 1) if trace.times is None else timeline(trace)
    # Dense marks are drawn as pixels, so that a PDF stays small.
    lost, is_dense, edge = np.isnan(latencies), len(x) > 5000, ax.get_xaxis_transform()
    size = 1 if is_dense else 2.5
    ax.plot(x, latencies, ".", color=style.COLOURS[0], markersize=size, rasterized=is_dense, label="probe")
    if trace.times is not None and (outages := find_outages(trace)).starts.size:
        spans = list(zip(outages.starts, outages.lengths, strict=True))
        # An edge keeps a short outage visible, but the edges of very many would fill the plot.
        ax.broken_barh(
            spans, (0, 1), transform=edge, rasterized=is_dense, label=f"outage ({len(spans):,})",
            color=style.COLOURS[4], alpha=0.4, linewidth=min(0.6, 60 / len(spans)), zorder=1,
        )  # fmt: skip
    if count := int(lost.sum()):
        ax.plot(
            x[lost], np.full(count, 0.97), "|", transform=edge, rasterized=is_dense, label=f"lost ({count:,})",
            color=style.COLOURS[1], markersize=7, markeredgewidth=min(1.0, 200 / count),
        )  # fmt: skip
    if trace.times is not None and trace._pauses.size:
        ax.vlines(x[trace._pauses], 0, 1, "0.3", ":", transform=edge, linewidth=1, label="pause, cut out")
    ax.margins(x=0.01, y=0.1)
    ax.locator_params(axis="x", nbins=5)  # times have many digits
    if np.nanmax(latencies) > 10 * np.nanmin(latencies) > 0:
        ax.set_yscale("log")
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter=LogFormatter(minor_thresholds=(2, 0.5)))
    ax.set_xlabel("probe" if trace.times is None else _with_unit("time of sending", trace.unit))
    ax.set_ylabel(_with_unit("latency", trace.unit))
    ax.set_title(name, parse_math=False, fontsize="medium", pad=22)
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small", frameon=False, borderaxespad=0,
        handletextpad=0.4, columnspacing=1,
    )  # fmt: skip
    return ax


def _with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label
