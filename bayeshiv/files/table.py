"""The one reader that every model takes its columns from."""

from __future__ import annotations

import datetime as dt
import operator
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import number
from bayeshiv.errors import DataError, listing, plural, unknown
from bayeshiv.limits import within_limit
from bayeshiv.units import Clock, unit_name

from .cells import Cells, is_number_object, label_text
from .conventions import Conventions
from .disguises import check_numbers_for_dates, note_periods_named_by_a_day, note_years
from .labels import lookalikes, read_labels
from .problems import Problems
from .read import read_source
from .rows import blank_rows, ends_in_total
from .source import Unreadable, folded, header_key, tidy
from .strays import note_stray_numbers, note_stray_times, note_stray_weight

#: Arguments that only say how to read the file; the cleaned data no longer need them.
READING = ("date_format", "decimal", "sheet")
#: The key in a DataFrame's `attrs` under which a replicate inherits the centres of its covariates.
REFERENCES = "_bayeshiv_references"
_SHEET_ERROR = re.compile(r"#(REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#+)|Err:\d{3}")
_NO_GROUPS = pd.Categorical([])


@dataclass(frozen=True)
class Window:
    """Times known to lie in (left, right]; equal ends are exact, and an open end is infinite."""

    left: np.ndarray
    right: np.ndarray


def column_names(**arguments: object) -> list[str]:
    """The column names in a model's arguments, each None, a name, several names or a mapping to names.

    >>> column_names(origin=("a", "b"), by=None, covariates={(1, 2): ["age"]})
    ['a', 'b', 'age']
    """
    names: list[str] = []
    for argument, value in arguments.items():
        if isinstance(value, str):
            names.append(value)
        elif isinstance(value, list | tuple | Mapping | pd.Index):
            for item in value.values() if isinstance(value, Mapping) else value:
                names += column_names(**{argument: item})
        elif value is not None:
            raise DataError(f"`{argument}` takes column names, not a {type(value).__name__} ({str(value)[:40]}).")
    return list(dict.fromkeys(names))


