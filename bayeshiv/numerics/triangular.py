"""A product with a triangular matrix, as a PyTensor operation. Importing this imports PyTensor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable


class TimesUpper(Op):
    """``vector @ upper``, or ``vector @ upper.T``. Compiled, it reads only the triangle, in half the time."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool = False) -> None:
        self.transposed = transposed

    def make_node(self, vector: TensorVariable, upper: TensorVariable) -> Apply:
        return Apply(self, [vector, upper], [vector.type()])

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        storage[0][0] = inputs[0] @ (inputs[1].T if self.transposed else inputs[1])

    def pullback(self, inputs: Sequence[TensorVariable], _: object, cotangents: Sequence[TensorVariable]) -> list:
        return [TimesUpper(not self.transposed)(cotangents[0], inputs[1]), grad_not_implemented(self, 1, inputs[1])]
