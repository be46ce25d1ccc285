"""Arithmetic on all lanes at once, written in Python and compiled into Numba kernels.

A function marked `@lanewise` runs once, while its caller is compiled, and each operation on a
`Vector` emits one LLVM vector instruction. LLVM fits these to the registers that the processor
has, and every lane goes through the same instructions, so it rounds as any other lane would.
"""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype
from numpy.typing import DTypeLike

LANE_BITS = 4
LANES = 1 << LANE_BITS

Operand: TypeAlias = "Vector | float"

_FLOATS = {4: ir.FloatType(), 8: ir.DoubleType()}
_INT32 = ir.IntType(32)


def _vector_type(dtype: np.dtype) -> ir.VectorType:
    if dtype.kind == "f":
        return ir.VectorType(_FLOATS[dtype.itemsize], LANES)
    return ir.VectorType(ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize), LANES)


def _operator(**instruction_by_kind: str) -> Callable[["Vector", Operand], "Vector"]:
    def apply(self: "Vector", other: Operand) -> "Vector":
        emit = getattr(self.builder, instruction_by_kind[self.dtype.kind])
        return self.wrap(emit(self.value, self.like(other).value))

    return apply


class Vector:
    """One number a lane. The two sides of an operator have one dtype, or one is a constant."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value, dtype: DTypeLike) -> None:
        self.builder, self.value = builder, value
        self.dtype: np.dtype = np.dtype(dtype)

    @classmethod
    def broadcast(cls, builder: ir.IRBuilder, scalar: ir.Value, dtype: DTypeLike) -> "Vector":
        first = builder.insert_element(_vector_type(np.dtype(dtype))(None), scalar, _INT32(0))
        vector = cls(builder, first, dtype)
        return vector.shuffle(vector, [0] * LANES)

    __add__ = __radd__ = _operator(f="fadd", i="add", u="add")
    __sub__ = _operator(f="fsub", i="sub", u="sub")
    __mul__ = __rmul__ = _operator(f="fmul", i="mul", u="mul")
    __truediv__ = _operator(f="fdiv")
    __and__ = _operator(i="and_", u="and_")
    __or__ = _operator(i="or_", u="or_")
    __xor__ = _operator(i="xor", u="xor")
    __lshift__ = _operator(i="shl", u="shl")
    __rshift__ = _operator(i="ashr", u="lshr")

    def __invert__(self) -> "Vector":
        return self.wrap(self.builder.not_(self.value))

    def __rsub__(self, other: float) -> "Vector":
        return self.like(other) - self

    def __neg__(self) -> "Vector":
        return self.wrap(self.builder.fneg(self.value))

    def __gt__(self, other: Operand) -> "Vector":
        """False where either side is NaN."""
        name = {"f": "fcmp_ordered", "i": "icmp_signed", "u": "icmp_unsigned"}[self.dtype.kind]
        compare = getattr(self.builder, name)
        return self.wrap(compare(">", self.value, self.like(other).value), bool)

    def wrap(self, value: ir.Value, dtype: DTypeLike | None = None) -> "Vector":
        return Vector(self.builder, value, self.dtype if dtype is None else dtype)

    def like(self, other: Operand) -> "Vector":
        """`other` as a vector of this dtype."""
        if isinstance(other, Vector):
            return other
        return self.wrap(self.value.type([self.dtype.type(other).item()] * LANES))

    def astype(self, dtype: DTypeLike) -> "Vector":
        """Convert a float or integer to a float, or an integer to another width."""
        target = np.dtype(dtype)
        wider = target.itemsize > self.dtype.itemsize
        if target.kind == "f":
            name = {"f": "fpext" if wider else "fptrunc", "i": "sitofp", "u": "uitofp"}
        else:
            name = {"i": "sext" if wider else "trunc", "u": "zext" if wider else "trunc"}
        convert = getattr(self.builder, name[self.dtype.kind])
        return self.wrap(convert(self.value, _vector_type(target)), target)

    def view(self, dtype: DTypeLike) -> "Vector":
        """The same bits as another dtype of the same size."""
        return self.wrap(self.builder.bitcast(self.value, _vector_type(np.dtype(dtype))), dtype)

    def shuffle(self, other: "Vector", picks: list[int]) -> "Vector":
        """Lanes picked from this vector followed by `other`."""
        mask = ir.VectorType(_INT32, LANES)(picks)
        return self.wrap(self.builder.shuffle_vector(self.value, other.value, mask))

    def first_lane(self) -> ir.Value:
        return self.builder.extract_element(self.value, _INT32(0))

    def call(self, name: str, *others: Operand) -> "Vector":
        """Apply one of LLVM's built-in functions on floats."""
        values = [self.value, *(self.like(other).value for other in others)]
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(self.value.type, [value.type for value in values]),
            f"llvm.{name}.v{LANES}f{8 * self.dtype.itemsize}",
        )
        return self.wrap(self.builder.call(function, values))


