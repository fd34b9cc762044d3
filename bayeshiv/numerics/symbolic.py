"""The PyTensor form of the array namespace. Importing this imports PyTensor."""

from __future__ import annotations

import math
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from . import gamma
from .kernel_op import KernelOp
from .namespace import Array, Namespace


class SymbolicNamespace(Namespace):
    symbolic = True
    _library = pt

    def gammaln(self, x: Array) -> Array:
        return pt.gammaln(x)

    def sigmoid(self, x: Array) -> Array:
        return pt.sigmoid(x)

    def softplus(self, x: Array) -> Array:
        return pt.softplus(x)

    def log1mexp(self, x: Array) -> Array:
        return pt.log1mexp(pt.minimum(x, -1e-300))

    def constant(self, x: Array) -> Array:
        return disconnected_grad(x)

    def log_ndtr(self, x: Array) -> Array:
        # erfc underflows near −38; below −30 the asymptotic series is exact to rounding.
        far = pt.minimum(x, -30.0)
        r = 1 / far**2
        series = pt.log1p(r * (-1 + r * (3 + r * (-15 + r * (105 - 945 * r)))))
        asymptotic = -(far**2) / 2 - pt.log(-far) - 0.5 * math.log(2 * math.pi) + series
        lower = pt.log(pt.erfc(-pt.maximum(x, -31.0) / math.sqrt(2)) / 2)
        upper = pt.log1p(-pt.erfc(pt.maximum(x, -1.0) / math.sqrt(2)) / 2)
        return pt.where(x < -30.5, asymptotic, pt.where(x < 0, lower, upper))

    def ndtri(self, p: Array) -> Array:
        return -math.sqrt(2) * pt.erfcinv(2 * p)

    def log_gamma_tail(self, shape: Array, x: Array, upper: bool) -> Array:
        return _elementwise(gamma.log_tail, shape, x, pt.constant([upper]))

    def erfcx(self, x: Array) -> Array:
        near, far = pt.minimum(x, 21.0), pt.maximum(x, 19.0)
        series = 1.0
        for n in range(15, 0, -2):
            series = 1 - n / (2 * far**2) * series
        return pt.where(x < 20, pt.exp(near**2) * pt.erfc(near), series / (math.sqrt(math.pi) * far))

    def scaled_e1(self, r: Array) -> Array:
        value = KernelOp(gamma.scaled_e1, 1, elementwise=True)(r.ravel())[0]
        return pt.specify_shape(value.reshape(r.shape, ndim=r.ndim), r.type.shape)

    def gamma_quantile(self, shape: Array, p: Array) -> Array:
        return _elementwise(gamma.quantile, shape, p)

    def log_gamma(self, function: str, q: Array, x: Array) -> Array:
        return _elementwise(getattr(gamma, f"prentice_{function}"), q, x)


def _elementwise(kernel: Any, first: Array, second: Array, *more: Array) -> Array:
    first, second = pt.broadcast_arrays(*(pt.as_tensor(item).astype("float64") for item in (first, second)))
    value = KernelOp(kernel, 2, elementwise=True)(first.ravel(), second.ravel(), *more)[0]
    return pt.specify_shape(value.reshape(first.shape, ndim=first.ndim), first.type.shape)


SYMBOLIC = SymbolicNamespace()
