"""The variable of a sweep that a plot shows, and how far its values can be trusted."""

from typing import TYPE_CHECKING

import numpy as np

from fastaoi.arrays import Flags
from fastaoi.errors import InputError, InputTypeError
from fastaoi.files.datasets import BEST_FREEZE, ERROR, is_result, result_names
from fastaoi.model import checks
from fastaoi.solution.metrics import SMALLEST_SF, parse_metric

if TYPE_CHECKING:
    import xarray as xr


def chosen(result: "xr.Dataset | xr.DataArray", metric: str | None) -> "xr.DataArray":
    """By default the first result. A variable that the user derived may be named too."""
    import xarray as xr

    if isinstance(result, xr.DataArray):
        if metric not in (None, result.name):
            raise InputError(f"metric is {metric!r}, but the DataArray is {result.name!r}. Leave metric out.")
        return result
    if not isinstance(result, xr.Dataset):
        raise InputTypeError(f"result must come from sweep or load, got {result!r:.200}.")
    names = list(dict.fromkeys([*result_names(result), *(str(name) for name in result.data_vars if name != ERROR)]))
    if not names:
        raise InputError("the Dataset has no variable to draw. Pass a sweep's result.")
    return result[names[0] if metric is None else checks.choice("metric", metric, names)]


def name_of(data: "xr.DataArray") -> str:
    return "" if data.name is None else str(data.name)


def below_floor(data: "xr.DataArray") -> Flags:
    """Where a violation probability is too small to have any accurate digit."""
    return _is_violation(data) & (data.values < SMALLEST_SF)


def wants_log_scale(data: "xr.DataArray") -> bool:
    finite = data.values[np.isfinite(data.values) & ~below_floor(data)]
    return bool(finite.size and 0 < (1 if _is_violation(data) else 100) * finite.min() < finite.max())


def _is_violation(data: "xr.DataArray") -> bool:
    # Arithmetic keeps a variable's name, so the values are checked as well.
    name = name_of(data)
    return is_result(name) and name != BEST_FREEZE and parse_metric(name).kind == "sf" and not (data.values < 0).any()