def sqrt(x: Vector) -> Vector:
    return x.call("sqrt")


def fma(a: Vector, b: Operand, c: Operand) -> Vector:
    """a b + c, in one instruction where the processor has it."""
    return a.call("fmuladd", b, c)


def where(condition: Vector, yes: Vector, no: Operand) -> Vector:
    return yes.wrap(yes.builder.select(condition.value, yes.value, yes.like(no).value))


def clip(x: Vector, limit: Vector) -> Vector:
    x = where(limit > x, x, limit)
    return where(x > -limit, x, -limit)


def total(x: Vector) -> Vector:
    """The sum of all lanes, in every lane."""
    for level in reversed(range(LANES.bit_length() - 1)):
        x = x + x.shuffle(x, [lane ^ 1 << level for lane in range(LANES)])
    return x


def interleave(first: Vector, second: Vector) -> list[Vector]:
    """The lanes of two vectors in turn, as two vectors."""
    picks = [lane + side for lane in range(LANES) for side in (0, LANES)]
    return [first.shuffle(second, picks[:LANES]), first.shuffle(second, picks[LANES:])]


def transpose(rows: list[Vector]) -> list[Vector]:
    """The columns of a square of `LANES` rows."""
    rows = list(rows)
    # Exchange the corners of ever smaller squares. Those as wide as a register cost nothing.
    for size in (LANES >> level for level in range(1, LANES.bit_length())):
        upper = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
        for top in (row for row in range(LANES) if not row & size):
            pair = rows[top], rows[top + size]
            rows[top] = Vector.shuffle(*pair, upper)
            rows[top + size] = Vector.shuffle(*pair, [pick + size for pick in upper])
    return rows


def lane_numbers(like: Vector) -> Vector:
    """0, 1, 2 and so on, in the integer dtype of `like`."""
    return like.wrap(like.value.type(list(range(LANES))))


