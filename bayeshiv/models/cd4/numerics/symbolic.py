"""The log-likelihood as a PyTensor graph on the kernel. Importing this imports PyTensor."""

from __future__ import annotations

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.tensor import TensorVariable

from bayeshiv.numerics.kernel_op import KernelOp

from .kernel import terms_and_gradient

_DIFFERENTIABLE = 6


class _Terms(KernelOp):
    """The last input weighs the terms, so other weights give the gradient of any sum of them."""

    def pullback(self, inputs: Sequence[TensorVariable], _: object, cotangents: Sequence[TensorVariable]) -> list:
        gradients = self(*inputs[:-1], cotangents[0])[1:]
        return [*gradients, *(DisconnectedType()() for _ in inputs[_DIFFERENTIABLE:])]


def period_terms(*inputs: TensorVariable) -> TensorVariable:
    return _Terms(terms_and_gradient, _DIFFERENTIABLE)(*inputs, pt.ones_like(inputs[0]))[0]


def summed_terms(*inputs: TensorVariable) -> TensorVariable:
    """The same summed, with its gradient from the one pass. All terms weigh alike, so one cotangent serves."""
    return pt.sum(KernelOp(terms_and_gradient, _DIFFERENTIABLE)(*inputs, pt.ones_like(inputs[0]))[0])
