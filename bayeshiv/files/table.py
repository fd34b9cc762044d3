"""The one reader that every model takes its columns from."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import number
from ..errors import DataError, listing, plural, unknown
from ..limits import within_limit
from ..notes import Note
from ..units import Clock, unit_name
from .cells import Cells, is_missing, label_order, label_text, looks_garbled
from .conventions import Conventions
from .problems import Problems
from .read import read_source
from .source import folded, header_key, tidy

#: The key in a DataFrame's `attrs` under which a replicate inherits the centres of its covariates.
REFERENCES = "_bayeshiv_references"
#: Excel's day numbers run from about 20,000 to 60,000. They are harmless as days, and calendar years × 12 reach 26,400.
_EXCEL_FROM: dict[str | None, float] = {"days": np.inf, "hours": np.inf, "months": 26_400}
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|totaal|sum)( ?[:(].*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Window:
    """Times known to lie in (left, right]; equal ends are exact, and an open end is infinite."""

    left: np.ndarray
    right: np.ndarray


def column_names(**arguments: Any) -> list[str]:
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
        data: Any,
        columns: Sequence[str],
        *,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        source = read_source(data, columns, sheet)
        within_limit("rows", len(source.frame), "Collapse identical rows and give their count as `weight`.")
        attrs = data.attrs if isinstance(data, pd.DataFrame) else {}
        self.about = {key: attrs[key] for key in ("source", "simulated") if isinstance(attrs.get(key), str | bool)}
        self._unit = unit_name(unit if unit is not None else attrs.get("unit"))
        #: The value that each covariate term is centred on.
        self.references: dict[str, float] = dict(attrs.get(REFERENCES, {}))
        self.inferred = source.inferred
        self._dated: dict[str, bool] = {}
        self._kept: dict[str, Any] = {}

        blank = _blank_rows(source.frame)
        if blank.any():
            self.inferred.append(f"{plural(blank.sum(), 'blank row')} skipped.")
            source.frame = source.frame[~blank]
        everything = source.frame
        places = {name: _places(everything.columns, name) for name in columns}
        frame = pd.DataFrame(
            {name: everything.iloc[:, at[0]].array if at else np.nan for name, at in places.items()},
            index=everything.index,
        )
        self._cells = {name: Cells(frame[name]) for name in columns}
        self._problems = Problems(frame, source.name)
        self.notes = self._problems.notes
        self._conventions = Conventions(source, self._cells, self._problems, decimal, date_format)
        self._from_file, self._assumed_encoding = source.name is not None, source.assumed_encoding
        self._size = len(frame)
        for name, at in places.items():
            if not at:
                self.fail(unknown("column", name, filter(None, map(tidy, everything.columns))))
                self._problems.skip(name, np.ones(self._size, dtype=bool))
            elif len(at) > 1:
                self.fail(f"{len(at)} columns are named {name!r}. Rename all but one.")
        if not self._size:
            self.fail("The table has no rows. It needs at least one below its header.")
            self.finish()
        self._check_total_row(everything)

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

    def rows(self, mask: np.ndarray) -> str:
        """The rows as the user would find them, such as "rows 3 and 7"."""
        return self._problems.rows(mask)

    def finish(self) -> None:
        """Raise one `DataError` for all the problems so far, if there are any."""
        self._problems.raise_any()

    def _check_total_row(self, frame: pd.DataFrame) -> None:
        if len(frame) < 3:
            return
        last = np.arange(len(frame)) == len(frame) - 1
        labelled, sums, others, gaps = False, 0, 0, 0
        for place in range(frame.shape[1]):
            column = frame.iloc[:, place]
            cell = tidy(column.iloc[-1])
            if _TOTAL.fullmatch(cell):
                labelled |= not Cells(column.iloc[:-1]).where(lambda item: bool(_TOTAL.fullmatch(str(item)))).any()
            elif Cells(column.iloc[-1:]).empty()[0]:
                gaps += not Cells(column.iloc[:-1]).empty().any()
            elif len(frame) > 5 and re.fullmatch(r"[0-9.,]+", cell):
                head = column.iloc[:-1] if column.dtype.kind in "iuf" else column.iloc[:-1].astype(str)
                head = head if column.dtype.kind in "iuf" else head.str.replace(",", ".")
                above = pd.to_numeric(head, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
                above, value = above[np.isfinite(above)], pd.to_numeric(cell.replace(",", "."), errors="coerce")
                is_sum = bool(np.count_nonzero(above) > 3 and np.isclose(above.sum(), value, rtol=1e-6, atol=0))
                sums, others = sums + is_sum, others + (not is_sum)
            else:
                others += 1
        if labelled or (sums and not others and (gaps or sums > 1)):
            self.fail(f"The last row ({self.rows(last)}) is a total, not a record. Delete it.")
            for name in self._cells:
                self._problems.skip(name, last)

    # Columns

    def _require(self, column: str, empty: np.ndarray) -> None:
        self.problem(empty, column, "the value is missing", "Fill it in or remove the row.")

    def numbers(self, column: str, *, missing: bool = False, infinite: bool = False, whole: bool = False) -> np.ndarray:
        """Floats. Empty cells (NaN) and infinite ones are problems unless allowed."""
        cells = self._cells[column]
        if not cells.is_numeric and any(isinstance(value, dt.timedelta) for value in cells.values[:1]):
            self._unit = self._unit or "years"
            spans = pd.to_timedelta(cells.series, errors="coerce") / pd.Timedelta(microseconds=1)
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
        self._kept.setdefault(column, values.copy())
        return np.where(huge | (np.isinf(values) & (not infinite)), np.nan, values)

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
        values = self.counts(column)
        if np.all(values == 0):
            self.fail(f"Every count in column {column!r} is 0, so there is nothing to fit.")
        return values

    def is_numeric(self, column: str) -> bool:
        """Whether a column is meant as numbers: most of it is, and it is not a pandas Categorical."""
        categorical = isinstance(self._cells[column].series.dtype, pd.CategoricalDtype)
        return not categorical and self._conventions.share_of_numbers(column) > 0.5

    def labels(self, column: str, *, missing: bool = False) -> pd.Categorical:
        """Text labels, in a Categorical's own order or else sorted. Spellings that differ in case are one."""
        cells = self._cells[column]
        # In a file NA marks an empty cell; in a DataFrame it may be a region. "None" is a common level anywhere.
        texts = [
            None
            if value == "" or (self._from_file and is_missing(value) and value.lower() != "none")
            else label_text(value)
            for value in cells.values
        ]
        seen = pd.Series(cells.spread(texts, None, object)).value_counts(sort=False).to_dict()
        spelling: dict[str, str] = {}
        for text in sorted(seen, key=lambda text: (-seen[text], text)):
            spelling.setdefault(folded(text), text)
        if merged := [f"{text!r} as {spelling[folded(text)]!r}" for text in seen if spelling[folded(text)] != text]:
            sentence = f"Column {column!r} has labels that differ only in letter case: read {listing(merged, 4)}."
            if column not in self._kept:
                self.notes.append(Note("labels_merged", sentence))
        levels = sorted(spelling.values(), key=label_order)
        if self._assumed_encoding and column not in self._kept and (odd := [*filter(looks_garbled, levels)]):
            sentence = (
                f"The file is not UTF-8, so it was read as Windows-1252, and labels in column {column!r} look garbled: "
                f"{listing(map(repr, odd), 3)}. If they are, save the file as UTF-8."
            )
            self.notes.append(Note("check_design", sentence))
        if isinstance(cells.series.dtype, pd.CategoricalDtype):
            given = (spelling.get(folded(label_text(level))) for level in cells.series.cat.categories)
            levels = list(dict.fromkeys(filter(None, given)))
        place = {folded(level): code for code, level in enumerate(levels)}
        codes = cells.spread((place[folded(text)] if text else -1 for text in texts), -1, int)
        if not missing:
            self._require(column, codes < 0)
        result = pd.Categorical.from_codes(codes, pd.Index(levels, dtype=str))
        self._kept.setdefault(column, result)
        return result

    def strata(self, by: str | None, keep: np.ndarray | None = None) -> dict[str | None, np.ndarray]:
        """A row mask for each level of `by` that has rows in `keep`; the one key is None without `by`."""
        keep = np.ones(self._size, dtype=bool) if keep is None else keep
        if by is None:
            return {None: keep} if keep.any() else {}
        if not isinstance(by, str):
            raise DataError(f"`by` takes one column name, not {by!r}. Combine the columns into one.")
        labels = self.labels(by)
        within_limit("strata", len(labels.categories), f"Give `by` a column with fewer levels than {by!r}.")
        # A stray full stop or space would otherwise split a group in silence.
        alike: dict[str, list[str]] = {}
        for level in labels.categories:
            plain = unicodedata.normalize("NFKC", level).casefold()
            alike.setdefault(re.sub(r"[\s.,;:*_'\"]+$|^[\s*_'\"]+|(?<=\D)\s+(?=\D)", "", plain), []).append(level)
        for levels in (levels for levels in alike.values() if len(levels) > 1):
            message = (
                f"Column {by!r} has the labels {listing(map(repr, levels))}, which are fitted as different groups."
            )
            note = Note("check_design", f"{message} If they are one, spell them alike.")
            self.notes += [note] * (note not in self.notes)
        masks = {level: keep & (labels.codes == code) for code, level in enumerate(labels.categories)}
        return {level: mask for level, mask in masks.items() if mask.any()}

    def times(self, column: str, *, missing: bool = False, infinite: bool = False) -> Window:
        """Calendar times in the model's unit. A number is exact; a date is its whole day or period."""
        cells = self._cells[column]
        if self._conventions.holds_dates(column):
            self._note_kind(column, dated=True)
            start, end, texts = self._conventions.dates(column)
            self._kept.setdefault(column, pd.array(texts, dtype=str))
            if not missing:
                self._require(column, np.isnan(start))
            if not infinite:
                self.problem(np.isinf(start), column, "the value is infinite", "Give a date.")
            return Window(self.clock.from_microseconds(start), self.clock.from_microseconds(end))
        values = self.numbers(column, missing=missing, infinite=infinite)
        known = values[np.isfinite(values)]
        if known.size:
            self._note_kind(column, dated=False)
            in_range = np.all((known > 18e6) & (known < 22e6) & (known % 1 == 0))
            if (
                in_range
                and pd.to_datetime(known.astype(int).astype(str), format="%Y%m%d", errors="coerce").notna().all()
            ):
                remedy = 'Give `date_format` as "%Y%m%d".'
                self.problem(~cells.empty(), column, "these numbers look like dates", remedy)
            elif np.all((known > _EXCEL_FROM.get(self._unit, 20_000)) & (known < 60_000)):
                sentence = (
                    f"Column {column!r} was read as numbers of {self.clock.units}, but they look like Excel's day "
                    'numbers. If they are dates, give `date_format` as "excel".'
                )
                if self._unit == "years":
                    self.fail(sentence)
                elif not any(note.kind == "check_design" for note in self.notes):
                    self.notes.append(Note("check_design", sentence))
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

    def window(self, name: str, columns: Any) -> Window:
        """The time that argument `name` gives as one column or a pair. In a pair, an empty end is open."""
        if isinstance(columns, str):
            return self.times(columns)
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
        return Window(left, right)

    def moment(self, name: str, value: Any, *, end: bool) -> float:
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

    def moment_text(self, name: str, value: Any) -> Any:
        """A date argument as ISO text, which reads the same without `date_format`; anything else as it is."""
        if not self.clock.dated or value is None or value == 0:
            return value
        return str(self._conventions.date(name, value))

    def kept(self) -> pd.DataFrame:
        """The columns that were read, cleaned, in a form that reads back the same."""
        frame = pd.DataFrame({name: self._kept[name] for name in self._cells if name in self._kept})
        frame.attrs.update(self.about)
        return frame


def _places(columns: Iterable[object], name: str) -> list[int]:
    """Where a column is: under its exact name, or else ignoring case and stray spaces, or else what parts its words."""
    names = list(columns)
    exact = [place for place, found in enumerate(names) if found == name]
    alike = ([place for place, found in enumerate(names) if key(found) == key(name)] for key in (folded, header_key))
    return exact or next(filter(None, alike), [])


def _blank_rows(frame: pd.DataFrame) -> np.ndarray:
    blank = np.ones(len(frame), dtype=bool)
    for place in range(frame.shape[1]):
        if blank.any():
            cells = Cells(frame.iloc[blank, place])
            blank[blank] = cells.series.isna().to_numpy() | cells.where(lambda value: value == "")
    return blank
