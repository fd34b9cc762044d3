"""R's data frames, in rds and rda files.

Only the columns that the model uses are converted, so nothing else in a table or a workspace can spoil the file.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rdata
from rdata.parser import RData, RObject, RObjectType

from .dates import times_since
from .source import Source, Unreadable, choose_table, header_key, header_score

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


class Value:
    """An R object, with its attributes apart from its content."""

    def __init__(self, file: RData, item: RObject) -> None:
        self._file, self._item = file, item.referenced_object or item
        self.attributes = dict(Value(file, self._item.attributes).pairs()) if self._item.attributes else {}

    @property
    def is_vector(self) -> bool:
        return self._item.info.type in _VECTORS

    def pairs(self) -> Iterator[tuple[str, Value]]:
        """The named parts of a list or of a workspace."""
        item = self._item
        if item.info.type is RObjectType.VEC:
            yield from zip(self.texts("names"), (Value(self._file, part) for part in item.value), strict=False)
        while item.info.type is RObjectType.LIST and item.tag is not None:
            yield str(Value(self._file, item.tag).content()), Value(self._file, item.value[0])
            item = item.value[1]

    def content(self) -> Any:
        bare = replace(self._item, attributes=None, info=replace(self._item.info, object=False, attributes=False))
        # Files of R before 3.5 do not name their encoding.
        return rdata.conversion.convert(
            replace(self._file, object=bare), default_encoding=self._file.extra.encoding or "UTF-8"
        )

    def numbers(self) -> np.ndarray:
        values = np.ma.filled(np.ma.asarray(self.content()).astype(float), np.nan)
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a NaN on which arithmetic warns

    def texts(self, attribute: str) -> list[Any]:
        return self.attributes[attribute].content().tolist() if attribute in self.attributes else []


def read_r(path: Path, wanted: Sequence[str], sheet: str | None) -> Source:
    file = rdata.parser.parse_file(path, extension=".rds" if path.suffix.lower() == ".rds" else ".rda")
    top = Value(file, file.object)
    objects = {"": top} if "data.frame" in top.texts("class") else dict(top.pairs())
    tables = {name: item for name, item in objects.items() if "data.frame" in item.texts("class")}
    name = choose_table(
        path, {key: header_score(item.texts("names"), wanted)[0] for key, item in tables.items()}, sheet
    )
    table = tables[name]
    # Row names that just count are stored as NA and the number of rows.
    rows = table.texts("row.names")
    size = abs(rows[1]) if len(rows) == 2 and rows[0] is None else len(rows)
    source = Source(pd.DataFrame(), path.name, [f"The table is {name!r}."] * (len(tables) > 1))
    keys, columns = {header_key(column) for column in wanted}, []
    for column, value in table.pairs():
        # The other columns only show that a row is not blank.
        cells = _column(value, column, source) if header_key(column) in keys else _plain(value)
        if cells is None or len(cells) != size:
            kind = (value.texts("class") or ["matrix" if value.is_vector else "list"])[0]
            cause = f"the column is an R {kind}, not one value for each row"
            cells = [Unreadable(kind, cause, "Save each part of it as a column of its own.")] * size
        columns.append(pd.Series(cells, name=column))
    source.frame = pd.concat(columns, axis=1).set_axis(np.arange(1, size + 1))
    return source


def _column(value: Value, name: str, source: Source) -> Any:
    classes = set(value.texts("class"))
    if "POSIXlt" in classes:
        return _broken_down_times(value)
    if not value.is_vector:
        return None
    if "factor" in classes:
        levels = [*value.texts("levels"), None]
        cells = [levels[code] for code in np.nan_to_num(value.numbers()).astype(int) - 1]
        return pd.Categorical(cells, [*dict.fromkeys(level for level in levels if level is not None)])
    if "integer64" in classes:  # kept in the bits of a double
        whole = np.ascontiguousarray(value.content(), dtype=float).view("int64")
        return pd.arrays.IntegerArray(whole, whole == np.iinfo("int64").min)
    if "difftime" in classes:
        seconds = value.numbers() * _SECONDS[value.texts("units")[0]]
        return pd.to_timedelta(np.where(np.isinf(seconds), np.nan, seconds), unit="s")
    if classes & {"yearmon", "yearqtr"}:  # zoo's years with a fraction
        months = np.round((value.numbers() - 1970) * 12).astype("datetime64[M]")
        return pd.Series(months.astype("datetime64[s]")).dt.to_period("M" if "yearmon" in classes else "Q")
    if "Date" in classes or classes & {"yearmonth", "yearquarter", "yearweek"}:  # tsibble's periods are their first day
        dates = times_since("1970-01-01", np.floor(value.numbers()), "D")
        if "yearweek" in classes:
            return dates.map(lambda day: f"{day.date()}/{(day + pd.Timedelta(days=6)).date()}", na_action="ignore")
        return (
            dates.dt.to_period("M" if "yearmonth" in classes else "Q")
            if classes & {"yearmonth", "yearquarter"}
            else dates
        )
    if "POSIXct" in classes:
        return _instants(value, name, source)
    if "labels" in value.attributes and value.attributes["labels"].is_vector:  # as haven keeps Stata's and SPSS's
        source.value_labels[name] = dict(
            zip(value.texts("labels"), value.attributes["labels"].texts("names"), strict=False)
        )
    if "haven_labelled_spss" in classes and value.content().dtype.kind in "if":  # with codes declared to be missing
        numbers, (low, high) = value.numbers(), value.texts("na_range") or (np.inf, np.inf)
        missing = np.isin(numbers, value.texts("na_values")) | ((numbers >= low) & (numbers <= high))
        return np.where(missing, np.nan, numbers)
    return _plain(value)


def _plain(value: Value) -> Any:
    if not value.is_vector:
        return None
    content = value.content()
    if content.dtype == float:
        return value.numbers()
    return content.tolist() if np.ma.is_masked(content) else np.asarray(content)


def _instants(value: Value, name: str, source: Source) -> pd.Series:
    seconds = value.numbers()
    times = times_since("1970-01-01", seconds, "s")
    zone = (value.texts("tzone") or [""])[0]
    known = np.isfinite(seconds)
    clock = np.unique(seconds[known] % 86_400)
    if not zone and not clock.any():
        return times
    # With no zone, R means that of the computer, which need not be the one that wrote the file.
    moments = pd.to_datetime(times.where(known), errors="coerce").dt.tz_localize("UTC")
    local = moments.dt.tz_convert(zone or "tzlocal()")
    if not zone and (local != local.dt.normalize())[known].any():
        if len(clock) <= 2 and np.ptp(clock) in (0, 3600, 82_800) and not (clock % 900).any():
            # Midnight lies between 10:00 UTC of the day before (UTC+14) and 10:00 of the same day (UTC-10).
            local = (moments + pd.Timedelta(hours=13.75)).dt.normalize().dt.tz_localize(None)
            offset = dt.timezone(local[known].iloc[0] - moments[known].iloc[0].tz_localize(None))
            source.assumed[name] = (
                f"Column {name!r} stores no time zone. Each of its times is midnight in a zone near {offset}, so each "
                "was read as that day. If they are times of day, give the column a `tzone` in R."
            )
        else:
            source.inferred.append(f"Column {name!r} stores no time zone, so this computer's was used, as in R.")
    return local if known.all() else local.astype(object).where(known, times)


def _broken_down_times(value: Value) -> pd.Series:
    parts = dict(value.pairs())
    names = {"year": "year", "month": "mon", "day": "mday", "hour": "hour", "minute": "min", "second": "sec"}
    numbers = dict(zip(names, np.broadcast_arrays(*(parts[name].numbers() for name in names.values())), strict=True))
    times = pd.to_datetime(pd.DataFrame(numbers) + np.array([1900, 1, 0, 0, 0, 0]), errors="coerce")
    if zone := (value.texts("tzone") or [""])[0]:
        return times.dt.tz_localize(zone, ambiguous=parts["isdst"].numbers() > 0, nonexistent="shift_forward")
    return times
