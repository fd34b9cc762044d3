"""Pointwise profile-likelihood bands for a curve."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from bayeshiv.core.outputs import Curve
from bayeshiv.numerics.threads import one_blas_thread

from .region import End, Linked, Region

#: With this many times or fewer, each gets its own search.
_FEW = 12
_CLOSE_ENOUGH = 0.005


@one_blas_thread()
def band(region: Region, curve: Curve, times: np.ndarray, group: int, sign: int) -> np.ndarray:
    """One edge of the band: the envelope of the curves that are extreme at some time.

    Times are added by halving until a new search moves the edge by under 0.5% of its distance from the estimate.
    """
    if not region.searchable:
        return np.full(len(times), np.nan)
    surface = region.surface
    whole = Linked(surface, lambda values: curve(values, times)[..., group, :], curve.domain)
    order = np.argsort(times, kind="stable")
    centre = sign * whole(region.peak.point)
    envelope = np.fmax.reduce(sign * whole(region.corners), axis=0)
    ends: dict[int, End] = {}

    def solve(rank: int) -> bool:
        """Search at one time, and say whether the envelope was already good there."""
        nonlocal envelope
        place = order[rank]
        single = Linked(surface, lambda values: curve(values, times[[place]])[..., group, 0], curve.domain)
        known = np.array([end.point for end in ends.values()]).reshape(-1, surface.size)
        ends[rank] = end = region.end(single, sign, known)
        before = envelope[place]
        envelope = np.fmax(envelope, sign * whole(end.point))
        return bool(envelope[place] - before <= _CLOSE_ENOUGH * (envelope[place] - centre[place]))

    count = len(times)
    first = range(count) if count <= _FEW else np.linspace(0, count - 1, 5).astype(int)
    for rank in first:
        solve(int(rank))
    gaps = [(low, high) for low, high in pairwise(sorted(ends)) if high - low > 1]
    while gaps:
        low, high = gaps.pop()
        middle = (low + high) // 2
        if not solve(middle) or len({ends[rank].open for rank in (low, middle, high)}) > 1:
            gaps += [pair for pair in ((low, middle), (middle, high)) if pair[1] - pair[0] > 1]

    edge = sign * envelope
    solved = sorted(ends)
    for low, high in [*zip(solved, solved, strict=True), *pairwise(solved)]:
        if ends[low].open and ends[high].open:
            edge[order[low : high + 1]] = ends[low].linked
    return np.array([whole.shown(value) for value in edge])
