"""Time units, and the conversion between dates and numbers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .errors import DataError, unknown

#: As a user gives them: numbers, dates or text, one or several.
#: A calendar time as an argument: a number on the table's clock, or a date.
type Moment = float | date | str
type Times = ArrayLike | date | Iterable[float | date | str]

DAYS = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "quarters": 365.25 / 4, "years": 365.25}
MICROSECONDS_A_DAY = 86_400e6


def unit_name(unit: object) -> str | None:
    """The standard spelling of a unit.

    >>> unit_name("Year")
    'years'
    """
    if unit is None:
        return None
    name = str(unit).strip().lower().removesuffix("s") + "s"
    if name not in DAYS:
        raise DataError(unknown("unit", unit, DAYS))
    return name


def conversion(source: str, target: str) -> float:
    """How many `target` units make one `source` unit.

    >>> conversion("years", "months")
    12.0
    """
    return DAYS[source] / DAYS[target]


@dataclass(frozen=True)
class Clock:
    """A study's time axis. Dates become the number of units since the start of 1970."""

    unit: str | None = None
    dated: bool = False

    @property
    def units(self) -> str:
        """The plural for labels; numbers with no stated unit are not called years."""
        return self.unit or "time units"

    @property
    def per_unit(self) -> str:
        return f"per {self.units[:-1]}"

    def from_microseconds(self, microseconds: Any) -> Any:
        return microseconds / MICROSECONDS_A_DAY / DAYS[self.unit or "years"]

    def show(self, times: object) -> Any:
        """Calendar times as the user wrote them: dates (to the second) or numbers."""
        if not self.dated:
            return times
        seconds = np.round(np.asarray(times, dtype=float) * DAYS[self.unit or "years"] * 86_400)
        known = np.isfinite(seconds)
        dates = np.where(known, seconds, 0).astype("int64").astype("datetime64[s]")
        return np.where(known, dates, np.datetime64("NaT", "s")).astype("datetime64[us]")

    def text(self, time: float, end: bool = False) -> str:
        """One calendar time for a sentence. The `end` of a day is named by that day."""
        if not self.dated or not np.isfinite(time):
            return f"{time:g}"
        moment = pd.Timestamp(self.show([time])[0])
        return str(moment - pd.Timedelta(days=int(end and moment == moment.normalize()))).removesuffix(" 00:00:00")

    def calendar_label(self, text: str) -> str:
        """An axis label for calendar time; dates need no unit."""
        return text if self.dated else f"{text} ({self.units})"

    def duration(self, length: float) -> str:
        text = f"{length:.4g}"
        return f"{text} {self.units[:-1] if text == '1' else self.units}"
