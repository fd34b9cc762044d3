"""Sums in logs over runs as one compiled PyTensor operation. Importing this imports PyTensor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType

from ..numerics.compiled import kernel
from ..numerics.kernel_op import KernelOp


@kernel
def _sum_runs(terms: np.ndarray, starts: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's log sum, and each term's share of its run."""
    sums, shares = np.empty(starts.size), np.empty(terms.size)
    for run in range(starts.size):
        first, end = starts[run], starts[run + 1] if run + 1 < starts.size else terms.size
        top, total = -1e300, 0.0
        for place in range(first, end):
            top = max(top, terms[place])
        for place in range(first, end):
            shares[place] = math.exp(terms[place] - top)
            total += shares[place]
        for place in range(first, end):
            shares[place] /= total
        sums[run] = top + math.log(total)
    return sums, shares


class _SumRuns(KernelOp):
    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return super().pullback(inputs, outputs, cotangents)
        return [cotangents[0][inputs[2]] * outputs[1], DisconnectedType()(), DisconnectedType()()]


def sum_runs(terms: Any, starts: Any, group: Any) -> Any:
    return _SumRuns(_sum_runs, 1)(terms, starts, group)[0]
