"""A PyTensor operation around a NumPy function. Importing this imports PyTensor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import get_numba_type, numba_funcify, numba_njit
from pytensor.tensor import TensorVariable

#: The relative step at which a central difference is most accurate.
_STEP = 6e-6


class NumpyOp(Op):
    """``function(*inputs)``, a float array of a known shape.

    With `step_sizes`, the one input is a vector, the function also takes a batch of them, and the gradient comes from
    central differences. ``step_sizes(vector)`` is a change in each element that would be a large one.
    """

    def __init__(
        self,
        label: str,
        function: Callable[..., np.ndarray],
        shape: tuple[int, ...],
        step_sizes: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.label, self.function, self.shape, self.step_sizes = label, function, shape, step_sizes

    def __str__(self) -> str:
        return self.label

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, [pt.as_tensor(item) for item in inputs], [pt.tensor(dtype="float64", shape=self.shape)])

    def evaluate(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        return np.array(self.function(*inputs), dtype=float, order="C").reshape(self.shape)

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], storage: list[list[np.ndarray]]) -> None:
        storage[0][0] = self.evaluate(inputs)

    def pullback(self, inputs: Sequence[TensorVariable], _: object, cotangents: Sequence[TensorVariable]) -> list:
        if self.step_sizes is None or isinstance(cotangents[0].type, DisconnectedType):
            return [grad_undefined(self, place, item) for place, item in enumerate(inputs)]
        return [NumpyOp(f"gradient of {self}", self._gradient, inputs[0].type.shape)(inputs[0], cotangents[0])]

    def _gradient(self, vector: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        assert self.step_sizes is not None
        steps = np.maximum(_STEP * self.step_sizes(vector), 1e-300)
        above, below = self.function(vector + np.array([1, -1])[:, None, None] * np.diag(steps)).reshape(
            2, len(steps), -1
        )
        used = cotangent.ravel() != 0  # an element that nothing uses may be infinite
        with np.errstate(invalid="ignore"):  # the sampler rejects a point whose gradient is not finite
            return (above[:, used] - below[:, used]) @ cotangent.ravel()[used] / (2 * steps)


@numba_funcify.register(NumpyOp)
def _funcify(op: NumpyOp, node: Apply, **_: object) -> Any:
    result, evaluate = get_numba_type(node.outputs[0].type), op.evaluate

    @numba_njit
    def call(*inputs: np.ndarray) -> np.ndarray:
        with numba.objmode(found=result):
            found = evaluate(inputs)
        return found

    return call
