"""Sums in logs over runs as one compiled PyTensor operation. Importing this imports PyTensor."""

from __future__ import annotations

import math

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from bayeshiv.numerics import Array
from bayeshiv.numerics.compiled import linked_kernel
from bayeshiv.numerics.elementary import exp, log
from bayeshiv.numerics.kernel_op import KernelOp, Tensors


@linked_kernel
def _sum_runs(
    logs: np.ndarray, offsets: np.ndarray, index: np.ndarray, starts: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each run's log Σ exp(logs[index] + offsets), and the sum and its terms on a scale of its own.

    Many terms share one of the `logs`, and often a whole run one offset, so exponentials are taken once for each.
    """
    sums, shares, scaled = np.empty(starts.size), np.empty(index.size), np.empty(logs.size)
    totals, highest = np.empty(starts.size), -1e300
    for at in range(logs.size):
        highest = max(highest, logs[at])
    for at in range(logs.size):
        scaled[at] = exp(logs[at] - highest)
    for run in range(starts.size):
        first, end = np.uint64(starts[run]), np.uint64(starts[run + 1] if run + 1 < starts.size else index.size)
        top, total, factor, offset = highest + offsets[first], 0.0, 1.0, offsets[first]
        for place in range(first, end):
            if offsets[place] != offset:
                offset, factor = offsets[place], math.exp(offsets[place] - offsets[first])
                if factor > 1e50:
                    total = 0.0
                    break
            shares[place] = scaled[np.uint64(index[place])] * factor
            total += shares[place]
        if not total > 1e-200:  # this run needs a scale of its own
            top, total = -1e300, 0.0
            for place in range(first, end):
                top = max(top, logs[index[place]] + offsets[place])
            for place in range(first, end):
                shares[place] = math.exp(logs[index[place]] + offsets[place] - top)
                total += shares[place]
        sums[run], totals[run] = top, total
    for run in range(starts.size):
        sums[run] += log(totals[run])
    return sums, totals, shares


class _SumRuns(KernelOp):
    def make_node(self, *inputs: Array) -> Apply:
        return Apply(self, list(map(pt.as_tensor, inputs)), [pt.dvector() for _ in range(3)])

    def pullback(self, inputs: Tensors, outputs: Tensors, cotangents: Tensors) -> list[TensorVariable]:
        if not all(isinstance(item.type, DisconnectedType) for item in cotangents[1:]):
            return super().pullback(inputs, outputs, cotangents)
        logs, _, index, _, group = inputs
        by_term = (cotangents[0] / outputs[1])[group] * outputs[2]
        return [pt.zeros_like(logs)[index].inc(by_term), by_term, *(DisconnectedType()() for _ in range(3))]


def sum_runs(logs: Array, offsets: Array, index: Array, starts: Array, group: Array) -> TensorVariable:
    return _SumRuns(_sum_runs, 2)(logs, offsets, index, starts, group)[0]
