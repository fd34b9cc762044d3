"""How one table writes its numbers and dates, worked out from evidence and never guessed."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import DataError
from .cells import Cells, is_missing, is_number_object, microseconds
from .dates import AmbiguousDate, Stretch, order_evidence, parse_date
from .numbers import decimal_evidence, parse_number
from .problems import Problems
from .source import Source, tidy

_FORMAT_REMEDY = 'Give `date_format`, such as "%d/%m/%Y" or "%m/%d/%y".'


class Conventions:
    def __init__(
        self, source: Source, used: Mapping[str, Cells], problems: Problems, decimal: Any, date_format: Any
    ) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f'`decimal` must be "." or ",", not {decimal!r}.')
        if date_format is not None and not (date_format == "excel" or "%y" in str(date_format).lower()):
            raise DataError(f'`date_format` must be "excel" or hold a year, as "%d/%m/%Y" does; not {date_format!r}.')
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
        unclear = {text for text in cells.texts if parse_number(text, ".") != parse_number(text, ",")}
        if own or not unclear:
            return own.pop() if own else "."
        if len(self._marks_elsewhere) == 1:
            return next(iter(self._marks_elsewhere))
        commas, points = (any(mark in text for text in unclear) for mark in ",.")
        if points and not commas and self._source.delimiter != ";":
            return "."
        if whole and commas != points:
            fractional = any(not (parse_number(text, "," if commas else ".") or 0.0).is_integer() for text in unclear)
            if fractional:
                return "." if commas else ","
        mask = cells.where(lambda text: isinstance(text, str) and text in unclear)
        cause = "the mark could be a decimal mark or a thousands separator"
        self._problems.cells(mask, [column], cause, 'Give `decimal` as "." or ",".')
        return "."

    def numbers(self, column: str, whole: bool = False) -> np.ndarray:
        """The column as floats, with NaN for an empty or faulty cell."""
        cells = self._used[column]
        if cells.is_numeric:
            if cells.series.dtype == "float32":  # Stata's default, whose 0.1 is not quite 0.1
                return cells.series.to_numpy().astype(str).astype(float)
            return cells.series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        mark = self._decimal_mark(column, cells, whole)
        if mark == ",":
            self._infer("Numbers have decimal commas.")

        def read(value: Any) -> float:
            found: Any = parse_number(value, mark) if isinstance(value, str) else value
            return float(found) if is_number_object(found) else np.nan

        result = cells.spread(map(read, cells.values), np.nan, float)
        remedy = "Correct it, or empty the cell if the value is unknown."
        self._problems.cells(np.isnan(result) & ~cells.empty(), [column], "this is not a number", remedy)
        return result

    def share_of_numbers(self, column: str) -> float:
        """Of the filled cells, the share that are numbers."""
        cells = self._used[column]
        if cells.is_numeric:
            return 1.0

        def is_number(value: Any) -> bool:
            if isinstance(value, str):
                return any(parse_number(value, mark) is not None for mark in ".,")
            return is_number_object(value)

        filled = ~cells.empty()
        return float(cells.where(is_number)[filled].mean()) if filled.any() else 1.0

    @cached_property
    def _first(self) -> str | None:
        found = order_evidence(text for cells in self._used.values() for text in cells.texts)
        if len(found) == 1 and self.date_format is None:
            self._infer(f"Dates are written {next(iter(found))} first.")
        return found.pop() if len(found) == 1 else None

    def _is_date(self, value: Any) -> bool:
        try:
            return parse_date(value, self.date_format, self._first) is not None
        except AmbiguousDate:
            return True

    def holds_dates(self, column: str) -> bool:
        cells = self._used[column]
        if self.date_format is None and cells.is_numeric:
            return False
        filled = [value for value in cells.values[:200] if not is_missing(value) and _endless(value) is None]
        return bool(filled) and sum(map(self._is_date, filled)) >= len(filled) / 2

    def dates(self, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's start and end in microseconds since 1970, and its ISO text."""
        cells = self._used[column]
        found: list[Stretch | None] = []
        unclear: dict[Any, str] = {}
        for value in cells.values:
            try:
                found.append(parse_date(value, self.date_format, self._first))
            except AmbiguousDate as error:
                found.append(None)
                unclear[value] = str(error)
        for cause in sorted(set(unclear.values())):
            mask = cells.spread((unclear.get(value) == cause for value in cells.values), False, bool)
            self._problems.cells(mask, [column], cause, _FORMAT_REMEDY)
        if all(item.at_midnight for item in found if item):
            found = [item and item.whole_day() for item in found]
            self._infer(f"Column {column!r} holds dates; each stands for its whole day or period.")
        else:
            self._infer(f"Column {column!r} holds dates with times of day.")
        ends = [
            self.ends(item) if item else (_endless(value) or np.nan,) * 2
            for item, value in zip(found, cells.values, strict=True)
        ]
        start, end = (cells.spread((pair[side] for pair in ends), np.nan, float) for side in (0, 1))
        remedy = "Correct it, or give `date_format` if the whole column is written this way."
        self._problems.cells(np.isnan(start) & ~cells.empty(), [column], "this is not a date", remedy)
        texts = (str(item or _endless(value) or "") for item, value in zip(found, cells.values, strict=True))
        return start, end, cells.spread(texts, "", object)

    def date(self, name: str, value: Any) -> Stretch:
        """A date given as an argument."""
        try:
            found = parse_date(tidy(value) if isinstance(value, str) else value, self.date_format, self._first)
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


def _endless(value: Any) -> float | None:
    found = parse_number(value, ".") if isinstance(value, str) else value
    return float(found) if isinstance(found, float) and np.isinf(found) else None
