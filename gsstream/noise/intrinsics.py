"""Two of LLVM's scalar instructions that Numba lacks, for use in kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def usually(_context: Any, condition: Any) -> Any:
    """The condition. Told that it mostly holds, LLVM saves registers only on the other path."""

    def emit(_context: Any, builder: ir.IRBuilder, _signature: Any, values: list[ir.Value]) -> Any:
        return _call(builder, "llvm.expect.i1", [*values, cgutils.true_bit])

    return types.boolean(types.boolean), emit


@intrinsic
def multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c in float64, in one instruction where the processor has it."""

    def emit(_context: Any, builder: ir.IRBuilder, _signature: Any, values: list[ir.Value]) -> Any:
        return _call(builder, "llvm.fmuladd.f64", values)

    return types.float64(*[types.float64] * 3), emit


def _call(builder: ir.IRBuilder, name: str, values: list[ir.Value]) -> ir.Value:
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)
