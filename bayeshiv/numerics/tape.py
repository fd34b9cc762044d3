"""Exact gradients of NumPy code, by recording each operation and passing slopes back through them.

It lets the MLE differentiate a likelihood that is written over `xp` without importing PyTensor, or compiling anything.
Comparisons give plain arrays, so code may branch on values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from heapq import heappop, heappush
from itertools import count
from typing import NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .derivatives import FUNCTIONS, LEVEL, UFUNCS, Backward, indexed, reduced_runs
from .namespace import Array, Namespace

_CLOCK = count()
type Pullback = Callable[[np.ndarray], dict[str, np.ndarray]]


class NotTraceable(TypeError):
    """An operation has no derivative here."""


class _Node:
    """`inputs` pairs each earlier node with the function from this one's slope to its part of that node's."""

    __slots__ = ("inputs", "shape", "time")

    def __init__(self, shape: tuple[int, ...], inputs: list[tuple[_Node, Backward]]) -> None:
        self.shape, self.inputs, self.time = shape, inputs, next(_CLOCK)


def plain(item: Array) -> Array:
    """The values alone."""
    return item.value if isinstance(item, Traced) else item


def _any_traced(*items: Array) -> bool:
    return any(isinstance(item, Traced) for item in items)


def _recorded(value: np.ndarray, arguments: Iterable[Array], backwards: Iterable[Backward | None]) -> Traced:
    inputs = []
    for item, backward in zip(arguments, backwards, strict=False):
        if type(item) is Traced:
            if backward is None:
                raise NotTraceable("this argument has no slope")
            inputs.append((item.node, backward))
    return Traced(value, inputs)


class Traced(NDArrayOperatorsMixin):
    """An array that remembers how it was made. Unlike NumPy's, its slices are copies."""

    __slots__ = ("node", "value")

    def __init__(self, value: Array, inputs: list[tuple[_Node, Backward]]) -> None:
        self.value = np.asarray(value)
        self.node = _Node(self.value.shape, inputs)

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)

    def __len__(self) -> int:
        return len(self.value)

    def __bool__(self) -> bool:
        return bool(self.value)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise NotTraceable("a plain value would lose the gradient")

    __float__ = __array__

    def __getattr__(self, name: str) -> Callable[..., Array]:
        if name in ("sum", "max"):
            return lambda *arguments, **options: getattr(np, name)(self, *arguments, **options)
        raise AttributeError(name) if name.startswith("_") else NotTraceable(name)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Array, **options: Array) -> Array:
        values = [item.value if type(item) is Traced else item for item in arguments]
        if method == "__call__" and not options and (rule := UFUNCS.get(ufunc)):
            return _recorded(result := ufunc(*values), arguments, rule(result, *values))
        if "out" in options:
            raise NotTraceable("an array cannot be changed in place")
        if ufunc in LEVEL:
            return getattr(ufunc, method)(*values, **options)
        if method == "reduceat" and ufunc is np.add and list(options) == ["axis"]:
            return _recorded(
                ufunc.reduceat(*values, **options), arguments, reduced_runs(values[0], values[1], options["axis"])
            )
        raise NotTraceable(ufunc.__name__)

    def __array_function__(
        self, function: Callable[..., Array], _: object, arguments: tuple[Array, ...], options: dict[str, Array]
    ) -> Array:
        if function in LEVEL:
            return function(*map(plain, arguments), **options)
        if function is np.broadcast_arrays:
            shape = np.broadcast_shapes(*(np.shape(item) for item in arguments))
            return [np.broadcast_to(item, shape) for item in arguments]
        if function not in FUNCTIONS or _any_traced(*options.values()):
            raise NotTraceable(function.__name__)
        first, *rest = arguments
        joins = isinstance(first, list | tuple) and function in (np.concatenate, np.stack)
        values = [[np.asarray(plain(item)) for item in first] if joins else plain(first), *map(plain, rest)]
        result = function(*values, **options)
        try:
            backwards = FUNCTIONS[function](result, *values, **options)
        except TypeError as error:  # a form of the call that has no rule
            raise NotTraceable(function.__name__) from error
        return _recorded(result, first if joins else arguments, backwards)

    def reshape(self, *shape: int) -> Array:
        return np.reshape(self, shape)

    def __getitem__(self, index: Array) -> Traced:
        return Traced(self.value[index], [(self.node, indexed(self.shape, index))])


