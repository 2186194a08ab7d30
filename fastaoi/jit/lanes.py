"""Sixteen floats that a kernel holds in vector registers, and computes with as one value.

Plain loops over so few elements compile to half-width instructions behind tests for overlap, and run several times
slower. In a kernel, `Lanes` support + - * / and abs, with each other and with floats. Outside one they are NumPy
arrays, and the functions below state what their compiled forms do.
"""

import math
import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from dataclasses import dataclass
from functools import partial, partialmethod
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from fastaoi.arrays import Floats
from fastaoi.jit.helpers import helper

WIDTH = 16
T = TypeVar("T")
Lanes = Floats
_ONES = np.ones(WIDTH)
_Index = int | tuple[int, ...]


def full(value: float) -> Lanes:
    return _ONES * value


def load(array: Floats, index: _Index) -> Lanes:
    """The row at `index`. If the index also covers the last axis, the elements from there on.

    Compiled, `load` and `store` always touch WIDTH floats and check nothing, so the caller pads its arrays.
    """
    row = array[index]
    return (row if row.ndim else _window(array, index)).copy()


def store(array: Floats, index: _Index, lanes: Lanes) -> None:
    row = array[index]
    (row if row.ndim else _window(array, index))[:] = lanes


def where_negative(test: Any, negative: Any, otherwise: Any) -> Any:
    """Lane by lane. Like `is_zero`, it also takes plain floats."""
    if isinstance(test, np.ndarray):
        return np.where(test < 0, negative, otherwise)
    if hasattr(test, "where_negative"):  # as complex lanes and stand-ins do
        return test.where_negative(negative, otherwise)
    return negative if test < 0 else otherwise


@helper(inline=True)
def where_less(one: Any, other: Any, then: Any, otherwise: Any) -> Any:
    return where_negative(one - other, then, otherwise)


@helper(inline=True)
def larger(one: Any, other: Any) -> Any:
    return where_negative(one - other, other, one)


def total(lanes: Lanes) -> float:
    """The halves are added, and then the halves of that."""
    while half := len(lanes) // 2:
        lanes = lanes[:half] + lanes[half:]
    return lanes[0]


def is_zero(lanes: Any) -> bool:
    return not (lanes.any() if isinstance(lanes, np.ndarray) else lanes)


def as_lanes(arrays: T) -> T:
    """Turn the last axis, of length WIDTH, of each array in some nested named tuples into elements that are lanes.

    So code that is written for floats solves sixteen problems at once, each with the bits that it would get alone.
    """
    return view(arrays, float, Rows)


def view(arrays: Any, dtype: type, rows: type["Rows"]) -> Any:
    if isinstance(arrays, tuple):
        return type(arrays)(*(view(one, dtype, rows) for one in arrays))
    return rows(arrays) if isinstance(arrays, np.ndarray) and arrays.dtype == dtype else arrays


class Rows:
    """An array of lanes. As with floats, to read an element is to copy it."""

    element: Callable[..., Any] = staticmethod(np.ndarray.copy)

    def __init__(self, array: Floats) -> None:
        self.array, self.shape = array, array.shape[:-1]

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        part = self.array[index]
        return self.element(part) if part.ndim == 1 else type(self)(part)

    def __setitem__(self, index: _Index, lanes: Any) -> None:
        self.array[index] = lanes


def in_blocks(rows: Floats) -> Floats:
    """Put WIDTH problems, each a row, side by side in a last axis. The last problem is repeated as need be."""
    if spare := -len(rows) % WIDTH:
        rows = np.concatenate((rows, rows[-1:].repeat(spare, axis=0)))
    count = len(rows) // WIDTH
    blocks = rows.reshape(count, WIDTH, rows[0].size).swapaxes(1, 2)
    return np.ascontiguousarray(blocks).reshape(count, *rows.shape[1:], WIDTH)


