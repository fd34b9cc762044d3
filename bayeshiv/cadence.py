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
class Ticks:
    """Whole numbers for times: days or months since 1970 for dates, and otherwise multiples of `size`."""

    clock: Clock
    monthly: bool = False
    size: float = 1.0

    @property
    def _kind(self) -> str:
        return "datetime64[M]" if self.monthly else "datetime64[D]"

    @property
    def duration(self) -> float:
        """Of one, in the clock's unit."""
        return DAYS["months" if self.monthly else "days"] / DAYS[self.clock.units] if self.clock.dated else self.size

    def of(self, times: np.ndarray | float) -> np.ndarray:
        if self.clock.dated:
            return self.clock.show(times).astype(self._kind).astype(np.int64)
        return np.floor(np.asarray(times) / self.size + 1e-6).astype(np.int64)

    def times(self, ticks: np.ndarray) -> np.ndarray:
        if not self.clock.dated:
            return ticks * self.size
        days = ticks.astype(self._kind).astype("datetime64[D]").astype(float)
        return self.clock.from_microseconds(days * MICROSECONDS_A_DAY)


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
        return self.length * Ticks(self.clock, self.monthly).duration

    def around(self, times: np.ndarray) -> np.ndarray:
        """The start and end of the period that each time lies in, on a new last axis."""
        ticks = Ticks(self.clock, self.monthly)
        counts = ticks.of(times)
        starts = counts - (counts - self.first) % self.length
        return ticks.times(np.stack([starts, starts + self.length], axis=-1))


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