def _slopes(result: Traced, slope: np.ndarray, leaves: Mapping[str, Traced]) -> dict[str, np.ndarray]:
    # A node's slope is complete once all later nodes have been passed.
    slopes, waiting = {result.node: np.broadcast_to(slope, result.shape)}, [(-result.node.time, result.node)]
    while waiting:
        node = heappop(waiting)[1]
        slope = slopes.pop(node) if node.inputs else slope
        for earlier, backward in node.inputs:
            if (part := backward(slope)).shape != earlier.shape:
                part = _summed_to(part, earlier.shape)
            if earlier in slopes:
                slopes[earlier] = slopes[earlier] + part
            else:
                slopes[earlier] = part
                heappush(waiting, (-earlier.time, earlier))
    return {name: slopes.get(leaf.node, np.zeros(leaf.shape)) for name, leaf in leaves.items()}


def _summed_to(slope: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Undo broadcasting."""
    sizes = (1,) * (slope.ndim - len(shape)) + shape
    return slope.sum(axis=tuple(at for at, size in enumerate(sizes) if size == 1)).reshape(shape)


def trace(
    function: Callable[[dict[str, Array]], Array], values: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, Pullback]:
    """The function's result, and the function from weights on it to their sum's gradient in each value.

    >>> result, pullback = trace(lambda values: np.log(values["x"]) * [1, 4], {"x": np.array([2.0])})
    >>> pullback(np.ones(2))
    {'x': array([2.5])}
    """
    leaves = {name: Traced(value, []) for name, value in values.items()}
    result = function(leaves)
    result = result if isinstance(result, Traced) else Traced(result, [])
    return result.value, lambda weights: _slopes(result, weights, leaves)


def retraced(function: Callable[[dict[str, Array]], Array], values: Mapping[str, Array]) -> Array:
    """`function(values)`, which saves memory by keeping no record until the way back, and is then run again."""
    own = {name: plain(value) for name, value in values.items()}
    found: dict[str, np.ndarray] = {}

    def backward(name: str) -> Backward:
        def part(slope: np.ndarray) -> np.ndarray:
            if name not in found:
                found.update(trace(function, own)[1](slope))
            return found.pop(name)

        return part

    result = function(own)
    return _recorded(result, values.values(), map(backward, values)) if _any_traced(*values.values()) else result


class TracedNamespace(Namespace):
    """NumPy's namespace, where some arrays are `Traced`. Special functions take their slopes from compiled kernels."""

    def constant(self, x: Array) -> Array:
        return plain(x)

    def log_gamma_tail(self, shape: Array, x: Array, upper: bool) -> Array:
        if not _any_traced(shape, x):
            return super().log_gamma_tail(shape, x, upper)
        return _elementwise("log_tail", [shape, x], np.array([upper]))

    def scaled_e1(self, r: Array) -> Array:
        return _elementwise("scaled_e1", [r]) if _any_traced(r) else super().scaled_e1(r)

    def gamma_quantile(self, shape: Array, p: Array) -> Array:
        return _elementwise("quantile", [shape, p]) if _any_traced(shape, p) else super().gamma_quantile(shape, p)

    def log_gamma(self, function: str, q: Array, x: Array) -> Array:
        return _elementwise(f"prentice_{function}", [q, x]) if _any_traced(q, x) else super().log_gamma(function, q, x)


def _elementwise(kernel: str, arguments: list[Array], *more: np.ndarray) -> Traced:
    from . import gamma

    values = np.broadcast_arrays(*(np.asarray(plain(item), dtype=float) for item in arguments))
    found = getattr(gamma, kernel)(*(item.flatten() for item in values), *more)
    result, *slopes = (item.reshape(values[0].shape) for item in found)
    return _recorded(result, arguments, [own.__mul__ for own in slopes])


TRACED = TracedNamespace()
