"""Passing a record of arrays between compiled functions by its address.

numba passes a named tuple as one argument for each number in it, and an array has seven or more. With the sampler's
records that is hundreds for each call, which takes much of the time to compile it, and some of the time to run it.
"""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, models, register_model


class _RecordAddress(types.Type):
    """Its attributes are those of a named tuple."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"&{record.name}")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """Short, since it goes into the name of every function that takes it."""
        return f"{self.record.instance_class.__name__}{self._code}", ()


@register_model(_RecordAddress)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: _RecordAddress) -> None:
        super().__init__(manager, reference, manager.lookup(reference.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordAddress

    def generic_resolve(self, reference: _RecordAddress, name: str) -> Any:
        return dict(zip(reference.record.fields, reference.record.types)).get(name)


def _load_constant(builder: Any, pointer: Any, kind: Any) -> Any:
    """Number by number, each marked as never changing, so that a loop that writes elsewhere need not read it again."""
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(pointer)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    value = kind(ir.Undefined)
    for k, part in enumerate(kind.elements):
        value = builder.insert_value(
            value, _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, k), part), k
        )
    return value


@lower_getattr_generic(_RecordAddress)
def _field(context: Any, builder: Any, reference: _RecordAddress, pointer: Any, name: str) -> Any:
    k = reference.record.fields.index(name)
    kind = context.get_value_type(reference.record.types[k])
    return _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, k), kind)


@intrinsic
def _address_of(_: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = cgutils.alloca_once_value(builder, arguments[0])
        # An empty instruction hides where the pointer is from, so that no load moves to before the record is written.
        return builder.asm(ir.FunctionType(pointer.type, [pointer.type]), "", "=r,0,~{memory}", [pointer], True)

    return _RecordAddress(record)(record), generate


# It is valid until the calling function returns.
by_reference: Any = (lambda record: record) if numba.config.DISABLE_JIT else _address_of
