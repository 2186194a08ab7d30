"""The variable of a sweep that a plot shows, and how far its values can be trusted."""

from typing import TYPE_CHECKING

import numpy as np

from fastaoi.arrays import Flags
from fastaoi.errors import InputError, InputTypeError
from fastaoi.files.datasets import AT_MOST, BEST_FREEZE, BINDS, ERROR, OPTIMIZE, is_metric, is_result, result_names
from fastaoi.model import checks
from fastaoi.model.goal import Goal
from fastaoi.model.hybrid import TABLE, parameters_in
from fastaoi.model.metrics import SMALLEST_SF, parse_metric
from fastaoi.model.parameters import parameter_named
from fastaoi.plots import captions, words

if TYPE_CHECKING:
    import xarray as xr


def chosen(result: "xr.Dataset | xr.DataArray", metric: str | None) -> "xr.DataArray":
    """By default the first of `results`. A variable that the user derived may be named too."""
    import xarray as xr

    if isinstance(result, xr.DataArray):
        if metric not in (None, result.name):
            raise InputError(f"metric is {metric!r}, but the DataArray is {result.name!r}. Leave metric out.")
        return _marked(result)
    if not isinstance(result, xr.Dataset):
        raise InputTypeError(f"result must come from sweep or load, got {result!r:.200}.")
    names = list(dict.fromkeys([*results(result), *(str(name) for name in result.data_vars if name != ERROR)]))
    if not names:
        raise InputError("the Dataset has no variable to draw. Pass a sweep's result.")
    return _marked(result[names[0] if metric is None else checks.choice("metric", metric, names)])


def _marked(data: "xr.DataArray") -> "xr.DataArray":
    names = parameters_in(data.attrs.get(TABLE, ""))
    return data.rename({name: words.OF_TABLE + name for name in names if name in data.coords}) if names else data


def results(result: "xr.Dataset") -> list[str]:
    """What was optimised comes first."""
    return sorted(result_names(result), key=lambda name: name != result.attrs.get(OPTIMIZE))


def goal_of(result: "xr.Dataset | xr.DataArray") -> Goal | None:
    """What a sweep optimised, if it records that. Older files do not."""
    if OPTIMIZE not in result.attrs:
        return None
    limits = [limit.rpartition("=") for limit in result.attrs.get(AT_MOST, "").split(",") if limit]
    return Goal(
        parse_metric(result.attrs[OPTIMIZE]), tuple((parse_metric(name), float(most)) for name, _, most in limits)
    )


def fixed(result: "xr.Dataset | xr.DataArray") -> captions.Settings:
    """The parameters that the sweep fixed, those that a selection has fixed since, and how the freeze was chosen."""
    if TABLE in result.attrs:
        values = result.attrs | {name: values.item() for name, values in result.coords.items() if not values.ndim}
        return {words.OF_TABLE + name: values[name] for name in parameters_in(values[TABLE]) if name in values}
    coordinates = {str(name): values for name, values in result.coords.items() if parameter_named(str(name))}
    # A swept order replaces the shape that the base states as an scv.
    reshaped = [name.replace("order", "scv") for name in coordinates]
    settings = {name: value for name, value in captions.of_attributes(result.attrs).items() if name not in reshaped}
    settings |= {name: values.item() for name, values in coordinates.items() if not values.ndim}
    if "periodic" in coordinates:
        kinds = np.unique(coordinates["periodic"].values)
        settings["periodic"] = bool(kinds[0]) if len(kinds) == 1 else None
    best = f"each at its best {words.clock(settings)}"
    if goal := goal_of(result):
        settings[BEST_FREEZE] = best
        settings[OPTIMIZE] = f"for the {'lowest' if goal.sign > 0 else 'highest'} {words.in_prose(goal.metric.name)}"
        settings |= {BINDS + one.name: f"with {words.limit(one.name, most)}" for one, most in goal.limits}
    elif BEST_FREEZE in getattr(result, "data_vars", ()):
        settings[BEST_FREEZE] = best
    return settings


def in_order(data: "xr.DataArray", axes: list[str]) -> "xr.DataArray":
    """Numbers are sorted, and words stay in the user's order."""
    numeric = [axis for axis in axes if data[axis].dtype.kind in "iuf"]
    return data.sortby(numeric) if numeric else data


def ticks(data: "xr.DataArray", axis: str, settings: captions.Settings) -> np.ndarray:
    """The values along an axis, with policies, rules and flags in words."""
    values = data[axis].values
    if axis == "preempt" and words.clock(settings) == "freeze":
        return np.array([captions.tidy(settings | {axis: flag})["policy"] for flag in values], object)
    return np.array([words.choice(axis, value) for value in values], object) if words.is_worded(axis) else values


def name_of(data: "xr.DataArray") -> str:
    return "" if data.name is None else str(data.name)


def below_floor(data: "xr.DataArray") -> Flags:
    """Where a violation probability is too small to have any accurate digit."""
    return is_violation(data) & (data.values < SMALLEST_SF)


def above_floor(data: "xr.DataArray") -> "xr.DataArray":
    return data.where(~below_floor(data))


def wants_log_scale(data: "xr.DataArray") -> bool:
    finite = data.values[np.isfinite(data.values) & ~below_floor(data)]
    return bool(finite.size and (is_violation(data) or 0 < 100 * finite.min() < finite.max()))


def is_violation(data: "xr.DataArray") -> bool:
    # Arithmetic keeps a variable's name, so the values are checked as well.
    name = name_of(data)
    return is_metric(name) and parse_metric(name).kind == "sf" and not (data.values < 0).any()


def is_flag(data: "xr.DataArray") -> bool:
    """Whether it tells where a limit binds."""
    name, known = name_of(data), data.values[~np.isnan(data.values)]
    return is_result(name) and name.startswith(BINDS) and bool(np.isin(known, (0, 1)).all())
