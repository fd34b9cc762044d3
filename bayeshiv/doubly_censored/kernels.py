"""The one step of the sampler's likelihood that PyTensor has no operation for."""

from __future__ import annotations

import numpy as np

from ..numerics.compiled import kernel


@kernel
def run_maxima(terms: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray]:
    """The largest term of each run."""
    top = np.empty(starts.size)
    for run in range(starts.size):
        best = -1e300
        for place in range(starts[run], starts[run + 1] if run + 1 < starts.size else terms.size):
            best = max(best, terms[place])
        top[run] = best
    return (top,)
