"""Latencies as a user gives them: samples, or a frozen `scipy.stats` law."""

import math
from typing import Any

import numpy as np

from fastaoi import progress
from fastaoi.arrays import Floats
from fastaoi.errors import InputError, InputTypeError

LEAST_TO_FIT = 20
_NOTABLE_CORRELATION = 0.2


def is_law(data: object) -> bool:
    return all(hasattr(data, name) for name in ("isf", "rvs", "support"))


def check_law(law: Any) -> Any:
    try:
        least, variance = law.support()[0], law.var()
    except TypeError:
        raise InputTypeError(
            "the law has no parameters. Freeze it, as in scipy.stats.lognorm(0.5, scale=20)."
        ) from None
    if np.ndim(least) or math.isnan(least):
        raise InputError(f"the law's support starts at {least}. Give it one valid value for each parameter.")
    if least < 0:
        raise InputError(f"the law's support starts at {least:g}, but no latency is negative. Shift or truncate it.")
    if not math.isfinite(variance):
        raise InputError(
            f"the law's variance is {variance}, so the mean AoI would be infinite. Truncate it, or lighten its tail."
        )
    if not law.mean() > 0:
        raise InputError("the law is always 0. Give one with a mean above 0.")
    return law


def check_samples(data: Any, least: int) -> Floats:
    """The samples in their order, less the missing ones."""
    samples = as_floats(data)
    bad = np.flatnonzero((samples < 0) | np.isinf(samples))
    if bad.size:
        raise InputError(f"row {bad[0]} (from 0): {bad_latency(samples[bad[0]])}")
    missing = np.isnan(samples)
    samples = samples[~missing]
    if samples.size < least:
        raise InputError(f"there are {samples.size} latencies, and at least {least} are needed. Measure for longer.")
    if not samples.any():
        raise InputError(f"all {samples.size:,} latencies are 0. Measure with a finer clock.")
    if missing.any():
        progress.caution(f"{missing.sum():,} of {missing.size:,} latencies are empty, and are left out.")
    return samples


def bad_latency(value: float, cure: str = "remove it, and give the server a loss") -> str:
    kind = "negative" if value < 0 else "infinite"
    return f"the latency {value:g} is {kind}. If it marks a lost packet, {cure}."


def caution_before_fit(samples: Floats) -> None:
    if zeros := np.count_nonzero(samples == 0):
        progress.caution(
            f"{zeros:,} of {samples.size:,} latencies are 0, as from a coarse clock. They count as 0 in the mean."
        )
    correlation = lag_one_correlation(samples)
    if abs(correlation) > max(_NOTABLE_CORRELATION, 3 / math.sqrt(samples.size)):
        progress.caution(
            f"Successive latencies are correlated (lag-1 correlation {correlation:.2f}), but the model draws them "
            "independently. The real link's ages can differ, most of all in the tail."
        )


def lag_one_correlation(samples: Floats) -> float:
    if samples.min() == samples.max():
        return 0.0
    centred = samples / samples.mean() - 1
    return float(centred[1:] @ centred[:-1] / (centred @ centred))


def as_floats(data: Any) -> Floats:
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise InputTypeError(
            f"got {data!r:.100} in place of latencies. Read the file first, with fastaoi.read_trace, "
            "or use the command line's --latencies."
        )
    values = np.ma.filled(data.astype(float), np.nan) if np.ma.isMaskedArray(data) else np.asarray(data)
    values = values.ravel() if values.ndim == 2 and 1 in values.shape else values
    if values.ndim != 1:
        got = f"the shape {values.shape}" if values.ndim else f"{data!r:.100}"
        raise InputTypeError(f"latencies must be one column of numbers or a frozen scipy.stats law, got {got}.")
    if values.dtype.kind in "iuf":
        return values.astype(float)
    if values.dtype.kind not in "OU":
        raise InputTypeError(f"latencies must be numbers, got {values.dtype}. Convert them, as to milliseconds.")
    return np.array([_as_float(row, cell) for row, cell in enumerate(values.tolist())], float)


def _as_float(row: int, cell: Any) -> float:
    if cell is None or str(cell).strip() in ("", "<NA>"):
        return math.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        raise InputError(f"row {row} (from 0): {cell!r:.100} is not a number. Correct or remove it.") from None
