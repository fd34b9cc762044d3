"""Stata, SPSS and SAS files, in which a variable's format says whether its numbers are dates."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd

from .dates import stored_periods, times_since
from .source import Source

#: For each program: its day 0, and by pattern of format what a number counts and the period that is shown.
_CLOCKS: dict[str, tuple[str, dict[str, tuple[str, str | None]]]] = {
    "Stata": (
        "1960-01-01",
        {
            r"%-?tc(?!.*(dd|jjj|ww|da|hh)).*(nn|mon).*": ("ms", "M"),
            r"%-?tc.*": ("ms", None),
            r"%-?t?d(?!.*(dd|jjj|da)).*ww.*": ("D", "W"),
            r"%-?t?d(?!.*(dd|jjj|da)).*(nn|mon).*": ("D", "M"),
            r"%-?t?d(?!.*(dd|jjj|da)).*q.*": ("D", "Q"),
            r"%-?t?d(cc)?yy": ("D", "Y"),
            r"%-?t?d.*": ("D", None),
        },
    ),
    "SPSS": (
        "1582-10-14",
        {"moyr": ("s", "M"), "qyr": ("s", "Q"), "wkyr": ("s", "W"), "[aejs]?date|datetime|ymdhms": ("s", None)},
    ),
    "SAS": (
        "1960-01-01",
        {
            "monyy|(mmyy|yymm)[cdnps]?|yymon|nldateym[lms]?": ("D", "M"),
            "yyqr?[cdnps]?|nldateyq[lms]?": ("D", "Q"),
            "year|nldateyr": ("D", "Y"),
            "dtmonyy": ("s", "M"),
            "dtyyqc": ("s", "Q"),
            "dtyear": ("s", "Y"),
            "date|(ddmmyy|mmddyy|yymmdd)[bcdnps]?|(week|word)dat[ex]|(b|e|is)8601da|julian|week[uvw]": ("D", None),
            "nldate[lmw]?|eurdf(dd|de|wdx|wkx)": ("D", None),
            "datetime|dateampm|dtdate|dtwkdatx|mdyampm|nldatm|(b|e|is)8601d[ntxz]": ("s", None),
        },
    ),
}
_DURATION = re.compile("[dm]?time|hhmm|mmss|hour")
#: The days that came after a leap second, which Stata's %tC counts and every other clock ignores.
_AFTER_LEAP_SECONDS = np.sort(
    np.array(
        [f"{year}-01" for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
        + [f"{year}-07" for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)],
        dtype="datetime64[ms]",
    )
)
#: Stata counts these periods from 1960; each has this many in a year.
_STATA_PERIODS = {"w": 52, "m": 12, "q": 4, "h": 2, "y": 1}


def read_statistical(path: Path, kind: str) -> Source:
    import pyreadstat

    with path.open("rb") as file:
        signature = file.read(4)
    if kind == "Stata":
        read = pyreadstat.read_dta
    elif kind == "SPSS":
        read = pyreadstat.read_sav if signature.startswith(b"$FL") else pyreadstat.read_por
    else:
        read = pyreadstat.read_xport if signature == b"HEAD" else pyreadstat.read_sas7bdat
    frame, about = read(path, disable_datetime_conversion=True)
    for name in frame.columns:
        if about.readstat_variable_types[name] == "float":
            frame[name] = frame[name].astype("float32")
        if frame[name].dtype.kind in "iuf" or about.readstat_variable_types[name] != "string":
            frame[name] = _formatted(pd.to_numeric(frame[name]), kind, about.original_variable_types[name] or "")
    labels = {name: dict(own) for name, own in about.variable_value_labels.items()}
    return Source(frame.set_axis(np.arange(1, len(frame) + 1)), path.name, value_labels=labels)


def _formatted(numbers: pd.Series, kind: str, shown: str) -> pd.Series:
    if kind == "Stata" and re.match("%-?tC", shown):
        days = (_AFTER_LEAP_SECONDS - np.datetime64("1960", "ms")).astype(float)
        leaps = days + 1000 * np.arange(len(days))
        numbers = numbers.astype(float) - 1000 * np.searchsorted(leaps, numbers.to_numpy(dtype=float), side="right")
    shown = shown.lower()
    if kind != "Stata":
        shown = re.sub(r"[0-9.]*$", "", shown)
        if _DURATION.fullmatch(shown):
            return pd.to_timedelta(numbers, unit="s")
    elif match := re.match("%-?t([wmqhy])", shown):
        known = {number: _stata_period(number, match[1]) for number in numbers.dropna().unique()}
        return numbers.map(known)
    epoch, formats = _CLOCKS[kind]
    for pattern, (unit, period) in formats.items():
        if re.fullmatch(pattern, shown):
            dates = times_since(epoch, numbers.to_numpy(dtype=float), unit).set_axis(numbers.index)
            return stored_periods(dates, period) if period else dates
    return numbers


def _stata_period(number: float, letter: str) -> object:
    """The period as a cell would name it, or the number itself if it is beyond the calendar."""
    year, place = divmod(int(np.floor(number)), _STATA_PERIODS[letter])
    year += 0 if letter == "y" else 1960
    if not 1000 <= year < 9999:
        return number
    if letter in "mqy":
        return pd.Period(f"{year}-01", letter.upper()) + place
    # The weeks start on 1 January, and the 52nd takes the days that are left over.
    step = pd.DateOffset(weeks=1) if letter == "w" else pd.DateOffset(months=6)
    start = pd.Timestamp(year, 1, 1) + place * step
    end = pd.Timestamp(year + 1, 1, 1) if place + 1 == _STATA_PERIODS[letter] else start + step
    return f"{start.date()}/{(end - pd.Timedelta(days=1)).date()}"
