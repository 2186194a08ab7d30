"""Checks of what a user gives. Each returns the value as a plain type, or says what is wrong and the cure."""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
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


def refuse(faulty: Flags, message: str, **values: Any) -> None:
    """Raise for the first fault, if there is one. The message gets its flat index as {at}, and the `values` there."""
    if (at := first(faulty)) is not None:
        there = {name: np.broadcast_to(value, faulty.shape).flat[at] for name, value in values.items()}
        raise InputError(message.format(at=at, **there))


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


def _real(kind: str, allows: Callable[[float], bool], usual_cure: str = "") -> Callable[..., float]:
    """Make the check of a number of some `kind`."""

    def check(name: str, value: Any, cure: str = usual_cure) -> float:
        real = number(name, value)
        if not allows(real):
            raise InputError(f"{name} must be {kind}, got {real!r}. {cure}")
        return real + 0.0  # -0.0 becomes 0.0

    return check


_POSITIVE = "a finite number > 0", lambda x: 0 < x < math.inf
_NOT_NEGATIVE = "a finite number >= 0", lambda x: 0 <= x < math.inf
positive = _real(*_POSITIVE)
rate = _real(*_POSITIVE, "It is 1 over the mean service time.")
arrival_rate = _real(*_POSITIVE, "Leave a silent source out, and leave all arrivals out for packets at will.")
share = _real(*_POSITIVE, "Leave a silent source out. Shares need not sum to 1.")
speed = _real(*_NOT_NEGATIVE, "Use 0 for a pause.")
freeze = _real(*_NOT_NEGATIVE, "Use freeze=0 to turn freezing off.")
freeze_rate = _real(
    "a number > 0", lambda x: x > 0 and 1 / x < math.inf, "It is 1/freeze: use inf to turn freezing off."
)
loss = _real("a probability in [0, 1]", lambda x: 0 <= x <= 1, "Write 10 % as 0.1.")
up = _real("a mean time > 0", lambda x: x > 0, "Use inf for a link that is never down.")
down = _real("a finite mean time >= 0", lambda x: 0 <= x < math.inf, "Use 0 for a link that is never down.")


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


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return str(value)


def floats(name: str, value: Any) -> Floats:
    """A new float array of any shape."""
    with suppress(TypeError, ValueError):
        array = np.asarray(value)
        if array.dtype.kind in "biufO" and not (array.dtype.kind == "O" and None in array):
            return array.astype(np.float64)
    raise InputTypeError(f"{name} must be a real number or a rectangular array of them, got {value!r:.200}.")


def rounding(*values: Any) -> float:
    """The relative rounding of the coarsest floats among some arrays, as they were given."""
    kinds = [np.dtype(value.dtype) for value in values if isinstance(getattr(value, "dtype", None), np.dtype)]
    return float(max([np.finfo(float).eps, *(np.finfo(kind).eps for kind in kinds if kind.kind == "f")]))


def probabilities(name: str, value: Any) -> Floats:
    """A new float array in [0, 1]. nan passes."""
    array = floats(name, value)
    message = "{name} must be a probability in [0, 1], got {value}. Write the 99th percentile as 0.99."
    refuse((array < 0) | (array > 1), message, name=name, value=array)
    return array


def vector(name: str, value: Any, size: int, of: str, are_chances: bool = False) -> Floats:
    """A number >= 0 for each of a generator's states or conditions, as a list, a row or a column."""
    array = floats(name, value)
    if array.shape not in ((size,), (1, size), (size, 1)):
        raise InputError(f"{name} has shape {array.shape}, but generator has {size} {of}. Give one value for each.")
    allowed = (array >= 0) & (array <= 1 if are_chances else array < math.inf)
    kind = "a probability in [0, 1]" if are_chances else "a finite number >= 0"
    refuse(~allowed, "{name}[{at}] is {value}. Make it {kind}.", name=name, value=array, kind=kind)
    return array.ravel() + 0.0  # -0.0 becomes 0.0


def rates_of_generator(rates: Floats) -> None:
    row, column = np.ogrid[: len(rates), : len(rates)]
    message = "generator[{row}][{column}] is {rate}. Rates must be finite, and >= 0 off the diagonal."
    refuse(~np.isfinite(rates) | ((rates < 0) & (row != column)), message, row=row, column=column, rate=rates)


def rows_of_sub_generator(sums: Floats, diagonal: Floats, rounding: float, noun: str) -> None:
    """`noun` is what a row stands for: a state or a phase."""
    refuse(
        (sums == 0) & (diagonal == 0),
        "row {at} of generator is all 0, so that {noun} is absorbing. Leave the absorbing state out: give only the "
        "rows and columns of the others{cure}.",
        noun=noun,
        cure=", with their rates into it as success" if noun == "state" else "",
    )
    refuse(
        sums > rounding * np.abs(diagonal),
        "row {at} of generator sums to {total:g}, above 0, so it is no sub-generator. Set its diagonal to minus the "
        "total rate out of that {noun}, absorption included.",
        total=sums,
        noun=noun,
    )


def leads_to(linked: Flags, goal: Flags) -> Flags:
    """The states with a path to `goal`. SciPy can find them too, but a `System` must not wait for it to load."""
    reached, frontier = goal.copy(), goal
    while frontier.any():
        frontier = linked[:, frontier].any(axis=1) & ~reached
        reached |= frontier
    return reached
