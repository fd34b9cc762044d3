"""Turn one column's cells into numbers, dates or labels. Work is done once for each distinct value."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .numbers import MISSING
from .source import folded, tidy

_EPOCH = dt.datetime(1970, 1, 1)
_WHOLE = re.compile(r"^(-?\d+)[.,]00?$")
_PIECES = re.compile(r"(^-?[0-9]+(?:\.[0-9]+)?|[0-9]+)|([^0-9]+)")
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[ÂÃ][^\x00-\x7f]|[¡-¬¯-³¶¸¹¼-¿×÷][a-z]{2}|[a-z][¡-¨¬¯¶¸¹¼-¿×÷]")


@dataclass
class Cells:
    """A column as its distinct `values`, and for each row the place of its value (−1 when empty)."""

    series: pd.Series
    #: The text that a Stata, SPSS or R file gives to some or all of the values.
    value_labels: Mapping[object, str] = field(default_factory=dict)

    @cached_property
    def _factorised(self) -> tuple[np.ndarray, list[Any]]:
        try:
            codes, values = pd.factorize(self.series)
        except TypeError:  # cells that hold lists
            codes, values = pd.factorize(self.series.map(str))
        decoded = (_decoded(item) if isinstance(item, bytes) else item for item in values.tolist())
        return codes, [tidy(item) if isinstance(item, str) else item for item in decoded]

    @property
    def values(self) -> list[Any]:
        return self._factorised[1]

    @property
    def counts(self) -> list[int]:
        """How many rows hold each of the `values`."""
        return np.bincount(self._factorised[0] + 1)[1:].tolist()

    @property
    def is_numeric(self) -> bool:
        return self.series.dtype.kind in "biuf"

    @cached_property
    def texts(self) -> list[str]:
        return [] if self.is_numeric else [value for value in self.values if isinstance(value, str)]

    @property
    def is_coded(self) -> bool:
        """Whether the numbers are codes for categories, and not a measurement with a few labelled values."""
        return 2 * sum(value in self.value_labels for value in self.values) >= max(len(self.values), 1)

    def spread(self, results: Iterable[object], empty: object, dtype: type) -> np.ndarray:
        """One result for each distinct value, spread over the rows."""
        return np.array([*results, empty], dtype=dtype)[self._factorised[0]]

    def where(self, test: Callable[[Any], bool]) -> np.ndarray:
        return self.spread(map(test, self.values), False, bool)

    def empty(self) -> np.ndarray:
        if self.is_numeric:
            return self.series.isna().to_numpy()
        return self.spread(map(is_missing, self.values), True, bool)


def _decoded(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return cell.decode("latin-1")


def looks_garbled(label: str) -> bool:
    """Whether text that was read as Windows-1252 looks like another code page, or like UTF-8.

    >>> [looks_garbled(label) for label in ("Liège", "São João", "Ìîñêâà", "Wroc³aw", "LiÃ¨ge")]
    [False, False, True, True, True]
    """
    return bool(_GARBLED.search(label))


def is_missing(value: object) -> bool:
    return isinstance(value, str) and value.lower() in MISSING


def is_number_object(value: object) -> bool:
    return isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64)


def label_text(value: object) -> str:
    """A label as text, the same whether a file stored it as a number or not.

    >>> label_text(2.0), label_text(" 2,0"), label_text("02")
    ('2', '2', '02')
    """
    if type(value) is int or (isinstance(value, float | np.floating) and float(value).is_integer()):
        return str(int(value))
    text = tidy(value)
    return _WHOLE.sub(r"\1", text) if text.endswith("0") else text


def label_order(label: str) -> list[tuple[float, str]]:
    """A sort key under which "5-9" comes before "10-14"."""
    pieces = _PIECES.findall(folded(label))
    return [(float(digits), "") if digits else (np.inf, text) for digits, text in pieces]


def microseconds(moment: dt.datetime, offset: dt.timedelta) -> float:
    """Since 1970, on a clock at `offset` from UTC; a time with no zone is already on that clock."""
    own = moment.utcoffset()
    local = moment.replace(tzinfo=None) + (dt.timedelta() if own is None else offset - own)
    return (local - _EPOCH) / dt.timedelta(microseconds=1)
