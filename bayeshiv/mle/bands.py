"""Pointwise profile-likelihood bands for a curve."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from bayeshiv.core.outputs import Curve
from bayeshiv.numerics.threads import one_blas_thread

from .region import End, Linked, Region

#: With this many times or fewer, each gets its own search.
_FEW = 12
#: As shares of the edge's distance from the estimate: how far a new search may move the edge, and how far the extreme
#: curve of one time may fall short at the next. With the points between them, a 64th of the latter is left.
_CLOSE_ENOUGH, _ALIKE = 0.005, 0.2
#: Where points are added between two extremes. None is half-way, where the next search tests what they achieve.
_BETWEEN = np.array([[1], [3], [5], [7]]) / 8
type Gap = tuple[int, int]


class _Edge:
    """The envelope of the curves at points of the region, on the linked scale and with its `sign`."""

    def __init__(self, region: Region, curve: Curve, times: np.ndarray, group: int, sign: int) -> None:
        self.region, self.curve, self.times, self.group, self.sign = region, curve, times, group, sign
        self.whole = Linked(region.surface, lambda values: curve(values, times)[..., group, :], curve.domain)
        self.centre = sign * self.whole(region.peak.point)
        self.envelope = np.fmax.reduce(sign * self.whole(region.corners), axis=0)
        self.known = np.empty((0, region.surface.size))
        #: For each time that was searched: the extreme, and its whole curve.
        self.ends: dict[int, End] = {}
        self.curves: dict[int, np.ndarray] = {}

    def _add(self, points: np.ndarray) -> np.ndarray:
        curves = self.sign * self.whole(points)
        self.envelope, self.known = np.fmax.reduce([self.envelope, *curves]), np.vstack([self.known, points])
        return curves

    def _reaches(self, value: float, place: int, share: float) -> bool:
        """Whether a value is within this share of the edge, both on the linked scale and as it is shown."""
        linked = np.array([self.centre[place], value, self.envelope[place]])
        scales = np.array([linked, self.sign * self.curve.domain.unlink(self.sign * linked)])
        return all(own >= edge or own >= (1 - share) * edge + share * centre for centre, own, edge in scales.tolist())

    def solve(self, place: int) -> bool:
        """Search at one time, and say whether the envelope was already good there."""
        before, curve, time = self.envelope[place], self.curve, self.times[[place]]
        single = Linked(self.region.surface, lambda values: curve(values, time)[..., self.group, 0], curve.domain)
        self.ends[place] = self.region.end(single, self.sign, self.known)
        self.curves[place] = self._add(self.ends[place].point[None])[0]
        return self._reaches(before, place, _CLOSE_ENOUGH)

    def _is_open(self, *places: int) -> list[bool]:
        return [self.ends[place].open for place in places]

    def _are_alike(self, *pair: int) -> bool:
        return all(self._reaches(self.curves[one][other], other, _ALIKE) for one, other in (pair, pair[::-1]))

    def fill(self, gaps: Iterable[Gap]) -> list[Gap]:
        """Add points of the rim in those gaps between searched times that hold other times, and give those gaps."""
        gaps = [(low, high) for low, high in gaps if high - low > 1]
        chords = [(1 - _BETWEEN) * self.ends[low].point + _BETWEEN * self.ends[high].point for low, high in gaps]
        if chords and len(rim := self.region.on_rim(np.vstack(chords))):
            self._add(rim)
        return gaps

    def halve(self, gaps: list[Gap]) -> list[Gap]:
        """Search in the middle of each gap, and give the halves that need more."""
        halves = []
        for low, high in gaps:
            settled, opened = self.solve(middle := (low + high) // 2), self._is_open(low, middle, high)
            for half in () if all(opened) else ((low, middle), (middle, high)):
                if any(opened) or not (settled and self._are_alike(*half)):
                    halves.append(half)
        return halves

    def shown(self) -> np.ndarray:
        edge, solved = self.sign * self.envelope, sorted(self.ends)
        for low, high in [*zip(solved, solved, strict=True), *pairwise(solved)]:
            if all(self._is_open(low, high)):
                edge[low : high + 1] = self.ends[low].linked
        return np.array([self.whole.shown(value) for value in edge])


@one_blas_thread()
def band(region: Region, curve: Curve, times: np.ndarray, group: int, sign: int) -> np.ndarray:
    """One edge of the band: the envelope of the curves that are extreme at some time.

    Points on the region's rim between two such extremes add their curves too, which needs no search. Times are added
    by halving, until neighbouring extremes have like curves and a new search hardly moves the edge.
    """
    if not region.searchable:
        return np.full(len(times), np.nan)
    order, count = np.argsort(times, kind="stable"), len(times)
    edge = _Edge(region, curve, times[order], group, sign)
    first = range(count) if count <= _FEW else np.linspace(0, count - 1, 5).astype(int).tolist()
    for place in first:
        edge.solve(place)
    gaps = list(pairwise(first))
    while gaps := edge.fill(gaps):
        gaps = edge.halve(gaps)
    edge.fill(pairwise(sorted(edge.ends)))
    return edge.shown()[np.argsort(order)]
