"""Gather every problem with a table, to raise them as one error, and every doubt, to give as notes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError, listing
from bayeshiv.notes import Note

from .source import Unreadable, tidy

_SHOWN = 5


class Problems:
    """A cell that already has a problem is not reported again by the checks that build on it."""

    def __init__(self, columns: Mapping[str, pd.Series], index: pd.Index, file: str | None) -> None:
        self._columns, self._index = columns, index
        self._file = file
        self._lines: list[str] = []
        self._faulty: dict[str, np.ndarray] = {}
        self.notes: list[Note] = []

    def __bool__(self) -> bool:
        return bool(self._lines)

    def add(self, sentence: str) -> None:
        if sentence not in self._lines:
            self._lines.append(sentence)

    def note(self, sentence: str, kind: str = "check_design") -> None:
        if Note(kind, sentence) not in self.notes:
            self.notes.append(Note(kind, sentence))

    def doubt(self, mask: np.ndarray, columns: Sequence[str], cause: str, remedy: str) -> None:
        """A note on cells that can be read, but may not mean what they say."""
        if mask.any():
            self.note(self._sentence(mask, columns, cause, remedy))

    def _sentence(self, mask: np.ndarray, columns: Sequence[str], cause: str, remedy: str) -> str:
        where = f"Column{'s' if len(columns) > 1 else ''} {listing(map(repr, columns))}"
        return f"{where}, {self.rows(mask, columns)}: {cause}. {remedy}"

    def skip(self, column: str, mask: np.ndarray) -> None:
        self._faulty[column] = self._faulty.get(column, False) | mask

    def rows(self, mask: np.ndarray, columns: Sequence[str] = ()) -> str:
        places = np.flatnonzero(mask)
        shown = [f"{self._index[place]}{self._values(place, columns)}" for place in places[:_SHOWN]]
        more = [f"{len(places) - _SHOWN:,} more"] if len(places) > _SHOWN else []
        return f"row{'s' if len(places) > 1 else ''} {listing(shown + more)}"

    def _values(self, place: int, columns: Sequence[str]) -> str:
        cells = [self._columns[column].iloc[place] for column in columns]
        texts = [_cell_text(cell) for cell in cells]
        return f" ({', '.join(texts)})" if any(text != "empty" for text in texts) else ""

    def cells(self, mask: np.ndarray, columns: Sequence[str], cause: str, remedy: str) -> None:
        for column in self._faulty.keys() & columns:
            mask = mask & ~self._faulty[column]
        if mask.any():
            self.add(self._sentence(mask, columns, cause, remedy))
            for column in columns:
                self.skip(column, mask)

    def raise_any(self) -> None:
        if len(self._lines) == 1:
            raise DataError(f"{self._file}: {self._lines[0]}" if self._file else self._lines[0])
        if self._lines:
            heading = f"{self._file or 'The table'} has {len(self._lines)} problems:"
            raise DataError("\n- ".join([heading, *self._lines]))


def _cell_text(cell: object) -> str:
    if isinstance(cell, str | Unreadable):
        return repr(tidy(cell)[:40]) if tidy(cell) else "empty"
    if pd.api.types.is_scalar(cell) and pd.isna(cell):
        return "empty"
    return f"{cell:.10g}" if isinstance(cell, float) else str(cell).removesuffix(" 00:00:00")[:40]
