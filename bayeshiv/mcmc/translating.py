"""Turn a PyTensor graph into one Python function for numba, in the way that is quickest to compile.

`pytensor.function` wraps each operation, and the whole graph twice, in functions for its disk cache. numba optimises
all the code below each wrapper again. We cache the finished density, so here nothing is wrapped, and equal operations
are compiled once in a process.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import pytensor
from pytensor.compile.aliasing import add_supervisor_to_fgraph
from pytensor.graph import Apply, FunctionGraph, Op
from pytensor.link.numba.dispatch import basic
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import SpecifyShape

from bayeshiv.numerics.kernel_op import KernelOp

_OPERATIONS: dict[tuple[object, ...], Any] = {}


def _operation(op: Op, node: Apply | None = None, **options: Any) -> tuple[Any, str | None]:
    function, key = basic.numba_funcify_and_cache_key(op, node=node, **options)
    if isinstance(op, SpecifyShape) and node and node.inputs[0].ndim == 1:
        return _of_length, key
    if isinstance(op, KernelOp):
        function = basic.numba_njit(function.py_func, inline="always")
    if key is None or node is None:
        return function, key
    # As in PyTensor's cache, a key names a function only together with the types that it is called on.
    return _OPERATIONS.setdefault((key, *(item.type for item in (*node.inputs, *node.outputs))), function), key


@basic.numba_njit
def _of_length(vector: Any, length: Any) -> Any:
    """PyTensor's own check formats a message, which takes a second to compile and which no sampler would show."""
    if len(vector) != length:
        raise ValueError
    return vector


def translated(inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> Callable[..., Any]:
    """It takes the inputs' arrays, and gives a tuple of the outputs'."""
    graph = FunctionGraph(inputs, outputs)
    add_supervisor_to_fgraph(graph, list(map(pytensor.In, graph.inputs)), accept_inplace=True)
    pytensor.get_mode("NUMBA").optimizer.rewrite(graph)
    with mock.patch.object(basic, "numba_funcify_ensure_cache", _operation):
        return basic.numba_funcify_FunctionGraph(graph)[0].py_func
