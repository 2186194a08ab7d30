"""Sixteen complex numbers that a kernel computes with as one value: the lanes of their real and imaginary parts.

The methods of `Complex` state the arithmetic once. In Python they run on arrays, and for the compiler on stand-ins that
write the instructions, so both give the same bits. NumPy's own complex product would not: it fuses operations.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, make_attribute_wrapper, models, register_model, type_callable

from fastaoi.jit import lanes
from fastaoi.jit.lanes import LANES, WIDTH, LanesType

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
        """A bound on the modulus, which needs no root."""
        return Complex(abs(self.real) + abs(self.imag), self.imag * 0.0)

    def where_negative(self, negative: Any, otherwise: Any) -> "Complex":
        """For `lanes.where_negative`. The real part decides."""
        parts = (negative.real, otherwise.real), (negative.imag, otherwise.imag)
        return Complex(*(np.where(self.real < 0, *choices) for choices in parts))

    __radd__, __rmul__ = __add__, __mul__


def empty(shape: tuple[int, ...]) -> np.ndarray:
    """Work space for `as_complex_lanes`. Its type is only a mark: a row holds the real parts, and then the rest."""
    return lanes.aligned(*shape, 2 * WIDTH).view(complex)


def as_complex_lanes(arrays: T) -> T:
    """As `lanes.as_lanes`, for the complex arrays alone."""
    return lanes.view(arrays, complex, _Rows)


class _Rows(lanes.Rows):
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


_COMPLEX = _ComplexType("ComplexLanes")


@register_model(_ComplexType)
class _ComplexModel(models.StructModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, [("real", LANES), ("imag", LANES)])


make_attribute_wrapper(_ComplexType, "real", "real")
make_attribute_wrapper(_ComplexType, "imag", "imag")


@dataclass
class _StandIn:
    """Lanes while a kernel is compiled. Arithmetic on them writes instructions."""

    builder: ir.IRBuilder
    vector: ir.Value

    def _write(self, instruction: Callable[..., ir.Value], other: Any) -> Any:
        if isinstance(other, Complex):
            return NotImplemented
        right = other.vector if isinstance(other, _StandIn) else self.vector.type([other] * WIDTH)
        return _StandIn(self.builder, instruction(self.vector, right))

    def __add__(self, other: Any) -> Any:
        return self._write(self.builder.fadd, other)

    def __sub__(self, other: Any) -> Any:
        return self._write(self.builder.fsub, other)

    def __mul__(self, other: Any) -> Any:
        return self._write(self.builder.fmul, other)

    def __truediv__(self, other: Any) -> Any:
        return self._write(self.builder.fdiv, other)

    def __abs__(self) -> Any:
        return _StandIn(self.builder, lanes.absolute(self.builder, self.vector))


def _pack(builder: ir.IRBuilder, real: ir.Value, imag: ir.Value) -> ir.Value:
    pair = ir.LiteralStructType([real.type] * 2)(ir.Undefined)
    return builder.insert_value(builder.insert_value(pair, real, 0), imag, 1)


def _define(python: Callable[..., Any], *signatures: tuple[Any, ...]) -> None:
    """Compile a function of these types of arguments by running it on stand-ins."""

    def lower(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
        def stand_in(kind: types.Type, value: ir.Value) -> Any:
            if kind == _COMPLEX:
                return Complex(*(_StandIn(builder, builder.extract_value(value, part)) for part in range(2)))
            return _StandIn(builder, value)

        result = python(*map(stand_in, call.args, arguments))
        return _pack(builder, result.real.vector, result.imag.vector)

    def find_signature(*kinds: types.Type) -> Any:
        widened = tuple(LANES if isinstance(kind, types.Number) else kind for kind in kinds)
        return _COMPLEX(*widened) if widened in signatures else None

    is_unary = len(signatures[0]) == 1
    type_callable(python)(lambda _: (lambda a: find_signature(a)) if is_unary else lambda a, b: find_signature(a, b))
    for signature in signatures:
        lower_builtin(python, *signature)(lower)


_define(Complex, (LANES, LANES))
_define(abs, (_COMPLEX,))
_define(operator.truediv, (LANES, _COMPLEX))
for _name in ("add", "sub", "mul", "iadd"):
    _define(getattr(operator, _name), (_COMPLEX, _COMPLEX), (_COMPLEX, LANES), (LANES, _COMPLEX))


@lower_cast(types.Number, _ComplexType)
@lower_cast(LanesType, _ComplexType)
def _lower_cast(context: Any, builder: ir.IRBuilder, kind: types.Type, _: types.Type, value: ir.Value) -> ir.Value:
    real = context.cast(builder, value, kind, LANES)
    return _pack(builder, real, real.type(None))


@lower_builtin(lanes.where_negative, _ComplexType, _ComplexType, _ComplexType)
def _lower_where(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    real = builder.extract_value(arguments[0], 0)
    test = builder.fcmp_ordered("<", real, real.type(None))
    choices = ([builder.extract_value(value, part) for value in arguments[1:]] for part in range(2))
    return _pack(builder, *(builder.select(test, *pair) for pair in choices))


lanes.define_view(as_complex_lanes, types.complex128, _COMPLEX)
