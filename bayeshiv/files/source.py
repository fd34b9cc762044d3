"""A table as it was found, and how its header is located."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bayeshiv.errors import DataError, listing, unknown

from .dates import EXCEL_EPOCH

HEADER_SEARCH_ROWS = 50
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


@dataclass
class Source:
    """`frame` is indexed by what the user would call each row: its line in a file, or its label."""

    frame: pd.DataFrame
    name: str | None = None
    inferred: list[str] = field(default_factory=list)
    #: The separator of a text file.
    delimiter: str | None = None
    #: Whether the text was not Unicode, so that its code page had to be assumed.
    assumed_encoding: bool = False
    #: Day 0 of a workbook's day numbers.
    epoch: dt.datetime = EXCEL_EPOCH
    #: For each column of codes, the text that the file gives to some or all of them.
    value_labels: dict[str, dict[object, str]] = field(default_factory=dict)
    #: For a column, what had to be assumed to read it; a note, if the model uses the column.
    assumed: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Unreadable:
    """A cell that holds no usable value. It is an error only in a column that the model uses."""

    text: str
    cause: str
    remedy: str

    def __str__(self) -> str:
        return self.text


def tidy(text: object) -> str:
    """Text without stray or invisible spaces."""
    plain = str(text)
    if plain.isascii() and plain.isprintable() and " " not in plain:
        return plain
    return " ".join(unicodedata.normalize("NFC", plain).translate(_INVISIBLE).split())


def folded(text: object) -> str:
    """The form in which two spellings of a name or label compare equal."""
    return tidy(text).casefold()


def header_key(text: object) -> str:
    """The form in which two spellings of a column's name compare equal.

    >>> header_key("Last Negative") == header_key("last_negative") == header_key("last.negative")
    True
    """
    return re.sub(r"(?<=[^\W_])[ ._-]+(?=[^\W_])", "_", folded(text))


def header_score(cells: Iterable[object], wanted: Sequence[str]) -> tuple[int, int]:
    """How like a header a row is: how many wanted names it holds, then how many cells it fills."""
    names = [header_key(cell) for cell in cells if not pd.isna(cell) and tidy(cell)]
    return len(set(names) & {header_key(name) for name in wanted}), len(names)


def find_header(rows: Sequence[Sequence[object]], wanted: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """The first of the rows most like a header, and its score."""
    scores = [header_score(row, wanted) for row in rows] or [(0, 0)]
    most = max(found for found, _ in scores)
    if most:
        place = scores.index(max(scores))
    else:
        widest = max(width for _, width in scores)
        place = next(place for place, (_, width) in enumerate(scores) if width >= max(widest - 1, min(widest, 2)))
    return place, scores[place]


def choose_table(path: Path, scores: dict[str, int], sheet: str | None) -> str:
    """Of a file's tables, the one named `sheet`, or else the one with most of the model's columns."""
    if not scores:
        raise DataError(f"{path.name} holds no table.")
    if sheet is not None:
        if sheet not in scores:
            raise DataError(f"{path.name}: {unknown('sheet', sheet, scores)}")
        return sheet
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise DataError(f"{path.name}: {listing(map(repr, best))} all have the model's columns. Name one as `sheet`.")
    return best[0]
