"""Eight floats as one value. Masked loads and stores spare short loops their scalar remainder."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from hodlrkit.compiled._cache import cpu_features
from hodlrkit.compiled._intrinsics import intrinsic

# Masked loads and stores of this many floats spare short loops their scalar remainder.
LANES = 8

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_SUFFIX = f"v{LANES}f64"

#: Ends a function with an access to an address, under a mask or with None for all the lanes.
Emitter = Callable[..., None]


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes("Lanes")


def _call(builder: Any, name: str, result: Any, arguments: list[Any], **flags: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **flags)


def _repeated(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT32, LANES)(None))


def _access(builder: Any, name: str, result: Any, arguments: list[Any], emit: Emitter) -> Any:
    """Read or write lanes, by a function that is written once for each module and inlined at every use.

    Only AVX-512 masks for free. Elsewhere a mask can take six times as long, so full vectors get none.
    """
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, kind, f"hodlrkit_{name}")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("alwaysinline")
        body = ir.IRBuilder(function.append_basic_block())
        pointer, place, end, *lanes = function.args
        address = body.bitcast(body.gep(pointer, [place]), _VECTOR.as_pointer())
        remaining = body.sub(end, place)
        if "+avx512f" not in cpu_features():
            with body.if_then(body.icmp_signed(">=", remaining, _INT64(LANES)), likely=True):
                emit(body, address, None, *lanes)
        places = ir.VectorType(_INT64, LANES)(list(range(LANES)))
        emit(body, address, body.icmp_signed("<", places, _repeated(body, remaining)), *lanes)
    return builder.call(function, arguments)


@intrinsic
def load(typing: Any, pointer: Any, place: Any, end: Any) -> Any:
    """The items from ``place`` on. Those from ``end`` on are not read, and count as zero."""

    def emit(body: Any, address: Any, mask: Any) -> None:
        if mask is None:
            body.ret(body.load(address, align=8))
        else:
            name = f"llvm.masked.load.{_SUFFIX}.p0{_SUFFIX}"
            body.ret(_call(body, name, _VECTOR, [address, _INT32(8), mask, _VECTOR(None)]))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _access(builder, "load", _VECTOR, values, emit)

    return _lanes(pointer, types.int64, types.int64), generate


@intrinsic
def store(typing: Any, pointer: Any, place: Any, end: Any, lanes: Any) -> Any:
    """Write the items from ``place`` on, and none from ``end`` on."""

    def emit(body: Any, address: Any, mask: Any, items: Any) -> None:
        if mask is None:
            body.store(items, address, align=8)
        else:
            name = f"llvm.masked.store.{_SUFFIX}.p0{_SUFFIX}"
            _call(body, name, ir.VoidType(), [items, address, _INT32(8), mask])
        body.ret_void()

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _access(builder, "store", ir.VoidType(), values, emit)
        return context.get_dummy_value()

    return types.none(pointer, types.int64, types.int64, _lanes), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _lanes(types.float64), lambda context, builder, _, values: _repeated(builder, values[0])


@intrinsic
def minus(typing: Any, left: Any, right: Any) -> Any:
    return _lanes(_lanes, _lanes), lambda context, builder, _, values: builder.fsub(*values)


@intrinsic
def times(typing: Any, left: Any, right: Any) -> Any:
    return _lanes(_lanes, _lanes), lambda context, builder, _, values: builder.fmul(*values)


@intrinsic
def plus_product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_SUFFIX}", _VECTOR, [values[1], values[2], values[0]])

    return _lanes(_lanes, _lanes, _lanes), generate


@intrinsic
def lane_sum(typing: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.{_SUFFIX}"
        zero = ir.DoubleType()(-0.0)
        return _call(builder, name, zero.type, [zero, values[0]], fastmath=("reassoc",))

    return types.float64(_lanes), generate


@intrinsic
def prefetch(typing: Any, pointer: Any, place: Any) -> Any:
    """Start to bring an item into the cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(builder.gep(values[0], [values[1]]), ir.IntType(8).as_pointer())
        # The three numbers say: for reading, into the second-level cache, as data.
        _call(builder, "llvm.prefetch.p0i8", ir.VoidType(), [address, _INT32(0), _INT32(2), _INT32(1)])
        return context.get_dummy_value()

    return types.none(pointer, types.int64), generate


@intrinsic
def polynomials(typing: Any, table: Any, rows: Any, x: Any) -> Any:
    """In lane i, the polynomial at ``x[i]`` whose eight coefficients are row ``int(rows[i])`` of a table.

    Loading whole rows and transposing them is much faster than gathering each coefficient.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first_row = builder.bitcast(values[0], _VECTOR.as_pointer())
        vectors = []
        for lane in range(LANES):
            number = builder.fptosi(builder.load(builder.gep(values[1], [_INT64(lane)])), _INT64)
            vectors.append(builder.load(builder.gep(first_row, [number]), align=8))
        # Three rounds of separating the even items from the odd ones transpose an 8 × 8 matrix.
        picks = [ir.VectorType(_INT32, LANES)(list(range(start, 2 * LANES, 2))) for start in (0, 1)]
        for _ in range(3):
            pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
            vectors = [builder.shuffle_vector(*pair, pick) for pick in picks for pair in pairs]
        total = vectors.pop()
        for coefficient in reversed(vectors):
            total = _call(builder, f"llvm.fmuladd.{_SUFFIX}", _VECTOR, [total, values[2], coefficient])
        return total

    return _lanes(table, rows, _lanes), generate
