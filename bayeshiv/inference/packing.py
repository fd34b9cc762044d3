"""Many named arrays as two flat ones.

nutpie's compile time, which no cache saves, grows steeply with the number of shared variables: 25 took 30 s.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt


class Packed:
    """`flat` holds the numbers. The graphs from `symbolic` depend on no value, and on no size but the `fixed` ones."""

    def __init__(self, arrays: Mapping[str, np.ndarray], fixed: Collection[str]) -> None:
        self._arrays = arrays
        whole = [name for name, array in arrays.items() if array.dtype.kind != "f"]
        known = [name for name, array in arrays.items() if name in fixed or array.ndim == 0]
        self._free = [name for name in arrays if name not in known]
        # `integers` starts with a directory: for each array of free size, its start, its end and its shape.
        self._entry: dict[str, int] = {}
        directory: list[int] = []
        used = {"floats": 0, "integers": sum(2 + arrays[name].ndim for name in self._free)}
        self._place: dict[str, tuple[str, int]] = {}
        pieces: dict[str, list[np.ndarray]] = {"floats": [np.empty(0)], "integers": []}
        for name in [*known, *self._free]:
            store, array = "integers" if name in whole else "floats", arrays[name]
            self._place[name] = (store, used[store])
            if name in self._free:
                self._entry[name] = len(directory)
                directory += [used[store], used[store] + array.size, *array.shape]
            used[store] += array.size
            pieces[store].append(array.ravel())
        self.flat = {
            "floats": np.concatenate(pieces["floats"], dtype=np.float64),
            "integers": np.concatenate([np.array(directory, dtype=np.int64), *pieces["integers"]], dtype=np.int64),
        }

    def symbolic(self) -> dict[str, Any]:
        shared = {name: pytensor.shared(array, name=name, borrow=True) for name, array in self.flat.items()}
        found = {}
        for name, array in self._arrays.items():
            store, first = self._place[name]
            if name in self._entry:
                start, end, *shape = (shared["integers"][self._entry[name] + at] for at in range(2 + array.ndim))
                piece = shared[store][start:end]
                piece = piece if array.ndim == 1 else piece.reshape(shape)
            elif array.ndim == 0:
                piece = shared[store][first]
            else:
                piece = pt.specify_shape(shared[store][first : first + array.size], array.size).reshape(array.shape)
            found[name] = pt.neq(piece, 0) if array.dtype.kind == "b" else piece
        return found
