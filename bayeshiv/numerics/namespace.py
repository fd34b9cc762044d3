"""The array namespace that every likelihood is written over, and its NumPy form.

A `where` passes NaN gradients from the branch that it does not take. So each function here first moves
its argument to a safe value on that branch, and likelihoods do the same.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

Array = Any
LOG_HALF = -0.6931471805599453


class Namespace:
    """NumPy's functions by their usual names (`exp`, `where`, `sum`, …), and stable forms in logs."""

    symbolic = False
    _library: Any = np

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        # Kept, since a likelihood of a few rows would spend a tenth of its time here.
        return vars(self).setdefault(name, getattr(self._library, name))

    def gammaln(self, x: Array) -> Array:
        return special.gammaln(x)

    def sigmoid(self, x: Array) -> Array:
        return special.expit(x)

    def softplus(self, x: Array) -> Array:
        """log(1 + exp(x))."""
        return np.logaddexp(0.0, x)

    def log_ndtr(self, x: Array) -> Array:
        """The log of the standard normal distribution function."""
        return special.log_ndtr(x)

    def log_gamma_tail(self, shape: Array, x: Array, upper: bool) -> Array:
        """The log of the regularised incomplete gamma function, for x > 0."""
        shape, x = np.broadcast_arrays(np.asarray(shape, dtype=float), np.asarray(x, dtype=float))
        below = special.gammainc(shape, x)
        # SciPy's upper tail can take twenty times as long, so it is used only where 1 − below would lose a digit.
        above, small = np.array(1 - below), below > 0.9
        above[small] = special.gammaincc(shape[small], x[small])
        tail, rest = (above, below) if upper else (below, above)
        result = np.where(tail > 0.5, np.log1p(-np.minimum(rest, 0.5)), np.log(np.maximum(tail, 1e-300)))
        far = tail < 1e-280
        if far.any():
            from .gamma import log_tail

            result[far] = log_tail(shape[far], x[far], np.array([upper]))[0]
        return result

    def erfcx(self, x: Array) -> Array:
        """exp(x²) erfc(x)."""
        return special.erfcx(x)

    def scaled_e1(self, r: Array) -> Array:
        """x exp(x) E1(x) at x = 1 / r, which passes smoothly through 1 at r = 0; below 0, its real part."""
        near = np.abs(r) < 1 / 50
        small, x = np.where(near, r, 0.0), 1 / np.where(near, 1.0, r)
        series = 1.0
        for n in range(18 if near.any() else 0, 0, -1):
            series = 1 - n * small * series
        return np.where(near, series, -x * np.exp(x) * special.expi(-x))

    def gamma_quantile(self, shape: Array, p: Array) -> Array:
        """The quantile of a gamma distribution with rate 1."""
        return special.gammaincinv(shape, p)

    def log_gamma(self, function: str, q: Array, x: Array) -> Array:
        """The "log_density", "log_survival" or "quantile" of Prentice's log-gamma distribution with the shape q."""
        from . import gamma

        q, x = np.broadcast_arrays(np.asarray(q, dtype=float), np.asarray(x, dtype=float))
        return getattr(gamma, f"prentice_{function}")(q.flatten(), x.flatten())[0].reshape(x.shape)

    def ndtri(self, p: Array) -> Array:
        """The standard normal quantile."""
        return special.ndtri(p)

    def log1mexp(self, x: Array) -> Array:
        """log(1 − exp(x)) for x < 0. At 0 it gives a very low number in place of −inf."""
        x = self.minimum(x, -1e-300)
        near = self.log(-self.expm1(self.maximum(x, -1.0)))
        far = self.log1p(-self.exp(self.minimum(x, -0.5)))
        return self.where(x > LOG_HALF, near, far)

    def log_exprel(self, x: Array) -> Array:
        """log((exp(x) − 1) / x), smooth through 0."""
        small = self.abs(x) < 1e-2
        size = self.where(small, 1.0, self.abs(x))
        general = self.maximum(x, 0.0) + self.log(-self.expm1(-size)) - self.log(size)
        near = self.where(small, x, 0.0)
        return self.where(small, near / 2 + near**2 / 24 - near**4 / 2880, general)

    def logsumexp(self, x: Array, axis: int = -1) -> Array:
        """log Σ exp(x) along an axis. Terms of −inf drop out."""
        top = self.maximum(self.constant(self.max(x, axis=axis, keepdims=True)), -1e300)
        total = self.sum(self.exp(x - top), axis=axis)
        return self.log(self.maximum(total, 1e-300)) + self.squeeze(top, axis=axis)

    def constant(self, x: Array) -> Array:
        """The same value, with no gradient passing through it."""
        return x


NUMPY = Namespace()
