"""Each subject's log-likelihood as a PyTensor graph on the kernel. Importing this imports PyTensor."""

from __future__ import annotations

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.tensor import TensorVariable
from scipy import sparse

from bayeshiv.numerics.kernel_op import KernelOp

from . import kernel
from .sections import WEIGHTS


class _Factors(KernelOp):
    """The logs of the likelihood's factors. Their weights end `numbers`, so other weights give any sum's gradient."""

    def pullback(self, inputs: Sequence[TensorVariable], _: object, cotangents: Sequence[TensorVariable]) -> list:
        free, index, numbers = inputs
        weighted = numbers[index[WEIGHTS] :].set(cotangents[0])
        return [
            KernelOp(kernel.total_and_gradient, 1)(free, index, weighted)[1],
            DisconnectedType()(),
            DisconnectedType()(),
        ]


def subject_terms(
    free: TensorVariable, index: TensorVariable, numbers: TensorVariable, uses: sparse.csr_array
) -> TensorVariable:
    entries = uses.tocoo()
    logs = _Factors(kernel.factor_logs, 1)(free, index, numbers)[0]
    return pt.zeros(uses.shape[0])[entries.row].inc(entries.data * logs[entries.col])
