"""Pointers in LLVM's instructions: opaque ones, or typed ones for an LLVM that has no others."""

from typing import Any

from llvmlite import binding, ir

ARE_OPAQUE = binding.llvm_version_info[0] >= 17


def pointer_to(kind: Any) -> Any:
    """Return the type of a pointer to `kind`."""
    return ir.PointerType() if ARE_OPAQUE else kind.as_pointer()


def offset(builder: Any, pointer: Any, kind: Any, index: Any) -> Any:
    """Return the address of an entry in an array of `kind`."""
    told = {"source_etype": kind} if ARE_OPAQUE else {}
    return builder.gep(pointer, [index], inbounds=True, **told)


def load(builder: Any, pointer: Any, kind: Any) -> Any:
    """Return the value at an address. A vector is aligned no better than its entries."""
    told = {"typ": kind} if ARE_OPAQUE else {}
    return builder.load(pointer, align=1 if kind == ir.IntType(8) else 8, **told)


class _Callee(ir.Value):
    """An address with the type of its function, which an opaque pointer does not tell."""

    def __init__(self, pointer: Any, kind: Any) -> None:
        self.type, self.get_reference = pointer.type, pointer.get_reference
        self.function_type = kind


def call(builder: Any, address: Any, result: Any, arguments: list[Any]) -> Any:
    """Call the C function at an integer `address`."""
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(_Callee(builder.inttoptr(address, pointer_to(kind)), kind), arguments)
