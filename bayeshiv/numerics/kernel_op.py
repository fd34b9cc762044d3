"""A PyTensor operation around a numba kernel that returns its value and gradients together."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
from numba.core.dispatcher import Dispatcher
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable

from .compiled import folder_digest
from .namespace import Array

type Tensors = Sequence[TensorVariable]


class KernelOp(Op):
    """Call ``kernel(*inputs) -> (value, gradient_1, …, gradient_n)``; the first output is the value.

    Parameters
    ----------
    kernel
        A numba function of C-contiguous arrays, none of them 0-d, and of scalars. It must not write to them.
    differentiable
        How many leading inputs have a gradient. Each gradient has its input's shape.
    elementwise
        The value is a float64 vector: as long as each differentiable input if true, else a total of length 1.
    """

    __props__ = ("name", "differentiable", "elementwise")

    def __init__(self, kernel: Dispatcher, differentiable: int, elementwise: bool = False) -> None:
        self.kernel = kernel
        self.name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
        self.differentiable = differentiable
        self.elementwise = elementwise

    def make_node(self, *inputs: Array) -> Apply:
        tensors = [pt.as_tensor(item) for item in inputs]
        value = pt.tensor(dtype="float64", shape=(None,))
        return Apply(self, tensors, [value, *(item.type() for item in tensors[: self.differentiable])])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        arguments = (np.ascontiguousarray(item) if np.ndim(item) else item for item in inputs)
        for cell, result in zip(storage, self.kernel(*arguments), strict=True):
            cell[0] = result

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[TensorVariable]:
        if not all(isinstance(item.type, DisconnectedType) for item in cotangents[1:]):
            return [grad_undefined(self, place, item, "no second derivatives") for place, item in enumerate(inputs)]
        weight = cotangents[0] if self.elementwise else cotangents[0][0]
        gradients = [weight * gradient for gradient in outputs[1:]]
        return gradients + [DisconnectedType()() for _ in inputs[self.differentiable :]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[place < self.differentiable] * len(node.outputs) for place in range(len(node.inputs))]


class MapOp(KernelOp):
    """Call ``kernel(*inputs) -> vector``, whose gradient is a kernel of its own.

    `slopes` takes the inputs, the vector and the slopes in it. It gives a value that is not used, and then the slopes
    in the `moving` inputs that lead.
    """

    def __init__(self, kernel: Dispatcher, slopes: Dispatcher, moving: int) -> None:
        super().__init__(kernel, 0)
        self.slopes = KernelOp(slopes, moving)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        storage[0][0] = self.kernel(*map(np.ascontiguousarray, inputs))

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[TensorVariable]:
        gradients = self.slopes(*inputs, *outputs, *cotangents)[1:]
        return gradients + [DisconnectedType()() for _ in inputs[len(gradients) :]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return self.slopes.connection_pattern(node)


def source_key(kernel: Dispatcher) -> int:
    """A number that changes with any source file beside the kernel, so that no disk cache goes stale."""
    return int(folder_digest(Path(inspect.getfile(kernel.py_func)).parent), 16)


@register_funcify_default_op_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: object) -> tuple[Dispatcher, int]:
    names = [f"x{place}" for place in range(len(node.inputs))]
    arguments = ", ".join(
        f"np.ascontiguousarray({name})" if item.type.ndim else name
        for name, item in zip(names, node.inputs, strict=True)
    )
    # numba needs a fixed number of arguments, so the wrapper is written out for this node.
    source = f"def call({', '.join(names)}):\n    return kernel({arguments})\n"
    call = compile_numba_function_src(source, "call", {"np": np, "kernel": op.kernel})
    return numba_njit(call), source_key(op.kernel)