def in_rows(blocks: Floats, count: int) -> Floats:
    """The inverse of `in_blocks`, for `count` problems."""
    rows = blocks.reshape(len(blocks), blocks[0].size // WIDTH, WIDTH).swapaxes(1, 2)
    return np.ascontiguousarray(rows).reshape(len(blocks) * WIDTH, *blocks.shape[1:-1])[:count]


def aligned(*shape: int) -> Floats:
    """An empty array that starts on a cache line, so that no row of lanes straddles one more than it must."""
    spacious = np.empty(math.prod(shape) + 8)
    skip = -addressof(c_char.from_buffer(spacious.data)) % 64 // 8
    return spacious[skip : skip + len(spacious) - 8].reshape(shape)


def _window(array: Floats, index: _Index) -> Floats:
    places = index if isinstance(index, tuple) else (index,)
    return array[places[:-1]][places[-1] : places[-1] + WIDTH]


# What follows tells numba the same.


class LanesType(types.Type):
    """A number converts to lanes that all hold it."""

    def can_convert_from(self, context: Any, other: types.Type) -> Any:
        # The second call gives the rank of a safe widening, so that plain floats still prefer their own functions.
        return context.can_convert(other, types.float64) and context.can_convert(types.float32, types.float64)

    def unify(self, context: Any, other: types.Type) -> types.Type | None:
        return self if isinstance(other, types.Number) else None

    def stand_in(self, builder: ir.IRBuilder, value: ir.Value) -> Any:
        return StandIn(builder, value)


LANES, _VECTOR = LanesType("Lanes"), ir.VectorType(ir.DoubleType(), WIDTH)
_FIRST = ir.IntType(32)(0)
register_model(LanesType)(partial(models.PrimitiveModel, be_type=_VECTOR))

# To call a type, as in LANES(types.float64), is to make a signature that returns it.
type_callable(full)(lambda context: lambda value: LANES(LANES))
type_callable(load)(lambda context: lambda array, index: LANES)
type_callable(store)(lambda context: lambda array, index, lanes: types.none)
type_callable(where_negative)(lambda context: lambda test, negative, otherwise: test(test, test, test))
type_callable(total)(lambda context: lambda lanes: types.float64)
type_callable(is_zero)(lambda context: lambda lanes: types.boolean)


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _address(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    (array_type, index_type), (array, index) = call.args[:2], arguments[:2]
    if array_type.layout != "C" or array_type.dtype != types.float64:
        raise TypeError(f"lanes need a contiguous array of floats, got {array_type}.")
    if isinstance(index_type, types.BaseTuple):
        given = [(builder.extract_value(index, axis), kind) for axis, kind in enumerate(index_type)]
    else:
        given = [(index, index_type)]
    view, offset = context.make_array(array_type)(context, builder, array), context.get_constant(types.intp, 0)
    for axis in range(array_type.ndim):
        offset = builder.mul(offset, builder.extract_value(view.shape, axis))
        if axis < len(given):
            offset = builder.add(offset, context.cast(builder, *given[axis], types.intp))
    return builder.bitcast(builder.gep(view.data, [offset]), _VECTOR.as_pointer())


@lower_builtin(load, types.Array, types.Any)
def _lower_load(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    return builder.load(_address(context, builder, call, arguments), align=8)


@lower_builtin(store, types.Array, types.Any, LanesType)
def _lower_store(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    builder.store(arguments[2], _address(context, builder, call, arguments), align=8)
    return context.get_dummy_value()


lower_builtin(full, LANES)(lambda context, builder, call, arguments: arguments[0])


@lower_builtin(where_negative, LanesType, LanesType, LanesType)
@lower_builtin(where_negative, types.float64, types.float64, types.float64)
def _lower_where(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", arguments[0], arguments[0].type(None)), *arguments[1:])


@lower_cast(types.Number, LanesType)
def _lower_cast(context: Any, builder: ir.IRBuilder, kind: types.Type, lanes: types.Type, value: ir.Value) -> ir.Value:
    first = builder.insert_element(_VECTOR(ir.Undefined), context.cast(builder, value, kind, types.float64), _FIRST)
    return _shuffle(builder, first, [0] * WIDTH)


def define_view(function: Callable[..., Any], dtype: types.Type, element: types.Type) -> None:
    """Compile a function that views each row of the arrays of one `dtype` as an `element`."""

    def viewed(kind: types.Type) -> types.Type:
        if isinstance(kind, types.BaseTuple):
            return types.BaseTuple.from_types([viewed(one) for one in kind], kind.instance_class)
        return types.Array(element, kind.ndim - 1, "C", aligned=False) if kind.dtype == dtype else kind

    def convert(context: Any, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> ir.Value:
        if viewed(kind) == kind:
            return value
        if isinstance(kind, types.BaseTuple):
            members = [convert(context, builder, one, builder.extract_value(value, i)) for i, one in enumerate(kind)]
            return context.make_tuple(builder, viewed(kind), members)
        old, new = context.make_array(kind)(context, builder, value), context.make_array(viewed(kind))(context, builder)
        for name in ("shape", "strides"):
            axes = [builder.extract_value(getattr(old, name), axis) for axis in range(kind.ndim - 1)]
            setattr(new, name, context.make_tuple(builder, types.UniTuple(types.intp, len(axes)), axes))
        width = old.nitems.type(WIDTH)
        new.nitems, new.itemsize = builder.udiv(old.nitems, width), builder.mul(old.itemsize, width)
        new.data = builder.bitcast(old.data, context.get_data_type(element).as_pointer())
        return new._getvalue()

    type_callable(function)(lambda context: lambda arrays: viewed(arrays))
    lower_builtin(function, types.Any)(
        lambda context, builder, call, args: convert(context, builder, *call.args, *args)
    )


define_view(as_lanes, types.float64, LANES)


@lower_builtin(is_zero, types.float64)
def _lower_is_zero_float(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    return builder.fcmp_ordered("==", arguments[0], arguments[0].type(0))


@lower_builtin(total, LanesType)
def _lower_total(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    sums = arguments[0]
    while half := sums.type.count // 2:
        sums = builder.fadd(*(_shuffle(builder, sums, list(range(start, start + half))) for start in (0, half)))
    return builder.extract_element(sums, _FIRST)


@lower_builtin(is_zero, LanesType)
def _lower_is_zero(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
    others = builder.bitcast(builder.fcmp_unordered("!=", arguments[0], _VECTOR(None)), ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", others, others.type(0))


@dataclass
class StandIn:
    """Lanes while a kernel is compiled. Arithmetic on them writes instructions."""

    builder: ir.IRBuilder
    value: ir.Value

    def _write(self, instruction: str, other: Any) -> Any:
        if not isinstance(other, StandIn | float):
            return NotImplemented
        right = other.value if isinstance(other, StandIn) else _VECTOR([other] * WIDTH)
        return StandIn(self.builder, getattr(self.builder, instruction)(self.value, right))

    __add__, __sub__, __mul__, __truediv__ = map(partial(partialmethod, _write), ("fadd", "fsub", "fmul", "fdiv"))

    def __abs__(self) -> "StandIn":
        bits, builder = ir.VectorType(ir.IntType(64), WIDTH), self.builder
        unsigned = builder.and_(builder.bitcast(self.value, bits), bits([2**63 - 1] * WIDTH))
        return StandIn(builder, builder.bitcast(unsigned, _VECTOR))

    def where_negative(self, negative: "StandIn", otherwise: "StandIn") -> "StandIn":
        return StandIn(
            self.builder, _lower_where(None, self.builder, None, [self.value, negative.value, otherwise.value])
        )


def define(function: Callable[..., Any], result: types.Type, *signatures: tuple[types.Type, ...]) -> None:
    """Compile a function by running it on stand-ins, which each type of lanes makes. A number counts as lanes."""

    def find_signature(first: types.Type, second: Any = None, third: Any = None) -> Any:
        kinds = [kind for kind in (first, second, third) if kind is not None]
        widened = tuple(LANES if isinstance(kind, types.Number) else kind for kind in kinds)
        is_ours = widened in signatures and (result != LANES or LANES in kinds)
        return result(*widened) if is_ours else None

    def lower(context: Any, builder: ir.IRBuilder, call: Any, arguments: list[ir.Value]) -> ir.Value:
        return function(
            *(kind.stand_in(builder, value) for kind, value in zip(call.args, arguments, strict=True))
        ).value

    type_callable(function)(lambda context: find_signature)
    for signature in signatures:
        lower_builtin(function, *signature)(lower)


define(abs, LANES, (LANES,))
for _name in ("add", "sub", "mul", "truediv", "iadd", "isub", "imul", "itruediv"):
    define(getattr(operator, _name), LANES, (LANES, LANES))
