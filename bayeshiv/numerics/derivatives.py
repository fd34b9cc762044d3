"""The derivative of each NumPy operation that likelihoods use.

A rule takes an operation's result and arguments. For each argument it gives a function from the slope in the result to
the slope in that argument, which may still be broadcast.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from types import EllipsisType

import numpy as np
from scipy import special

from .namespace import Array

type Backward = Callable[[np.ndarray], np.ndarray]
type Rule = Callable[..., Sequence[Backward | None]]

#: These do not vary smoothly with their arguments, and give plain arrays.
LEVEL = {
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal, np.isfinite, np.isnan),
    *(np.zeros_like, np.ones_like, np.shape, np.ndim),
}


def _same(slope: np.ndarray) -> np.ndarray:
    return slope


def _chosen(first: Callable[[], np.ndarray]) -> list[Backward]:
    """Of a choice between two arguments."""
    return [lambda s: _only(first(), s), lambda s: _only(np.logical_not(first()), s)]


def _only(mask: np.ndarray, slope: np.ndarray) -> np.ndarray:
    return slope if np.count_nonzero(mask) == np.size(mask) else np.where(mask, slope, 0.0)


def _matmul(_: np.ndarray, a: np.ndarray, b: np.ndarray) -> list[Backward]:
    left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b

    def whole(slope: np.ndarray) -> np.ndarray:
        slope = slope[..., None] if b.ndim == 1 else slope
        return slope[..., None, :] if a.ndim == 1 else slope

    return [
        lambda s: whole(s) @ right.swapaxes(-1, -2),
        lambda s: (left.swapaxes(-1, -2) @ whole(s))[..., 0 if b.ndim == 1 else slice(None)],
    ]


UFUNCS: dict[np.ufunc, Rule] = {
    np.add: lambda y, a, b: [_same, _same],
    np.subtract: lambda y, a, b: [_same, np.negative],
    np.multiply: lambda y, a, b: [partial(np.multiply, b), partial(np.multiply, a)],
    np.divide: lambda y, a, b: [lambda s: s / b, lambda s: s * y / np.negative(b)],
    np.negative: lambda y, a: [np.negative],
    np.power: lambda y, a, b: [lambda s: s * b * a ** (b - 1), lambda s: s * special.xlogy(y, a)],
    np.sqrt: lambda y, a: [lambda s: s / (2 * y)],
    np.exp: lambda y, a: [partial(np.multiply, y)],
    np.expm1: lambda y, a: [lambda s: s * np.exp(a)],
    np.log: lambda y, a: [lambda s: s / a],
    np.log1p: lambda y, a: [lambda s: s / (1 + a)],
    np.absolute: lambda y, a: [lambda s: s * np.sign(a)],
    np.maximum: lambda y, a, b: _chosen(lambda: a >= b),
    np.minimum: lambda y, a, b: _chosen(lambda: a <= b),
    np.logaddexp: lambda y, a, b: [lambda s: s * np.exp(a - y), lambda s: s * np.exp(b - y)],
    np.matmul: _matmul,
    special.gammaln: lambda y, a: [lambda s: s * special.digamma(a)],
    special.expit: lambda y, a: [lambda s: s * y * special.expit(-a)],
    special.log_ndtr: lambda y, a: [lambda s: s * math.sqrt(2 / math.pi) / special.erfcx(-a / math.sqrt(2))],
    special.ndtri: lambda y, a: [lambda s: s * math.sqrt(2 * math.pi) * np.exp(y * y / 2)],
    special.erfcx: lambda y, a: [lambda s: s * _erfcx_slope(y, a)],
}


def _erfcx_slope(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Far out the exact form cancels, and the asymptotic series is exact to rounding."""
    r = 1 / np.maximum(x, 100.0) ** 2
    return np.where(x < 100, 2 * x * y * math.sqrt(math.pi) - 2, -r * (1 - r * (1.5 - 3.75 * r))) / math.sqrt(math.pi)


def _sum(_: np.ndarray, a: np.ndarray, axis: int, keepdims: bool = False) -> list[Backward]:
    return [lambda s: np.broadcast_to(s if keepdims else np.expand_dims(s, axis), a.shape)]


def _max(y: np.ndarray, a: np.ndarray, axis: int, keepdims: bool = False) -> list[Backward]:
    def backward(slope: np.ndarray) -> np.ndarray:
        highest = a == a.max(axis, keepdims=True)
        return _sum(y, a, axis, keepdims)[0](slope) * highest / highest.sum(axis, keepdims=True)

    return [backward]


def _concatenate(_: np.ndarray, parts: list[np.ndarray], axis: int = 0) -> list[Backward]:
    ends = np.cumsum([part.shape[axis] for part in parts])
    return [partial(_stretch, slice(end - part.shape[axis], end), axis) for part, end in zip(parts, ends, strict=True)]


def _stretch(part: slice, axis: int, slope: np.ndarray) -> np.ndarray:
    return slope[(*[slice(None)] * (axis % slope.ndim), part)]


def _take(y: np.ndarray, a: np.ndarray, places: np.ndarray, axis: int) -> list[Backward]:
    if a.size == a.shape[axis] and np.min(places, initial=0) >= 0:
        return [lambda s: np.bincount(np.ravel(places), s.ravel(), a.size).reshape(a.shape)]
    return [indexed(a.shape, (*[slice(None)] * (axis % a.ndim), places))]


def _clip(y: np.ndarray, a: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Backward]:
    """Where two arguments tie, only one of them takes the slope."""
    return [
        lambda s: _only(y == a, s),
        lambda s: _only((y != a) & (y != high), s),
        lambda s: _only((y != a) & (y == high), s),
    ]


FUNCTIONS: dict[Callable[..., object], Rule] = {
    np.where: lambda y, condition, a, b: [None, *_chosen(lambda: condition)],
    np.clip: _clip,
    np.take: _take,
    np.sum: _sum,
    np.max: _max,
    np.cumsum: lambda y, a, axis: [lambda s: np.flip(np.cumsum(np.flip(s, axis), axis), axis)],
    np.concatenate: _concatenate,
    np.stack: lambda y, parts, axis: [partial(np.take, indices=at, axis=axis) for at in range(len(parts))],
    np.reshape: lambda y, a, shape: [lambda s: s.reshape(a.shape)],
    np.broadcast_to: lambda y, a, shape: [_same],
}


def reduced_runs(values: np.ndarray, starts: np.ndarray, axis: int) -> list[Backward]:
    """Of `np.add.reduceat`, for rising `starts` from 0."""
    return [lambda s: np.repeat(s, np.diff(starts, append=values.shape[axis]), axis)]


def indexed(shape: tuple[int, ...], index: Array) -> Backward:
    """Of taking `index` from an array of this shape."""

    def backward(slope: np.ndarray) -> np.ndarray:
        parts, size = index if isinstance(index, tuple) else (index,), math.prod(shape)
        if all(isinstance(part, slice | int | EllipsisType | None) for part in parts):
            found = np.zeros(shape)
            found[index] = slope
            return found
        # An element may have been taken several times.
        return np.bincount(np.arange(size).reshape(shape)[index].ravel(), slope.ravel(), size).reshape(shape)

    return backward
