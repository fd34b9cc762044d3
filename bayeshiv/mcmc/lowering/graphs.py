"""A whole graph: which of its arrays are kept in memory, and for how long."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor
from pytensor.graph import Constant, FunctionGraph, Variable
from pytensor.scalar import ScalarType
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import DenseTensorType
from pytensor.tensor.type_other import NoneTypeT

from .calling import call_pytensor
from .operations import write
from .writer import Array, Writer, is_one

#: These rewrites serve PyTensor's own loops and memory.
_NOT_NEEDED = ("inplace", "fusion", "fuse_indexed_into_elemwise", "local_uint_constant_indices")
#: A longer chain of operations is cut into several loops.
_MOST_COST = 40


def _is_real(variable: Variable) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType) and np.dtype(variable.type.dtype).kind in "biuf"


def _settled(code: Writer, graph: FunctionGraph, variable: Variable, array: Array) -> Array:
    """With the lengths that its type states, and computed now unless that is better left to its one reader."""
    stated = list(zip(array.shape, getattr(variable.type, "shape", ()), strict=True))
    for own, size in stated:
        code.require_equal(own, own if size is None else size)
    array = replace(array, shape=tuple(own if size is None else size for own, size in stated))
    readers = sum(not isinstance(node.op, Shape | Shape_i) for node, _ in graph.clients[variable])
    return code.computed(array) if readers > 1 or array.cost > _MOST_COST or all(map(is_one, array.shape)) else array


def write_graph(
    code: Writer, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], arrays: Sequence[Array]
) -> list[Array]:
    """The outputs, where the inputs are these arrays."""
    graph = FunctionGraph(inputs, outputs)
    pytensor.get_mode("NUMBA").excluding(*_NOT_NEEDED).optimizer.rewrite(graph)
    arrays = [_settled(code, graph, *pair) for pair in zip(graph.inputs, arrays, strict=True)]
    absent = {item for item in graph.variables if isinstance(item.type, NoneTypeT)}
    if not all(map(_is_real, graph.variables - absent)):  # as with a sparse matrix
        return call_pytensor(code, graph, arrays)
    live = dict(zip(graph.inputs, arrays, strict=True))

    def value(variable: Variable) -> Array:
        if variable not in live:
            assert isinstance(variable, Constant)
            live[variable] = code.constant(np.asarray(variable.data, variable.type.dtype))
        return live[variable]

    uses = Counter({variable: len(clients) for variable, clients in graph.clients.items()})
    for node in graph.toposort():
        given = [None if item in absent else value(item) for item in node.inputs]
        found = write(node.op, code, node, *given) or call_pytensor(code, node, given)
        for variable, array in zip(node.outputs, found, strict=True):
            live[variable] = _settled(code, graph, variable, array)
        uses.subtract(node.inputs)
        live = {variable: array for variable, array in live.items() if uses[variable]}
        code.free_all_but(live.values())
    return list(map(value, graph.outputs))
