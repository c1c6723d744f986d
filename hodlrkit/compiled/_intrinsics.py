"""What Numba has no syntax for: pointers and views, calls of the BLAS, and vectors of eight floats (*lanes*).

Each intrinsic returns its signature and a function that writes its LLVM code.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from hodlrkit.compiled._cache import cpu_features

# Callers leave out the first argument, which Numba's annotations do not know.
intrinsic: Any = extending.intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_POINTER = ir.IntType(8).as_pointer()


def _field(context: Any, builder: Any, kind: Any, array: Any, name: str, *axis: int) -> Any:
    """An array's ``data``, or its ``shape`` or ``strides`` along an axis. This is quick to compile."""
    return builder.extract_value(array, [context.data_model_manager[kind].get_field_position(name), *axis])


def _row_start(context: Any, builder: Any, kind: Any, matrix: Any, index: Any) -> Any:
    data = _field(context, builder, kind, matrix, "data")
    stride = _field(context, builder, kind, matrix, "strides", 0)
    start = builder.gep(builder.bitcast(data, _POINTER), [builder.mul(index, stride)])
    return builder.bitcast(start, data.type)


def _make_matrix(context: Any, builder: Any, kind: Any, data: Any, rows: Any, columns: Any) -> Any:
    size = _INT64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    matrix = context.make_array(kind)(context, builder)
    strides = [builder.mul(columns, size), size]
    context.populate_array(
        matrix, data=data, shape=[rows, columns], strides=strides, itemsize=size, meminfo=None
    )
    return matrix._getvalue()


@intrinsic
def row(typing: Any, matrix: Any, index: Any) -> Any:
    """A pointer to one row. Loops over it vectorize, as it has no negative indices to allow for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _row_start(context, builder, matrix, *values)

    return types.CPointer(matrix.dtype)(matrix, types.int64), generate


@intrinsic
def ahead(typing: Any, start: Any, count: Any) -> Any:
    """A pointer ``count`` items past a pointer or the start of a vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, offset = values
        if isinstance(start, types.Array):
            pointer = _field(context, builder, start, pointer, "data")
        return builder.gep(pointer, [offset])

    return types.CPointer(start.dtype)(start, types.int64), generate


@intrinsic
def matrix_from(typing: Any, start: Any, rows: Any, columns: Any) -> Any:
    """The matrix whose rows follow one another from a pointer."""
    kind = types.Array(start.dtype, 2, "A")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _make_matrix(context, builder, kind, *values)

    return kind(start, types.int64, types.int64), generate


@intrinsic
def pointer_to(typing: Any, address: Any, like: Any) -> Any:
    """An integer address as a pointer to items of the type that ``like`` holds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(types.int64, like), generate


@intrinsic
def part(typing: Any, matrix: Any, top: Any, rows: Any, left: Any, columns: Any) -> Any:
    """``matrix[top:top + rows, left:left + columns]`` without the cost of clamping a slice."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, top, rows, left, columns = values
        start = builder.gep(_row_start(context, builder, matrix, whole, top), [left])
        data, shape = map(context.data_model_manager[matrix].get_field_position, ("data", "shape"))
        for value, place in ((start, [data]), (rows, [shape, 0]), (columns, [shape, 1])):
            whole = builder.insert_value(whole, value, place)
        return whole

    return matrix.copy(layout="A")(matrix, *[types.int64] * 4), generate


@intrinsic(prefer_literal=True)
def stack_buffer(typing: Any, count: Any) -> Any:
    """A pointer to a constant number of floats that live as long as the calling function."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = cgutils.alloca_once(builder, ir.DoubleType(), size=count.literal_value)
        pointer.align = 64
        return pointer

    return types.CPointer(types.float64)(count), generate


@intrinsic
def highest_bit(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.sub(_INT64(63), builder.ctlz(values[0], ir.IntType(1)(0)))

    return types.int64(types.int64), generate


@intrinsic
def float_from_bits(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], ir.DoubleType())

    return types.float64(types.int64), generate


@intrinsic
def bits_of(typing: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda context, builder, _, values: builder.bitcast(values[0], _INT64)


def fortran(library: str, real_name: str, complex_name: str) -> Any:
    """Bind one of SciPy's BLAS or LAPACK routines by symbol name, which keeps its callers cacheable.

    The result takes Fortran's arguments as one tuple; its first matrix picks the precision. Letters are
    given by their code. A matrix stands for its address followed by its leading dimension, so Fortran
    sees its transpose. LAPACK's ``info`` is left out, and is returned.
    """
    _require_32_bit_integers()
    for name in (real_name, complex_name):
        binding.add_symbol(f"hodlrkit_{name}", _scipy_routine(library, name))

    @intrinsic
    def routine(typing: Any, arguments: Any) -> Any:
        dtype = next(kind.dtype for kind in arguments if isinstance(kind, types.Array))

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
                pointers += _by_reference(context, builder, kind, value, dtype)
            info = cgutils.alloca_once_value(builder, _INT32(0))
            pointers += [info] if library == "lapack" else []
            name = f"hodlrkit_{complex_name if isinstance(dtype, types.Complex) else real_name}"
            kind = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.call(function, [builder.bitcast(pointer, _POINTER) for pointer in pointers])
            return builder.sext(builder.load(info), _INT64)

        return types.int64(arguments), generate

    return routine


def _scipy_routine(library: str, name: str) -> int:
    return extending.get_cython_function_address(f"scipy.linalg.cython_{library}", name)


def _require_32_bit_integers() -> None:
    """Ask LAPACK for its version, and see how many bytes it writes."""
    ilaver = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_scipy_routine("lapack", "ilaver"))
    major, minor, patch = ((ctypes.c_int32 * 2)(-1, -1) for _ in range(3))
    ilaver(major, minor, patch)
    if major[1] != -1:
        raise RuntimeError(
            "This SciPy was built for a BLAS with 64-bit integers (ILP64), and hodlrkit's loops pass 32-bit "
            "ones. Install SciPy from PyPI or conda-forge."
        )


def _by_reference(context: Any, builder: Any, kind: Any, value: Any, dtype: Any) -> list[Any]:
    if isinstance(kind, types.CPointer):
        return [value]
    if isinstance(kind, types.Array):
        field = functools.partial(_field, context, builder, kind, value)
        size = _INT64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        leading = builder.sdiv(field("strides", 0), size)
        # NumPy may report any stride for a matrix of one row.
        for least in (field("shape", 1), _INT64(1)):
            leading = builder.select(builder.icmp_signed("<", leading, least), least, leading)
        return [field("data"), cgutils.alloca_once_value(builder, builder.trunc(leading, _INT32))]
    target = types.int32 if isinstance(kind, types.Integer) else dtype
    return [cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))]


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
