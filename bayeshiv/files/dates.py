"""Dates, times and periods. Each is read as the stretch of time that it stands for."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

#: Day 0 of Excel's day numbers, unless a workbook counts from 1904.
EXCEL_EPOCH = dt.datetime(1899, 12, 30)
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
_SHORT_MONTH = _form(rf"{_NAMED}[-/ ]\d\d")
_MONTH = [
    _form(r"(?P<year>\d{4})[-/](?P<month>\d\d)"),
    _form(r"(?P<year>\d{4})[- ]?m(?P<month>\d\d?)"),
    _form(r"(?P<month>\d\d|\d(?=/))[-/](?P<year>\d{4})"),
    _form(rf"{_NAMED},?[-/ ]?(?P<year>\d{{4}})"),
    _form(rf"(?P<year>\d{{4}})[-/ ]?{_NAMED}"),
]
_QUARTER = [_form(r"(?P<year>\d{4})[-/ ]?q(?P<quarter>[1-4])"), _form(r"q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})")]
_WEEK = _form(r"(\d{4})[- ]?w(\d\d?)")
_EPIWEEK = _form(r"(\d{4})[-/. ]?(?:e?w)?(\d\d?)")
_DIGITS = {"Y": 4, "G": 4, "j": 3, "q": 1, "u": 1, "w": 1} | dict.fromkeys("ymdHMSUVW", 2)
#: Formats to suggest for a column that is not read without one, with the fewest characters that each writes.
CLEAR_FORMATS = {"%Y%m%d": 8, "%d%m%Y": 7, "%m%d%Y": 7, "%Y%m": 6, "%G%V": 6, "%G-%V": 6, "epiweek": 6}
#: Those that a few true numbers may fit by chance.
POSSIBLE_FORMATS = {"%Y%q": 5, "%Y%j": 7, "%m%Y": 5, "%G%V": 5, "%y%m%d": 6, "%d%m%y": 5, "%m%d%y": 5}
POSSIBLE_FORMATS |= {"%Y%m%d%H%M": 12, "%Y%m%d%H%M%S": 14}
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


def order_shown(value: object) -> str | None:
    """Which of "day" and "month" a date must start with, if it can be read only one way.

    >>> order_shown("01/02/1990"), order_shown("13/02/1990")
    (None, 'day')
    """
    match = _NUMERIC.fullmatch(value) if isinstance(value, str) else None
    if not match or (int(match["first"]) > 12) == (int(match["middle"]) > 12):
        return None
    return "day" if int(match["first"]) > 12 else "month"


def is_date_format(text: object) -> bool:
    return isinstance(text, str) and (text in ("excel", "epiweek") or bool(re.search("%[YyG]", text)))


def likely_formats(values: Sequence[object], among: Mapping[str, int] = CLEAR_FORMATS) -> list[str]:
    """The formats under which most of these cells are dates between 1900 and 2100, if that is nine in ten or more.

    >>> likely_formats([202052, 202053, 202101])
    ['%G%V', 'epiweek']
    """

    def fits(value: object, date_format: str) -> bool:
        text = _as_text(value, date_format)
        if len(text) < among[date_format] or "." in text:
            return False
        found = _with_format(text, date_format, EXCEL_EPOCH)
        return found is not None and 1900 <= found.start.year < 2100

    fitting = {form: sum(fits(value, form) for value in values) for form in among}
    return [form for form, count in fitting.items() if count >= max(*fitting.values(), 0.9 * len(values), 1)]


def times_since(epoch: str, numbers: np.ndarray, unit: str) -> pd.Series:
    """Dates from counts of days ("D"), seconds or milliseconds. One that is beyond the calendar stays a number."""
    elapsed = numbers * {"D": 86_400e6, "s": 1e6, "ms": 1e3}[unit]
    first, last = ((np.datetime64(day, "us") - np.datetime64(epoch)).astype(float) for day in ("0001", "9999-12-31"))
    inside = (elapsed >= first) & (elapsed <= last)
    times = pd.Series(np.datetime64(epoch, "us") + np.where(inside, elapsed, np.nan).round().astype("timedelta64[us]"))
    return times if np.all(inside | np.isnan(numbers)) else times.astype(object).where(inside, numbers)


def stored_periods(dates: pd.Series, period: str) -> pd.Series:
    """Dates that a file shows as weeks, months, quarters or years ("W", "M", "Q", "Y"), as those periods.

    Dates that are scattered within their periods are true days under a short format, and stay days.
    """
    if dates.dtype.kind != "M":
        return dates
    known = dates.dropna().dt

    def nearly_all_alike(places: pd.Series) -> bool:
        return places.empty or bool(places.value_counts(normalize=True).iloc[0] >= 0.8)

    if period == "W":  # as SPSS and Stata count them, from 1 January
        if ((known.day_of_year - 1) % 7).any():
            return dates
        ends = (dates + pd.Timedelta(days=6)).clip(upper=dates + pd.offsets.YearEnd(0))
        return dates.dt.strftime("%Y-%m-%d/") + ends.dt.strftime("%Y-%m-%d")
    one_day = nearly_all_alike(known.day) or known.is_month_end.mean() >= 0.8
    one_month = nearly_all_alike(known.month % {"M": 1, "Q": 3, "Y": 12}[period])
    return dates.dt.to_period(period) if one_day and one_month else dates


def is_date_object(value: object) -> bool:
    return isinstance(value, dt.date | pd.Period | np.datetime64)


def parse_date(
    value: object, date_format: str | None = None, first: str | None = None, epoch: dt.datetime = EXCEL_EPOCH
) -> Stretch | None:
    """The stretch that a cell stands for, or None if it is no date. `first` is "day" or "month", if known.

    >>> print(parse_date("3 March 1985"), parse_date("1985Q1"))
    1985-03-03 1985-01-01/1985-03-31
    """
    try:
        if isinstance(value, dt.timedelta):
            return None
        if isinstance(value, pd.Period):
            start, end = (time.to_pydatetime() for time in (value.start_time, (value + 1).start_time))
            return Stretch(start, end if end - start >= _DAY else start)
        if is_date_object(value):
            moment = pd.Timestamp(value).to_pydatetime(warn=False)
            instant = Stretch(moment, moment)
            return instant if isinstance(value, dt.datetime | np.datetime64) else instant.whole_day()
        text = _as_text(value, date_format)
        if date_format is None:
            return _from_text(text, first)
        return _with_format(text, date_format, epoch) or _from_text(text, None, numeric=False)
    except AmbiguousDate:
        raise
    except (ValueError, OverflowError, TypeError):
        return None


def _as_text(value: object, date_format: str | None) -> str:
    if not isinstance(value, int | float | np.number) or (isinstance(value, int) and abs(value) > 1e15):
        return str(value)
    # As a number, 2020.10 has lost the zero that tells October from January.
    last = re.fullmatch(r"%\w\.%([mUVWYGy])", date_format or "")
    return f"{value:.{_DIGITS[last[1]]}f}" if last else f"{value:.15g}"


def _with_format(text: str, date_format: str, epoch: dt.datetime) -> Stretch | None:
    try:
        if date_format == "excel":
            start = epoch + dt.timedelta(seconds=round(float(text.replace(",", ".")) * 86_400))
            return Stretch(start, start)
        if date_format == "epiweek":
            match = _EPIWEEK.fullmatch(text)
            return _epiweek(int(match[1]), int(match[2])) if match else None
        return _with_directives(_all_digits(text, date_format), date_format)
    except (ValueError, OverflowError, re.error):
        return None


def _all_digits(text: str, date_format: str) -> str:
    """A date that is one run of digits, with the leading zeros that it lost when it was stored as a number."""
    if not re.fullmatch(f"(%[{''.join(_DIGITS)}])+", date_format):
        return text
    fields, text = date_format[1::2], re.sub(r"[.,]0+$", "", text)
    width = sum(_DIGITS[field] for field in fields)
    if fields[0] not in "YG" and len(text) >= width - (3 if fields[0] == "y" else 1):
        text = text.zfill(width)
    if len(text) != width and len(fields) > 2:
        raise ValueError("2020111 could be 11 January or 1 November")
    return text


def _with_directives(text: str, date_format: str) -> Stretch:
    """As `strptime`, which by itself knows no quarter and ignores a week that has no weekday."""
    fields = set(re.findall("%(.)", date_format))
    if "q" in fields:
        start = dt.datetime.strptime(text, date_format.replace("%q", "%m"))
        return _months(_recent(start.year, fields), 3 * start.month - 2, 3)
    names_day = bool(fields & set("djxuwaAc"))
    if "V" in fields:
        date_format = date_format.replace("%Y", "%G")
    if fields & set("UVW") and not names_day:
        return _week(text, date_format, fields)
    start = dt.datetime.strptime(text, date_format)
    start = start.replace(year=_recent(start.year, fields))
    if fields & set("HIcX"):
        return Stretch(start, start)
    if names_day:
        return Stretch(start, start + _DAY)
    return _months(start.year, start.month, 1 if fields & set("mbB") else 12)


def _recent(year: int, fields: set[str]) -> int:
    """A year written with two digits is at most ten years ahead."""
    return year - 100 if "y" in fields and year > dt.date.today().year + 10 else year


def _week(text: str, date_format: str, fields: set[str]) -> Stretch:
    # Read as a second of the minute, the week's number comes back as it was written.
    written = dt.datetime.strptime(text, re.sub("%[UVW]", "%S", date_format).replace("%G", "%Y"))
    year, week = _recent(written.year, fields), written.second
    if "V" in fields:
        start = dt.datetime.fromisocalendar(year, week, 1)
        return Stretch(start, start + 7 * _DAY)
    # %U and %W count from the year's first Sunday or Monday, and cut a week in two at the new year.
    whole = _months(year, 1, 12)
    start = whole.start + ((6 * ("U" in fields) - whole.start.weekday()) % 7 + 7 * (week - 1)) * _DAY
    found = Stretch(max(start, whole.start), min(start + 7 * _DAY, whole.end))
    if found.start >= found.end:
        raise ValueError(f"{year} has no week {week}")
    return found


def _epiweek(year: int, week: int) -> Stretch | None:
    """A week of the US CDC's calendar: from Sunday to Saturday, in the year that holds its Wednesday."""
    fourth = dt.datetime(year, 1, 4)
    start = fourth + (7 * (week - 1) - fourth.isoweekday() % 7) * _DAY
    return Stretch(start, start + 7 * _DAY) if (start + 3 * _DAY).year == year else None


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
    if numeric and (match := _SHORT_MONTH.fullmatch(text)) and _month_number(match["month"]):
        raise AmbiguousDate('the number could be a day, or a year as in the format "%b-%y"')
    for form in _MONTH:
        if match := form.fullmatch(text):
            return _months(int(match["year"]), _month_number(match["month"]), 1)
    for form in _QUARTER:
        if match := form.fullmatch(text):
            return _months(int(match["year"]), 3 * int(match["quarter"]) - 2, 3)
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
