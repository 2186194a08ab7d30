"""Sixteen complex numbers that a kernel computes with as one value: the lanes of their real and imaginary parts.

The methods of `Complex` state the arithmetic once. In Python they run on arrays, and for the compiler on stand-ins that
write the instructions, so both give the same bits. NumPy's own complex product would not: it fuses operations.
"""

import operator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_cast, make_attribute_wrapper, models, register_model

from fastaoi.jit import lanes
from fastaoi.jit.lanes import LANES, WIDTH, LanesType, StandIn, define

T = TypeVar("T")
ONE = np.repeat([1.0, 0.0], WIDTH).view(complex)
"""As a row of `empty`."""


@dataclass
class Complex:
    """It supports + - * and abs, and can divide a real. A real operand is a float or lanes."""

    real: Any
    imag: Any
    __array_ufunc__ = None  # so that an array on the left leaves the operation to this class

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def __sub__(self, other: Any) -> "Complex":
        return self + other * -1.0

    def __rsub__(self, other: Any) -> "Complex":
        return self * -1.0 + other

    def __rtruediv__(self, other: Any) -> "Complex":
        return Complex(self.real, self.imag * -1.0) * (other / (self.real * self.real + self.imag * self.imag))

    def __abs__(self) -> "Complex":
        """|real| + |imag|, a bound on the modulus that needs no root. It stays complex, to fit the same arrays."""
        return Complex(abs(self.real) + abs(self.imag), self.imag * 0.0)

    def where_negative(self, negative: Any, otherwise: Any) -> "Complex":
        """For `lanes.where_negative`. The real part decides."""
        parts = (negative.real, otherwise.real), (negative.imag, otherwise.imag)
        return Complex(*(lanes.where_negative(self.real, *choices) for choices in parts))

    @property
    def value(self) -> ir.Value:
        """For the compiler, if the parts are stand-ins."""
        builder, pair = self.real.builder, ir.LiteralStructType([self.real.value.type] * 2)(ir.Undefined)
        return builder.insert_value(builder.insert_value(pair, self.real.value, 0), self.imag.value, 1)

    __radd__, __rmul__ = __add__, __mul__


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """Work space for `as_complex_lanes`. Its type is only a mark: a row holds the real parts, and then the rest."""
    return lanes.aligned(*shape, 2 * WIDTH).view(complex)


def as_complex_lanes(arrays: T) -> T:
    """As `lanes.as_lanes`, for the complex arrays alone."""
    return lanes.view(arrays, complex, _ComplexRows)


class _ComplexRows(lanes.Rows):
    def element(self, row: np.ndarray) -> Complex:
        return Complex(*row.view(float).reshape(2, WIDTH).copy())

    def __setitem__(self, index: Any, value: Any) -> None:
        parts = self.array[index].view(float)
        parts[:WIDTH], parts[WIDTH:] = value.real, value.imag


# What follows tells numba the same.


class _ComplexType(types.Type):
    def can_convert_from(self, context: Any, other: types.Type) -> Any:
        return LANES.can_convert_from(context, types.float64 if other == LANES else other)

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, types.Number | LanesType) else None

    def stand_in(self, builder: ir.IRBuilder, value: ir.Value) -> Complex:
        return Complex(*(StandIn(builder, builder.extract_value(value, part)) for part in range(2)))


_COMPLEX = _ComplexType("ComplexLanes")
register_model(_ComplexType)(partial(models.StructModel, members=[("real", LANES), ("imag", LANES)]))
make_attribute_wrapper(_ComplexType, "real", "real")
make_attribute_wrapper(_ComplexType, "imag", "imag")


@lower_cast(types.Number, _ComplexType)
@lower_cast(LanesType, _ComplexType)
def _lower_cast(context: Any, builder: ir.IRBuilder, kind: types.Type, _: types.Type, value: ir.Value) -> ir.Value:
    real = context.cast(builder, value, kind, LANES)
    return Complex(StandIn(builder, real), StandIn(builder, real.type(None))).value


lanes.define_view(as_complex_lanes, types.complex128, _COMPLEX)
define(Complex, _COMPLEX, (LANES, LANES))
define(abs, _COMPLEX, (_COMPLEX,))
define(lanes.where_negative, _COMPLEX, (_COMPLEX,) * 3)
define(operator.truediv, _COMPLEX, (LANES, _COMPLEX))
for _operator in (operator.add, operator.sub, operator.mul, operator.iadd):
    define(_operator, _COMPLEX, (_COMPLEX, _COMPLEX), (_COMPLEX, LANES), (LANES, _COMPLEX))
