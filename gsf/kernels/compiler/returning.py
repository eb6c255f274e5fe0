"""Handing a kernel's arrays to Python without running any Python.

For each array that it returns, Numba unpickles the class `numpy.ndarray` anew. That comes to a
tenth of a splitting step, and a Ctrl-C that lands there comes out as a `SystemError`. Arrays that
pass through `returned` have the class looked up once. This takes private parts of Numba, so with
a version that is not known `returned` does nothing, and `jit.Guarded` mends the error.
"""

from typing import Any, TypeVar

import numba
from numba import extending, types

from gsf.kernels.compiler.versions import is_known_numba

IS_QUICK = is_known_numba() and not numba.config.DISABLE_JIT
_Results = TypeVar("_Results")


def returned(results: _Results) -> _Results:
    """Mark an array, or a tuple that holds some, as what a kernel returns."""
    return results


class ReturnedType(types.Array):
    """An array that is on its way to Python."""

    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(array.dtype, array.ndim, array.layout, name=f"returned({array})")


def _marked(results: Any) -> Any:
    if isinstance(results, types.BaseTuple):
        return types.BaseTuple.from_types([_marked(each) for each in results])
    return ReturnedType(results) if isinstance(results, types.Array) else results


def _as_they_are(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    context.nrt.incref(builder, signature.args[0], values[0])
    return values[0]


def _to_python(kind: ReturnedType, value: Any, boxer: Any) -> Any:
    """Let Numba do the work, with a memory for what it unpickles in this one place."""
    from llvmlite import ir

    from gsf.kernels.compiler.pointers import load

    api, builder, unpickle = boxer.pyapi, boxer.builder, boxer.pyapi.unserialize

    def unpickle_once(pickled: Any) -> Any:
        module, nothing = builder.module, api.pyobj(None)
        slot = ir.GlobalVariable(module, api.pyobj, module.get_unique_name("unpickled"))
        slot.linkage, slot.initializer = "internal", nothing
        with builder.if_then(builder.icmp_unsigned("==", load(builder, slot, api.pyobj), nothing)):
            builder.store(unpickle(pickled), slot)
        api.incref(known := load(builder, slot, api.pyobj))
        return known

    api.unserialize = unpickle_once  # `api` serves only the kernel that is being compiled.
    try:
        return boxer.box(kind.array, value)
    finally:
        api.unserialize = unpickle


if IS_QUICK:
    extending.register_model(ReturnedType)(extending.models.ArrayModel)
    extending.type_callable(returned)(lambda context: _marked)
    extending.lower_builtin(returned, types.Any)(_as_they_are)
    extending.box(ReturnedType)(_to_python)
else:
    extending.register_jitable(returned)
