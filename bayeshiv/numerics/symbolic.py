"""The PyTensor form of the array namespace. Importing this imports PyTensor."""

from __future__ import annotations

import math

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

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

    def log_gamma_tail(self, shape: Array, x: Array, upper: bool) -> Array:
        from .gamma import log_tail

        shape, x = pt.broadcast_arrays(pt.as_tensor(shape).astype("float64"), pt.as_tensor(x).astype("float64"))
        value = KernelOp(log_tail, 2, elementwise=True)(shape.ravel(), x.ravel(), pt.constant([upper]))[0]
        return pt.specify_shape(value.reshape(x.shape, ndim=x.ndim), x.type.shape)

    def gamma_median(self, shape: Array) -> Array:
        from .gamma import median

        shape = pt.as_tensor(shape).astype("float64")
        value = KernelOp(median, 1, elementwise=True)(shape.ravel())[0]
        return pt.specify_shape(value.reshape(shape.shape, ndim=shape.ndim), shape.type.shape)


SYMBOLIC = SymbolicNamespace()
