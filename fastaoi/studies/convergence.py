"""How Erlang-k freezes approach a deterministic one."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.engines.plan import ENGINES
from fastaoi.errors import InputError, InputTypeError, LimitError
from fastaoi.model import checks
from fastaoi.model.metrics import SMALLEST_SF, Metric, parse_metric, parse_metrics
from fastaoi.model.parameters import NO_FREEZE, as_attributes, parameters_of
from fastaoi.model.points import Points
from fastaoi.model.system import System, check_system
from fastaoi.solution.solving import Solution, solve
from fastaoi.studies.evaluation import evaluate

if TYPE_CHECKING:
    import xarray as xr

DISTANCES = ("aoi_cdf_distance", "peak_cdf_distance")
_PEAKS, _ZOOMS, _ZOOM_POINTS = 4, 5, 33
_MULTIPLES = np.arange(1, 13)[:, None]  # of the freeze. The distributions have all but no kink at later ones
_DEVIATIONS = np.linspace(-5, 5, 81)
_LEVELS = np.linspace(0, 1, 202)[1:-1]


def convergence(
    system: System,
    orders: Iterable[int] = (1, 10, 100, 1000),
    metrics: str | Iterable[str] | None = None,
    engine: str = "auto",
    distances: bool = True,
) -> xr.Dataset:
    """Compare some Erlang orders with `k = inf`, in a Dataset along "k".

    For each metric m it has `m`, its exact limit `m_limit`, `m_error` (absolute) and `m_relative_error`. `*_rate` is
    the p of error ~ k^-p since the order before: nan at the first order, and where the error is lost in rounding.

    Parameters
    ----------
    system
        Its own `k` is ignored.
    orders
        The values of k.
    metrics
        Their names. By default, both means.
    engine
        As for `solve`.
    distances
        Whether to add `aoi_cdf_distance` and `peak_cdf_distance`, the largest gaps between the CDFs.

    Examples
    --------
    >>> study = fa.convergence(fa.System((0.5, 0.1), 1.0), [10, 1000], distances=False)
    >>> study["aoi_mean_error"].values.round(5).tolist()
    [0.01256, 0.00012]
    """
    import xarray as xr

    chosen, ks = parse_metrics(metrics, check_system(system)), _check_orders(orders)
    checks.choice("engine", engine, ENGINES)
    if not system.freeze:
        progress.caution(NO_FREEZE)
    with progress.bar("converging", 1 + len(ks), " orders") as advance:
        limits = _limits(system, chosen)
        advance(1)
        by_order = _at_orders(system, ks, chosen, engine)
    result = xr.Dataset(coords={"k": ks})
    for metric, values, exact in zip(chosen, by_order, limits, strict=True):
        error = np.abs(values - exact)
        with np.errstate(all="ignore"):
            relative = np.where(error == 0, 0, error / exact)
        result[metric.name], result[f"{metric.name}_limit"] = ("k", values), exact
        result[f"{metric.name}_error"], result[f"{metric.name}_relative_error"] = ("k", error), ("k", relative)
        result[f"{metric.name}_rate"] = "k", _rates(ks, relative, metric.name)
    for name, values in _distances(system, ks, engine).items() if distances else ():
        result[name], result[f"{name}_rate"] = ("k", values), ("k", _rates(ks, values, name))
    result.attrs = as_attributes({name: value for name, value in parameters_of(system).items() if name != "k"})
    return result


def required_order(system: System, tolerance: float = 1e-4, metric: str = "aoi_mean") -> int:
    """Return the smallest Erlang order that comes near enough to `k = inf`.

    Parameters
    ----------
    system
        Its own `k` is ignored.
    tolerance
        Relative for a metric, and absolute for a distance.
    metric
        A metric, "aoi_cdf_distance" or "peak_cdf_distance".

    Examples
    --------
    >>> fa.required_order(fa.System((0.5, 0.1), 1.0), 1e-3)
    36
    """
    tolerance, (highest, least) = checks.number("tolerance", tolerance), _range_of(metric)
    if not least <= tolerance < math.inf:
        raise LimitError(
            f"no order can be shown to reach tolerance={tolerance!r}. For {metric} it must be finite and at least "
            f"{least:g}. Raise it, or use k=inf, which is exact."
        )
    error, low = _error_function(check_system(system), metric), 1
    if not system.freeze:
        progress.caution(NO_FREEZE)
    with progress.bar("searching for k", 7 + math.log2(1 / tolerance + 1), " steps") as advance:
        while abs(error(low)) > tolerance:
            if low == highest:
                raise LimitError(
                    f"no order up to {highest:.0e} reaches tolerance={tolerance:g}: {metric} is still off by "
                    f"{abs(error(low)):.2g} there. Raise the tolerance, or use k=inf, which is exact."
                )
            low = _first_change(error, tolerance, low, min(low + 1 if low < 8 else 2 * low, highest))
            advance(1)
    return low


def measures(study: xr.Dataset) -> list[str]:
    """The metrics and distances that a convergence study holds."""
    return [str(name) for name in study.data_vars if f"{name}_rate" in study]


def cdf_distance(solution: Solution, limit: Solution, name: str) -> float:
    """The largest gap between two CDFs: a grid that resolves each multiple of the freeze, and zooms on its peaks."""
    assert solution.system is not None
    near, exact = (getattr(one, name.partition("_")[0]) for one in (solution, limit))
    # m Erlang freezes in a row last m freezes, with a standard deviation of √(m/k) of them.
    kinks = solution.system.freeze * (_MULTIPLES + np.sqrt(_MULTIPLES / solution.system.k) * _DEVIATIONS)
    x = np.unique(np.concatenate((kinks.ravel(), exact.ppf(_LEVELS), exact.isf([1e-3, 1e-4, 1e-6]), [0])))
    x = x[(x >= 0) & (x <= max(exact.isf(1e-12), near.isf(1e-6)))]
    gap = np.abs(near.cdf(x) - exact.cdf(x))
    peaks = np.flatnonzero((gap >= np.roll(gap, 1)) & (gap >= np.roll(gap, -1)))
    peaks = peaks[np.argsort(gap[peaks])[-_PEAKS:]]
    low, high, largest = x[np.maximum(peaks - 1, 0)], x[np.minimum(peaks + 1, len(x) - 1)], gap.max()
    for _ in range(_ZOOMS):
        x = np.linspace(low, high, _ZOOM_POINTS)
        gap = np.abs(near.cdf(x) - exact.cdf(x))
        centre, step = x[gap.argmax(axis=0), np.arange(len(low))], x[1] - x[0]
        low, high, largest = centre - step, centre + step, max(largest, gap.max())
    return float(largest)


def _at_orders(system: System, ks: Sequence[float], metrics: list[Metric], engine: str) -> Floats:
    """The metrics, by metric and order."""
    return evaluate(Points(system, {"k": np.array(ks, float)}, len(ks)), metrics, engine).or_raise()


def _limits(system: System, metrics: list[Metric]) -> Floats:
    limits = _at_orders(system, [math.inf], metrics, "auto")[:, 0]
    if (place := checks.first(limits == math.inf)) is not None:
        raise LimitError(f"{metrics[place].name} is infinite at k=inf, so no k comes near it. Use a smaller argument.")
    return limits


def _distances(system: System, ks: list[int], engine: str) -> dict[str, Floats]:
    def at_order(k: int) -> list[float]:
        solution = solve(replace(system, k=k), engine)
        return [cdf_distance(solution, limit, name) for name in DISTANCES]

    limit = solve(replace(system, k=math.inf))
    return dict(zip(DISTANCES, np.array(progress.mapped("comparing CDFs", at_order, ks)).T, strict=True))


def _range_of(metric: str) -> tuple[int, float]:
    """The highest order that `required_order` tries, and the least error that stands out from rounding."""
    return (10**8, 1e-9) if metric in DISTANCES or parse_metric(metric).order is None else (10**12, 1e-12)


def _check_orders(orders: Iterable[int]) -> list[int]:
    if isinstance(orders, str) or not isinstance(orders, Iterable):
        raise InputTypeError(f"orders must be a list of Erlang orders, got {orders!r}. Write [1, 10, 100].")
    ks = sorted({checks.count("an order", k, cure="Each is compared with k=inf, so leave that out.") for k in orders})
    if not ks or ks[-1] > 1e18:
        raise InputError(f"orders must hold at least one order, and none above 1e18, got {ks}. Write [1, 10, 100].")
    return ks


@np.errstate(all="ignore")
def _rates(ks: list[int], errors: Floats, metric: str) -> Floats:
    _, least = _range_of(metric)
    return np.append(np.nan, -np.diff(np.log(np.where(errors > least / 10, errors, np.nan))) / np.diff(np.log(ks)))


def _error_function(system: System, metric: str) -> Callable[[int], float]:
    """The signed error at an order."""
    if metric in DISTANCES:
        limit = solve(replace(system, k=math.inf))
        return cache(lambda k: cdf_distance(solve(replace(system, k=k)), limit, metric))
    (chosen,) = parse_metrics([metric], system)
    exact = _limits(system, [chosen]).item()
    if not exact > (SMALLEST_SF if chosen.kind == "sf" else 0):
        raise LimitError(f"{metric} is {exact:g} at k=inf, too small for a relative error. Lower its threshold.")
    return cache(lambda k: _at_orders(system, [k], [chosen], "auto").item() / exact - 1)


def _first_change(error: Callable[[int], float], tolerance: float, low: int, high: int) -> int:
    """The first order after `low` whose error is within tolerance or has changed sign, or else `high`."""
    sign = math.copysign(1, error(low))
    if sign * error(high) > tolerance:
        return high
    return bisect_left(range(high), True, low + 1, key=lambda k: sign * error(k) <= tolerance)
