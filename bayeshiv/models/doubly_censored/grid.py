"""Put the records on a grid: which origins and delays are admissible for each row."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayeshiv.limits import within_limit
from bayeshiv.numerics.rows import collapse, spread, varying
from bayeshiv.units import Clock, conversion

from .data import ROUNDING, Records, lattice_step, on_lattice

#: The index of an origin that never comes, and of the end of the delays.
NEVER = 2**40
#: The most steps of a lattice that is looked for in the data.
FINEST = 10_000


def recorded_step(records: Records) -> float | None:
    """The step on which the times were recorded, if there is one."""
    times = records.times()
    return lattice_step(times, FINEST) if len(times) <= FINEST else None


def common_month(records: Records, clock: Clock, step: float | None) -> float | None:
    """The mean month, if every time is the turn of a month and the user's `step`, if any, is in whole months.

    Months and years differ in length, so no even grid has one point in each of them as they stand.
    """
    if not clock.dated:
        return None
    month, dates = conversion("months", clock.unit or "years"), clock.show(records.times())
    fits = step is None or (step > month / 2 and on_lattice(np.array(step / month)))
    return month if fits and np.all(dates == dates.astype("datetime64[M]")) else None


def evened(records: Records, anchor: float, month: float | None) -> Records:
    """The records as if every month from `anchor` had this length."""
    if month is None:
        return records
    names = ("origin_left", "origin_right", "event_left", "event_right", "entry", "entry_end", "until")
    times = {name: anchor + month * np.round((getattr(records, name) - anchor) / month) for name in names}
    return replace(records, **times)


def default_step(records: Records) -> float:
    """The recorded step if that grid is small enough, and else a coarser one."""
    times, longest, own = records.times(), records.longest(), recorded_step(records)
    whole = times[-1] - times[0]
    if len(records) <= 300 and np.all(records.origin_left == records.origin_right):
        # Only the observed times can get mass, so a fine grid costs nothing.
        return own or whole / FINEST or 1.0
    # A long tail, or long follow-up, must not leave most of the events in the first few steps.
    wanted = max(np.clip(records.usual_delay() / 4, longest / 120, longest / 40), whole / 300) or 1.0
    return wanted if own is None else own * (1 if own > wanted / 2.6 else np.ceil(wanted / own - ROUNDING))


def _points(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and last grid point in each window, given in steps; the nearest where it holds none."""
    left, right = np.clip(left, -NEVER, NEVER), np.clip(right, -NEVER, NEVER)
    first, last = np.floor(left + ROUNDING) + 1, np.floor(right + ROUNDING)
    empty, nearest = first > last, np.floor((left + right) / 2 + 0.5 + ROUNDING)
    moved = empty & ~((left == right) & on_lattice(left))
    return np.where(empty, nearest, first).astype(int), np.where(empty, nearest, last).astype(int), moved


