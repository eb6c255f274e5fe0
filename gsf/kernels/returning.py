"""Handing a kernel's arrays to Python quickly.

For each array that it returns, Numba unpickles the class `numpy.ndarray` anew. That comes to a
tenth of a splitting step. Arrays that pass through `returned` have it looked up once.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import box, lower_builtin, models, register_model, type_callable

_Results = TypeVar("_Results")


def returned(results: _Results) -> _Results:
    """Mark an array, or a tuple that holds some, as what a kernel returns."""
    return results


class ReturnedType(types.Array):
    """An array that is on its way to Python."""

    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(array.dtype, array.ndim, array.layout, name=f"returned({array})")


register_model(ReturnedType)(models.ArrayModel)


def _marked(results: Any) -> Any:
    if isinstance(results, types.BaseTuple):
        return types.BaseTuple.from_types([_marked(each) for each in results])
    return ReturnedType(results) if isinstance(results, types.Array) else results


type_callable(returned)(lambda context: _marked)


@lower_builtin(returned, types.Any)
def _as_they_are(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    context.nrt.incref(builder, signature.args[0], values[0])
    return values[0]


@box(ReturnedType)
def _to_python(kind: ReturnedType, value: Any, boxer: Any) -> Any:
    """Let Numba do the work, with a memory for what it unpickles in this one place."""
    api, builder, unpickle = boxer.pyapi, boxer.builder, boxer.pyapi.unserialize

    def unpickle_once(pickled: Any) -> Any:
        module, nothing = builder.module, api.pyobj(None)
        slot = ir.GlobalVariable(module, api.pyobj, module.get_unique_name("unpickled"))
        slot.linkage, slot.initializer = "internal", nothing
        with builder.if_then(builder.icmp_unsigned("==", builder.load(slot), nothing)):
            builder.store(unpickle(pickled), slot)
        api.incref(known := builder.load(slot))
        return known

    api.unserialize = unpickle_once  # `api` serves only the kernel that is being compiled.
    try:
        return boxer.box(kind.array, value)
    finally:
        api.unserialize = unpickle
