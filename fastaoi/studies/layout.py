"""The points of a sweep, as a grid or a table, all checked before any is solved."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.engines.plan import first_answer
from fastaoi.errors import InputError, located
from fastaoi.jit import kernel
from fastaoi.model import checks
from fastaoi.model.asking import name_of
from fastaoi.model.dispatch import POLICIES, Rule, check_policy
from fastaoi.model.hybrid import HybridSystem, check_known, table_rates
from fastaoi.model.metrics import Metric
from fastaoi.model.parameters import (
    NO_FREEZE,
    Form,
    as_kind,
    check_names,
    check_value,
    form_of,
    kind_of,
    names_of_kind,
    parameters_of,
    with_parameters,
)
from fastaoi.model.points import Points, policy_flags
from fastaoi.model.system import NO_PERIOD, System, weights_of
from fastaoi.states.backward import TableSystems
from fastaoi.states.sizes import check_ahead


@dataclass(frozen=True)
class Layout:
    """`columns` are the axes of a grid, whose last varies fastest, or else the columns of a table."""

    base: Any
    """A `System` or a `HybridSystem`."""
    columns: dict[str, np.ndarray]
    is_grid: bool
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    """A table's other columns, as text."""
    rules: dict[str, Rule] = field(default_factory=dict)
    """As in `Points`."""

    @classmethod
    def grid(cls, base: System | HybridSystem, axes: Mapping[str, Any]) -> "Layout":
        if not axes:
            raise InputError("there is nothing to sweep. Give at least one axis, such as {'freeze': [0, 0.5, 1]}.")
        return cls._checked(base, axes, {}, None)

    @classmethod
    def table(
        cls, base: Any, values: Mapping[str, Any], labels: dict[str, np.ndarray], rows: Sequence[object]
    ) -> "Layout":
        """`rows` holds the name of each row, for errors."""
        fixed = parameters_of(base)  # they have columns in a result too
        labels = {f"input_{name}" if name in fixed else name: texts for name, texts in labels.items()}
        return cls._checked(base, values, labels, rows)

    @classmethod
    def _checked(
        cls, base: Any, values: Mapping[str, Any], labels: dict[str, np.ndarray], rows: Sequence[object] | None
    ) -> "Layout":
        """A grid has no `rows`."""
        if isinstance(base, HybridSystem):
            check_known(values, base.parameters)
            columns = {name: checks.floats(name, _as_column(name, column)) for name, column in values.items()}
            return cls(base, columns, rows is None, labels)
        check_names(base, values)
        values, rules = _with_rules_named(values)
        columns = {name: _check_column(name, column, rows, rules) for name, column in values.items()}
        if times := {name: 1.0 for name in columns if kind_of(name) in ("up", "down")}:
            with_parameters(base, times)  # which refuses half of an outage
        layout = cls(base, columns, rows is None, labels, rules)
        dead = [layout.values(name) == 1 for name in names_of_kind(base, "loss")]
        if rows is None and all(map(np.any, dead)):
            raise InputError("the loss axes reach a point where every server has loss=1. Stop one of them below 1.")
        if rows is not None and (row := checks.first(np.asarray(math.prod(dead)))) is not None:
            raise InputError(f"row {rows[row]}: every server has loss=1, so no update ever arrives. Lower one loss.")
        return layout

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.columns.values()))
        return lengths if self.is_grid else lengths[:1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that are the same at every point."""
        sets = {"freeze_rate": "freeze", "scv": "order", "policy": "preempt"} if isinstance(self.base, System) else {}
        varied = {*self.columns, *(as_kind(one, sets[kind_of(one)]) for one in self.columns if kind_of(one) in sets)}
        return {name: value for name, value in parameters_of(self.base).items() if name not in varied}

    def values(self, name: str) -> np.ndarray:
        """The axis or the column of a parameter, or else its one value in the base."""
        return Points(self.base, self.columns, 1).column(name)

    def points(self, start: int, stop: int) -> Points:
        if not self.is_grid:
            return Points(self.base, self.columns, self.size, self.rules).take(slice(start, stop))
        columns = {
            name: _tile(axis, math.prod(self.shape[place + 1 :]), start, stop)
            for place, (name, axis) in enumerate(self.columns.items())
        }
        return Points(self.base, columns, stop - start, self.rules)


def _with_rules_named(columns: Mapping[str, Any]) -> tuple[Mapping[str, Any], dict[str, Rule]]:
    """Put names in place of the functions among some dispatch rules. Returns those functions too."""
    given = columns.get("dispatch", "")
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    rules, names = dict[str, Rule](), dict[int, str]()
    for rule in listed:
        if callable(rule) and id(rule) not in names:
            namesakes = sum(name_of(other) == name_of(rule) for other in rules.values())
            names[id(rule)] = name_of(rule) + (f" ({namesakes + 1})" if namesakes else "")
            rules[names[id(rule)]] = rule
    named = {"dispatch": [names.get(id(one), one) for one in listed]} if "dispatch" in columns else {}
    return {**columns, **named}, rules


def _tile(axis: np.ndarray, stride: int, start: int, stop: int) -> np.ndarray:
    """axis[i // stride % len(axis)] for i in start..stop."""
    if axis.dtype != float:
        return axis[np.arange(start, stop) // stride % len(axis)]
    out = np.empty(stop - start, axis.dtype)
    _fill(axis, start // stride % len(axis), min(stride - start % stride, len(out)), min(stride, len(out)), out)
    return out


@kernel
def _fill(axis: np.ndarray, place: int, repeats: int, stride: int, out: np.ndarray) -> None:
    """Write axis[place] so many times, and each later value `stride` times. NumPy's repeat would hold the GIL."""
    for i in range(len(out)):
        if repeats == 0:
            place, repeats = place + 1 if place + 1 < len(axis) else 0, stride
        out[i], repeats = axis[place], repeats - 1


def _as_column(name: str, values: Any) -> np.ndarray:
    given = values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    array = np.atleast_1d(np.asarray(given) if hasattr(given, "dtype") else np.array(list(given), object))
    if array.ndim != 1 or not array.size:
        raise InputError(f"the values of {name} have shape {array.shape}. Give a flat list of at least one.")
    return array


def _check_column(name: str, values: Any, rows: Sequence[object] | None, rules: Mapping[str, Rule]) -> np.ndarray:
    array = _as_column(name, values)
    suspects: Iterable[int] = range(len(array))
    if array.dtype.kind in "biuf" and kind_of(name) == "scv":
        suspects = sorted(np.unique(array, return_index=True)[1].tolist())
    elif array.dtype.kind in "biuf":
        # Other valid values form an interval, or its whole numbers, so a few speak for all. argmax finds a nan.
        finite = np.where(np.isfinite(array), array + 0.0, 0)
        fractions = np.abs(finite - finite.round()) / np.maximum(np.abs(finite), 1e-300)
        suspects = sorted(map(int, (array.argmin(), array.argmax(), fractions.argmax())))
    elif form_of(name) == Form.WORD:
        suspects = sorted(np.unique(array.astype(str), return_index=True)[1].tolist())
    for row in suspects:
        with located(f"axis {name}" if rows is None else f"row {rows[row]}, column {name}"):
            if not (name == "dispatch" and array[row] in list(rules)):
                check_value(name, array[row])
    if form_of(name) == Form.WORD:
        return array.astype(str).astype(object)
    column: np.ndarray = array.astype(form_of(name).dtype)
    return column.round() if form_of(name) == Form.WHOLE else column


def check_table(layout: Layout, metrics: list[Metric]) -> None:
    """Refuse a negative rate at any point of a `HybridSystem`, and chains that are faulty or too large."""
    most, step = np.zeros((1, len(layout.base.transitions))), 1_000_000 // len(layout.base.transitions) + 1
    for start in range(0, layout.size, step):
        points = layout.points(start, min(start + step, layout.size))
        most = np.maximum(most, table_rates(layout.base, points.columns, points.size).max(axis=0))
    for metric in metrics:
        TableSystems(layout.base, most, metric.law or "peak").explore()


def check_axes(layout: Layout, optimizes: bool) -> None:
    """Look for axes that contradict each other, that have no effect, or that leave nothing to solve."""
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
    return values if layout.is_grid else np.broadcast_to(values, layout.size)[layout.columns["policy"] == policy]


def _check_some_point_fits(layout: Layout) -> None:
    """Refuse a sweep whose points would all be too large. Only fewer service phases are sure to help."""
    columns = layout.columns
    tried: dict[str, set[Any]] = {"freeze": set(np.unique(layout.values("freeze") > 0).astype(float))}
    no_outage = {"down": 0.0, "up": math.inf}
    for name, values in columns.items():
        if name in ("preempt", "dispatch"):
            tried[name] = set(values.tolist())
        elif kind_of(name) == "order":
            tried[name] = {values.min()}
        elif kind_of(name) == "scv":
            tried[as_kind(name, "order")] = {math.floor(1 / min(values.max(), 1))}
        elif kind_of(name) in no_outage and no_outage[kind_of(name)] in values:
            tried[name] = {no_outage[kind_of(name)]}
    if "policy" in columns:
        freezes, preempts = policy_flags(columns["policy"])
        tried["freeze"], tried["preempt"] = set(freezes.astype(float).tolist()), set(preempts.tolist())
    if layout.base.periodic:
        tried["freeze"] = {1.0}
    choices = (dict(zip(tried, chosen, strict=True)) for chosen in product(*map(sorted, tried.values())))
    first_answer(choices, lambda choice: check_ahead(layout.points(0, 1).base_with(choice)))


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
