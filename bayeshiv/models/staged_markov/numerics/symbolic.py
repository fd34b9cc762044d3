"""The log-likelihood as a PyTensor graph on the kernel. Importing this imports PyTensor."""

from __future__ import annotations

from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayeshiv.numerics.kernel_op import KernelOp

from .kernel import evaluate
from .sections import WEIGHTS


class _Evaluate(KernelOp):
    """The total, its gradient, and the factors' logs. Other weights at the end of `numbers` give another total."""

    def make_node(self, *inputs: TensorVariable) -> Apply:
        arrays = list(map(pt.as_tensor, inputs[:-1]))
        return Apply(self, [*arrays, ps.as_scalar(inputs[-1])], [ps.float64(), arrays[0].type(), pt.dvector()])

    def pullback(
        self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], cotangents: Sequence[TensorVariable]
    ) -> list[TensorVariable]:
        free, index, numbers, gradient = inputs
        if gradient.data:
            slopes = pt.as_tensor(cotangents[0]) * outputs[1]
        else:
            slopes = self(free, index, numbers[index[WEIGHTS] :].set(cotangents[2]), True)[1]
        return [slopes, *(DisconnectedType()() for _ in inputs[1:])]


def summed_terms(free: TensorVariable, index: TensorVariable, numbers: TensorVariable) -> TensorVariable:
    return pt.as_tensor(_Evaluate(evaluate, 1)(free, index, numbers, True)[0])


def subject_terms(
    free: TensorVariable, index: TensorVariable, numbers: TensorVariable, uses: sparse.csr_array
) -> TensorVariable:
    entries = uses.tocoo()
    logs = _Evaluate(evaluate, 1)(free, index, numbers, False)[2]
    return pt.zeros(uses.shape[0])[entries.row].inc(entries.data * logs[entries.col])
