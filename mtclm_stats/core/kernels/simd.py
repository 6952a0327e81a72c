"""The dot product and the scaled addition, as explicit vector instructions.

The kernels call these hundreds of thousands of times on a few hundred numbers. At that length the overlap
checks and remainder loops of automatic vectorisation cost as much as the work, and they are slow to compile.
LLVM maps the vector types below to whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_BYTES = 64
_FAST = ("reassoc", "contract", "nsz")


def _contiguous(*arrays: Any) -> bool:
    return all(isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C" for array in arrays)


def _address(builder: Any, array: Any, position: Any, lanes: int, element: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [position]), ir.VectorType(element, lanes).as_pointer())


def _strides(builder: Any, size: Any, widths: tuple[int, ...]) -> Any:
    """Emit one loop per width, each taking over where the wider one stopped; yields inside each loop."""
    start = size.type(0)
    for width in widths:
        stop = builder.and_(size, size.type(-width))
        with cgutils.for_range_slice(builder, start, stop, size.type(width)) as (position, _):
            yield width, position
        start = stop


def _fold(builder: Any, vector: Any) -> Any:
    """Add a vector's two halves."""
    half = vector.type.count // 2
    masks = (ir.Constant(ir.VectorType(ir.IntType(32), half), list(range(k, k + half))) for k in (0, half))
    return builder.fadd(*(builder.shuffle_vector(vector, vector, mask) for mask in masks), flags=_FAST)


@intrinsic
def dot(_context: Any, a: Any, b: Any) -> Any:
    """Σ a[i] b[i] over the length of `a`, in the precision of `b`; `a` may hold integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = (context.make_array(t)(context, builder, v) for t, v in zip(signature.args, arguments))
        stored, real = context.get_value_type(a.dtype), context.get_value_type(b.dtype)
        lanes = 2 * _BYTES * 8 // b.dtype.bitwidth  # Two registers, so that additions overlap.
        widths = (lanes, 4, 1)
        sums = {w: cgutils.alloca_once_value(builder, ir.Constant(ir.VectorType(real, w), None)) for w in widths}
        for width, position in _strides(builder, first.nitems, widths):
            x = builder.load(_address(builder, first, position, width, stored), align=1)
            y = builder.load(_address(builder, second, position, width, real), align=1)
            product = builder.fmul(x if stored == real else builder.sitofp(x, y.type), y, flags=_FAST)
            builder.store(builder.fadd(builder.load(sums[width]), product, flags=_FAST), sums[width])
        total = builder.load(sums[lanes])
        while total.type.count > 1:
            total = _fold(builder, total)
            if total.type.count in sums:
                total = builder.fadd(total, builder.load(sums[total.type.count]), flags=_FAST)
        return context.cast(builder, builder.extract_element(total, ir.IntType(32)(0)), b.dtype, types.float64)

    fits = _contiguous(a, b) and (a.dtype == b.dtype or isinstance(a.dtype, types.Integer))
    return (types.float64(a, b), generate) if fits else None


@intrinsic
def add_scaled(_context: Any, scale: Any, a: Any, out: Any) -> Any:
    """out[i] += scale a[i] over the length of `out`. The two must not overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (context.make_array(t)(context, builder, v) for t, v in zip((a, out), arguments[1:]))
        real, factor = (
            context.get_value_type(out.dtype),
            context.cast(builder, arguments[0], scale, out.dtype),
        )
        for width, position in _strides(builder, target.nitems, (2 * _BYTES * 8 // out.dtype.bitwidth, 4, 1)):
            one = builder.insert_element(ir.Constant(ir.VectorType(real, width), None), factor, ir.IntType(32)(0))
            spread = builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(ir.IntType(32), width), None))
            x = builder.load(_address(builder, source, position, width, real), align=1)
            place = _address(builder, target, position, width, real)
            total = builder.fadd(builder.load(place, align=1), builder.fmul(spread, x, flags=_FAST), flags=_FAST)
            builder.store(total, place, align=1)
        return context.get_dummy_value()

    return (types.none(scale, a, out), generate) if _contiguous(a, out) and a.dtype == out.dtype else None
