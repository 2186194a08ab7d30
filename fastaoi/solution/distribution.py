"""The distribution of AoI or of peak AoI, with the methods of a frozen `scipy.stats` distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastaoi.arrays import Flags, Ints
from fastaoi.engines.protocols import AOI, PEAK, SMALLEST_TAIL
from fastaoi.errors import InputError, InputTypeError, LimitError
from fastaoi.model import checks
from fastaoi.numerics.quantiles import CDF, PDF, SF
from fastaoi.solution.expectation import integrate
from fastaoi.solution.laws import Laws

MAX_MOMENT = 170
"""Past this order, n! alone overflows a float."""

LEAST_VARIANCE = 1e-9
"""The least share of the second moment that leaves a variance some six digits."""
LEAST_VALUE = 1e-300
"""A smaller moment is too near underflow to trust."""

_LEAST_LOGGED = 1e-18  # a smaller tail has no accurate logarithm
_BLOCK = 1 << 15


class Distribution:
    """An exact distribution. Functions of x take a scalar or an array of any shape, and return the same."""

    def __init__(self, laws: Laws, law: int, fastest: float, name: str = "") -> None:
        """`laws` holds the distributions of one system, whose unit of time is 1/`fastest`."""
        self._laws, self._law, self._fastest, self._name = laws, law, fastest, name or ("AoI", "peak AoI")[law]

    def __repr__(self) -> str:
        return f"<Distribution of {self._name} with mean {self.mean():.12g}>"

    def moment(self, order: int) -> float:
        """The raw moment E[X^order]."""
        order = checks.count("order", order, least=0)
        if order > MAX_MOMENT:
            raise LimitError(f"order={order} is past the limit of {MAX_MOMENT} for moments. Ask for a lower one.")
        value = self._raw(order)
        if not LEAST_VALUE < value < math.inf:
            return representable(f"moment {order}", self._far_moment(order))
        for _ in range(order):
            value /= self._fastest
        return representable(f"moment {order}", value)

    def _far_moment(self, order: int) -> float:
        """A moment that overflows in the batch's unit of time. It is found in the unit of its own tail."""
        unit = 2.0 ** math.frexp(self._raw(4) / self._raw(3) / 4)[1]
        with np.errstate(all="ignore"), suppress(OverflowError, ValueError):
            scaled = Fraction(float(self._laws.scaled(order, unit)[0, self._law]))
            return float(scaled * math.factorial(order) * (Fraction(unit) / Fraction(self._fastest)) ** order)
        return math.inf

    def mean(self) -> float:
        """E[X]."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        return representable("the variance", self.std() * self.std())

    def std(self) -> float:
        """The standard deviation."""
        return float(standard_deviation(self._raw(1), self._raw(2))) / self._fastest

    def stats(self, moments: str = "mv") -> Any:
        """Those of the mean, variance, skew and excess kurtosis that `moments` names, in the order "mvsk"."""
        if not isinstance(moments, str) or not moments or set(moments) - set("mvsk"):
            raise InputError(f"moments is {moments!r}. Use letters of 'mvsk': mean, variance, skew and kurtosis.")
        ways = {
            "m": self.mean,
            "v": self.var,
            "s": lambda: self._standardised(3),
            "k": lambda: self._standardised(4) - 3,
        }
        values = tuple(way() for letter, way in ways.items() if letter in moments)
        return values if len(values) > 1 else values[0]

    def _standardised(self, order: int) -> float:
        mean = self._raw(1)
        spread = self.std() * self._fastest / mean
        if spread**order < LEAST_VARIANCE:
            raise LimitError(
                f"the standard deviation is only {spread:.2g} of the mean, so rounding would swamp central moment "
                f"{order}. Use expect, or percentiles."
            )
        terms = (math.comb(order, n) * (-1) ** (order - n) * self._raw(n) / mean**n for n in range(order + 1))
        return math.fsum(terms) / spread**order

    def mgf(self, a: ArrayLike) -> Any:
        """E[exp(aX)], exact from the transform. It is inf from the tail's rate of decay on."""
        arguments = checks.floats("a", a)
        rates = (arguments / self._fastest).ravel()
        values = np.where(rates == 0, 1.0, np.maximum(rates, 0))  # right at 0, at either infinity and at nan
        for place in np.flatnonzero(np.isfinite(rates) & (rates != 0)):
            (values[place],) = self._laws.mgf(self._law, np.zeros(1, int), rates[[place]])
        return values.reshape(arguments.shape)[()]

    def expect(
        self,
        func: Callable[[float], float] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """E[func(X)], counting only ages from `lb` to `ub`; with `conditional`, given that the age lies there.

        It raises `LimitError` if ages too rare for our accuracy would change the result. `func` is known only where it
        is called, so give `lb` and `ub` for a range of ages that has a probability under 0.001.
        """
        if not (func is None or callable(func)):
            raise InputTypeError(f"func must be a function of an age, got {func!r:.100}. Try lambda x: x**2.")
        low, high = 0.0 if lb is None else checks.number("lb", lb), math.inf if ub is None else checks.number("ub", ub)
        if not low <= high:
            raise InputError(f"lb={lb!r} is not at or below ub={ub!r}. Swap them.")
        total = integrate(self, func or float, low, high)
        chance = integrate(self, lambda _: 1.0, low, high) if conditional else 1.0
        if not chance:
            raise InputError(f"no age lies between lb={lb!r} and ub={ub!r}. Widen the range.")
        if chance < SMALLEST_TAIL:
            raise LimitError(
                f"the ages from lb={lb!r} to ub={ub!r} have a probability under {SMALLEST_TAIL:g}, which is the limit "
                "of our accuracy. Widen the range."
            )
        return total / chance

    def median(self) -> float:
        """The 50th percentile."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The ages that leave equal tails outside the share `confidence`."""
        tail = (1 - checks.probabilities("confidence", confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def support(self) -> tuple[float, float]:
        """Bounds on the age, `ppf(0)` and `ppf(1)`."""
        return 0.0, math.inf

    def pdf(self, x: ArrayLike) -> Any:
        """The density. Where it jumps, this is the value on the right."""
        return self._curve(x, PDF, 0.0, 0.0) * self._fastest

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return self._curve(x, CDF, 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), the violation probability, with relative accuracy in the tail."""
        return self._curve(x, SF, 1.0, 0.0)

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of `pdf`. Like `logsf`, it raises where the tail is too small to have one."""
        self._accurate_sf(x)
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(x))

    def logcdf(self, x: ArrayLike) -> Any:
        """The logarithm of `cdf`."""
        return _logarithm(self.cdf(x), self.sf(x))

    def logsf(self, x: ArrayLike) -> Any:
        """The logarithm of `sf`. It raises `LimitError` where that is below 1e-18."""
        return _logarithm(self._accurate_sf(x), self.cdf(x))

    def _accurate_sf(self, x: ArrayLike) -> Any:
        ages, above = checks.floats("x", x), self.sf(x)
        far = ages[(above < _LEAST_LOGGED) & (ages < math.inf)]
        if far.size:
            raise LimitError(
                f"the tail at x={far.min():g} is below {_LEAST_LOGGED:g}, too small for an accurate logarithm. Keep to "
                f"ages up to isf({SMALLEST_TAIL:g}), which is {self.isf(SMALLEST_TAIL):.6g}."
            )
        return above

    def ppf(self, q: ArrayLike) -> Any:
        """The x with cdf(x) = q."""
        return self._invert(q, False)

    def isf(self, q: ArrayLike) -> Any:
        """The x with sf(x) = q."""
        return self._invert(q, True)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Independent draws. `random_state` is a seed or a NumPy generator. The global state is never used."""
        lengths = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(checks.count("size", length, least=0) for length in lengths)
        legacy = isinstance(random_state, np.random.RandomState)
        random = random_state if legacy else np.random.default_rng(random_state)
        draws = np.empty(math.prod(shape))
        for start in range(0, len(draws), _BLOCK):
            draws[start : start + _BLOCK] = self._laws.sample(self._law, min(_BLOCK, len(draws) - start), random)
        return draws.reshape(shape)[()] / self._fastest

    def _raw(self, order: int) -> float:
        return float(self._laws.raw(order)[0, self._law]) if order else 1.0

    def _curve(self, x: ArrayLike, row: int, below: float, above: float) -> Any:
        with np.errstate(over="ignore"):
            ages = checks.floats("x", x) * self._fastest
        values = np.where(ages < 0, below, np.where(ages > 0, above, np.nan)).ravel()
        for part in _in_blocks((ages >= 0) & (ages < np.inf)):
            values[part] = self._laws.evaluate(self._law, np.take(ages, part))[row]
        return values.reshape(ages.shape)[()]

    def _invert(self, q: ArrayLike, from_top: bool) -> Any:
        levels = checks.probabilities("q", q)
        flat = levels.ravel()
        tail, upper = np.minimum(flat, 1 - flat), (flat > 0.5) != from_top
        check_tail(tail)
        ages = np.where(tail == 0, np.where(upper, np.inf, 0.0), np.nan)
        for part in _in_blocks(tail > 0):
            ages[part] = self._laws.quantiles(self._law, tail[part], upper[part])
        return ages.reshape(levels.shape)[()] / self._fastest


def distributions(laws: Laws, fastest: float) -> tuple[Distribution, Distribution]:
    return Distribution(laws, AOI, fastest), Distribution(laws, PEAK, fastest)


def _logarithm(chance: Any, complement: Any) -> Any:
    """Near 1, the complement has the digits."""
    with np.errstate(divide="ignore"):
        return np.where(chance < 0.5, np.log(chance), np.log1p(-complement) + 0.0)[()]  # never -0.0


def _in_blocks(mask: Flags) -> list[Ints]:
    """The flat indices where `mask` holds, some thousands at a time, so that Ctrl-C is prompt."""
    places = np.flatnonzero(mask)
    return [places[start : start + _BLOCK] for start in range(0, len(places), _BLOCK)]


def representable(name: str, values: Any) -> Any:
    """`values` is a float or an array, as in the functions below."""
    fits = (values > LEAST_VALUE) & (values < math.inf)
    if fits is not True and not np.all(fits):
        raise LimitError(f"{name} does not fit in a float. Ask for a lower order, or change the unit of time.")
    return values


def standard_deviation(mean: Any, second_moment: Any) -> Any:
    variance = representable("moment 2", second_moment) - mean * mean
    if not np.all(variance > LEAST_VARIANCE * second_moment):
        raise LimitError(
            f"the variance is under {LEAST_VARIANCE:g} of the second moment, so rounding would swamp it. "
            "Use a shorter freeze or a lower k, or measure the spread with percentiles."
        )
    return np.sqrt(variance)


def check_tail(q: Any) -> None:
    tiny = np.extract((q > 0) & (q < SMALLEST_TAIL), q)
    if tiny.size:
        raise LimitError(f"q={tiny[0]} is past the limit of {SMALLEST_TAIL:g} for quantiles. Ask for a larger tail.")