@dataclass(frozen=True, eq=False)
class Grid:
    """The likelihood Σ count × log Σ w[origin] × P(first ≤ class < end), the inner sum over a term's atoms.

    A truncation's divisor is a term with a negative count. Delay points that no row tells apart form one class, and
    a class that could always pass its mass to a neighbour is dropped (Turnbull's innermost intervals).

    Attributes
    ----------
    origins
        The grid index of each origin point. Empty if origins are held uniform in their windows.
    classes
        Shape (classes, 2): the first delay point of each, and the one after its last.
    ranges
        Shape (ranges, 3): the distinct first class, end class and covariate profile of the atoms.
    moved
        How many subjects had a time moved to the nearest grid point.
    gap
        A delay point before which the risk set empties, or 0.
    """

    origins: np.ndarray
    classes: np.ndarray
    ranges: np.ndarray
    design: np.ndarray
    count: np.ndarray
    term: np.ndarray
    origin: np.ndarray
    range: np.ndarray
    constant: float
    moved: float
    gap: int

    @property
    def size(self) -> int:
        """How many masses there are to estimate."""
        return len(self.classes) + len(self.origins)

    @classmethod
    def of(cls, records: Records, anchor: float, step: float, joint: bool) -> Self:
        """`joint` estimates the origins' masses too."""

        def points(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return _points((left - anchor) / step, (right - anchor) / step)

        kept, _, profile = collapse(varying([np.zeros(len(records)), *records.design.T]), records.weight)
        first, last, moved = points(records.origin_left, records.origin_right)
        low, high, event_moved = points(*records.seen)
        high = np.maximum(high, first)
        terms, count = _distinct([first, last, low, high, profile], records.weight)
        own = len(count)
        latest = np.max(np.where(terms[1] < NEVER, terms[1], terms[0] - 1))
        inside = np.cumsum(np.bincount(terms[0], minlength=latest + 2)[: latest + 1])
        inside -= np.cumsum(np.bincount(np.minimum(terms[1], latest) + 1, minlength=latest + 2)[: latest + 1])
        origins = np.append(np.flatnonzero(inside), [NEVER] * int(terms[1].max() == NEVER)).astype(int)

        since, until, _ = points(records.entry, records.until)
        since, until = np.minimum(since, low), np.maximum(until, high)
        if (cut := records.truncated).any():
            early, late = first, last
            if joint:
                early, late, _ = points(*records.sampled_origins(np.array([-np.inf, anchor + latest * step, np.inf])))
                early, late = np.minimum(early, first), np.maximum(late, last)
            divisors, times = _distinct(
                [item[cut] for item in (early, late, since, until, profile)], records.weight[cut]
            )
            terms, count = np.hstack([terms, divisors]), np.concatenate([count, -times])

        begin = np.searchsorted(origins, terms[0])
        sizes = np.searchsorted(origins, np.minimum(terms[1], terms[3]), "right") - begin
        within_limit("grid cells", 10 * sizes.sum(), "Raise `step`.")
        term, place = spread(sizes)
        origin = begin[term] + place
        starts = np.maximum(terms[2][term] - origins[origin], 0)
        ends = np.where(terms[3][term] == NEVER, NEVER, terms[3][term] - origins[origin] + 1)
        classes = _classes(starts, ends, term < own, keep_tail=records.design.size > 0)
        spans = [np.searchsorted(classes[:, 0], starts), np.searchsorted(classes[:, 1], ends, "right"), terms[4][term]]
        distinct, _, which = collapse(spans, starts)
        return cls(
            origins if joint else origins[:0],
            classes,
            np.column_stack(spans)[distinct],
            records.design[kept],
            count,
            term,
            origin,
            which,
            0.0 if joint else -float(records.weight[~cut] @ np.log((last - first + 1)[~cut])),
            float(records.weight[moved | event_moved].sum()),
            _gap(low - last, high - first, since - last, until - first),
        )


def _distinct(columns: list[np.ndarray], weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept, total, _ = collapse(columns, weight)
    return np.array(columns)[:, kept], total


def _classes(starts: np.ndarray, ends: np.ndarray, observed: np.ndarray, keep_tail: bool) -> np.ndarray:
    """Mass can sit only where an observed range starts or a truncation ends, up to the reverse."""
    opens = np.union1d(starts[observed], ends[~observed])
    closes = np.union1d(ends[observed], starts[~observed])
    # Under proportional hazards, right-truncated data say a little about the mass beyond the limit.
    closes = np.append(closes, [NEVER] * keep_tail).astype(int)
    edges = np.union1d(opens, closes)
    kept = np.isin(edges[:-1], opens) & np.isin(edges[1:], closes)
    return np.column_stack([edges[:-1], edges[1:]])[kept]


def _gap(shortest: np.ndarray, longest: np.ndarray, since: np.ndarray, until: np.ndarray) -> int:
    """A delay that splits the subjects into two groups with no risk set in common, or 0."""
    for before, after in ((until, shortest), (longest, since)):
        order = np.argsort(after)
        reach = np.maximum.accumulate(before[order])[:-1]
        if len(apart := np.flatnonzero(reach < after[order][1:])):
            return int(reach[apart[0]]) + 1
    return 0
