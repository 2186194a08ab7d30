"""Plots of one solution or simulated run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastaoi.errors import InputTypeError
from fastaoi.model import checks
from fastaoi.plots import style


def cdf(result: Any, ax: Axes | None = None, law: str | None = None, label: str = "", **line: Any) -> Axes:
    """The CDFs of a `Solution` or a run: both laws, or only the `law` "aoi" or "peak". `line` goes to `ax.plot`."""
    ax = style.axes(ax)
    for distribution, options in _laws(result, law, label, line):
        x = _ages(result, distribution.isf(2e-3))
        ax.plot(x, distribution.cdf(x), **options)
    ax.set(xlabel="age $x$", ylabel="P(age ≤ $x$)", xlim=(0, ax.dataLim.x1), ylim=(0, 1.02))
    ax.legend(loc="lower right")
    return ax


def tail(
    result: Any, ax: Axes | None = None, law: str | None = None, label: str = "", smallest: float = 1e-9, **line: Any
) -> Axes:
    """Violation probabilities on a log scale, down to `smallest`, or as far as a run has seen ten cycles."""
    ax = style.axes(ax)
    smallest = max(smallest, min(10 / getattr(result, "updates", np.inf), 0.1))
    for distribution, options in _laws(result, law, label, line):
        x = _ages(result, distribution.isf(smallest))
        ax.plot(x, distribution.sf(x), **options)
    ax.set(xlabel="age $x$", ylabel="P(age > $x$)", yscale="log", xlim=(0, ax.dataLim.x1), ylim=(ax.dataLim.y0, 1.5))
    ax.legend(loc="upper right")
    return ax


def sample_path(run: Any, ax: Axes | None = None, updates: int = 20) -> Axes:
    """The AoI of a simulated run over time, with its peaks marked."""
    ax = style.axes(ax)
    times, ages = run.sample_path(updates)
    ax.plot(times, ages, label="AoI")
    ax.plot(times[1::2], ages[1::2], "o", markersize=4, label="peak AoI")
    ax.set(xlabel="time", ylabel="age", xlim=(0, 1.01 * times[-1]), ylim=(0, 1.25 * ages.max()))
    ax.legend(loc="upper right", ncols=2)
    return ax


def _laws(result: Any, law: str | None, label: str, line: dict[str, Any]) -> Iterator[tuple[Any, dict[str, Any]]]:
    if not hasattr(result, "peak"):
        raise InputTypeError(f"result must come from solve or simulate, got {result!r:.200}.")
    for name in style.LAWS if law is None else [checks.choice("law", law, list(style.LAWS))]:
        dashes = {} if law or {"ls", "linestyle"} & line.keys() else {"linestyle": "-" if name == "aoi" else "--"}
        text = label if law and label else ", ".join(filter(None, (style.LAWS[name], label)))
        yield getattr(result, name), {"label": text} | dashes | line


def _ages(result: Any, stop: float) -> np.ndarray:
    """An even grid, and the corners that a deterministic freeze makes."""
    corners = (result.system.freeze if result.system else 0) * np.array([1, 2])
    return np.union1d(np.linspace(0, stop, 600), corners[corners < stop])