class Memory:
    """A flat array. Positions are constants, or vectors that are the same in every lane."""

    def __init__(self, builder: ir.IRBuilder, data: ir.Value, dtype: np.dtype) -> None:
        self._builder, self._data, self.dtype = builder, data, dtype

    def __getitem__(self, row: Vector | int) -> Vector:
        """One row, with the array taken as rows of `LANES` values."""
        return Vector(self._builder, self._builder.load(self._row(row), align=1), self.dtype)

    def __setitem__(self, row: Vector | int, vector: Vector) -> None:
        self._builder.store(vector.value, self._row(row), align=1)

    def row_within(self, row: Vector, length: Vector) -> Vector:
        """One row, with zeros in place of the values from `length` on, which are not read."""
        builder, address, kind = self._builder, self._row(row), _vector_type(self.dtype)
        inside = length > (row << LANE_BITS) + lane_numbers(row)
        arguments = [address, _INT32(1), inside.value, kind(None)]
        signature = ir.FunctionType(kind, [argument.type for argument in arguments])
        name = f"llvm.masked.load.v{LANES}f{8 * self.dtype.itemsize}.p0"
        function = cgutils.get_or_insert_function(builder.module, signature, name)
        return Vector(builder, builder.call(function, arguments), self.dtype)

    def item(self, position: Vector | int) -> Vector:
        """One value, in every lane."""
        scalar = self._builder.load(self._offset(self._data, position))
        return Vector.broadcast(self._builder, scalar, self.dtype)

    def after(self, position: Vector) -> "Memory":
        """The rest of the array, from one value on."""
        return Memory(self._builder, self._offset(self._data, position), self.dtype)

    def spaced(self, position: Vector, gap: Vector) -> Vector:
        """A value for each lane, from `position` on and `gap` apart."""
        found = _vector_type(self.dtype)(None)
        for lane in range(LANES):
            scalar = self._builder.load(self._offset(self._data, position + gap * lane))
            found = self._builder.insert_element(found, scalar, _INT32(lane))
        return Vector(self._builder, found, self.dtype)

    def prefetch(self, position: Vector) -> None:
        """Ask the processor to fetch the cache line of a value that will soon be written."""
        builder, pointer = self._builder, ir.IntType(8).as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [pointer, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        address = builder.bitcast(self._offset(self._data, position), pointer)
        builder.call(function, [address, _INT32(1), _INT32(3), _INT32(1)])  # write, keep, data

    def _row(self, row: Vector | int) -> ir.Value:
        rows = self._builder.bitcast(self._data, _vector_type(self.dtype).as_pointer())
        return self._offset(rows, row)

    def _offset(self, pointer: ir.Value, by: Vector | int) -> ir.Value:
        return self._builder.gep(pointer, [_INT32(by) if isinstance(by, int) else by.first_lane()])


class Variable:
    """A vector that is carried from one round of `repeat` to the next."""

    def __init__(self, initial: Vector) -> None:
        self._initial = initial
        self._slot = cgutils.alloca_once_value(initial.builder, initial.value)

    @property
    def now(self) -> Vector:
        return self._initial.wrap(self._initial.builder.load(self._slot))

    @now.setter
    def now(self, vector: Vector) -> None:
        vector.builder.store(vector.value, self._slot)


@contextmanager
def repeat(count: Vector) -> Iterator[Vector]:
    """A loop whose length is only known when the kernel runs; yields the round's number."""
    with cgutils.for_range(count.builder, count.first_lane()) as loop:
        yield Vector.broadcast(count.builder, loop.index, count.dtype)


@contextmanager
def when(condition: Vector) -> Iterator[None]:
    """A branch on a condition that is the same in every lane."""
    with condition.builder.if_then(condition.first_lane()):
        yield


class Batch:
    """Room on the stack for up to `size` vectors, of the dtype of the first that is stored.

    A long chain of operations runs faster as several short loops over batches: the processor then
    sees far enough ahead to overlap their rounds.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._memory: Any = None

    def __getitem__(self, slot: Vector) -> Vector:
        return self._memory[slot]

    def __setitem__(self, slot: Vector, vector: Vector) -> None:
        if self._memory is None:
            with vector.builder.goto_entry_block():
                room = vector.builder.alloca(vector.value.type, self._size)
            self._memory = Memory(vector.builder, room, vector.dtype)
        self._memory[slot] = vector


def lanewise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `function` callable from a kernel.

    It receives each number as a `Vector`, each contiguous array as a `Memory`, and each tuple as
    a tuple of these. If it is annotated to return a `Vector`, the kernel gets its first lane,
    which must be an int64.
    """
    plain = inspect.signature(function)
    result = types.int64 if plain.return_annotation is Vector else types.none

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> Any:
        pairs = zip(signature.args, values, strict=True)
        returned = function(*(_argument(context, builder, *pair) for pair in pairs))
        return context.get_dummy_value() if returned is None else returned.first_lane()

    @functools.wraps(function)
    def choose_types(_context: Any, *argument_types: Any) -> Any:
        return result(*argument_types), emit

    context = inspect.Parameter("_context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    vars(choose_types)["__signature__"] = plain.replace(
        parameters=[context, *plain.parameters.values()]
    )
    return intrinsic(choose_types)


def _argument(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, value).data
        return Memory(builder, data, as_dtype(kind.dtype))
    if isinstance(kind, types.BaseTuple):
        pairs = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        items = [_argument(context, builder, *pair) for pair in pairs]
        return kind.instance_class(*items) if hasattr(kind, "fields") else tuple(items)
    return Vector.broadcast(builder, value, as_dtype(types.unliteral(kind)))
