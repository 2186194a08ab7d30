"""What a log shows, as named numbers and as a report."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastaoi.errors import InputError
from fastaoi.model.metrics import Metric, metrics_to_report
from fastaoi.reports.table import Line, Report, figure, percent
from fastaoi.traces.outages import find_outages, lost_runs
from fastaoi.traces.probes import Probes, describe_pauses, interval_of, loss_of, timeline

CONFIDENCE = 0.95
Estimates = dict[str, tuple[float, float, float]]
"""Each metric's value in the log, and the ends of a confidence interval for the link's."""


def metrics_of_age(names: list[str] | None) -> list[Metric]:
    metrics = metrics_to_report(names, None)
    if others := [metric.name for metric in metrics if metric.law is None or metric.source is not None]:
        raise InputError(f"a log does not give {others[0]!r}. Ask for aoi_ and peak_ metrics, such as aoi_p99.")
    return metrics


def estimates(trace: Probes, metrics: Sequence[Metric]) -> Estimates:
    found = {}
    for metric in metrics:
        low, high = metric.interval(trace, CONFIDENCE)
        found[metric.name] = metric.of(trace), max(low, 0.0), high
    return found


def facts(trace: Probes) -> dict[str, Any]:
    """Its loss and latencies, and with times its outages."""
    delivered = trace.latencies[~np.isnan(trace.latencies)]
    found = {
        "probes": len(trace.latencies),
        "lost": len(trace.latencies) - len(delivered),
        "loss": loss_of(trace),
        "latency_mean": float(delivered.mean()),
        "latency_p50": float(np.median(delivered)),
        "latency_p99": float(np.quantile(delivered, 0.99)),
        "latency_max": float(delivered.max()),
    }
    if trace.times is None:
        return found
    found |= {"interval": interval_of(trace), "duration": float(timeline(trace)[-1]), "pauses": len(trace._pauses)}
    for name, spells in (("outage", find_outages(trace)), ("lost_run", lost_runs(trace))):
        lengths = spells.lengths if spells.starts.size else np.array([math.nan])
        found |= {f"{name}s": len(spells.starts), f"{name}_mean": float(lengths.mean())}
        found[f"{name}_max"] = float(lengths.max())
    return found


def describe(trace: Probes) -> list[Line]:
    found = facts(trace)
    probes, lost = f"{found['probes']:,}", f"{found['lost']:,} ({percent(found['loss'])})" if found["lost"] else "none"
    latency = (
        "median {latency_p50:.6g}, mean {latency_mean:.6g}, percentile 99 {latency_p99:.6g}, most {latency_max:.6g}"
    )
    unit = [("Unit", trace.unit)] if trace.unit else []
    if trace.times is None:
        return [*unit, ("Probes", f"{probes}, with no times"), ("Latency", latency.format_map(found)), ("Lost", lost)]
    runs = ", in runs: {lost_runs:,}, of mean length {lost_run_mean:.6g} and at most {lost_run_max:.6g}"
    outages = "{outages:,}, of mean length {outage_mean:.6g} and at most {outage_max:.6g}"
    lines = [
        *unit,
        ("Probes", f"{probes}, one every {found['interval']:.6g} for {found['duration']:.10g}"),
        ("Latency", latency.format_map(found)),
        ("Lost", lost + (runs.format_map(found) if found["lost"] else "")),
        ("Outages", outages.format_map(found) if found["outages"] else "none"),
    ]
    return [*lines, ("Paused", describe_pauses(trace))] if found["pauses"] else lines


def report_of(trace: Probes, found: Estimates) -> Report:
    header = ["metric", "measured", f"{100 * CONFIDENCE:g} % from", "to"]
    return Report(describe(trace), header, [[name, *(figure(x, 6) for x in three)] for name, three in found.items()])
