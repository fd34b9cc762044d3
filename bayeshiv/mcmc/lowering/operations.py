"""PyTensor's common operations on arrays. Each rule gives its outputs, or None for a case that it leaves out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce, singledispatch

import pytensor.scalar as ps
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import get_cython_function_address
from pytensor.compile.ops import DeepCopyOp, TypeCastingOp
from pytensor.graph import Apply, Op
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, Split, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedIncSubtensor, AdvancedSubtensor, IncSubtensor, Subtensor

from bayeshiv.numerics.kernel_op import KernelOp
from bayeshiv.numerics.triangular import TimesUpper

from .calling import call_kernel
from .indexing import selection
from .scalars import apply_scalar
from .writer import Array, Index, Size, Writer, is_one, word

type Outputs = list[Array] | None

for _name in ("dgemv", "dgemm", "dtrmv"):
    binding.add_symbol(f"bayeshiv.{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name))


@singledispatch
def write(op: Op, code: Writer, node: Apply, *inputs: Array | None) -> Outputs:
    return None


@write.register
def _kernel(op: KernelOp, code: Writer, node: Apply, *inputs: Array) -> Outputs:
    return call_kernel(code, op.kernel, inputs, node.outputs)


# Shapes and views


def _moved(array: Array, shape: Index, source: Callable[[Index], Index]) -> Array:
    """The array whose element at an index is this one's at `source(index)`."""
    return Array(array.dtype, tuple(shape), lambda index: array.at(source(index)), array.cost, array.holds)


def _broadcast(code: Writer, array: Array, shape: Index) -> Array:
    """Along the axes that are known to have one element. The others must match."""
    pairs = list(zip(array.shape, shape[len(shape) - len(array.shape) :], strict=True))
    for own, size in pairs:
        if not is_one(own):
            code.require_equal(own, size)
    if sum(not is_one(size) for size in shape) > sum(not is_one(size) for size in array.shape):
        array = code.computed(array)
    axes = list(enumerate(array.shape, len(shape) - len(pairs)))
    return _moved(array, shape, lambda index: [0 if is_one(own) else index[axis] for axis, own in axes])


def _vector(code: Writer, dtype: str, values: Sequence[ir.Value]) -> Array:
    result = code.empty(dtype, [len(values)])
    for place, value in enumerate(values):
        code.put(result, [place], value)
    return result


def _with(index: Index, axis: int, place: Size) -> list[Size]:
    return [*index[:axis], place, *index[axis + 1 :]]


@write.register(ScalarFromTensor | TensorFromScalar | TypeCastingOp | DeepCopyOp)
def _same(op: Op, code: Writer, node: Apply, array: Array) -> Outputs:
    return [array]


@write.register
def _assert(op: CheckAndRaise, code: Writer, node: Apply, array: Array, *conditions: Array) -> Outputs:
    for condition in conditions:
        code.require(code.cast(condition.at(()), condition.dtype, "bool"))
    return [array]


@write.register
def _specify_shape(op: SpecifyShape, code: Writer, node: Apply, array: Array, *sizes: Array | None) -> Outputs:
    for own, size in zip(array.shape, sizes, strict=True):
        code.require_equal(own, code.integer(size) if size else own)
    return [array]


@write.register
def _shape(op: Shape, code: Writer, node: Apply, array: Array) -> Outputs:
    return [_vector(code, "int64", list(map(word, array.shape)))]


@write.register
def _length(op: Shape_i, code: Writer, node: Apply, array: Array) -> Outputs:
    return [Array("int64", (), lambda _: word(array.shape[op.i]))]


@write.register
def _shuffle(op: DimShuffle, code: Writer, node: Apply, array: Array) -> Outputs:
    order, axes = list(op.new_order), range(len(array.shape))
    for axis in op.drop:
        code.require_equal(array.shape[axis], 1)
    shape = [1 if axis == "x" else array.shape[axis] for axis in order]
    result = _moved(array, shape, lambda index: [index[order.index(axis)] if axis in order else 0 for axis in axes])
    if order == [1, 0]:
        return [replace(result, transposed=array)]
    return [replace(result, data=array.data) if list(op.shuffle) == sorted(op.shuffle) else result]


