"""Cut the integrals over the origin into smooth pieces, which rows share wherever they can."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayeshiv.limits import within_limit
from bayeshiv.numerics.rows import collapse, spread, varying

#: What a piece integrates: S(low + s), F(high + s), F(high + s) − F(low + s) or f(low + s).
SURVIVAL, CDF, INTERVAL, DENSITY = range(4)
_MOST_SHARED = 100_000


@dataclass(frozen=True, eq=False)
class Integrals:
    """Each is ∫ g(c) P(low < c + delay ≤ high) dc over first < c ≤ last, at one covariate `profile`.

    With first = last there is no integral, and with low = high the probability is a density.
    """

    first: np.ndarray
    last: np.ndarray
    low: np.ndarray
    high: np.ndarray
    profile: np.ndarray


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each is ∫ exp(−growth × s) P(low + s < delay ≤ high + s) ds over 0 < s < width, with no kink inside.

    Time runs backwards: s is how long before the piece's latest origin the origin was. A width of 0 stands for
    the integrand itself.
    """

    low: np.ndarray
    high: np.ndarray
    width: np.ndarray
    profile: np.ndarray

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, index: slice | np.ndarray) -> Self:
        return type(self)(self.low[index], self.high[index], self.width[index], self.profile[index])

    @property
    def kind(self) -> np.ndarray:
        cases = [self.high == np.inf, self.low == -np.inf, self.low == self.high]
        return np.select(cases, [SURVIVAL, CDF, DENSITY], INTERVAL)


@dataclass(frozen=True, eq=False)
class Links:
    """The terms of the integrals, in their order: a piece, and where it lies for the origin's density.

    Attributes
    ----------
    lag
        From the piece's latest origin to the end of the integral's range.
    bin
        The bin of an estimated distribution of origins.
    """

    integral: np.ndarray
    piece: np.ndarray
    lag: np.ndarray
    bin: np.ndarray


def cut(
    integrals: Integrals, edges: np.ndarray, tilted: bool, lattice: tuple[float, float] | None
) -> tuple[Pieces, Links]:
    """Cut at the event's ends and at the `edges` of the origin's bins.

    `tilted` says that the origin's density slopes within a bin. `lattice` is a first time and a step on which all
    times lie; cutting at its points too can leave a few dozen distinct pieces, however many rows there are.
    """
    if lattice is None:
        return _cut(integrals, edges, edges, tilted, 1.0)
    anchor, step = lattice
    # Whole numbers subtract exactly, so equal pieces are found to be equal.
    times = (integrals.first, integrals.last, integrals.low, integrals.high, edges)
    first, last, low, high, edges = (np.round((item - anchor) / step * 2**16) / 2**16 for item in times)
    steps = Integrals(first, last, low, high, integrals.profile)
    options = [edges]
    ends = np.minimum(last, high if not len(edges) else np.minimum(high, edges[np.isfinite(edges)][-1]))
    if np.sum(np.maximum(ends - first, 0)) < _MOST_SHARED:
        options.append(np.union1d(edges, np.arange(0, ends.max())))
    return min((_cut(steps, edges, cuts, tilted, step) for cuts in options), key=lambda result: _work(result[0]))


def _work(pieces: Pieces) -> float:
    """A wide piece will have to be split."""
    width = pieces.width[pieces.width > 0]
    return len(pieces) + np.sum(np.log2(width / width.min(initial=np.inf)))


def _cut(integrals: Integrals, edges: np.ndarray, cuts: np.ndarray, tilted: bool, unit: float) -> tuple[Pieces, Links]:
    cuts = cuts[np.isfinite(cuts)]
    first, last = integrals.first, np.minimum(integrals.last, integrals.high)
    begin = np.searchsorted(cuts, first, "right")
    inner = np.maximum(np.searchsorted(cuts, last, "left") - begin, 0)
    within_limit("grid cells", inner.sum(), "Lower `origin_bins`, or round the times so that rows repeat.")
    owner, place = spread(inner + 1)
    padded = np.append(cuts, np.nan)
    early = np.where(place == 0, first[owner], padded[begin[owner] + place - 1])
    late = np.where(place == inner[owner], last[owner], padded[begin[owner] + place])

    kinked = (early < integrals.low[owner]) & (integrals.low[owner] < late) & (late < np.inf)
    part, place = spread(1 + kinked)
    owner, kinked = owner[part], kinked[part]
    low, high = integrals.low[owner], integrals.high[owner]
    early, late = np.where(place == 1, low, early[part]), np.where(kinked & (place == 0), low, late[part])

    # An origin that never comes leaves the subject without an event for certain.
    never, exact = late == np.inf, low == high
    anchor = np.where(never, early, late)
    width = anchor - early
    high = high - anchor
    low = np.where(exact, high, np.where(never | (low <= early), -np.inf, low - anchor))
    if not tilted:  # a density integrates to a difference of the distribution function
        closed = exact & (width > 0)
        high, width = np.where(closed, high + width, high), np.where(closed, 0.0, width)
    # At a delay of exactly 0, the density is its limit from above.
    low, high = (np.where((low == 0) & (high == 0) & (width == 0), 1e-300 / unit, end) for end in (low, high))

    pieces = Pieces(low * unit, high * unit, width * unit, integrals.profile[owner])
    order = pieces.kind + 4.0 * (width > 0)
    kept, _, piece = collapse(varying([order, pieces.profile, low, high, width]), width)
    lag = np.where(never, 0.0, np.where(np.isfinite(integrals.last), integrals.last, 0.0)[owner] - anchor) * unit
    bins = np.clip(np.searchsorted(edges, late, "left") - 1, 0, max(len(edges) - 2, 0))
    return pieces[kept], Links(owner, piece, lag, bins)
