"""The result figures of Akar and Ulukus, each with the exact deterministic freeze added, and the numbers they quote."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from fastaoi.model.system import System
from fastaoi.plots import style, words
from fastaoi.simulator.run import simulate
from fastaoi.solution.solving import solve
from fastaoi.studies.optimize import optimize_freeze
from fastaoi.sweeps.run import sweep

_ORDERS = (1, 10, 50, math.inf)
_MU2 = np.logspace(-2, 0, 101)


def _order_line(k: float) -> dict[str, Any]:
    look = {"color": "black", "linestyle": "-", "linewidth": 0.9} if k == math.inf else style.look(_ORDERS.index(k))
    return look | {"label": words.setting("k", k)}


def _cdfs() -> tuple[Figure, pd.DataFrame]:
    figure, axes = style.panels(2)
    x, tables = np.linspace(0, 15, 301), []
    for place, k in enumerate(_ORDERS):
        system = System((0.5, 0.1), freeze=1, k=k)
        solution, run = solve(system), simulate(system)
        table = {"k": k, "x": x}
        for ax, law in zip(axes, ("peak", "aoi"), strict=True):
            exact, simulated = (getattr(result, law).cdf(x) for result in (solution, run))
            table |= {f"{law}_cdf": exact, f"{law}_cdf_simulated": simulated}
            line, marked = _order_line(k), slice(5 * place, None, 20)
            ax.plot(x, exact, **line)
            ax.plot(x[marked], simulated[marked], "os^D"[place], color=line["color"], fillstyle="none", markersize=5)
        tables.append(pd.DataFrame(table))
    for ax, law in zip(axes, ("peak", "aoi"), strict=True):
        ax.plot([], [], "o", color="0.4", fillstyle="none", markersize=5, label="simulation (marks)")
        title = "freeze/preempt, $\\mu$ = (0.5, 0.1), $\\lambda$ = 1"
        ax.set(title=title, xlabel="$x$", ylabel=f"P({words.LAWS[law]} ≤ $x$)", xlim=(0, 15), ylim=(0, 1.02))
    return figure, pd.concat(tables)


def _against_freeze_rate(metric: str) -> tuple[Figure, pd.DataFrame]:
    figure, axes = style.panels(2)
    base, mu1 = System((0.5, 0.1)), [0.1, 0.5]
    grid = sweep(base, {"mu1": mu1, "k": [50, math.inf], "freeze_rate": np.geomspace(0.1, 100, 121)}, metric)
    plain = sweep(base, {"mu1": mu1, "preempt": [False, True]}, metric)[metric]
    grid["zero_wait"], grid["preempt_only"] = (plain.sel(preempt=flag, drop=True) for flag in (False, True))
    for ax, rate in zip(axes, mu1, strict=True):
        panel = grid.sel(mu1=rate)
        for k in panel["k"].values:
            ax.plot(panel["freeze_rate"], panel[metric].sel(k=k), **_order_line(k))
        ax.axhline(float(panel["zero_wait"]), color=style.COLOURS[1], linestyle="--", label="zero wait")
        ax.axhline(float(panel["preempt_only"]), color="0.4", linestyle=":", label="preempt-only")
        low, high = float(panel[metric].min()), float(panel["zero_wait"])
        ax.set(
            title=f"freeze/preempt, $\\mu$ = ({rate}, 0.1)",
            xlabel=words.label("freeze_rate"),
            ylabel=words.label(metric),
            xscale="log",
            xlim=(0.1, 100),
            ylim=(low - 0.2 * (high - low), high + 2 * (high - low)),
        )
    return figure, grid.to_dataframe(["mu1", "k", "freeze_rate"]).reset_index()


def _optima() -> Any:
    """The best freeze for μ1 = 1, and the percent by which it and preemption alone cut zero wait's mean AoI."""
    base = System((1.0, 1.0))
    best = sweep(base, {"k": _ORDERS, "mu2": _MU2}, "aoi_mean", optimize="aoi_mean")
    plain = sweep(base, {"preempt": [False, True], "mu2": _MU2}, "aoi_mean")["aoi_mean"]
    zero_wait, preempt_only = (plain.sel(preempt=flag, drop=True) for flag in (False, True))
    return best.assign(
        reduction_percent=100 * (1 - best["aoi_mean"] / zero_wait),
        preempt_only_reduction_percent=100 * (1 - preempt_only / zero_wait),
    )


def _against_mu2(variable: str, ylabel: str, *preempt_only: str) -> tuple[Figure, pd.DataFrame]:
    figure, (ax,) = style.panels(1)
    best = _optima()
    for k in _ORDERS:
        ax.plot(_MU2, best[variable].sel(k=k), **_order_line(k))
    for name in preempt_only:
        ax.plot(_MU2, best[name], color="0.4", linestyle=":", label="preempt-only")
    ax.set(xlabel=words.label("mu2"), ylabel=ylabel, xscale="log", xlim=(0.01, 1), ylim=(0, None))
    ax.set_title("freeze/preempt at its best freeze, $\\mu_1$ = 1")
    return figure, best[["aoi_mean", variable, *preempt_only]].to_dataframe(["k", "mu2"]).reset_index()


_FIGURES: dict[str, Callable[[], tuple[Figure, pd.DataFrame]]] = {
    "cdfs": _cdfs,
    "peak_mean": partial(_against_freeze_rate, "peak_mean"),
    "aoi_mean": partial(_against_freeze_rate, "aoi_mean"),
    "reduction": partial(
        _against_mu2,
        "reduction_percent",
        "reduction of mean AoI against zero wait (%)",
        "preempt_only_reduction_percent",
    ),
    "best_freeze": partial(_against_mu2, "best_freeze", "best mean freeze $F^*$"),
}


NUMBERS = {name: number for number, name in enumerate(_FIGURES, 3)}
"""Each figure's number in the paper."""


def draw(name: str) -> tuple[Figure, pd.DataFrame]:
    """A figure under the paper's number and panel letters, and its data."""
    figure, data = _FIGURES[name]()
    for letter, ax in zip("ab", figure.axes, strict=False):
        panel = f"({letter})" if len(figure.axes) > 1 else ""
        ax.set_title(f"Fig. {NUMBERS[name]}{panel}: {ax.get_title()}", fontsize="medium")
        style.axes(ax).legend(loc="upper right" if name.endswith("_mean") else "best")
    return figure, data


def quoted_numbers() -> list[tuple[str, str, str]]:
    """What the paper quotes, its figure, and ours."""
    alone = float(_optima()["preempt_only_reduction_percent"].max())
    uneven, even = (optimize_freeze(System((1.0, mu2), k=50)) for mu2 in (0.7943, 1.0))
    return [
        ("largest reduction of mean AoI by preemption alone", "10 %", f"{alone:.2f} %"),
        (
            "reduction with the best freeze, mu = (1, 0.7943), k = 50",
            "13.60 %",
            f"{100 * uneven.gain_vs_zero_wait:.2f} %",
        ),
        ("best freeze, mu = (1, 1), k = 50", "0.2894", f"{even.freeze:.4f}"),
    ]
