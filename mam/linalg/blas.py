"""BLAS products inside kernels, in place and on views, which `np.dot` in Numba cannot do."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, overload

from mam.arrays import Floats

# A named symbol, unlike a ctypes pointer, can be kept in Numba's cache.
_DGEMM = "mam_dgemm"
binding.add_symbol(_DGEMM, get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def multiply(out: Floats, left: Floats, right: Floats, keep: float) -> None:
    """Set `out` to `left @ right + keep * out`. Rows must be contiguous, and `out` apart from both factors."""
    out[:] = left @ right + (keep * out if keep else 0.0)


def _emit_dgemm(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    byte, int32 = ir.IntType(8), ir.IntType(32)

    def by_reference(value: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, value), byte.as_pointer())

    def unpack(place: int) -> tuple[Any, Any, Any, Any]:
        array = context.make_array(signature.args[place])(context, builder, values[place])
        rows, columns = cgutils.unpack_tuple(builder, array.shape)
        stride = builder.sdiv(cgutils.unpack_tuple(builder, array.strides)[0], array.itemsize)
        for least in (columns, stride.type(1)):  # The stride of an empty or one-row array is arbitrary.
            stride = builder.select(builder.icmp_signed("<", stride, least), least, stride)
        rows, columns, stride = (by_reference(builder.trunc(size, int32)) for size in (rows, columns, stride))
        return builder.bitcast(array.data, byte.as_pointer()), rows, columns, stride

    out, rows, columns, out_stride = unpack(0)
    left, _, inner, left_stride = unpack(1)
    right, _, _, right_stride = unpack(2)
    plain, one, keep = (by_reference(value) for value in (byte(ord("N")), ir.DoubleType()(1.0), values[3]))
    # Fortran sees each matrix transposed, so the factors change places.
    arguments = [plain, plain, columns, rows, inner, one, right, right_stride, left, left_stride, keep, out, out_stride]
    prototype = ir.FunctionType(ir.VoidType(), [byte.as_pointer()] * len(arguments))
    builder.call(cgutils.get_or_insert_function(builder.module, prototype, _DGEMM), arguments)
    return context.get_dummy_value()


def _type_dgemm(context: Any, out: Any, left: Any, right: Any, keep: Any) -> Any:
    return types.void(out, left, right, types.float64), _emit_dgemm


_dgemm = intrinsic(_type_dgemm)


def _compiled_multiply(out, left, right, keep):  # type: ignore[no-untyped-def]  # Numba wants equal signatures.
    return lambda out, left, right, keep: _dgemm(out, left, right, keep)


overload(multiply)(_compiled_multiply)
