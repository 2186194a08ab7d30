"""Checks of a sweep as a whole: axes that contradict each other, that leave nothing to solve, or have no effect."""

import math
from itertools import product
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.errors import InputError, LimitError, located
from fastaoi.model.dispatch import POLICIES, check_policy
from fastaoi.model.hybrid import table_rates
from fastaoi.model.metrics import Metric
from fastaoi.model.parameters import NO_FREEZE, as_kind, kind_of
from fastaoi.model.points import policy_flags
from fastaoi.model.system import NO_PERIOD, weights_of
from fastaoi.states.backward import TableSystems
from fastaoi.states.sizes import check_ahead
from fastaoi.studies.layout import Layout


def check_table(layout: Layout, metrics: list[Metric]) -> None:
    """Refuse a negative rate at any point of a `HybridSystem`, and chains that are faulty or too large."""
    most, step = np.zeros((1, len(layout.base.transitions))), 1_000_000 // len(layout.base.transitions) + 1
    for start in range(0, layout.size, step):
        points = layout.points(start, min(start + step, layout.size))
        most = np.maximum(most, table_rates(layout.base, points.columns, points.size).max(axis=0))
    for metric in metrics:
        TableSystems(layout.base, most, metric.law or "peak").explore()


def check_axes(layout: Layout, optimizes: bool) -> None:
    _check_policies(layout, optimizes)
    _check_timers(layout, optimizes)
    _caution_of_needless_axes(layout, optimizes)
    _check_some_point_fits(layout)


def _check_policies(layout: Layout, optimizes: bool) -> None:
    """Each policy must agree with every freeze and `preempt` that it meets."""
    columns = layout.columns
    lists_freezes = not layout.is_grid and columns.keys() & {"freeze", "freeze_rate"}
    for policy in dict.fromkeys(columns.get("policy", ())):
        has_freeze = _met_by(policy, layout, "freeze") > 0
        with located("column policy"):
            preempts = _met_by(policy, layout, "preempt") if "preempt" in columns else ()
            check_policy(policy, optimizes or bool(has_freeze.all()), preempts)
        if lists_freezes and has_freeze.any() and not POLICIES[policy][0]:
            progress.caution(f"The rows of the policy {policy!r} have no freeze, whatever freeze they give.")


def _check_timers(layout: Layout, optimizes: bool) -> None:
    """No point may have a timer with no freeze or with arrivals, or a buffer with nothing to keep."""

    def meet(one: np.ndarray, other: np.ndarray) -> bool:
        return bool(one.any() and other.any() if layout.is_grid else (one & other).any())

    periodic = layout.values("periodic")
    lacks_freeze = (layout.values("freeze") == 0) & (not optimizes)
    if meet(periodic, lacks_freeze) or (
        "policy" in layout.columns and meet(periodic, ~policy_flags(layout.columns["policy"])[0])
    ):
        raise InputError(f"{NO_PERIOD} Leave out the points that have none.")
    if "periodic" in layout.columns and periodic.any():
        layout.base.replace(periodic=True, freeze=1.0)
    if layout.columns.keys() & {"buffer", "periodic"} and meet(layout.values("buffer"), ~periodic):
        layout.base.replace(periodic=False, buffer=True)


def _met_by(policy: str, layout: Layout, name: str) -> np.ndarray:
    """In a grid a policy meets all values of a parameter, and in a table only those of its own rows."""
    values = layout.values(name)
    if layout.is_grid:
        return values
    return np.broadcast_to(values, layout.size)[layout.columns["policy"] == policy]


def _check_some_point_fits(layout: Layout) -> None:
    """Refuse a sweep whose points would all be too large. Only fewer service phases are sure to help."""
    columns = layout.columns
    tried: dict[str, set[Any]] = {"freeze": set(np.unique(layout.values("freeze") > 0).astype(float))}
    for name, values in columns.items():
        if name in ("preempt", "dispatch"):
            tried[name] = set(values.tolist())
        elif kind_of(name) == "order":
            tried[name] = {values.min()}
        elif kind_of(name) == "scv":
            tried[as_kind(name, "order")] = {math.floor(1 / min(values.max(), 1))}
        elif kind_of(name) == "down" and values.min() == 0:
            tried[name] = {0.0}
        elif kind_of(name) == "up" and values.max() == math.inf:
            tried[name] = {math.inf}
    if "policy" in columns:
        freezes, preempts = policy_flags(columns["policy"])
        tried["freeze"], tried["preempt"] = set(freezes.astype(float).tolist()), set(preempts.tolist())
    if layout.base.periodic:
        tried["freeze"] = {1.0}
    refusals = []
    for chosen in product(*map(sorted, tried.values())):
        try:
            return check_ahead(layout.base_with(dict(zip(tried, chosen, strict=True))))
        except LimitError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _caution_of_needless_axes(layout: Layout, optimizes: bool) -> None:
    base, columns = layout.base, layout.columns
    freezes = optimizes or bool((layout.values("freeze") > 0).any())
    if "policy" in columns and not policy_flags(columns["policy"])[0].any():
        freezes = False
        if layout.is_grid and "freeze" in columns:
            progress.caution("The freeze has no effect, since none of the policies has one.")
    if not freezes and "k" in columns and (columns["k"] < math.inf).any():
        progress.caution(NO_FREEZE)
    if "preempt" in columns and len(base.servers) == 1 and base.arrivals is None and not base.buffer:
        progress.caution("preempt has no effect with one server, on which no packet becomes obsolete.")
    if "share1" in columns and len(weights_of(base)) == 1:
        progress.caution("share1 has no effect with one source. Give several shares.")
