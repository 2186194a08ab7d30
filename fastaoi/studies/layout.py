"""The points of a sweep, as a grid or a table, all checked before any is solved."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fastaoi.arrays import Flags
from fastaoi.errors import InputError, located
from fastaoi.jit import kernel
from fastaoi.model import checks
from fastaoi.model.asking import name_of
from fastaoi.model.dispatch import Rule
from fastaoi.model.hybrid import HybridSystem, check_known
from fastaoi.model.parameters import (
    Form,
    as_kind,
    check_names,
    check_value,
    form_of,
    kind_of,
    parameters_of,
    with_parameters,
)
from fastaoi.model.points import Points
from fastaoi.model.system import System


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
        if isinstance(base, HybridSystem):
            return cls(base, _table_columns(base, axes), True)
        check_names(base, axes)
        axes, rules = _with_rules_named(axes)
        columns = {name: _check_column(name, values, None, rules) for name, values in axes.items()}
        layout = cls(base, columns, True, rules=rules)
        layout._check_outages()
        if all(np.any(dead) for dead in layout._dead_servers()):
            raise InputError("the loss axes reach a point where every server has loss=1. Stop one of them below 1.")
        return layout

    @classmethod
    def table(
        cls, base: Any, values: Mapping[str, Any], labels: dict[str, np.ndarray], rows: Sequence[object]
    ) -> "Layout":
        """`rows` holds the name of each row, for errors."""
        fixed = parameters_of(base)  # they have columns in a result too
        labels = {f"input_{name}" if name in fixed else name: texts for name, texts in labels.items()}
        if isinstance(base, HybridSystem):
            return cls(base, _table_columns(base, values), False, labels)
        check_names(base, values)
        values, rules = _with_rules_named(values)
        columns = {name: _check_column(name, column, rows, rules) for name, column in values.items()}
        layout = cls(base, columns, False, labels, rules)
        layout._check_outages()
        if (row := checks.first(np.asarray(math.prod(layout._dead_servers())))) is not None:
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
        varied = {
            *self.columns,
            *(as_kind(name, sets[kind_of(name)]) for name in self.columns if kind_of(name) in sets),
        }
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

    def base_with(self, values: dict[str, Any]) -> System:
        return Points(self.base, {}, 1, self.rules).base_with(values)

    def _check_outages(self) -> None:
        if times := {name: 1.0 for name in self.columns if kind_of(name) in ("up", "down")}:
            with_parameters(self.base, times)

    def _dead_servers(self) -> list[Flags]:
        return [self.values(f"loss{place + 1}") == 1 for place in range(len(self.base.servers))]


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


def _table_columns(base: HybridSystem, columns: Mapping[str, Any]) -> dict[str, np.ndarray]:
    check_known(columns, base.parameters)
    return {name: checks.floats(name, _as_column(name, values)) for name, values in columns.items()}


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
