"""Runs of periods: even ones that follow the calendar, and any others by their edges."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .errors import DataError, plural
from .limits import within_limit
from .units import DAYS, MICROSECONDS_A_DAY, Clock

#: With fewer distinct dates than this, a common multiple of their gaps may be chance.
_ENOUGH_FOR_MULTIPLES = 6
#: Edges that differ by less than this share of a period are one: files round twelfths of a year.
SLACK = 1e-3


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

    def begin(self, times: np.ndarray) -> np.ndarray:
        """Whether each date is the very start of a tick."""
        return (dates := self.clock.show(times)) == dates.astype(self._kind)

    def times(self, ticks: np.ndarray) -> np.ndarray:
        if not self.clock.dated:
            return ticks * self.size
        days = ticks.astype(self._kind).astype("datetime64[D]").astype(float)
        return self.clock.from_microseconds(days * MICROSECONDS_A_DAY)


@dataclass(frozen=True)
class Cadence:
    """Periods of `length` ticks. Period 0 starts at the tick `first`.

    `named_on` is how many days into its period lies the date that names it.
    """

    ticks: Ticks
    first: int
    length: int
    named_on: int = 0

    def __str__(self) -> str:
        if not self.ticks.clock.dated:
            return self.ticks.clock.duration(self.step)
        count, noun = self.length, "month" if self.ticks.monthly else "day"
        return plural(count // 7, "week") if noun == "day" and count % 7 == 0 else plural(count, noun)

    @property
    def step(self) -> float:
        """A period's length, in the clock's unit."""
        return self.length * self.ticks.duration

    def starts(self, periods: np.ndarray) -> np.ndarray:
        return self.ticks.times(self.first + self.length * np.asarray(periods))

    def periods(self, times: np.ndarray) -> np.ndarray:
        """Those that hold these times."""
        return (self.ticks.of(times) - self.first) // self.length

    def around(self, times: np.ndarray) -> np.ndarray:
        """The start and end of the period that each time lies in, on a new last axis."""
        return self.starts(self.periods(times)[..., None] + np.arange(2))


@dataclass(frozen=True, eq=False)
class Periods:
    """`edges` bound the periods. `before` of them precede the table's rows, and `after` follow them."""

    edges: np.ndarray
    clock: Clock
    before: int = 0
    after: int = 0

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def starts(self) -> np.ndarray:
        return self.edges[:-1]

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """Each period's start as text, with as many digits as tell them apart."""
        texts = tuple(self.clock.text(start) for start in self.starts)
        return texts if len(set(texts)) == len(texts) else tuple(map(repr, self.starts.tolist()))

    def edge_text(self, place: int) -> str:
        return self.clock.text(self.edges[place])

    def containing(self, times: np.ndarray) -> np.ndarray:
        """The period that each time falls in."""
        places = np.searchsorted(self.edges, times + SLACK * self.lengths.min(), side="right") - 1
        if np.any((places < 0) | (places >= len(self))):
            raise DataError(
                f"`at` must lie from {self.edge_text(0)} up to, but not at, {self.edge_text(-1)}. "
                "Give the model `infections_from` or `forecast_until` to reach further."
            )
        return places

    def reaching(self, time: float, argument: str, forward: bool) -> Periods:
        """With as many more periods, each like the last (or first), as it takes to cover `time`."""
        near, inner = self.edges[[-1, -2] if forward else [0, 1]]
        steps = (time - near) / (near - inner)
        within_limit("periods", len(self) + steps, f"Bring `{argument}` closer to the counts.")
        longer = self.extended(math.ceil(max(steps, 0) * 1.15) + 1, forward)
        added = longer.edges[len(self) :] if forward else longer.edges[: -len(self)][::-1]
        return self.extended(int(np.sum((time - added) / (near - inner) > SLACK)), forward)

    def extended(self, count: int, forward: bool) -> Periods:
        """With `count` more periods. Calendar months, quarters and years go on as such."""
        near, inner = self.edges[[-1, -2] if forward else [0, 1]]
        added = near + (near - inner) * np.arange(1, count + 1)
        if self.clock.dated and (months := Ticks(self.clock, monthly=True)).begin(np.array([near, inner])).all():
            added = months.times(months.of(near) + (months.of(near) - months.of(inner)) * np.arange(1, count + 1))
        if forward:
            return replace(self, edges=np.append(self.edges, added), after=self.after + count)
        return replace(self, edges=np.append(added[::-1], self.edges), before=self.before + count)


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
        return Cadence(Ticks(clock, True), int(months[0].astype(int)) + 1, length)
    if not np.ptp(into):
        return Cadence(Ticks(clock, True), int(months[0].astype(int)), length, int(into[0]))
    gaps = int(np.gcd.reduce(np.diff(days).astype(int)))
    if gaps % 7:
        return None
    return Cadence(Ticks(clock), int(days[0].astype(int)), gaps if len(days) >= _ENOUGH_FOR_MULTIPLES else 7)


def spanned_by(clock: Clock, windows: np.ndarray) -> Cadence | None:
    """The run of periods longer than a day of which each window is one, if there is such a run."""
    if not clock.dated or not np.isfinite(windows).all():
        return None
    days = round(float(np.diff(windows[0])[0]) * DAYS[clock.units])
    for monthly, length in ((True, round(days / DAYS["months"])), (False, days * (days > 1))):
        ticks = Ticks(clock, monthly)
        cadence = Cadence(ticks, int(ticks.of(windows[0, 0])), length)
        if length and np.abs(cadence.around(windows[:, 0]) - windows).max() < 1e-6 * cadence.step:
            return cadence
    return None