@write.register
def _reshape(op: Reshape, code: Writer, node: Apply, array: Array, sizes: Array) -> Outputs:
    given, count = [code.integer(sizes, [axis]) for axis in range(op.ndim)], word(code.product(array.shape))
    others = code.product([code.where(size, "<", 0, 1, size) for size in given])
    rest = code.builder.sdiv(count, code.where(others, "==", 0, 1, others))
    shape = [code.where(size, "<", 0, rest, size) for size in given]
    code.require_equal(code.product(shape), count)
    array = code.stored(array)
    return [code.view(array.data, array.dtype, shape, array.holds)]


@write.register
def _alloc(op: Alloc, code: Writer, node: Apply, array: Array, *sizes: Array) -> Outputs:
    shape = [code.integer(size) for size in sizes]
    for size in shape:
        code.require(code.builder.icmp_signed(">=", size, word(0)))
    return [_broadcast(code, array, shape)]


@write.register
def _make_vector(op: MakeVector, code: Writer, node: Apply, *parts: Array) -> Outputs:
    return [_vector(code, op.dtype, [code.cast(part.at(()), part.dtype, op.dtype) for part in parts])]


@write.register
def _join(op: Join, code: Writer, node: Apply, *parts: Array) -> Outputs:
    axis, first = op.axis, 0
    shape = _with(parts[0].shape, axis, reduce(code.add, (part.shape[axis] for part in parts)))
    result = code.empty(node.outputs[0].dtype, shape)
    for part in parts:
        for own, size in zip(_with(part.shape, axis, shape[axis]), shape, strict=True):
            code.require_equal(own, size)
        with code.loops(part.shape) as index:
            value = code.cast(part.at(index), part.dtype, result.dtype)
            code.put(result, _with(index, axis, code.add(first, index[axis])), value)
        first = code.add(first, part.shape[axis])
    return [result]


@write.register
def _split(op: Split, code: Writer, node: Apply, array: Array, sizes: Array) -> Outputs:
    def part(first: Size, size: Size) -> Array:
        shape = _with(array.shape, op.axis, size)
        return _moved(array, shape, lambda index: _with(index, op.axis, code.add(first, index[op.axis])))

    parts, first = [], 0
    for place in range(len(node.outputs)):
        size = code.integer(sizes, [place])
        code.require(code.builder.icmp_signed(">=", size, word(0)))
        parts.append(part(first, size))
        first = code.add(first, size)
    code.require_equal(first, array.shape[op.axis])
    return parts


@write.register(Subtensor | AdvancedSubtensor)
def _select(op: Op, code: Writer, node: Apply, array: Array, *indices: Array) -> Outputs:
    indices = tuple(map(code.computed, indices))
    if (found := selection(code, node, array, indices)) is None:
        return None
    first = next(iter(op.idx_list), None)
    if array.data is not None and len(array.shape) == 1 and isinstance(first, slice) and first.step is None:
        return [
            code.view(code.builder.gep(array.data, list(map(word, found[1]([0])))), array.dtype, found[0], array.holds)
        ]
    result = _moved(code.computed(array) if isinstance(op, AdvancedSubtensor) else array, *found)
    return [replace(result, holds=result.holds.union(*(item.holds for item in indices)))]


@write.register(IncSubtensor | AdvancedIncSubtensor)
def _update(op: IncSubtensor, code: Writer, node: Apply, array: Array, change: Array, *indices: Array) -> Outputs:
    found = selection(code, node, array, list(map(code.computed, indices)))
    if found is None or getattr(op, "ignore_duplicates", False) or len(change.shape) > len(found[0]):
        return None
    (shape, source), result = found, code.copy(array)
    # NumPy also broadcasts along an axis that only turns out to have one element.
    lead = len(shape) - len(change.shape)
    for own, size in zip(change.shape, shape[lead:], strict=True):
        code.require_equal(code.where(own, "==", 1, size, own), size)
    strides = [code.where(own, "==", 1, 0, 1) for own in change.shape]
    with code.loops(shape) as index:
        own = [code.product(pair) for pair in zip(index[lead:], strides, strict=True)]
        target, value = source(index), code.cast(change.at(own), change.dtype, array.dtype)
        if not op.set_instead_of_inc:
            value = apply_scalar(code, ps.add, [result.at(target), value], [array.dtype] * 2, array.dtype)
        code.put(result, target, value)
    return [result]


# Arithmetic


