"""The operations of `lanes` in LLVM's instructions, by Numba's extension interface.

They apply to the types defined here alone, so other code that Numba compiles is not affected.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from gsf.kernels.compiler import lanes, pointers
from gsf.kernels.compiler.lanes import LANES, WIDE

_DOUBLE, _LONG, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_Emitter = Callable[..., Any]


class LanesType(types.Type):
    """Floats side by side. A number that meets them is copied to every lane."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"gsf.lanes({width})")

    def unify(self, context: Any, other: Any) -> Any:
        """Let a sum start from a plain 0."""
        return self if isinstance(other, types.Number) else None


class MaskType(types.Type):
    """The result of comparing lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"gsf.mask({width})")

    def unify(self, context: Any, other: Any) -> Any:
        """Let a test start from a plain True or False."""
        return self if isinstance(other, types.Boolean) else None


class ViewType(types.Type):
    """A pointer, and the length of a row."""

    def __init__(self, entry: Any) -> None:
        self.entry = entry
        super().__init__(f"gsf.view({entry})")


@register_model(LanesType)
@register_model(MaskType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        entry = _DOUBLE if isinstance(kind, LanesType) else ir.IntType(1)
        super().__init__(manager, kind, ir.VectorType(entry, kind.width))


@register_model(ViewType)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        data = pointers.pointer_to(manager.lookup(kind.entry).get_data_type())
        stride = manager.lookup(types.intp).get_value_type()
        super().__init__(manager, kind, ir.LiteralStructType([data, stride]))


class _Code:
    """The builder of one operation, with its arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.values = context, builder, values
        self.kinds, self.result = signature.args, signature.return_type
        # The loops are short and in vector instructions already. Unrolling them would gain
        # nothing, and double the time to compile.
        builder.function.attributes.add("optsize")

    def argument(self, i: int, kind: Any) -> Any:
        return self.context.cast(self.builder, self.values[i], self.kinds[i], kind)

    def integers(self, value: Any, kind: Any) -> Any:
        """Return an integer, or tuples of them as lists."""
        if isinstance(kind, types.BaseTuple):
            return [
                self.integers(self.builder.extract_value(value, i), k) for i, k in enumerate(kind)
            ]
        return self.context.cast(self.builder, value, kind, types.intp)

    def index(self, i: int) -> Any:
        return self.integers(self.values[i], self.kinds[i])

    def view(self) -> tuple[Any, Any]:
        return tuple(self.builder.extract_value(self.values[0], i) for i in range(2))

    def address(self, index: Any) -> Any:
        data, stride = self.view()
        if isinstance(index, list):
            index = self.builder.add(self.builder.mul(index[0], stride), index[1])
        return pointers.offset(self.builder, data, self.entry(), index)

    def entry(self) -> Any:
        return self.context.get_data_type(self.kinds[0].entry)

    def load(self, index: Any) -> Any:
        return pointers.load(self.builder, self.address(index), self.entry())

    def new_view(self, kind: Any, data: Any, stride: Any) -> Any:
        layout = self.context.get_value_type(kind)
        made = self.builder.insert_value(
            layout(None), self.builder.bitcast(data, layout.elements[0]), 0
        )
        return self.builder.insert_value(made, stride, 1)

    def array(self) -> Any:
        return self.context.make_array(self.kinds[0])(self.context, self.builder, self.values[0])

    def llvm(self, name: str, value: Any) -> Any:
        """Call one of LLVM's functions of one argument."""
        count, module = getattr(value.type, "count", 0), self.builder.module
        name = f"llvm.{name}.{f'v{count}' if count else ''}f64"
        kind = ir.FunctionType(value.type, [value.type])
        return self.builder.call(
            module.globals.get(name) or ir.Function(module, kind, name), [value]
        )


def _define(
    function: Any, result: Callable[..., Any], *patterns: tuple[Any, ...]
) -> Callable[[_Emitter], None]:
    """Give `function` its `result` type, or None where it does not apply, and then its code."""

    def register(emit: _Emitter) -> None:
        type_callable(function)(lambda context: result)
        for pattern in patterns or [(types.VarArg(types.Any),)]:
            lower_builtin(function, *pattern)(lambda *given: emit(_Code(*given)))

    return register


