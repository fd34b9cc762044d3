"""Exact gradients of NumPy code, by recording each operation and passing slopes back through them.

It lets the MLE differentiate a likelihood that is written over `xp` without importing PyTensor, or compiling anything.
Comparisons give plain arrays, so code may branch on values.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any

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


def _recorded(value: Any, arguments: Any, backwards: Any) -> Traced:
    pairs = zip(arguments, backwards, strict=False)
    return Traced(value, [(item.node, backward) for item, backward in pairs if isinstance(item, Traced)])


class Traced(NDArrayOperatorsMixin):
    """An array that remembers how it was made. Unlike NumPy's, its slices are copies."""

    __slots__ = ("node", "value")

    def __init__(self, value: Any, inputs: list[tuple[_Node, Backward]]) -> None:
        self.value = np.asarray(value)
        self.node = _Node(self.value.shape, inputs)

    shape = property(lambda self: self.value.shape)
    ndim = property(lambda self: self.value.ndim)

    def __len__(self) -> int:
        return len(self.value)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise NotTraceable("a plain array would lose the gradient")

    def __getattr__(self, name: str) -> Any:
        if name in ("sum", "max"):
            return lambda *arguments, **options: getattr(np, name)(self, *arguments, **options)
        raise AttributeError(name) if name.startswith("_") else NotTraceable(name)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        values = [plain(item) for item in arguments]
        if ufunc in LEVEL:
            return getattr(ufunc, method)(*values, **options)
        if method == "reduceat" and ufunc is np.add:
            return _recorded(ufunc.reduceat(*values, **options), arguments, reduced_runs(*values, **options))
        if ufunc not in UFUNCS or method != "__call__" or options:
            raise NotTraceable(ufunc.__name__)
        result = ufunc(*values)
        return _recorded(result, arguments, UFUNCS[ufunc](result, *values))

    def __array_function__(self, function: Any, _: Any, arguments: tuple, options: dict[str, Any]) -> Any:
        if function in LEVEL:
            return function(*map(plain, arguments), **options)
        if function is np.broadcast_arrays:
            shape = np.broadcast_shapes(*(np.shape(item) for item in arguments))
            return [np.broadcast_to(item, shape) for item in arguments]
        if function not in FUNCTIONS:
            raise NotTraceable(function.__name__)
        values = [list(map(plain, item)) if isinstance(item, list) else plain(item) for item in arguments]
        result = function(*values, **options)
        traced = arguments[0] if isinstance(arguments[0], list) else arguments
        return _recorded(result, traced, FUNCTIONS[function](result, *values, **options))

    def reshape(self, *shape: int) -> Array:
        return np.reshape(self, shape)

    def __getitem__(self, index: Any) -> Traced:
        return _recorded(self.value[index], [self], [indexed(self.shape, index)])


def _slopes(result: Traced, slope: np.ndarray, leaves: Mapping[str, Traced]) -> dict[str, np.ndarray]:
    nodes, waiting = {result.node}, [result.node]
    while waiting:
        new = {node for node, _ in waiting.pop().inputs} - nodes
        nodes |= new
        waiting += new
    slopes = {result.node: np.broadcast_to(slope, result.shape)}
    for node in sorted(nodes, key=operator.attrgetter("time"), reverse=True):
        slope = slopes.pop(node) if node.inputs else slope
        for earlier, backward in node.inputs:
            if (part := backward(slope)).shape != earlier.shape:
                part = _summed_to(part, earlier.shape)
            slopes[earlier] = slopes[earlier] + part if earlier in slopes else part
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
