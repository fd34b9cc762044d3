"""Call what numba compiles: our kernels, and PyTensor's own code for an operation."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from importlib import import_module

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.itanium_mangler import mangle
from numba.np.arrayobj import populate_array
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.link.numba.dispatch.basic import numba_funcify, numba_funcify_and_cache_key, numba_njit
from pytensor.tensor import TensorType

from .writer import Array, Index, Writer, numba_type, word

type Typed = tuple[types.Type, ir.Value]
#: Code that calls Python works only while its dispatcher lives, so all are kept.
_OPERATIONS: dict[tuple[object, ...], Dispatcher] = {}


def _typed(code: Writer, array: Array, owner: ir.Value | None = None) -> Typed:
    """As numba's own kind of array. Without an `owner` of its memory, the callee must not keep it."""
    kind, size = types.Array(numba_type(array.dtype), len(array.shape), "C"), np.dtype(array.dtype).itemsize
    record = code.context.make_array(kind)(code.context, code.builder)
    strides = [word(code.product([size, *array.shape[axis + 1 :]])) for axis in range(kind.ndim)]
    populate_array(record, array.data, list(map(word, array.shape)), strides, word(size), owner)
    return kind, record._getvalue()


def _owned(code: Writer, array: Array) -> Typed:
    """A copy in numba's own memory."""
    owner = code.context.nrt.meminfo_alloc_unchecked(code.builder, code.bytes_of(array.dtype, array.shape))
    code.require(cgutils.is_not_null(code.builder, owner))
    target = code.view(code.context.nrt.meminfo_data(code.builder, owner), array.dtype, array.shape)
    return _typed(code, code.copy(array, target), owner)


def _scalar(array: Array) -> Typed:
    return numba_type(array.dtype), array.at(())


def _array(code: Writer, kind: types.Type, value: ir.Value, dtype: str) -> Array:
    if not isinstance(kind, types.Array):
        number = code.context.cast(code.builder, value, kind, numba_type(dtype))
        return Array(dtype, (), lambda _: number)
    record = code.context.make_array(kind)(code.context, code.builder, value)

    def at(index: Index) -> ir.Value:
        address = cgutils.get_item_pointer(code.context, code.builder, kind, record, list(map(word, index)))
        element = code.context.unpack_value(code.builder, kind.dtype, address)
        return code.context.cast(code.builder, element, kind.dtype, numba_type(dtype))

    data = record.data if (kind.layout, kind.dtype) == ("C", numba_type(dtype)) else None
    return code.copy(Array(dtype, tuple(cgutils.unpack_tuple(code.builder, record.shape, kind.ndim)), at, data=data))


def _call(
    code: Writer, compiled: CompileResult, name: str, values: Sequence[ir.Value], outputs: Sequence[Variable]
) -> list[Array]:
    """If the callee raises an error, the function ends."""
    kind, kinds, convention = compiled.signature.return_type, compiled.signature.args, code.context.call_conv
    callee = cgutils.get_or_insert_function(code.builder.module, convention.get_function_type(kind, kinds), name)
    status, result = convention.call_function(code.builder, callee, kind, kinds, values)
    for own, value in zip(kinds, values, strict=True):
        if not isinstance(own, types.Array):  # a kernel's arrays have no owner
            code.context.nrt.decref(code.builder, own, value)
    code.require(status.is_ok)
    several = isinstance(kind, types.containers.BaseTuple)
    parts = zip(kind, cgutils.unpack_tuple(code.builder, result), strict=True) if several else [(kind, result)]
    arrays = [_array(code, *part, output.type.dtype) for part, output in zip(parts, outputs, strict=True)]
    code.context.nrt.decref(code.builder, kind, result)
    return arrays


def _compiled(function: Dispatcher, kinds: tuple[types.Type, ...]) -> CompileResult:
    function.compile(kinds)
    return function.overloads[kinds]


def _publish(module: str, name: str, kinds: tuple[types.Type, ...]) -> tuple[CompileResult, str]:
    """Compile or load a kernel, and give its address a name that is the same in every process."""
    compiled = _compiled(getattr(import_module(module), name), kinds)
    symbol = mangle(f"{module}.{name}", kinds)
    binding.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))
    return compiled, symbol


def call_kernel(code: Writer, kernel: Dispatcher, inputs: Sequence[Array], outputs: Sequence[Variable]) -> list[Array]:
    """Its code is not copied in, so one compilation of it serves every density, and the MLE too."""
    kinds, values = zip(
        *(_typed(code, code.stored(array)) if array.shape else _scalar(array) for array in inputs), strict=True
    )
    code.reloads.append(publish := partial(_publish, kernel.py_func.__module__, kernel.py_func.__name__, kinds))
    return _call(code, *publish(), values, outputs)


def call_inline(code: Writer, kernel: Dispatcher, value: ir.Value) -> ir.Value:
    """For a function from one float to another."""
    compiled = _compiled(kernel, (numba.float64,))
    code.context.add_linking_libs([compiled.library])
    return code.context.call_internal_no_propagate(code.builder, compiled.fndesc, compiled.signature, [value])[1]


def _from_pytensor(part: Apply | FunctionGraph) -> Dispatcher:
    is_node = isinstance(part, Apply)
    function, key = numba_funcify_and_cache_key(part.op, node=part) if is_node else (numba_funcify(part), None)
    # As in PyTensor's cache, a key names a function only together with the types that it is called on.
    name = key or function, *(item.type for item in (*part.inputs, *part.outputs))
    return _OPERATIONS.setdefault(name, numba_njit(lambda arguments: function(*arguments)))


def call_pytensor(code: Writer, part: Apply | FunctionGraph, inputs: Sequence[Array | None]) -> list[Array]:
    """The outputs of one operation or of a whole graph, by PyTensor's numba backend."""
    arguments: list[Typed] = []
    for variable, array in zip(part.inputs, inputs, strict=True):
        if array is None:
            arguments.append((numba.none, code.context.get_dummy_value()))
        elif isinstance(variable.type, TensorType):
            arguments.append(_owned(code, array))
        else:
            arguments.append(_scalar(array))
    kinds, values = zip(*arguments, strict=True)
    compiled = _compiled(_from_pytensor(part), (whole := types.containers.Tuple(kinds),))
    code.context.add_linking_libs([compiled.library])
    packed = code.context.make_tuple(code.builder, whole, values)
    return _call(code, compiled, compiled.fndesc.mangled_name, [packed], part.outputs)
