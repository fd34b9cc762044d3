"""A table as it was found, and how its header is located."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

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


def tidy(text: object) -> str:
    """Text without stray or invisible spaces."""
    plain = str(text)
    if plain.isalnum() and plain.isascii():
        return plain
    return " ".join(unicodedata.normalize("NFC", plain).translate(_INVISIBLE).split())


def folded(text: object) -> str:
    """The form in which two spellings of a name or label compare equal."""
    return tidy(text).casefold()


def header_score(cells: Iterable[object], wanted: Sequence[str]) -> tuple[int, int]:
    """How like a header a row is: how many wanted names it holds, then how many cells it fills."""
    names = [folded(cell) for cell in cells if not pd.isna(cell) and tidy(cell)]
    return len(set(names) & {folded(name) for name in wanted}), len(names)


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
