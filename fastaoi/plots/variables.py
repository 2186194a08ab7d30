"""The variable of a sweep that a plot shows, its axes, and how far its values can be trusted."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axis import Axis

from fastaoi.arrays import Flags
from fastaoi.errors import InputError, InputTypeError
from fastaoi.files.formats import AT_MOST, BEST_FREEZE, BINDS, ERROR, OPTIMIZE, is_metric, is_result
from fastaoi.model import checks
from fastaoi.model.goal import Goal
from fastaoi.model.hybrid import TABLE, parameters_in
from fastaoi.model.metrics import SMALLEST_SF, parse_metric
from fastaoi.model.parameters import parameter_named
from fastaoi.plots import style, words

if TYPE_CHECKING:
    import xarray as xr

_LETTERS_BESIDE = 18  # in one line of a tick on a y axis


def chosen(result: xr.Dataset | xr.DataArray, metric: str | None) -> xr.DataArray:
    """By default the first of `results`. A variable that the user derived may be named too."""
    import xarray as xr

    if isinstance(result, xr.Dataset):
        names = list(dict.fromkeys([*results(result), *(str(name) for name in result.data_vars if name != ERROR)]))
        if not names:
            raise InputError("the Dataset has no variable to draw. Pass a sweep's result.")
        result = result[names[0] if metric is None else checks.choice("metric", metric, names)]
    elif not isinstance(result, xr.DataArray):
        raise InputTypeError(f"result must come from sweep or load, got {result!r:.200}.")
    elif metric not in (None, result.name):
        raise InputError(f"metric is {metric!r}, but the DataArray is {result.name!r}. Leave metric out.")
    of_table = [name for name in parameters_in(result.attrs.get(TABLE, "")) if name in result.coords]
    return result.rename({name: words.OF_TABLE + name for name in of_table}) if of_table else result


def results(result: xr.Dataset) -> list[str]:
    """What was optimised comes first."""
    return sorted(filter(is_result, map(str, result.data_vars)), key=lambda name: name != result.attrs.get(OPTIMIZE))


def goal_of(result: xr.Dataset | xr.DataArray) -> Goal | None:
    """What a sweep optimised, if it records that. Older files do not."""
    limits = (limit.rpartition("=") for limit in result.attrs.get(AT_MOST, "").split(",") if limit)
    at_most = tuple((parse_metric(name), float(most)) for name, _, most in limits)
    return Goal(parse_metric(result.attrs[OPTIMIZE]), at_most) if OPTIMIZE in result.attrs else None


def fixed(result: xr.Dataset | xr.DataArray) -> words.Settings:
    """The parameters that the sweep fixed, those that a selection has fixed since, and how the freeze was chosen."""
    if TABLE in result.attrs:
        values = result.attrs | {name: values.item() for name, values in result.coords.items() if not values.ndim}
        return {words.OF_TABLE + name: values[name] for name in parameters_in(values[TABLE]) if name in values}
    coordinates = {str(name): values for name, values in result.coords.items() if parameter_named(str(name))}
    # A swept order replaces the shape that the base states as an scv.
    reshaped = [name.replace("order", "scv") for name in coordinates]
    settings = {name: value for name, value in words.of_attributes(result.attrs).items() if name not in reshaped}
    settings |= {name: values.item() for name, values in coordinates.items() if not values.ndim}
    if "periodic" in coordinates:
        kinds = np.unique(coordinates["periodic"].values)
        settings["periodic"] = bool(kinds[0]) if len(kinds) == 1 else None
    goal = goal_of(result)
    if goal or BEST_FREEZE in getattr(result, "data_vars", ()):
        settings[BEST_FREEZE] = f"each at its best {words.clock(settings)}"
    if goal:
        settings[OPTIMIZE] = f"for the {'lowest' if goal.sign > 0 else 'highest'} {words.in_prose(goal.metric.name)}"
        settings |= {BINDS + one.name: f"with {words.limit(one.name, most)}" for one, most in goal.limits}
    return settings


def in_order(data: xr.DataArray, axes: list[str]) -> xr.DataArray:
    """Numbers are sorted, and words stay in the user's order."""
    numeric = [axis for axis in axes if data[axis].dtype.kind in "iuf"]
    return data.sortby(numeric) if numeric else data


def lay_out(axis: Axis, coordinate: xr.DataArray, settings: words.Settings, share: float = 0.97) -> np.ndarray:
    """Label and scale an axis, and return the places of the coordinate's values on it.

    With inf or words among them, they are equally spaced, in order. Their ticks may fill this `share` of the width.
    """
    name, values, is_across = name_of(coordinate), coordinate.values, axis is axis.axes.xaxis
    if name == "preempt" and words.clock(settings) == "freeze":
        values = np.array([words.tidy(settings | {name: flag})["policy"] for flag in values], object)
    elif words.is_worded(name):
        values = np.array([words.choice(name, value) for value in values], object)
    is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
    axis.set_label_text(words.label("policy" if name == "preempt" else name, settings))
    axis.axes.set(**{"xscale" if is_across else "yscale": "log" if is_numeric and _is_geometric(values) else "linear"})
    if is_numeric:
        return values

    places = {value: place for place, value in enumerate(dict.fromkeys(values.tolist()))}
    named = np.linspace(0, len(places) - 1, 9 if values.dtype.kind == "f" else 30).round()
    ticks = {
        place: words.number(value) if isinstance(value, float) else str(value)
        for value, place in places.items()
        if place in named
    }
    width = max(int(share * style.letters_across(axis.axes) / len(ticks)), 1) if is_across else _LETTERS_BESIDE
    lines = [textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False) for text in ticks.values()]
    if is_across and any(len(wrapped) > 3 or len(line) > width for wrapped in lines for line in wrapped):
        axis.set_ticks(list(ticks), ticks.values(), parse_math=False, rotation=45, horizontalalignment="right")
    else:
        axis.set_ticks(list(ticks), ["\n".join(wrapped) for wrapped in lines], parse_math=False)
    return np.array([places[value] for value in values.tolist()])


def _is_geometric(values: np.ndarray) -> bool:
    """Whether they span a decade, and are nearer to equal ratios than to equal steps."""
    ordered = np.unique(values).astype(float)
    if len(ordered) < 3 or not 0 < 10 * ordered[0] <= ordered[-1]:
        return False
    ratios, steps = np.diff(np.log(ordered)), np.diff(ordered)
    return ratios.std() / ratios.mean() < steps.std() / steps.mean()


def name_of(data: xr.DataArray) -> str:
    return "" if data.name is None else str(data.name)


def below_floor(data: xr.DataArray) -> Flags:
    """Where a violation probability is too small to have any accurate digit."""
    return is_violation(data) & (data.values < SMALLEST_SF)


def above_floor(data: xr.DataArray) -> xr.DataArray:
    return data.where(~below_floor(data))


def wants_log_scale(data: xr.DataArray) -> bool:
    finite = data.values[np.isfinite(data.values) & ~below_floor(data)]
    return bool(finite.size and (is_violation(data) or 0 < 100 * finite.min() < finite.max()))


def is_violation(data: xr.DataArray) -> bool:
    # Arithmetic keeps a variable's name, so the values are checked as well.
    name = name_of(data)
    return is_metric(name) and parse_metric(name).kind == "sf" and not (data.values < 0).any()


def is_flag(data: xr.DataArray) -> bool:
    """Whether it tells where a limit binds."""
    name, known = name_of(data), data.values[~np.isnan(data.values)]
    return is_result(name) and name.startswith(BINDS) and bool(np.isin(known, (0, 1)).all())
