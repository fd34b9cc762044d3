"""How one table writes its numbers and dates, worked out from evidence and never guessed."""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import as_float
from bayeshiv.errors import DataError

from .cells import Cells, is_missing, is_number_object, microseconds
from .dates import CLEAR_FORMATS, AmbiguousDate, Stretch, is_date_format, likely_formats, order_shown, parse_date
from .numbers import decimal_evidence, parse_number
from .problems import Problems
from .source import Source, tidy

_FORMAT_REMEDY = 'Give `date_format`, such as "%d/%m/%Y" or "%m/%d/%y".'
_SUPPRESSED = re.compile(r"(<=?|≤|less than|fewer than|under) ?\d+|[01] ?(-|–|to) ?\d\d?|\*+|suppressed", re.IGNORECASE)
_SUPPRESSED_REMEDY = (
    "Put a number from its range in its place, and try both ends of the range to see whether the choice matters. "
    "An empty cell would mean that nothing is known, not even that the count is small."
)


class Conventions:
    def __init__(
        self,
        source: Source,
        used: Mapping[str, Cells],
        problems: Problems,
        decimal: str | None,
        date_format: str | None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f'`decimal` must be "." or ",", not {decimal!r}.')
        if date_format is not None and not is_date_format(date_format):
            raise DataError(
                f'`date_format` must be "excel" or "epiweek", or hold a year as "%d/%m/%Y" does; not {date_format!r}.'
            )
        self._source, self._used, self._problems = source, used, problems
        self._decimal, self.date_format = decimal, date_format
        self._offset: dt.timedelta | None = None

    def _infer(self, sentence: str) -> None:
        if sentence not in self._source.inferred:
            self._source.inferred.append(sentence)

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        frame = self._source.frame.head(5000)
        columns = (Cells(frame.iloc[:, place]) for place in range(frame.shape[1]))
        return decimal_evidence(text for column in columns for text in column.texts)

    def _decimal_mark(self, column: str, cells: Cells, whole: bool) -> str:
        if self._decimal:
            return str(self._decimal)
        own = decimal_evidence(cells.texts)
        if len(own) == 2:
            rarer = min(own, key=lambda mark: sum(decimal_evidence([text]) == {mark} for text in cells.texts))
            mask = cells.where(lambda text: isinstance(text, str) and decimal_evidence([text]) == {rarer})
            self._problems.cells(mask, [column], "decimal points and commas are mixed", "Use one of them.")
            return "." if rarer == "," else ","
        if own:
            return own.pop()
        unclear = {text for text in cells.texts if parse_number(text, ".") != parse_number(text, ",")}
        if not unclear:
            return "."
        if len(self._marks_elsewhere) == 1:
            return next(iter(self._marks_elsewhere))
        commas, points = (any(mark in text for text in unclear) for mark in ",.")
        delimiter, points_only = self._source.delimiter, points and not commas
        if points_only and delimiter in (None, ","):
            return "."
        if whole and commas != points:
            fractional = any(not (parse_number(text, "," if commas else ".") or 0.0).is_integer() for text in unclear)
            if fractional:
                return "." if commas else ","
        mask = cells.where(lambda text: isinstance(text, str) and text in unclear)
        # Tabs say nothing of the decimal mark, but three decimals are usual only in small numbers.
        if points_only and delimiter != ";" and any(abs(parse_number(text, ".") or 0) < 100 for text in unclear):
            remedy = 'If it separates thousands, give `decimal` as ",".'
            self._problems.doubt(mask, [column], "the point was read as a decimal mark", remedy)
            return "."
        cause = "the mark could be a decimal mark or a thousands separator"
        self._problems.cells(mask, [column], cause, 'Give `decimal` as "." or ",".')
        return "."

    def numbers(self, column: str, whole: bool = False) -> np.ndarray:
        """The column as floats, with NaN for an empty or faulty cell."""
        cells = self._used[column]
        if cells.is_numeric:
            if cells.series.dtype in ("float32", "Float32"):  # Stata's default, whose 0.1 is not quite 0.1
                return cells.series.to_numpy(dtype="float32", na_value=np.nan).astype(str).astype(float)
            return cells.series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        mark = self._decimal_mark(column, cells, whole)
        if mark == ",":
            self._infer("Numbers have decimal commas.")

        def read(value: Any) -> float:
            if not isinstance(value, str):
                return as_float(value) if is_number_object(value) else np.nan
            if value.endswith("%") and not whole:
                return read(value[:-1].rstrip().replace(",", ".").replace(".", mark)) / 100
            found = parse_number(value, mark)
            return np.nan if found is None else found

        result = cells.spread(map(read, cells.values), np.nan, float)
        if whole:
            hidden = cells.where(lambda value: isinstance(value, str) and bool(_SUPPRESSED.fullmatch(value)))
            self._problems.cells(hidden, [column], "this is a suppressed count", _SUPPRESSED_REMEDY)
        remedy = "Correct it, or empty the cell if the value is unknown."
        self._problems.cells(np.isnan(result) & ~cells.empty(), [column], "this is not a number", remedy)
        return result

    def share_of_numbers(self, column: str) -> float:
        """Of the filled cells, the share that are numbers."""
        cells = self._used[column]
        if cells.is_numeric:
            return 1.0

        def is_number(value: object) -> bool:
            if isinstance(value, str):
                return any(parse_number(value, mark) is not None for mark in ".,")
            return is_number_object(value)

        filled = ~cells.empty()
        return float(cells.where(is_number)[filled].mean()) if filled.any() else 1.0

    @cached_property
    def _first(self) -> str | None:
        """What dates start with: the order that all those show which can be read only one way, or nearly all."""
        shown = Counter(order_shown(text) for cells in self._used.values() for text in cells.texts)
        first, other = sorted(("day", "month"), key=lambda order: -shown[order])
        if shown[first] <= 3 * shown[other]:
            return None
        if self.date_format is None:
            self._infer(f"Dates are written {first} first.")
        return first

    def _parse(self, value: object) -> Stretch | None:
        return parse_date(value, self.date_format, self._first, self._source.epoch)

    def _is_date(self, value: object) -> bool:
        try:
            return self._parse(value) is not None or order_shown(value) is not None
        except AmbiguousDate:
            return True

    def holds_dates(self, column: str) -> bool:
        cells = self._used[column]
        if self.date_format is None and cells.is_numeric:
            return False
        filled = [value for value in cells.values[:200] if not is_missing(value) and _endless(value) is None]
        return bool(filled) and sum(map(self._is_date, filled)) >= len(filled) / 2

    def dates(self, column: str) -> tuple[np.ndarray, np.ndarray, pd.api.extensions.ExtensionArray]:
        """Each cell's start and end in microseconds since 1970, and its ISO text."""
        cells = self._used[column]
        found: list[Stretch | None] = []
        unclear: dict[object, str] = {}
        for value in cells.values:
            try:
                found.append(self._parse(value))
            except AmbiguousDate as error:
                found.append(None)
                unclear[value] = str(error)
        for cause in sorted(set(unclear.values())):
            mask = cells.spread((unclear.get(value) == cause for value in cells.values), False, bool)
            self._problems.cells(mask, [column], cause, _FORMAT_REMEDY)
        self._check_order(column)
        self._check_years(column, found)
        if self.date_format and "%y" in self.date_format and (years := [item.start.year for item in found if item]):
            self._infer(f"The two-digit years of column {column!r} run from {min(years)} to {max(years)}.")
        if all(item.at_midnight for item in found if item):
            found = [item.whole_day() if item and item.start.date() < dt.date.max else None for item in found]
            self._infer(f"Column {column!r} holds dates; each stands for its whole day or period.")
        else:
            self._infer(f"Column {column!r} holds dates with times of day.")
            self._check_times_of_day(column, found)
        ends = [
            self.ends(item) if item else (_endless(value) or np.nan,) * 2
            for item, value in zip(found, cells.values, strict=True)
        ]
        start, end = (cells.spread((pair[side] for pair in ends), np.nan, float) for side in (0, 1))
        never = np.isnan(start) & cells.where(lambda value: str(value).startswith("9999-12-31"))
        self._problems.cells(never, [column], "this is a code, not a date", "For an open end, empty the cell.")
        remedy = "Correct it, or give `date_format` if the whole column is written this way."
        if np.any(np.isnan(start) & ~cells.empty()) and (advice := self.format_advice(column)):
            remedy = remedy if f'"{self.date_format}"' in advice else f"If it is mistyped, correct it. {advice}"
        self._problems.cells(np.isnan(start) & ~cells.empty(), [column], "this is not a date", remedy)
        texts = (str(item or _endless(value) or "") for item, value in zip(found, cells.values, strict=True))
        return start, end, pd.array([*texts, ""], dtype=str).take(cells.spread(range(len(found)), -1, int))

    def _check_order(self, column: str) -> None:
        cells = self._used[column]
        if self.date_format is None and self._first:
            against = cells.where(lambda value: order_shown(value) not in (None, self._first))
            cause = f"the table's other dates have the {self._first} first, and this cannot"
            self._problems.cells(against, [column], cause, "Write it as they are written.")
        # A spreadsheet that expects the other order swaps day and month where it can, and leaves the rest as text.
        stored = [value for value in cells.values if isinstance(value, dt.date)]
        if not stored or any(value.day > 12 for value in stored):
            return
        typed = [text for text in cells.texts if re.match(r"\d\d?[-/.]\d\d?[-/.]\d\d", text)]
        if typed and all(max(map(int, re.split("[-/.]", text)[:2])) > 12 for text in typed):
            report = self._problems.cells if min(len(stored), len(typed)) > 2 else self._problems.doubt
            report(
                cells.where(lambda value: isinstance(value, dt.date) and value.day != value.month),
                [column],
                "day and month look swapped by a spreadsheet, which left as text just the dates with a day above 12",
                "Use the original text file, or import the column into the spreadsheet again as text.",
            )

    def _check_years(self, column: str, found: list[Stretch | None]) -> None:
        """Note years that passed for something else: 2009/10 for October, and 2020 for Excel's day 2020."""
        known, texts = [item.start for item in found if item], self._used[column].texts
        pairs = [re.fullmatch(r"(\d{4})[-/](\d\d)", text) for text in texts if not is_missing(text)]
        if len(pairs) > 1 and all(pair and (int(pair[1]) + 1) % 100 == int(pair[2]) for pair in pairs):
            self._problems.note(
                f"Column {column!r} was read as months, but looks like financial years. If it is, write each as its "
                "first and last days, such as 2009-04-01/2010-03-31."
            )
        if known and all(start.year == 1905 for start in known):
            self._problems.note(
                f"Every date in column {column!r} is in 1905, as when a spreadsheet takes years for day numbers. If "
                'they are years, format the cells as numbers and give `date_format` as "%Y".'
            )

    def _check_times_of_day(self, column: str, found: list[Stretch | None]) -> None:
        """Note instants that are probably days: all at one time, as after a change of zone, or nearly all at 0:00."""
        cells = self._used[column]
        hours = (
            item.start.hour + item.start.minute / 60 + item.start.second / 3600
            if item and item.start == item.end
            else np.nan
            for item in found
        )
        clock = cells.spread(hours, np.nan, float)
        distinct, count = np.unique(clock[~np.isnan(clock)]), np.count_nonzero(~np.isnan(clock))
        if count >= 5 and np.count_nonzero(clock == 0) >= 0.8 * count:
            cause = "only these have a time of day, and so the other dates were read as the instant of midnight"
            self._problems.doubt(clock > 0, [column], cause, "If all stand for whole days, remove the times.")
        elif count >= 5 and len(distinct) <= 2 and np.ptp(distinct) in (0, 1, 23):
            times = " or ".join(f"{int(hour):02}:{round(hour % 1 * 60):02}" for hour in distinct)
            self._problems.note(
                f"Every time in column {column!r} is {times}, and was read as that instant. If they are dates, perhaps "
                "midnights of another time zone, give them as dates in that zone."
            )

    def format_advice(self, column: str, among: Mapping[str, int] = CLEAR_FORMATS) -> str | None:
        """A sentence that names the formats under which the column is dates, if there are any."""
        distinct = self._used[column].values
        sample = distinct[:: len(distinct) // 200 + 1]
        values = [value for value in sample if not is_missing(value) and _endless(value) is None]
        meanings = {"%G%V": " for ISO weeks", "%G-%V": " for ISO weeks", "epiweek": " for US epidemiological weeks"}
        forms = [f'"{form}"{meanings.get(form, "")}' for form in likely_formats(values, among)]
        return f"Give `date_format` as {' or '.join(forms)}." if forms else None

    def date(self, name: str, value: object) -> Stretch:
        """A date given as an argument."""
        try:
            found = self._parse(tidy(value) if isinstance(value, str) else value)
        except AmbiguousDate as error:
            raise DataError(f"`{name}` is {value!r}, and {error}. Write it as year-month-day.") from None
        if found is None:
            raise DataError(f"The table holds dates, so `{name}` must be a date such as '2020-06-30', not {value!r}.")
        return found.whole_day() if found.at_midnight else found

    def ends(self, stretch: Stretch) -> tuple[float, float]:
        # One fixed offset keeps durations exact, and whole days where the user's own clock has them.
        if self._offset is None and (offset := stretch.start.utcoffset()) is not None:
            self._offset = offset
            self._infer(f"Times with a zone were moved to {dt.timezone(offset)}.")
        offset = self._offset or dt.timedelta()
        return microseconds(stretch.start, offset), microseconds(stretch.end, offset)


def _endless(value: object) -> float | None:
    found = parse_number(value, ".") if isinstance(value, str) else value
    return float(found) if isinstance(found, float) and np.isinf(found) else None