@write.register(Elemwise | ps.ScalarOp)
def _elementwise(op: Op, code: Writer, node: Apply, *inputs: Array) -> Outputs:
    if len(node.outputs) > 1:
        return None
    shape = [
        next((size for size in sizes if not is_one(size)), 1) for sizes in zip(*(x.shape for x in inputs), strict=True)
    ]
    arrays, dtype = [_broadcast(code, array, shape) for array in inputs], node.outputs[0].type.dtype

    def at(index: Index) -> ir.Value:
        values, dtypes = [array.at(index) for array in arrays], [array.dtype for array in arrays]
        return apply_scalar(code, getattr(op, "scalar_op", op), values, dtypes, dtype)

    holds = frozenset().union(*(array.holds for array in arrays))
    return [Array(dtype, tuple(shape), at, 1 + sum(array.cost for array in arrays), holds)]


@write.register
def _reduce(op: CAReduce, code: Writer, node: Apply, array: Array) -> Outputs:
    dtype, every = node.outputs[0].dtype, range(len(array.shape))
    working, start = getattr(op, "acc_dtype", None) or dtype, getattr(op.scalar_op, "identity", None)
    if start is None or not (start in (0, 1) or working.startswith("float") or (start, working) == (-1, "bool")):
        return None
    axes = every if op.axis is None else op.axis
    result = code.empty(dtype, [size for axis, size in enumerate(array.shape) if axis not in axes])
    with code.loops(result.shape) as kept:
        total = code.empty(working, ())
        code.put(total, (), code.number(start, working))
        with code.loops([array.shape[axis] for axis in sorted(axes)]) as summed:
            outer, inner = iter(kept), iter(summed)
            element = array.at([next(inner if axis in axes else outer) for axis in every])
            value = apply_scalar(code, op.scalar_op, [total.at(()), element], [working, array.dtype], working)
            if getattr(value, "opname", None) == "fadd":
                value.flags.append("reassoc")  # so that the sum can run in several lanes
            code.put(total, (), value)
        code.put(result, kept, code.cast(total.at(()), working, dtype))
    return [result]


def _blas(code: Writer, name: str, *arguments: bytes | float | Size | Array) -> None:
    """Fortran takes the address of each argument."""
    builder, addresses = code.builder, []
    for item in arguments:
        if isinstance(item, Array):
            address = item.data
        elif isinstance(item, bytes | float):
            value = ir.IntType(8)(item[0]) if isinstance(item, bytes) else ir.DoubleType()(item)
            address = cgutils.alloca_once_value(builder, value)
        else:
            address = cgutils.alloca_once_value(builder, builder.trunc(word(item), ir.IntType(32)))
        addresses.append(builder.bitcast(address, cgutils.voidptr_t))
    code.call(f"bayeshiv.{name}", ir.VoidType(), *addresses)


@write.register
def _times_upper(op: TimesUpper, code: Writer, node: Apply, vector: Array, upper: Array) -> Outputs:
    result, (size,) = code.copy(vector), vector.shape
    for own in upper.shape:
        code.require_equal(own, size)
    _blas(code, "dtrmv", b"L", b"T" if op.transposed else b"N", b"N", size, code.stored(upper), size, result, 1)
    return [result]


@write.register
def _dot(op: Dot, code: Writer, node: Apply, left: Array, right: Array) -> Outputs:
    if {left.dtype, right.dtype} != {"float64"}:
        return None
    code.require_equal(left.shape[1], right.shape[0])
    result = code.empty("float64", (left.shape[0], right.shape[1]))
    cgutils.memset(code.builder, result.data, code.bytes_of(result.dtype, result.shape), 0)
    first, second = (code.stored(item.transposed or item) for item in (left, right))

    def leading(matrix: Array) -> Size:
        return code.where(matrix.shape[1], "<", 1, 1, matrix.shape[1])

    # Fortran sees each matrix transposed.
    if any(map(is_one, result.shape)):
        by_row = is_one(result.shape[0])
        matrix, vector, turn = (second, first, right.transposed) if by_row else (first, second, not left.transposed)
        sizes = b"T" if turn else b"N", *matrix.shape[::-1]
        _blas(code, "dgemv", *sizes, 1.0, matrix, leading(matrix), vector, 1, 1.0, result, 1)
    else:
        sizes = *(b"T" if item.transposed else b"N" for item in (right, left)), *result.shape[::-1], left.shape[1]
        _blas(code, "dgemm", *sizes, 1.0, second, leading(second), first, leading(first), 1.0, result, leading(result))
    return [result]