class Table:
    """A user's table. Each accessor records what is wrong and carries on; `finish` raises it all at once.

    A faulty cell reads as NaN, and later checks on it stay silent.
    """

    def __init__(
        self,
        data: object,
        columns: Sequence[str],
        *,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        optional: Collection[str] = (),
    ) -> None:
        """Those of `columns` that are `optional` are read only if the table has them."""
        source = read_source(data, columns, sheet)
        within_limit("rows", len(source.frame), "Collapse identical rows and give their count as `weight`.")
        attrs = data.attrs if isinstance(data, pd.DataFrame) else {}
        self.about = {key: attrs[key] for key in ("source", "simulated") if isinstance(attrs.get(key), str | bool)}
        self._unit = unit_name(unit if unit is not None else attrs.get("unit"))
        #: The value that each covariate term is centred on.
        self.references: dict[str, float] = dict(attrs.get(REFERENCES, {}))
        self.inferred = source.inferred
        #: The places of the rows that a model leaves out for an empty covariate.
        self.incomplete = np.zeros(0, dtype=int)
        self._dated: dict[str, bool] = {}
        self._kept: dict[str, np.ndarray | pd.Categorical] = {}
        # What `finish` looks through for a mistyped value.
        self._times: dict[str, Window] = {}
        self._measures: dict[str, np.ndarray] = {}
        self._searched: list[object] = []
        self._weight: str | None = None
        self._by: str | None = None
        self._groups = _NO_GROUPS

        every_column = [column for _, column in source.frame.items()]
        blank = blank_rows(every_column, len(source.frame))
        if blank.any():
            self.inferred.append(f"{plural(blank.sum(), 'blank row')} skipped.")
            source.frame, every_column = source.frame[~blank], [column[~blank] for column in every_column]
        headers, index = source.frame.columns.tolist(), source.frame.index
        present = set(map(folded, headers))
        columns = [name for name in columns if name not in optional or folded(name) in present]
        places = {name: _places(headers, name) for name in columns}
        frame = {name: every_column[at[0]] if at else pd.Series(np.nan, index) for name, at in places.items()}
        stored = {name: headers[at[0]] for name, at in places.items() if at}
        self._cells = {name: Cells(frame[name], source.value_labels.get(stored.get(name, ""), {})) for name in columns}
        self._problems = Problems(frame, index, source.name)
        self.notes = self._problems.notes
        self._conventions = Conventions(source, self._cells, self._problems, decimal, date_format)
        self._indexed = isinstance(data, pd.DataFrame)
        self._source, self._size = source, len(index)
        self._open_ended = np.zeros(self._size, dtype=bool)
        for name, at in places.items():
            if not at:
                self.fail(unknown("column", name, filter(None, map(tidy, headers))))
                self._problems.skip(name, np.ones(self._size, dtype=bool))
            elif len(at) > 1:
                self.fail(f"{len(at)} columns are named {name!r}. Rename all but one.")
        if not self._size:
            self.fail("The table has no rows. It needs at least one below its header.")
            self.finish()
        if ends_in_total(every_column):
            last = np.arange(self._size) == self._size - 1
            self.fail(f"The last row ({self.rows(last)}) is a total, not a record. Delete it.")
            for name in columns:
                self._problems.skip(name, last)
        for name in stored:
            self._check_unreadable(name)
            if stored[name] in source.assumed:
                self._problems.note(source.assumed[stored[name]], "assumption")

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def __len__(self) -> int:
        return self._size

    @property
    def clock(self) -> Clock:
        """Final once the time columns have been read."""
        dated = any(self._dated.values())
        return Clock(self._unit or ("years" if dated else None), dated)

    # Problems

    def problem(self, mask: np.ndarray, columns: str | Iterable[str], cause: str, remedy: str) -> None:
        """Record that the rows in `mask` are wrong. `cause` is a clause and `remedy` a sentence."""
        self._problems.cells(np.asarray(mask), [columns] if isinstance(columns, str) else [*columns], cause, remedy)

    def fail(self, sentence: str) -> None:
        """Record a problem that is not about particular cells."""
        self._problems.add(sentence)

    def note(self, sentence: str) -> None:
        """Record a doubt that is not about particular cells."""
        self._problems.note(sentence)

    def rows(self, mask: np.ndarray) -> str:
        """The rows as the user would find them, such as "rows 3 and 7"."""
        return self._problems.rows(mask)

    def raise_problems(self) -> None:
        """Raise one `DataError` for all the problems so far, if there are any."""
        self._problems.raise_any()

    def finish(self) -> None:
        """Raise the problems. If there are none, note values that look mistyped."""
        self.raise_problems()
        read = [*self._times.values(), *self._measures.values(), self._weight, self._groups]
        if len(read) == len(self._searched) and all(map(operator.is_, read, self._searched)):
            return
        self._searched = read
        counted = self._measures[self._weight] > 0 if self._weight else np.ones(self._size, dtype=bool)
        ends = {column: np.where(counted, window.left, np.nan) for column, window in self._times.items()}
        note_stray_times(self._problems, ends, self.clock)
        for column, values in self._measures.items():
            if column == self._weight:
                note_stray_weight(self._problems, column, values, self._open_ended)
            elif column not in self._times:
                note_stray_numbers(self._problems, column, np.where(counted, values, np.nan))
        if self._by and self._weight:
            groups = self._groups
            if lost := [level for level in groups.unique() if not counted[groups == level].any()]:
                cause = f"every weight is 0 for {listing(map(repr, lost))}, which is not fitted"
                sentence = f"Column {self._by!r}, {self.rows(groups.isin(lost))}: {cause}."
                self._problems.note(sentence, "rows_left_out")

    def _check_unreadable(self, column: str) -> None:
        cells = self._cells[column]
        if cells.is_numeric:
            return
        for cause, remedy in sorted(
            {(item.cause, item.remedy) for item in cells.values if isinstance(item, Unreadable)}
        ):
            same = (isinstance(item, Unreadable) and item.cause == cause for item in cells.values)
            self.problem(cells.spread(same, False, bool), column, cause, remedy)
        errors = cells.where(lambda item: isinstance(item, str) and bool(_SHEET_ERROR.fullmatch(item)))
        # A DataFrame may be a saved fit's own data, which must open whatever its labels are.
        report = self._problems.cells if self._source.name else self._problems.doubt
        report(errors, [column], "this is a spreadsheet's error, not a value", "Mend the formula that gave it.")

    # Columns

    def _require(self, column: str, empty: np.ndarray) -> None:
        self.problem(empty, column, "the value is missing", "Fill it in or remove the row.")

    def numbers(self, column: str, *, missing: bool = False, infinite: bool = False, whole: bool = False) -> np.ndarray:
        """Floats. Empty cells (NaN) and infinite ones are problems unless allowed."""
        cells = self._cells[column]
        if not cells.is_numeric and any(isinstance(value, dt.timedelta) for value in cells.values[:1]):
            self._unit = self._unit or "years"
            durations = cells.series.mask(cells.where(is_number_object))  # which pandas would take for nanoseconds
            spans = pd.to_timedelta(durations, errors="coerce") / pd.Timedelta(microseconds=1)
            self.problem(spans.isna() & ~cells.empty(), column, "this is not a duration", "Correct it.")
            values = self.clock.from_microseconds(spans.to_numpy(dtype=float))
        else:
            values = self._conventions.numbers(column, whole)
        if not missing:
            self._require(column, np.isnan(values))
        if not infinite:
            self.problem(np.isinf(values), column, "the value is infinite", "Give a finite number.")
        huge = np.isfinite(values) & (np.abs(values) > 1e15)
        self.problem(huge, column, "the value is beyond 10^15", "Correct it, or use a larger unit.")
        if cells.value_labels and not cells.is_coded:
            labelled = [
                f"{label_text(code)} is {text!r}" for code, text in cells.value_labels.items() if code in cells.values
            ]
            cause = f"read as numbers, though the file says that {listing(labelled, 3)}"
            remedy = "If that is a code and no measurement, empty the cells."
            self._problems.doubt(cells.where(cells.value_labels.__contains__), [column], cause, remedy)
        self._measures[column] = values.copy()
        self._kept.setdefault(column, self._measures[column])
        return np.where(huge | (np.isinf(values) & (not infinite)), np.nan, values)

    def overlook(self, column: str, mask: np.ndarray) -> None:
        """Leave numbers that the model ignores out of the search for mistyped ones."""
        self._measures[column] = np.where(mask, np.nan, self._measures[column])

    def counts(self, column: str, *, missing: bool = False) -> np.ndarray:
        """Whole numbers that are not negative, as floats."""
        values = self.numbers(column, missing=missing, whole=True)
        self.problem(values < 0, column, "a count cannot be negative", "Correct it.")
        self.problem(values % 1 > 0, column, "a count must be a whole number", "Give counts, not rates or shares.")
        return values

    def weights(self, column: str | None) -> np.ndarray:
        """How many identical subjects each row stands for."""
        if column is None:
            return np.ones(self._size)
        values, self._weight = self.counts(column), column
        if np.all(values == 0):
            self.fail(f"Every count in column {column!r} is 0, so there is nothing to fit.")
        return values

    def is_numeric(self, column: str) -> bool:
        """Whether a column is meant as numbers: most of it is, and it is neither a Categorical nor labelled codes."""
        cells = self._cells[column]
        categorical = isinstance(cells.series.dtype, pd.CategoricalDtype) or (cells.value_labels and cells.is_coded)
        return not categorical and self._conventions.share_of_numbers(column) > 0.5

    def is_dated(self, column: str) -> bool:
        """Whether a column holds dates, and is not a Categorical of them."""
        categorical = isinstance(self._cells[column].series.dtype, pd.CategoricalDtype)
        return not categorical and self._conventions.holds_dates(column)

    def labels(self, column: str, *, missing: bool = False, expected: Iterable[str] = ()) -> pd.Categorical:
        """Text labels, in a Categorical's own order or else sorted. Spellings that differ in case are one.

        Codes are read as their value labels, unless more of the codes themselves are among those `expected`.
        """
        result = read_labels(column, self._cells[column], self._source, self._problems, expected)
        if not missing:
            self._require(column, result.codes < 0)
        self._kept.setdefault(column, result)
        return result

    def stratum_hint(self, level: str) -> str:
        """A sentence that names the group of which this one may be a misspelling, or nothing."""
        labels = self._groups
        like = dict(lookalikes(labels)).get(level)
        return (
            f" {level!r} ({self.rows(labels == level)}) looks like {like!r}: if they are one, spell them alike."
            if like
            else ""
        )

    def strata(self, by: str | None, keep: np.ndarray | None = None) -> dict[str | None, np.ndarray]:
        """A row mask for each level of `by` that has rows in `keep`; the one key is None without `by`."""
        keep = np.ones(self._size, dtype=bool) if keep is None else keep
        if by is None:
            return {None: keep} if keep.any() else {}
        if not isinstance(by, str):
            raise DataError(f"`by` takes one column name, not {by!r}. Combine the columns into one.")
        labels = self.labels(by)
        self._by, self._groups = by, labels
        within_limit("strata", len(labels.categories), f"Give `by` a column with fewer levels than {by!r}.")
        masks = {level: keep & (labels.codes == code) for code, level in enumerate(labels.categories)}
        return {level: mask for level, mask in masks.items() if mask.any()}

    def times(self, column: str, *, missing: bool = False, infinite: bool = False) -> Window:
        """Calendar times in the model's unit. A number is exact; a date is its whole day or period."""
        if self._conventions.holds_dates(column):
            self._note_kind(column, dated=True)
            start, end, texts = self._conventions.dates(column)
            self._kept.setdefault(column, texts)
            if not missing:
                self._require(column, np.isnan(start))
            if not infinite:
                self.problem(np.isinf(start), column, "the value is infinite", "Give a date.")
            self._times[column] = Window(self.clock.from_microseconds(start), self.clock.from_microseconds(end))
            return Window(self.clock.from_microseconds(start), self.clock.from_microseconds(end))
        values = self.numbers(column, missing=missing, infinite=infinite)
        # A saved fit keeps its times as floats, and must open whatever they are.
        refuse = self._source.name is not None or self._cells[column].series.dtype != float
        check_numbers_for_dates(self._problems, column, values, self._conventions, self._unit, refuse=refuse)
        if np.isfinite(values).any():
            self._note_kind(column, dated=False)
        self._times[column] = Window(values.copy(), values.copy())
        return Window(values, values)

    def _note_kind(self, column: str, dated: bool) -> None:
        other = next((name for name, kind in self._dated.items() if kind != dated), None)
        if other is not None:
            dates, numbers = (column, other) if dated else (other, column)
            self.fail(
                f"Column {dates!r} holds dates but column {numbers!r} holds numbers. Make them alike; "
                'if the numbers are Excel day numbers, give `date_format` as "excel".'
            )
        self._dated[column] = dated

    def window(self, name: str, columns: object) -> Window:
        """The time that argument `name` gives as one column or a pair. In a pair, an empty end is open."""
        if isinstance(columns, str):
            window = self.times(columns)
            self._note_periods([columns])
            return window
        if not isinstance(columns, list | tuple) or len(columns) != 2:
            raise DataError(f"`{name}` takes a column name, or a pair of them for a window; not {columns!r}.")
        first, second = (self.times(column, missing=True, infinite=True) for column in columns)
        left = np.where(np.isnan(first.left), -np.inf, first.left)
        right = np.where(np.isnan(second.right), np.inf, second.right)
        wrong = (
            (left > right) | ((left == right) & (second.left < second.right)) | (left == np.inf) | (right == -np.inf)
        )
        self.problem(
            wrong, columns, f"the `{name}` window is reversed: it ends before it starts", "Swap or correct its ends."
        )
        self._open_ended |= np.isinf(left) | np.isinf(right)
        self._note_periods(columns)
        return Window(left, right)

    def instants(self, column: str) -> np.ndarray:
        """Times as points. A date stands for its whole day or period, so the middle is within half of it."""
        window = self.times(column)
        if self.clock.dated:
            self._note_periods([column], as_points=True)
        return (window.left + window.right) / 2

    def _note_periods(self, columns: Sequence[str], as_points: bool = False) -> None:
        """Note a time whose columns seem to name periods, but were read as days or instants."""
        names = [*dict.fromkeys(columns)]
        starts, ends = (np.array([getattr(self._times[name], end) for name in names]) for end in ("left", "right"))
        if self.clock.dated:
            note_periods_named_by_a_day(
                self._problems, names, self.clock.show(starts), self.clock.show(ends), as_points
            )
        elif len(names) == 1 and self._unit in (None, "years"):
            note_years(self._problems, names[0], starts)

    def moment(self, name: str, value: object, *, end: bool) -> float:
        """A calendar time given as an argument: the start or `end` of a date. Read the time columns first."""
        if not self.clock.dated:
            if not self._dated:
                self.finish()
            if isinstance(value, dt.date | pd.Period | np.datetime64) or re.match(r"\d+([-/.])\w+\1\d", str(value)):
                raise DataError(
                    f"`{name}` is the date {value}, but the table's times are numbers. Give a number on their clock, "
                    'or if they stand for dates, give `date_format`, such as "excel" or "%Y%m%d".'
                )
            return number(name, value)
        stretch = self._conventions.date(name, value)
        return float(self.clock.from_microseconds(self._conventions.ends(stretch)[end]))

    def moment_text(self, name: str, value: object) -> Any:
        """A date argument as ISO text, which reads the same without `date_format`; anything else as it is."""
        if not self.clock.dated or value is None or value == 0:
            return value
        return str(self._conventions.date(name, value))

    @property
    def ids(self) -> pd.Index:
        """A name for each row: a DataFrame's own index if it tells rows apart, and otherwise its place from 0."""
        index = self._source.frame.index
        return index if self._indexed and index.is_unique else pd.RangeIndex(self._size)

    def kept(self) -> pd.DataFrame:
        """The columns that were read, cleaned, in a form that reads back the same."""
        frame = pd.DataFrame({name: self._kept[name] for name in self._cells if name in self._kept}, copy=False)
        frame.attrs.update(self.about)
        return frame


def _places(names: list[object], name: str) -> list[int]:
    """Where a column is: under its exact name, or else ignoring case and stray spaces, or else what parts its words."""
    exact = [place for place, found in enumerate(names) if found == name]
    alike = ([place for place, found in enumerate(names) if key(found) == key(name)] for key in (folded, header_key))
    return exact or next(filter(None, alike), [])
