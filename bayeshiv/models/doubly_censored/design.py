"""The study's own way of looking at its subjects, read back from the table, to censor simulated ones alike.

A table shows only the two visits around each event. The schedule behind it is taken to be regular at that
spacing. What a row does not show (a survivor's spacing, how long a case would have been followed) is drawn from
the other rows, before and apart from the simulated times.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from bayeshiv.units import DAYS, Clock

from .data import Records


@dataclass(frozen=True, eq=False)
class Schedule:
    """The visits at which one kind of time (origin or event) was looked for.

    Attributes
    ----------
    left, right
        Each row's own window.
    zero
        What follow-up is counted from: 0 for calendar time, or else the row's own start.
    ends, outlast
        The ends of follow-up of the censored rows, and the Kaplan–Meier chance of being followed beyond each.
    widths, chances
        The widths of the closed windows, and the share of subjects with each.
    """

    left: np.ndarray
    right: np.ndarray
    zero: np.ndarray
    ends: np.ndarray
    outlast: np.ndarray
    longest: float
    widths: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(
        cls, left: np.ndarray, right: np.ndarray, weight: np.ndarray, start: np.ndarray, open_ended: np.ndarray
    ) -> Self:
        """`open_ended` marks the rows that could have been censored at all."""
        censored, closed = (right == np.inf) & np.isfinite(left), np.isfinite(left) & np.isfinite(right)
        # Follow-up ends either on a common date or after a common time; the less scattered one is the design.
        relative = censored.any() and np.std((left - start)[censored]) < np.std(left[censored]) * (1 - 1e-9)
        zero = start if relative else np.zeros(len(left))
        last = np.where(right < np.inf, right, left) - zero
        ends, place = np.unique(last[censored], return_inverse=True)
        order = np.argsort(last)
        behind = np.append(np.cumsum((weight * open_ended)[order][::-1])[::-1], 0)
        at_risk = behind[np.searchsorted(last[order], ends)]
        outlast = np.cumprod(1 - np.bincount(place, weight[censored], len(ends)) / at_risk)
        longest = last.max() if censored.any() else np.inf
        widths = right[closed] - left[closed]
        return cls(left, right, zero, ends, outlast, longest, widths, weight[closed] / weight[closed].sum())

    def visits(self, rows: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """For subjects of these rows: one visit, the spacing (0 if watched throughout), the first and the last."""
        left, right, zero = self.left[rows], self.right[rows], self.zero[rows]
        anchor = np.where(right < np.inf, right, left)
        spacing = right - left
        first = np.where(left == -np.inf, anchor, -np.inf)
        if not len(self.widths):  # a single look at each subject
            return anchor, spacing, anchor, anchor
        unknown = np.isinf(spacing)
        spacing[unknown] = rng.choice(self.widths, unknown.sum(), p=self.chances)
        reached = np.append(1.0, self.outlast)[np.searchsorted(self.ends, anchor - zero)]
        drawn = np.searchsorted(-self.outlast, -reached * rng.random(len(rows)))
        last = np.maximum(np.append(self.ends, self.longest)[drawn] + zero, anchor)
        return anchor, spacing, first, np.where(right < np.inf, last, left)

    def censor(
        self, times: np.ndarray, rows: np.ndarray, rng: np.random.Generator, last: np.ndarray, horizon: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The windows in which these times are seen. A finite `last` is the end of follow-up, as truncation sets it."""
        anchor, spacing, first, own = self.visits(rows, rng)
        last = np.where(np.isfinite(last), last, np.minimum(own, horizon))
        regular = (spacing > 0) & np.isfinite(spacing) & np.isfinite(anchor)
        step, base = np.where(regular, spacing, 1.0), np.where(regular, anchor, 0.0)
        count = np.ceil((np.minimum(times, horizon) - base) / step)
        left, right = (np.where(regular, base + step * (count - back), times) for back in (1, 0))
        single = np.isinf(spacing)
        left, right = np.where(single, first, left), np.where(single, last, np.minimum(right, last))
        left, right = np.where(times <= first, -np.inf, left), np.where(times <= first, first, right)
        # Rounding must not put a time outside its own window.
        left = np.where(regular & (left >= times), left - step, left)
        return np.where(times > last, last, left), np.where(times > last, np.inf, np.maximum(right, times))


@dataclass(frozen=True, eq=False)
class Design:
    """`horizon` is where follow-up ends in a study that shows no end: later times could not be written down."""

    records: Records
    events: Schedule
    origins: Schedule | None
    horizon: float
    followed: np.ndarray

    @classmethod
    def of(cls, records: Records, edges: np.ndarray, span: float, clock: Clock, single: Collection[str]) -> Self:
        weight, open_ended = records.weight, ~np.isfinite(records.until)
        left, right = records.event_left, records.event_right
        latest = records.times()[-1]
        horizon = min(latest + 1e6 * span, 1e15)
        if clock.dated:
            day = 1 / DAYS[clock.unit or "years"]
            horizon = latest + day * min(np.ceil(1e6 * span / day), max(np.floor(2_900_000 - latest / day), 0))
        origin_left = records.origin_left
        if clock.dated:  # a single column of new dates can only hold days
            left = np.where(("event" in single) & (right > left), right - day, left)
            days = ("origin" in single) & (records.origin_right > origin_left)
            origin_left = np.where(days, records.origin_right - day, origin_left)
        followed = np.isfinite(left) | np.isfinite(right)
        if not followed.any():
            left, followed = records.origin_left, ~followed
        start = np.where(records.has_origin, records.origin_right, records.origin_left)
        events = Schedule.of(left, right, weight, start, open_ended & followed)
        origins = Schedule.of(origin_left, records.origin_right, weight, 0 * start, open_ended | True)
        return cls(records, events, origins if len(edges) else None, horizon, followed)

    def followed_like(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """These rows, with a random other one for each that shows no follow-up for the event."""
        blank, chances = ~self.followed[rows], self.records.weight * self.followed
        rows = rows.copy()
        rows[blank] = rng.choice(len(chances), blank.sum(), p=chances / chances.sum())
        return rows
