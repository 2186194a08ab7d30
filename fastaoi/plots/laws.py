"""Plots of one solution, simulated run or trace."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fastaoi.errors import InputTypeError
from fastaoi.model import checks
from fastaoi.plots import style, words
from fastaoi.traces.trace import Trace

_BULK = 2e-3  # the tail that a plot of the bulk leaves out


def cdf(result: Any, ax: Axes | None = None, law: str | None = None, label: str = "", **line: Any) -> Axes:
    """Draw distribution functions. Several calls on one `ax` get distinct looks and labels.

    Parameters
    ----------
    result
        A solution, a run, one of their `sources`, or a trace.
    ax
        The axes to draw on, and to return. By default, those of a new figure.
    law
        "aoi" or "peak". By default, both.
    label
        For the legend. By default it names the parameters in which the curves differ.
    **line
        Goes to `ax.plot`.

    Examples
    --------
    >>> ax = fa.plots.cdf(fa.solve(fa.System((1, 0.5), 0.3)))
    >>> ax.get_legend_handles_labels()[1]
    ['AoI', 'peak AoI']
    """
    ax = _draw("cdf", _BULK, result, ax, law, label, line, "lower right")
    ax.set(ylabel="P(age ≤ $x$)", ylim=(0, 1.02))
    return ax


def pdf(result: Any, ax: Axes | None = None, law: str | None = None, label: str = "", **line: Any) -> Axes:
    """Draw densities. Those of a run or a trace are averages over 60 bins.

    Parameters
    ----------
    result, ax, law, label, **line
        As for `cdf`.

    Examples
    --------
    >>> fa.plots.pdf(fa.solve(fa.System((1, 0.5), 0.3)), law="peak").get_ylabel()
    'density'
    """
    ax = _draw("pdf", _BULK, result, ax, law, label, line, "upper right")
    ax.set(ylabel="density", ylim=(0, 1.08 * ax.dataLim.y1))
    return ax


def tail(
    result: Any, ax: Axes | None = None, law: str | None = None, label: str = "", smallest: float = 1e-9, **line: Any
) -> Axes:
    """Draw violation probabilities on a log scale.

    Parameters
    ----------
    result, ax, law, label
        As for `cdf`.
    smallest
        The probability at which the curves end. Those of a run end where it has seen ten cycles, if that is sooner.
    **line
        Goes to `ax.plot`.

    Examples
    --------
    >>> ax = None
    >>> for k in (1, 10):
    ...     ax = fa.plots.tail(fa.solve(fa.System((1, 0.5), 0.3, k)), ax, law="peak")
    >>> ax.get_legend_handles_labels()[1]
    ['peak AoI, $k$ = 1', 'peak AoI, $k$ = 10']
    """
    updates = result.aoi._cycles if isinstance(result, Trace) else getattr(result, "updates", np.inf)
    smallest = max(smallest, min(10 / updates, 0.1))
    ax = _draw("sf", smallest, result, ax, law, label, line, "best")
    style.use_log_scale(ax)
    ax.set(ylabel="P(age > $x$)", ylim=(ax.dataLim.y0, 1.5))
    return ax


def sample_path(run: Any, ax: Axes | None = None, updates: int = 20) -> Axes:
    """Draw the AoI over time, with its peaks marked.

    Parameters
    ----------
    run
        What `simulate` returned.
    ax
        As for `cdf`.
    updates
        How many cycles to show.

    Examples
    --------
    >>> ax = fa.plots.sample_path(fa.simulate(fa.System((1, 0.5)), 1000), updates=5)
    >>> len(ax.lines[1].get_xdata())
    5
    """
    if not hasattr(run, "sample_path"):
        raise InputTypeError(f"run must come from simulate, got {run!r:.200}.")
    ax = style.axes(ax)
    times, ages = run.sample_path(updates)
    (path,) = ax.plot(times, ages, color=style.COLOURS[0])
    ax.plot(times[1::2], ages[1::2], "o", color=style.COLOURS[1], markersize=4, label="peak AoI")
    ax.set(xlabel="time", ylabel="age", xlim=(0, 1.01 * times[-1]), ylim=(0, 1.25 * ages.max()))
    words.note(path, "AoI", words.of_system(run.system))
    words.write_captions(ax, names_subject=True, loc="upper right", ncols=2)
    return ax


def _draw(
    function: str,
    smallest: float,
    result: Any,
    ax: Axes | None,
    law: str | None,
    label: str,
    line: dict[str, Any],
    corner: str,
) -> Axes:
    if not hasattr(result, "aoi"):
        raise InputTypeError(f"result must come from solve or simulate, or be a Trace, got {result!r:.200}.")
    names = list(words.LAWS) if law is None else [checks.choice("law", law, list(words.LAWS))]
    seen = "measured " if isinstance(result, Trace) else "simulated " if hasattr(result, "updates") else ""
    ax, system = style.axes(ax), getattr(result, "system", None)
    for name in names:
        distribution, subject = getattr(result, name), words.LAWS[name]
        stop = distribution.isf(smallest)
        if function == "pdf" and seen:
            edges = np.linspace(0, stop, 61)
            x, y = (edges[1:] + edges[:-1]) / 2, np.diff(distribution.cdf(edges)) / np.diff(edges)
        else:
            x = _ages(getattr(system, "freeze", 0), stop)
            y = getattr(distribution, function)(x)
        (drawn,) = ax.plot(x, y, **style.next_look(ax, line))
        curve_label = label if law or not label else f"{subject}, {label}"
        words.note(drawn, seen + subject, words.of_system(system), curve_label)
    ax.set(xlabel="age $x$", xlim=(0, ax.dataLim.x1))
    words.write_captions(ax, names_subject=True, loc=corner)
    return ax


def _ages(freeze: float, stop: float) -> np.ndarray:
    """An even grid, and both sides of the corners and jumps that a deterministic freeze makes at its multiples."""
    corners = np.outer(freeze * np.arange(1, 101), [1 - 1e-9, 1 + 1e-12])
    return np.union1d(np.linspace(0, stop, 600), corners[corners < stop])
