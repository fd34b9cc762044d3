"""Where in its window each subject's origin lies, given their records."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayeshiv.numerics import NUMPY

from .parameters import Values

_CELLS = 128
#: The search for where an origin lies leaves out this much at each end.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Windows:
    """The origins of a stratum's distinct rows. One that never came has no finite `last`.

    ``log_density(values, rows, times)`` is, up to a constant for each draw and row, that of those rows' origins given
    their records. Values have the shape (draws, size), times (rows, cells), and the result (draws, rows, cells).
    """

    first: np.ndarray
    last: np.ndarray
    log_density: Callable[[Values, np.ndarray, np.ndarray], np.ndarray]

    def cells(
        self, values: Values, rows: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells' edges and middles by turns, closer near the ends, and each cell's log chance at each draw."""
        turns = np.linspace(0, np.pi, 2 * _CELLS + 1)
        points = first[:, None] + (last - first)[:, None] * (1 - np.cos(turns)) / 2
        with np.errstate(over="ignore", divide="ignore"):
            logs = self.log_density(values, rows, points[:, 1::2]) + np.log(np.sin(turns[1::2]))
        return points, logs - NUMPY.logsumexp(logs)[..., None]

    def quantiles(self, values: Values, rows: np.ndarray, shares: list[float]) -> np.ndarray:
        """Shape (rows, shares), over all the draws together."""

        def within(values: Values, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points, logs = self.cells(values, rows, first, last)
            return points[:, ::2], np.pad(np.cumsum(np.exp(logs).mean(axis=0), axis=-1), ((0, 0), (1, 0)))

        first, last, each = self.first[rows], self.last[rows], np.arange(len(rows))
        for _ in range(2):  # a long window may hold all its mass in a cell or two
            edges, passed = within({name: value[::10] for name, value in values.items()}, first, last)
            first = edges[each, np.maximum(np.sum(passed < _NEGLIGIBLE, axis=1) - 2, 0)]
            last = edges[each, np.minimum(np.sum(passed < 1 - _NEGLIGIBLE, axis=1) + 1, _CELLS)]
        return np.array([np.interp(shares, *own[::-1]) for own in zip(*within(values, first, last), strict=True)])
