"""Dates that stand for weeks, months or longer periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .errors import plural
from .units import DAYS, MICROSECONDS_A_DAY, Clock

#: With fewer distinct dates than this, a common multiple of their gaps may be chance.
_ENOUGH_FOR_MULTIPLES = 6


@dataclass(frozen=True)
class Cadence:
    """Periods of `length` days or calendar months, one of which starts at that count of them since 1970.

    `named_on` is how many days into its period lies the date that names it.
    """

    clock: Clock
    monthly: bool
    first: int
    length: int
    named_on: int = 0

    def __str__(self) -> str:
        count, noun = (self.length, "month") if self.monthly else (self.length, "day")
        return plural(count // 7, "week") if noun == "day" and count % 7 == 0 else plural(count, noun)

    @property
    def step(self) -> float:
        """A period's length, in the clock's unit."""
        return self.length * (DAYS["months"] if self.monthly else 1) / DAYS[self.clock.units]

    def around(self, times: np.ndarray) -> np.ndarray:
        """The start and end of the period that each time lies in, on a new last axis."""
        kind = "datetime64[M]" if self.monthly else "datetime64[D]"
        counts = self.clock.show(times).astype(kind).astype(np.int64)
        starts = counts - (counts - self.first) % self.length
        days = np.stack([starts, starts + self.length], axis=-1).astype(kind).astype("datetime64[D]")
        return np.asarray(self.clock.from_microseconds(days.astype(float) * MICROSECONDS_A_DAY))


def are_days(clock: Clock, windows: np.ndarray) -> bool:
    """Whether each window, a row of two ends, is one day."""
    return clock.dated and bool(np.all(np.abs(np.diff(windows) * DAYS[clock.units] - 1) < 1e-6))


def named_by(clock: Clock, times: np.ndarray) -> Cadence | None:
    """The periods that three or more days name, if all share a weekday or a day of the month, or all end a month."""
    days = np.unique(clock.show(pd.unique(times)).astype("datetime64[D]"))
    if len(days) < 3:
        return None
    months = days.astype("datetime64[M]")
    into = (days - months).astype(int)
    gaps = int(np.gcd.reduce(np.diff(months).astype(int)))
    length = gaps if len(days) >= _ENOUGH_FOR_MULTIPLES or gaps in (3, 12) else 1
    if pd.DatetimeIndex(days).is_month_end.all():
        return Cadence(clock, True, int(months[0].astype(int)) + 1, length)
    if not np.ptp(into):
        return Cadence(clock, True, int(months[0].astype(int)), length, int(into[0]))
    gaps = int(np.gcd.reduce(np.diff(days).astype(int)))
    if gaps % 7:
        return None
    return Cadence(clock, False, int(days[0].astype(int)), gaps if len(days) >= _ENOUGH_FOR_MULTIPLES else 7)


def spanned_by(clock: Clock, windows: np.ndarray) -> Cadence | None:
    """The run of periods longer than a day of which each window is one, if there is such a run."""
    if not clock.dated or not np.isfinite(windows).all():
        return None
    start, days = clock.show(windows[0, 0]), round(float(np.diff(windows[0])[0]) * DAYS[clock.units])
    for monthly, length in ((True, round(days / DAYS["months"])), (False, days * (days > 1))):
        first = int(start.astype("datetime64[M]" if monthly else "datetime64[D]").astype(int))
        cadence = Cadence(clock, monthly, first, length)
        if length and np.abs(cadence.around(windows[:, 0]) - windows).max() < 1e-6 * cadence.step:
            return cadence
    return None
