"""Axes and labels that all plots share."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from fastaoi.errors import InputTypeError
from fastaoi.model.parameters import Form, parameter_named, split_name
from fastaoi.solution.metrics import parse_metric

LAWS = {"aoi": "AoI", "peak": "peak AoI"}
_SYMBOLS = {"freeze": "freeze", "freeze_rate": "$\\lambda$", "k": "$k$"}
_NAMES = {
    "best_freeze": "best freeze",
    "aoi_cdf_distance": "CDF of AoI",
    "peak_cdf_distance": "CDF of peak AoI",
}


def check_axes(ax: object) -> None:
    if not (ax is None or isinstance(ax, Axes)):
        cure = (
            f"To choose what is drawn, write metric={ax!r}, or law= for a solution."
            if isinstance(ax, str)
            else "Leave it out for a new figure."
        )
        raise InputTypeError(f"ax must be matplotlib axes, got {ax!r:.200}. {cure}")


def axes(ax: Axes | None) -> Axes:
    check_axes(ax)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(True, color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def label(name: str) -> str:
    """A parameter or a metric in words."""
    if parameter := parameter_named(name):
        return parameter.words.format((split_name(name)[1] or 0) + 1)
    try:
        metric = parse_metric(name)
    except ValueError:
        return _NAMES.get(name, name)
    whose = "" if metric.source is None else f" of source {metric.source + 1}"
    if metric.kind == "utilization":
        return f"utilization of server {int(metric.argument) + 1}"
    if metric.law is None:
        return metric.kind.replace("_", " ") + whose
    law, argument = LAWS[metric.law] + whose, f"{metric.argument:.12g}"
    return {
        "mean": f"mean {law}",
        "std": f"standard deviation of {law}",
        "var": f"variance of {law}",
        "p": f"{law}, percentile {argument}",
        "sf": f"P({law} > {argument})",
        "mgf": f"E[exp({argument} × {law})]",
    }[metric.kind]


def symbol(name: str) -> str:
    kind, index = split_name(name)
    return f"$\\mu_{{{index + 1}}}$" if kind == "mu" and index is not None else _SYMBOLS.get(name, name)


def setting(name: str, value: float | str) -> str:
    """A parameter's value, for a legend."""
    if isinstance(value, str):
        return value
    if (parameter := parameter_named(name)) and parameter.form == Form.FLAG:
        return parameter.words if value else f"no {parameter.words}"
    return f"{symbol(name)} = {'∞' if value == math.inf else f'{value:.4g}'}"


def scale(values: np.ndarray) -> str:
    """ "log" for values that are nearer to equal ratios than to equal steps."""
    ordered = np.unique(values[np.isfinite(values)]).astype(float)
    if len(ordered) < 3 or ordered[0] <= 0:
        return "linear"
    ratios, steps = np.diff(np.log(ordered)), np.diff(ordered)
    return (
        "log"
        if ratios.std() / ratios.mean() < steps.std() / steps.mean() and ordered[-1] >= 10 * ordered[0]
        else "linear"
    )


def positions(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Where sorted values go on an axis, and its scale. An axis with inf or text has its values equally spaced."""
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        return values, scale(values)
    return np.unique(values, return_inverse=True)[1], "linear"


def name_ticks(axis: Axis, values: np.ndarray, places: np.ndarray) -> None:
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        chosen = np.unique(np.linspace(0, len(values) - 1, 9).round().astype(int))
        texts = [
            f"{value:.4g}".replace("inf", "∞") if isinstance(value, float) else str(value) for value in values[chosen]
        ]
        axis.set_ticks(places[chosen], texts, parse_math=False)
