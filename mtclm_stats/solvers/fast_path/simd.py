"""Dot products and scaled additions, spelt out in LLVM's vector types.

They take several columns at once, so that what the columns share is read once. Unlike the loops that LLVM vectorises by
itself, they do not test for overlap, and they end in one more vector instead of scalar steps; on a hundred numbers,
both count. LLVM splits the vectors to fit any processor. All arrays must be contiguous.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mtclm_stats._typing import Floats

_FAST = ("reassoc", "contract", "nsz")
_INDEX = ir.IntType(32)


class _Lanes:
    """Emits operations on `count` numbers at a time, in the precision of one array and along its length."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, count: int) -> None:
        self._context, self._builder, self._dtype, self.count = context, builder, kind.dtype, count
        self.type = ir.VectorType(context.get_value_type(kind.dtype), count)
        self.size = context.make_array(kind)(context, builder, array).nitems

    def _address(self, kind: Any, array: Any, start: Any) -> Any:
        data = self._context.make_array(kind)(self._context, self._builder, array).data
        vector = ir.VectorType(self._context.get_data_type(kind.dtype), self.count)
        return self._builder.bitcast(self._builder.gep(data, [start]), vector.as_pointer())

    def load(self, kind: Any, array: Any, start: Any) -> Any:
        values = self._builder.load(self._address(kind, array, start), align=1)
        if isinstance(kind.dtype, types.Integer):
            return self._builder.sitofp(values, self.type)
        if kind.dtype.bitwidth > self._dtype.bitwidth:
            return self._builder.fptrunc(values, self.type)
        return values if kind.dtype == self._dtype else self._builder.fpext(values, self.type)

    def store(self, values: Any, kind: Any, array: Any, start: Any) -> None:
        self._builder.store(values, self._address(kind, array, start), align=1)

    def _pick(self, values: Any, lanes: Any) -> Any:
        return self._builder.shuffle_vector(values, values, ir.VectorType(_INDEX, len(lanes))(list(lanes)))

    def repeat(self, value: Any) -> Any:
        alone = self._builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INDEX(0))
        return self._pick(alone, [0] * self.count)

    def add_product(self, total: Any, a: Any, b: Any) -> Any:
        return self._builder.fadd(total, self._builder.fmul(a, b, flags=_FAST), flags=("contract",))

    def total(self, values: Any) -> Any:
        while half := values.type.count // 2:
            values = self._builder.fadd(self._pick(values, range(half)), self._pick(values, range(half, 2 * half)))
        return self._builder.extract_element(values, _INDEX(0))

    @property
    def last(self) -> Any:
        """Where the vector starts that ends with the array."""
        return self._builder.sub(self.size, self.size.type(self.count))

    def before_last(self, step: Callable[[Any], None]) -> None:
        """Call `step` at each multiple of `count` below `last`."""
        index = self.size.type
        with cgutils.for_range_slice(self._builder, index(0), self.last, index(self.count)) as (start, _):
            step(start)

    def without_overlap(self, values: Any) -> Any:
        """The last vector, with zeros in the lanes that `before_last` covers."""
        builder = self._builder
        covered = builder.trunc(builder.and_(builder.neg(self.size), self.size.type(self.count - 1)), _INDEX)
        fresh = builder.icmp_signed(
            ">=", ir.VectorType(_INDEX, self.count)(list(range(self.count))), self.repeat(covered)
        )
        return builder.select(fresh, values, self.type(None))


def _by_length(
    context: Any, builder: Any, kind: Any, array: Any, n_columns: int, emit: Callable[[_Lanes], None]
) -> None:
    """Emit a loop in vectors, and one in single numbers for arrays that are shorter than a vector."""
    bits = 1024 if n_columns == 1 else 512  # A lone sum needs several registers to hide its additions' latency.
    wide = _Lanes(context, builder, kind, array, bits // kind.dtype.bitwidth)
    with builder.if_else(builder.icmp_signed(">=", wide.size, wide.size.type(wide.count)), likely=True) as (
        long,
        short,
    ):
        with long:
            emit(wide)
        with short, builder.if_then(builder.icmp_signed(">", wide.size, wide.size.type(0))):
            emit(_Lanes(context, builder, kind, array, 1))


def _contiguous(*kinds: Any) -> bool:
    return all(kind.ndim == 1 and kind.layout == "C" for kind in kinds)


@intrinsic
def _dots(_: Any, columns: Any, shared: Any) -> Any:
    """Each column's dot product with `shared`, over the length and in the precision of that."""
    if not _contiguous(*columns, shared):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = list(zip(columns, cgutils.unpack_tuple(builder, arguments[0])))
        results = [cgutils.alloca_once_value(builder, context.get_constant(shared.dtype, 0)) for _ in arrays]

        def emit(lanes: _Lanes) -> None:
            sums = [cgutils.alloca_once_value(builder, lanes.type(None)) for _ in arrays]

            def step(start: Any, keep: Callable[[Any], Any] = lambda values: values) -> None:
                common = keep(lanes.load(shared, arguments[1], start))
                for (kind, array), running in zip(arrays, sums):
                    builder.store(
                        lanes.add_product(builder.load(running), lanes.load(kind, array, start), common), running
                    )

            lanes.before_last(step)
            step(lanes.last, lanes.without_overlap)
            for running, result in zip(sums, results):
                builder.store(lanes.total(builder.load(running)), result)

        _by_length(context, builder, shared, arguments[1], len(arrays), emit)
        return context.make_tuple(builder, signature.return_type, [builder.load(result) for result in results])

    return types.UniTuple(shared.dtype, len(columns))(columns, shared), generate


@intrinsic
def _add_multiples(_: Any, scales: Any, columns: Any, out: Any) -> Any:
    """Add each column times its scale to `out`, over the length and in the precision of that."""
    if not _contiguous(*columns, out):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        given = zip(cgutils.unpack_tuple(builder, arguments[0]), scales)
        factors = [context.cast(builder, value, kind, out.dtype) for value, kind in given]
        arrays = cgutils.unpack_tuple(builder, arguments[1])

        def emit(lanes: _Lanes) -> None:
            def updated(start: Any) -> Any:
                total = lanes.load(out, arguments[2], start)
                for factor, kind, array in zip(factors, columns, arrays):
                    total = lanes.add_product(total, lanes.repeat(factor), lanes.load(kind, array, start))
                return total

            last = updated(lanes.last)  # Before the loop changes the part that they share.
            lanes.before_last(lambda start: lanes.store(updated(start), out, arguments[2], start))
            lanes.store(last, out, arguments[2], lanes.last)

        _by_length(context, builder, out, arguments[2], len(arrays), emit)

    return types.void(scales, columns, out), generate


def _plain_dots(columns: tuple[Floats, ...], shared: Floats) -> tuple[float, ...]:
    return tuple(float(column[: shared.size].astype(shared.dtype) @ shared) for column in columns)


def _plain_add_multiples(scales: tuple[float, ...], columns: tuple[Floats, ...], out: Floats) -> None:
    for scale, column in zip(scales, columns):
        out += out.dtype.type(scale) * column[: out.size].astype(out.dtype)


_dots.py_func, _add_multiples.py_func = _plain_dots, _plain_add_multiples  # For `as_python`.
dots: Any = _plain_dots if numba.config.DISABLE_JIT else _dots
add_multiples: Any = _plain_add_multiples if numba.config.DISABLE_JIT else _add_multiples
