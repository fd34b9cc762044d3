"""The sum of several compiled densities, so that levels of one form share one compilation."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from bayeshiv.numerics.compiled import kernel


@intrinsic
def _call(context: Any, function: Any, size: Any, point: Any, gradient: Any, value: Any, data: Any) -> Any:
    """Call one of `compile_density`'s callbacks. Every argument but `size` is an address."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, pointer = ir.IntType(64), ir.IntType(8).as_pointer()
        callback = builder.inttoptr(arguments[0], ir.FunctionType(word, [word, *[pointer] * 4]).as_pointer())
        return builder.call(callback, [arguments[1], *(builder.inttoptr(item, pointer) for item in arguments[2:])])

    return numba.int64(*[numba.int64] * 6), write


@kernel
def summed(
    vector: np.ndarray, functions: np.ndarray, buffers: np.ndarray, places: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The total and its gradient. Each function reads its buffer, and `vector` at its stretch of `places`."""
    points, slopes, values = vector[places], np.empty(len(places)), np.empty(len(functions))
    gradient = np.zeros(len(vector))
    for at in range(len(functions)):
        first, last = edges[at], edges[at + 1]
        addresses = points[first:].ctypes.data, slopes[first:].ctypes.data, values[at:].ctypes.data
        if _call(functions[at], last - first, addresses[0], addresses[1], addresses[2], buffers[at]):
            return np.full(1, -np.inf), gradient
    for at in range(len(places)):
        gradient[places[at]] += slopes[at]
    return np.full(1, values.sum()), gradient