@lower_cast(types.Number, LanesType)
@lower_cast(types.Boolean, MaskType)
def _to_every_lane(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    empty = context.get_value_type(target)(ir.Undefined)
    entry = types.float64 if isinstance(target, LanesType) else types.boolean
    first = builder.insert_element(empty, context.cast(builder, value, source, entry), _INT(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT, target.width)(None))


def _common(a: Any, b: Any) -> Any:
    """Return the lanes type of an operation on two values, if it is one."""
    for one, other in (a, b), (b, a):
        if isinstance(one, LanesType) and (one == other or isinstance(other, types.Number)):
            return one
    return None


def _operator(function: Any, instruction: str, *leading: str) -> None:
    def result(a: Any, b: Any) -> Any:
        kind = _common(a, b)
        return MaskType(kind.width) if kind is not None and leading else kind

    mixed = (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)

    @_define(function, result, *mixed)
    def emit(code: _Code) -> Any:
        operands = (code.argument(i, _common(*code.kinds)) for i in range(2))
        return getattr(code.builder, instruction)(*leading, *operands)


def _logic(function: Any, instruction: str) -> None:
    def result(a: Any, b: Any) -> Any:
        masks = {kind for kind in (a, b) if not isinstance(kind, types.Boolean)}
        return masks.pop() if [type(kind) for kind in masks] == [MaskType] else None

    mixed = (MaskType, MaskType), (MaskType, types.Boolean), (types.Boolean, MaskType)

    @_define(function, result, *mixed)
    def emit(code: _Code) -> Any:
        operands = (code.argument(i, code.result) for i in range(2))
        return getattr(code.builder, instruction)(*operands)


def _unary(function: Any, kind: type, emit: _Emitter) -> None:
    _define(function, lambda a: a if isinstance(a, kind) else None, (kind,))(emit)


for _name in ("add", "sub", "mul"):
    _operator(getattr(operator, _name), f"f{_name}")
    _operator(getattr(operator, f"i{_name}"), f"f{_name}")
_operator(operator.truediv, "fdiv")
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _operator(getattr(operator, _name), "fcmp_ordered", _sign)
for _name in ("and", "or"):
    _logic(getattr(operator, f"{_name}_"), f"{_name}_")
    _logic(getattr(operator, f"i{_name}"), f"{_name}_")
_unary(operator.neg, LanesType, lambda code: code.builder.fneg(*code.values))
_unary(abs, LanesType, lambda code: code.llvm("fabs", *code.values))
_unary(
    operator.invert,
    MaskType,
    lambda code: code.builder.xor(*code.values, _constant(code.values[0].type, 1)),
)


def _constant(kind: Any, value: float) -> Any:
    return kind([kind.element(value)] * kind.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Evaluate from the constant term up, in pairs, which shortens the chain of dependence."""
    terms = [_constant(x.type, each) for each in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd = terms[-1:] if len(terms) % 2 else []
        terms = [builder.fadd(low, builder.fmul(high, x)) for low, high in pairs] + odd
        x = builder.fmul(x, x)
    return terms[0]


def _vector_log(code: _Code, x: Any) -> Any:
    """With x = 2ᵉ m and m between √½ and √2, log m = 2 atanh((m − 1) / (m + 1))."""
    b, floats = code.builder, x.type
    longs, ints = ir.VectorType(_LONG, floats.count), ir.VectorType(_INT, floats.count)
    bits, one = b.bitcast(x, longs), _constant(floats, 1.0)
    biased = b.lshr(b.add(bits, _constant(longs, 0x00095F619980C433)), _constant(longs, 52))
    exponent = b.sub(biased, _constant(longs, 1023))
    mantissa = b.bitcast(b.sub(bits, b.shl(exponent, _constant(longs, 52))), floats)
    s = b.fdiv(b.fsub(mantissa, one), b.fadd(mantissa, one))
    series = b.fmul(s, _polynomial(b, b.fmul(s, s), [2 / odd for odd in range(1, 21, 2)]))
    whole = b.fmul(b.sitofp(b.trunc(exponent, ints), floats), _constant(floats, math.log(2)))
    result = b.select(b.fcmp_ordered("<", x, _constant(floats, math.inf)), b.fadd(whole, series), x)
    return b.select(b.fcmp_ordered("<=", x, floats(None)), _constant(floats, -math.inf), result)


def _vector_exp(code: _Code, x: Any) -> Any:
    """With x = n log 2 + r, exp x = 2ⁿ exp r. The series is short, since |r| < 0.35."""
    b, floats = code.builder, x.type
    longs = ir.VectorType(_LONG, floats.count)
    # Adding this rounds to a whole number, and leaves it in the last bits.
    rounder = _constant(floats, 1.5 * 2**52)
    shifted = b.fadd(b.fmul(x, _constant(floats, 1 / math.log(2))), rounder)
    n, rest = b.fsub(shifted, rounder), x
    for digits in (0.6931471803691238, 1.9082149292705877e-10):
        rest = b.fsub(rest, b.fmul(n, _constant(floats, digits)))
    power = b.shl(b.add(b.bitcast(shifted, longs), _constant(longs, 1023)), _constant(longs, 52))
    series = _polynomial(b, rest, [1 / math.factorial(k) for k in range(14)])
    result = b.fmul(series, b.bitcast(power, floats))
    result = b.select(b.fcmp_ordered("<", x, _constant(floats, -708.0)), floats(None), result)
    overflows = b.fcmp_ordered(">", x, _constant(floats, 709.0))
    return b.select(overflows, _constant(floats, math.inf), result)


def _elementary(name: str, for_vectors: _Emitter | None = None) -> None:
    @_define(getattr(lanes, name), lambda x: x if isinstance(x, LanesType) else types.float64)
    def emit(code: _Code) -> Any:
        x = code.argument(0, code.result)
        # LLVM would take these a lane at a time.
        if for_vectors and isinstance(code.result, LanesType):
            return for_vectors(code, x)
        return code.llvm(name, x)


_elementary("sqrt")
_elementary("floor")
_elementary("log", _vector_log)
_elementary("exp", _vector_exp)


def _chosen(mask: Any, ifso: Any, ifnot: Any) -> Any:
    if isinstance(mask, MaskType):
        return LanesType(mask.width)
    return _common(ifso, ifnot) or types.float64


@_define(lanes.where, _chosen)
def _where(code: _Code) -> Any:
    return code.builder.select(code.values[0], *(code.argument(i, code.result) for i in (1, 2)))


@_define(lanes.any_of, lambda mask: types.boolean)
def _any_of(code: _Code) -> Any:
    bits = ir.IntType(getattr(code.kinds[0], "width", 1))
    return code.builder.icmp_unsigned("!=", code.builder.bitcast(code.values[0], bits), bits(0))


def _across(code: _Code, combine: _Emitter) -> Any:
    """Combine the halves of a vector, again and again."""
    b, value = code.builder, code.values[0]
    while isinstance(value.type, ir.VectorType) and (half := value.type.count // 2):
        picks = (ir.VectorType(_INT, half)(list(range(s, s + half))) for s in (0, half))
        value = combine(*(b.shuffle_vector(value, value, pick) for pick in picks))
    return b.extract_element(value, _INT(0)) if isinstance(value.type, ir.VectorType) else value


_define(lanes.sum_of, lambda value: types.float64)(lambda code: _across(code, code.builder.fadd))


@_define(lanes.least_of, lambda value: types.float64)
def _least_of(code: _Code) -> Any:
    b = code.builder
    return _across(code, lambda x, y: b.select(b.fcmp_ordered("<", x, y), x, y))


@_define(lanes.lane, lambda value, index: types.float64)
def _lane(code: _Code) -> Any:
    return code.builder.extract_element(code.values[0], code.index(1))


_define(lanes.zero_like, lambda like: like)(lambda code: code.values[0].type(None))


@_define(lanes.positions, lambda like: like)
def _positions(code: _Code) -> Any:
    return code.values[0].type([float(i) for i in range(code.result.width)])


@_define(lanes.view, lambda array: ViewType(array.dtype) if array.layout == "C" else None)
def _view(code: _Code) -> Any:
    array, stride = code.array(), code.context.get_constant(types.intp, 1)
    for axis in range(1, code.kinds[0].ndim):
        stride = code.builder.mul(stride, code.builder.extract_value(array.shape, axis))
    return code.new_view(code.result, array.data, stride)


@_define(lanes.part, lambda whole, start, stride: whole)
def _part(code: _Code) -> Any:
    return code.new_view(code.result, code.address(code.index(1)), code.index(2))


@_define(lanes.row, lambda whole, index: whole)
def _row(code: _Code) -> Any:
    stride = code.view()[1]
    return code.new_view(code.result, code.address([code.index(1), stride.type(0)]), stride)


def _regrouped(code: _Code) -> Any:
    data, stride = code.view()
    stride = code.builder.udiv(stride, stride.type(code.result.entry.width))
    return code.new_view(code.result, data, stride)


_TILE = ViewType(LanesType(LANES))
_define(lanes.as_lanes, lambda floats: _TILE)(_regrouped)
_define(lanes.as_wide, lambda floats: ViewType(LanesType(WIDE)))(_regrouped)
_define(lanes.keep, lambda arrays: types.none)(lambda code: code.context.get_dummy_value())


def _starts(code: _Code, shapes: Any) -> list[Any]:
    starts = [code.context.get_constant(types.intp, 0)]
    for rows, columns in shapes:
        size = code.builder.mul(code.builder.mul(rows, columns), rows.type(LANES))
        starts.append(code.builder.add(starts[-1], size))
    return starts


_define(lanes.room, lambda shapes: types.intp)(lambda code: _starts(code, code.index(0))[-1])


@_define(lanes.tiles, lambda memory, shapes: types.UniTuple(_TILE, len(shapes)))
def _tiles(code: _Code) -> Any:
    data, shapes = code.array().data, code.index(1)
    views = [
        code.new_view(_TILE, pointers.offset(code.builder, data, _DOUBLE, start), shape[1])
        for start, shape in zip(_starts(code, shapes), shapes, strict=False)
    ]
    return code.context.make_tuple(code.builder, code.result, views)


def _entry(whole: Any, index: Any) -> Any:
    return whole.entry if isinstance(whole, ViewType) else None


def _assigned(whole: Any, index: Any, value: Any) -> Any:
    return types.none if isinstance(whole, ViewType) else None


_INDICES = types.Integer, types.BaseTuple


@_define(operator.getitem, _entry, *[(ViewType, index) for index in _INDICES])
def _get(code: _Code) -> Any:
    entry = code.load(code.index(1))
    if code.result == types.boolean:
        return code.builder.icmp_unsigned("!=", entry, entry.type(0))
    return entry


@_define(operator.setitem, _assigned, *[(ViewType, index, types.Any) for index in _INDICES])
def _set(code: _Code) -> Any:
    code.builder.store(code.argument(2, code.kinds[0].entry), code.address(code.index(1)), align=8)
    return code.context.get_dummy_value()


@_define(lanes.gather, lambda table, rows, column: _TILE.entry)
def _gather(code: _Code) -> Any:
    value = code.context.get_value_type(code.result)(ir.Undefined)
    for i, row in enumerate(code.index(1)):
        entry = code.load([row, code.index(2)])
        value = code.builder.insert_element(value, entry, _INT(i))
    return value


@_define(lanes.scatter, lambda table, rows, column, value: types.none)
def _scatter(code: _Code) -> Any:
    value = code.argument(3, _TILE.entry)
    for i, row in enumerate(code.index(1)):
        entry = code.builder.extract_element(value, _INT(i))
        code.builder.store(entry, code.address([row, code.index(2)]))
    return code.context.get_dummy_value()


@_define(lanes.call_model, lambda address, points, count, dt, values: types.boolean)
def _call_model(code: _Code) -> Any:
    b = code.builder
    points, values = (b.extract_value(code.values[i], 0) for i in (1, 4))
    arguments = [points, code.index(2), code.argument(3, types.float64), values]
    answered = pointers.call(b, code.index(0), _INT, arguments)
    return b.icmp_signed("!=", answered, _INT(0))
