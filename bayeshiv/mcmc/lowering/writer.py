"""Arrays, loops, memory and failure in the LLVM function that is being written."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import reduce

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features

#: A length or a place: known now, or only when the function runs.
type Size = int | ir.Value
type Index = Sequence[Size]

WORD = ir.IntType(64)
_MOST_ON_STACK, _SHORT = 16, 4
#: One copy of each loop's body, on vectors whose spare lanes are masked, is the quickest to compile and to run. But
#: without AVX-512 a masked store can be so slow that a second copy for the last elements is better.
_HINTS = [
    ("unroll.disable",),
    ("interleave.count", ir.IntType(32)(1)),
    ("vectorize.predicate.enable", ir.IntType(1)("+avx512f" in get_host_cpu_features())),
]


@dataclass(frozen=True)
class Array:
    """It need not be in memory, so a chain of operations can become one loop.

    Attributes
    ----------
    at
        Writes the code that gives the element at an index.
    cost
        How many operations that code has, beside loads.
    holds
        The blocks of the heap that it reads.
    data
        The address of the elements, if they are in memory in C order.
    transposed
        The matrix whose transpose this is.
    """

    dtype: str
    shape: tuple[Size, ...]
    at: Callable[[Index], ir.Value]
    cost: int = 0
    holds: frozenset[ir.Value] = frozenset()
    data: ir.Value | None = None
    transposed: Array | None = None


def word(size: Size) -> ir.Value:
    return WORD(size) if isinstance(size, int) else size


def is_one(size: Size) -> bool:
    return isinstance(size, int) and size == 1


def numba_type(dtype: str) -> numba.types.Type:
    return numba.from_dtype(np.dtype(dtype))


class Writer:
    """`reloads` gathers what must be called before the function is next loaded from numba's cache."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, reloads: list[Callable[[], object]]) -> None:
        self.context, self.builder, self.reloads = context, builder, reloads
        #: Whether what is being written runs often enough to gain from vectors.
        self.in_loop = False
        self._status = cgutils.alloca_once_value(builder, WORD(1))
        self._end = builder.append_basic_block("end")
        self._blocks: dict[ir.Value, bool] = {}  # the variable that points to each block, and whether it is in use

    def require(self, condition: ir.Value) -> None:
        """Unless it holds, the function ends here."""
        onward = self.builder.append_basic_block("onward")
        self.builder.cbranch(condition, onward, self._end).set_weights([99, 1])
        self.builder.position_at_end(onward)

    def require_equal(self, first: Size, second: Size) -> None:
        if first is not second:
            self.require(self.builder.icmp_signed("==", word(first), word(second)))

    def finish(self) -> ir.Value:
        """0 if this point is reached, and otherwise 1."""
        self.builder.store(WORD(0), self._status)
        self.builder.branch(self._end)
        self.builder.position_at_end(self._end)
        for block in self._blocks:
            self._release(block)
        return self.builder.load(self._status)

    def call(self, name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
        """A C function."""
        kind = ir.FunctionType(returns, [item.type for item in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), arguments)

    # Numbers

    def number(self, value: float, dtype: str) -> ir.Value:
        return self.context.get_constant(numba_type(dtype), np.array(value, dtype).item())

    def cast(self, value: ir.Value, source: str, target: str) -> ir.Value:
        return self.context.cast(self.builder, value, numba_type(source), numba_type(target))

    def integer(self, array: Array, index: Index = ()) -> ir.Value:
        return self.cast(array.at(index), array.dtype, "int64")

    def add(self, first: Size, second: Size) -> Size:
        known = isinstance(first, int) and isinstance(second, int)
        return first + second if known else self.builder.add(word(first), word(second), flags=["nsw"])

    def product(self, sizes: Index) -> Size:
        known = math.prod(size for size in sizes if isinstance(size, int))
        unknown = (size for size in sizes if not isinstance(size, int))
        return reduce(lambda total, size: self.builder.mul(word(total), size, flags=["nsw"]), unknown, known)

    def where(self, first: Size, comparison: str, second: Size, then: Size, otherwise: Size) -> ir.Value:
        holds = self.builder.icmp_signed(comparison, word(first), word(second))
        return self.builder.select(holds, word(then), word(otherwise))

    @contextmanager
    def loops(self, shape: Index) -> Iterator[list[Size]]:
        """What is written inside runs for each index."""
        with ExitStack() as stack:
            yield [0 if is_one(size) else stack.enter_context(self._loop(size)) for size in shape]

    @contextmanager
    def _loop(self, size: Size) -> Iterator[ir.Value]:
        outer, short = self.in_loop, isinstance(size, int) and size <= _SHORT
        self.in_loop = not short
        with cgutils.for_range(self.builder, word(size)) as loop:
            yield loop.index
            last = self.builder.block
        self.in_loop = outer
        if not short:
            module = self.builder.module
            hints = [module.add_metadata([f"llvm.loop.{name}", *values]) for name, *values in _HINTS]
            # LLVM knows a loop by a node whose first element is that node itself.
            node = ir.MDValue(module, [], name=str(len(module.metadata)))
            node.operands = (node, *hints)
            last.terminator.set_metadata("llvm.loop", node)

    # Memory

    def _address(self, data: ir.Value, shape: Index, index: Index) -> ir.Value:
        offset: Size = 0
        for size, place in zip(shape, index, strict=True):
            offset = self.add(self.product([offset, size]), place)
        return self.builder.gep(data, [word(offset)], inbounds=True)

    def bytes_of(self, dtype: str, shape: Index) -> ir.Value:
        return word(self.product([*shape, np.dtype(dtype).itemsize]))

    def view(self, data: ir.Value, dtype: str, shape: Index, holds: Iterable[ir.Value] = ()) -> Array:
        """Of the memory at this address."""
        kind = numba_type(dtype)
        data = self.builder.bitcast(data, self.context.get_data_type(kind).as_pointer())

        def at(index: Index) -> ir.Value:
            return self.context.unpack_value(self.builder, kind, self._address(data, shape, index))

        return Array(dtype, tuple(shape), at, 0, frozenset(holds), data)

    def constant(self, value: np.ndarray) -> Array:
        if value.size == 1:
            return Array(value.dtype.name, value.shape, lambda _: self.number(value.item(), value.dtype.name))
        data = cgutils.global_constant(self.builder, "constant", cgutils.make_bytearray(value.tobytes()))
        data.align = 8
        return self.view(data, value.dtype.name, value.shape)

    def empty(self, dtype: str, shape: Index) -> Array:
        count, builder = self.product(shape), self.builder
        if isinstance(count, int) and count <= _MOST_ON_STACK:
            data = cgutils.alloca_once(builder, ir.ArrayType(self.context.get_data_type(numba_type(dtype)), count))
            return self.view(data, dtype, shape)
        found = self.call("malloc", cgutils.voidptr_t, self.add(self.bytes_of(dtype, shape), 1))
        self.require(cgutils.is_not_null(builder, found))
        with builder.goto_entry_block():
            block = cgutils.alloca_once_value(builder, found.type(None))
        builder.store(found, block)
        self._blocks[block] = True
        return self.view(found, dtype, shape, [block])

    def put(self, array: Array, index: Index, value: ir.Value) -> None:
        address = self._address(array.data, array.shape, index)
        self.context.pack_value(self.builder, numba_type(array.dtype), value, address)

    def copy(self, array: Array, target: Array | None = None) -> Array:
        result = target or self.empty(array.dtype, array.shape)
        if array.data is not None:
            cgutils.raw_memcpy(self.builder, result.data, array.data, self.bytes_of(array.dtype, array.shape), 1)
            return result
        with self.loops(array.shape) as index:
            self.put(result, index, array.at(index))
        return result

    def stored(self, array: Array) -> Array:
        return self.copy(array) if array.data is None else array

    def computed(self, array: Array) -> Array:
        """The same, for an array whose elements will be read more than once."""
        if all(map(is_one, array.shape)):
            value = array.at([0] * len(array.shape))
            return Array(array.dtype, array.shape, lambda _: value)
        return self.copy(array) if array.cost else array

    def free_all_but(self, arrays: Iterable[Array]) -> None:
        held = {block for array in arrays for block in array.holds}
        for block in [block for block, in_use in self._blocks.items() if in_use and block not in held]:
            self._release(block)
            self.builder.store(block.type.pointee(None), block)
            self._blocks[block] = False

    def _release(self, block: ir.Value) -> None:
        self.call("free", ir.VoidType(), self.builder.load(block))
