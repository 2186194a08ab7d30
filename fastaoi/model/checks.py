"""Checks of single values. Each returns the value as a plain Python type, or says what is wrong and the cure."""

import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from fastaoi.arrays import Flags, Floats
from fastaoi.errors import InputError, InputTypeError

_NEARLY_WHOLE = 2e-14  # np.geomspace(1, 1024, 11) holds 7.999999999999999


def _unwrap(value: Any) -> Any:
    """The Python scalar inside a NumPy scalar, or inside an array of no dimensions."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def first(faulty: Flags) -> int | None:
    """The flat index of the first fault, if there is one."""
    return int(np.argmax(faulty)) if np.any(faulty) else None


def number(name: str, value: Any) -> float:
    if type(value) is float:  # the tests below take a tenth of a whole solve
        return value
    value = _unwrap(value)
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputTypeError(f"{name} must be a number, got {value!r}. Pass an int or a float.")
    try:
        return float(value)
    except OverflowError:
        raise InputError(f"{name} is too large for a float, with {len(str(value))} digits. Lower it.") from None


def count(name: str, value: Any, least: int = 1, cure: str = "") -> int:
    """A whole number, which may be written as a float such as 1e3."""
    if type(value) is int and least <= value < 2**53:
        return value
    value = _unwrap(value)
    message = f"{name} must be a whole number >= {least}, got {value!r}. {cure}".rstrip()
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputTypeError(message)
    real = number(name, value)
    if not (math.isfinite(real) and abs(real - round(real)) <= _NEARLY_WHOLE * abs(real) and round(real) >= least):
        raise InputError(message)
    return int(value) if isinstance(value, Integral) else round(real)


def positive(name: str, value: Any, cure: str) -> float:
    real = number(name, value)
    if not 0 < real < math.inf:
        raise InputError(f"{name} must be a finite number > 0, got {real!r}. {cure}")
    return real


def rate(name: str, value: Any) -> float:
    return positive(name, value, "It is 1 over the mean service time.")


def arrival_rate(name: str, value: Any) -> float:
    return positive(name, value, "Leave a silent source out, and leave all arrivals out for packets at will.")


def share(name: str, value: Any) -> float:
    return positive(name, value, "Leave a silent source out. Shares need not sum to 1.")


def loss(name: str, value: Any) -> float:
    real = number(name, value)
    if not 0 <= real <= 1:
        raise InputError(f"{name} must be a probability in [0, 1], got {real!r}. Write 10 % as 0.1.")
    return real + 0.0  # -0.0 becomes 0.0


def up(name: str, value: Any) -> float:
    real = number(name, value)
    if not real > 0:
        raise InputError(f"{name} must be a mean time > 0, got {real!r}. Use inf for a link that is never down.")
    return real


def down(name: str, value: Any) -> float:
    real = number(name, value)
    if not 0 <= real < math.inf:
        raise InputError(f"{name} must be a finite mean time >= 0, got {real!r}. Use 0 for a link that is never down.")
    return real + 0.0


def freeze(name: str, value: Any) -> float:
    real = number(name, value)
    if not 0 <= real < math.inf:
        raise InputError(f"{name} must be a finite number >= 0, got {real!r}. Use freeze=0 to turn freezing off.")
    return real + 0.0  # -0.0 becomes 0.0


def freeze_rate(name: str, value: Any) -> float:
    real = number(name, value)
    if not (real > 0 and 1 / real < math.inf):
        raise InputError(f"{name} must be a number > 0, got {real!r}. It is 1/freeze: use inf to turn freezing off.")
    return real


def erlang_order(name: str, value: Any) -> float:
    """The order of a freeze: an int, or inf."""
    if isinstance(_unwrap(value), float) and value == math.inf:
        return math.inf
    return count(name, value, cure=f"Use {name}=inf (math.inf in Python) for a deterministic freeze.")


def flag(name: str, value: Any) -> bool:
    value = _unwrap(value)
    if not isinstance(value, bool):
        raise InputTypeError(f"{name} must be True or False, got {value!r}.")
    return value


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def floats(name: str, value: Any) -> Floats:
    """A new float array of any shape."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and not (array.dtype.kind == "O" and None in array):
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputTypeError(f"{name} must be a real number or a rectangular array of them, got {value!r:.200}.")


def rounding(*values: Any) -> float:
    """The relative rounding of the coarsest floats among some arrays, as they were given."""
    kinds = [np.dtype(value.dtype) for value in values if isinstance(getattr(value, "dtype", None), np.dtype)]
    return float(max([np.finfo(float).eps, *(np.finfo(kind).eps for kind in kinds if kind.kind == "f")]))


def probabilities(name: str, value: Any) -> Floats:
    """A new float array in [0, 1]. nan passes."""
    array = floats(name, value)
    bad = array[(array < 0) | (array > 1)]
    if bad.size:
        raise InputError(f"{name} must be a probability in [0, 1], got {bad[0]}. Write the 99th percentile as 0.99.")
    return array


def rates_of_generator(rates: Floats) -> None:
    off_diagonal = ~np.eye(len(rates), dtype=bool)
    bad = np.argwhere(~np.isfinite(rates) | ((rates < 0) & off_diagonal))
    if bad.size:
        row, column = bad[0]
        raise InputError(
            f"generator[{row}][{column}] is {rates[row, column]}. Rates must be finite, and >= 0 off the diagonal."
        )
