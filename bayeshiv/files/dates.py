"""Dates, times and periods. Each is read as the stretch of time that it stands for."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_DAY = dt.timedelta(days=1)
_MONTHS = ["january", "february", "march", "april", "may", "june", "july"]
_MONTHS += ["august", "september", "october", "november", "december"]
_TIME = (
    r"(?:,?[ T:](?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_ORDINAL = r"(?P<day>\d{1,2})(?:st|nd|rd|th|\.)?"
_NAMED = r"(?P<month>[a-z]{3,9})\.?"


def _form(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE | re.ASCII)


_UNAMBIGUOUS = [
    _form(rf"(?P<year>\d{{4}})[-/.](?P<month>\d{{1,2}}|[a-z]{{3,9}})[-/.](?P<day>\d{{1,2}}){_TIME}"),
    _form(rf"{_WEEKDAY}{_ORDINAL}[-/ ]?(?:of )?{_NAMED},?[-/ ]?(?P<year>\d{{4}}){_TIME}"),
    _form(rf"{_WEEKDAY}{_NAMED}[-/ ]{_ORDINAL},?[-/ ](?P<year>\d{{4}}){_TIME}"),
]
_NUMERIC = _form(rf"(?P<first>\d{{1,2}})[-/.] ?(?P<middle>\d{{1,2}})[-/.] ?(?P<year>\d{{4}}){_TIME}")
_SHORT_YEAR = _form(rf"\d{{1,2}}[-/. ]?(?:[-/.]\d{{1,2}}[-/.]|[a-z]{{3,9}}[-/. ]?)\d\d{_TIME}")
_MONTH = [
    _form(r"(?P<year>\d{4})[-/m](?P<month>\d\d)"),
    _form(r"(?P<month>\d\d?)/(?P<year>\d{4})"),
    _form(rf"{_NAMED},?[-/ ](?P<year>\d{{4}})"),
]
_QUARTER = _form(r"(\d{4})[- ]?q([1-4])")
_WEEK = _form(r"(\d{4})-?w(\d\d)")
_RANGE = _form(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")


class AmbiguousDate(ValueError):
    """Text that is a date, but could be more than one."""


@dataclass(frozen=True)
class Stretch:
    """From `start` to `end`; the two are equal for an instant."""

    start: dt.datetime
    end: dt.datetime

    @property
    def at_midnight(self) -> bool:
        return self.start.time() == dt.time()

    def whole_day(self) -> Stretch:
        start = self.start.replace(tzinfo=None)
        return Stretch(start, start + _DAY) if self.start == self.end else self

    def __str__(self) -> str:
        """ISO text that reads back as the same stretch."""
        if self.start == self.end:
            return self.start.isoformat()
        first, last = self.start.date(), (self.end - _DAY).date()
        return first.isoformat() if first == last else f"{first}/{last}"


def order_evidence(texts: Iterable[str]) -> set[str]:
    """Which of "day" and "month" some date can only start with.

    >>> order_evidence(["01/02/1990", "13/02/1990"])
    {'day'}
    """
    matches = [match for match in map(_NUMERIC.fullmatch, texts) if match]
    pairs = [(int(match["first"]) > 12, int(match["middle"]) > 12) for match in matches]
    return {"day" if first else "month" for first, middle in pairs if first != middle}


def is_date_object(value: Any) -> bool:
    return isinstance(value, dt.date | pd.Period | np.datetime64)


def parse_date(value: Any, date_format: str | None = None, first: str | None = None) -> Stretch | None:
    """The stretch that a cell stands for, or None if it is no date. `first` is "day" or "month", if known.

    >>> print(parse_date("3 March 1985"), parse_date("1985Q1"))
    1985-03-03 1985-01-01/1985-03-31
    """
    try:
        if isinstance(value, pd.Period):
            start, end = (time.to_pydatetime() for time in (value.start_time, (value + 1).start_time))
            return Stretch(start, end if end - start >= _DAY else start)
        if is_date_object(value):
            moment = pd.Timestamp(value).to_pydatetime(warn=False)
            instant = Stretch(moment, moment)
            return instant if isinstance(value, dt.datetime | np.datetime64) else instant.whole_day()
        text = value if isinstance(value, str) else f"{value:.15g}"
        if date_format is None:
            return _from_text(text, first)
        return _with_format(text, date_format) or _from_text(text, None, numeric=False)
    except AmbiguousDate:
        raise
    except (ValueError, OverflowError, TypeError):
        return None


def _with_format(text: str, date_format: str) -> Stretch | None:
    try:
        if date_format == "excel":
            start = dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))
            return Stretch(start, start)
        start = dt.datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return None
    if re.search("%[HIcX]", date_format):
        return Stretch(start, start)
    if re.search("%[djxuwaA]", date_format):
        return Stretch(start, start + _DAY)
    return _months(start.year, start.month, 1 if re.search("%[mbB]", date_format) else 12)


def _months(year: int, month: int, count: int) -> Stretch:
    later = month - 1 + count
    return Stretch(dt.datetime(year, month, 1), dt.datetime(year + later // 12, later % 12 + 1, 1))


def _month_number(text: str) -> int:
    return int(text) if text.isdigit() else [name.startswith(text.lower()) for name in _MONTHS].index(True) + 1


def _from_text(text: str, first: str | None, numeric: bool = True) -> Stretch | None:
    for form in _UNAMBIGUOUS:
        if match := form.fullmatch(text):
            return _on_day(match, _month_number(match["month"]), int(match["day"]))
    if numeric and (match := _NUMERIC.fullmatch(text)):
        one, two = int(match["first"]), int(match["middle"])
        if first is None and one != two:
            raise AmbiguousDate("day and month cannot be told apart")
        return _on_day(match, *((two, one) if first == "day" else (one, two)))
    if numeric and _SHORT_YEAR.fullmatch(text):
        raise AmbiguousDate("a two-digit year does not say its century or its place")
    for form in _MONTH:
        if match := form.fullmatch(text):
            return _months(int(match["year"]), _month_number(match["month"]), 1)
    if match := _QUARTER.fullmatch(text):
        return _months(int(match[1]), 3 * int(match[2]) - 2, 3)
    if match := _WEEK.fullmatch(text):
        monday = dt.datetime.fromisocalendar(int(match[1]), int(match[2]), 1)
        return Stretch(monday, monday + 7 * _DAY)
    if (match := _RANGE.fullmatch(text)) and match[1] <= match[2]:
        return Stretch(dt.datetime.fromisoformat(match[1]), dt.datetime.fromisoformat(match[2]) + _DAY)
    return None


def _on_day(match: re.Match[str], month: int, day: int) -> Stretch:
    start = dt.datetime(int(match["year"]), month, day)
    if match["hour"] is None:
        return Stretch(start, start + _DAY)
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    seconds = float((match["second"] or "0").replace(",", "."))
    start = start.replace(hour=hour, minute=int(match["minute"])) + dt.timedelta(seconds=seconds)
    if zone := match["zone"]:
        offset = zone.replace(":", "").ljust(5, "0") if zone[0] in "+-" else "+0000"
        start = start.replace(tzinfo=dt.datetime.strptime(offset, "%z").tzinfo)
    return Stretch(start, start)
