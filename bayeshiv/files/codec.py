"""Nested plain values to and from JSON, with their arrays kept aside. Decoding never runs code."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import as_float

#: Turns an object that this module does not know into a tag and plain content.
Reduce = Callable[[Any], tuple[str, Any]]
Rebuild = Callable[[str, Any], Any]


def encode(value: object, arrays: dict[str, np.ndarray], reduce: Reduce) -> Any:
    """JSON-ready data. Anything but a list or a JSON scalar becomes ``{tag: content}``."""

    def inner(item: object) -> Any:
        return encode(item, arrays, reduce)

    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.generic):
        value = as_float(value) if isinstance(value, np.float32) else value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | range):
        return [inner(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [inner(item) for item in value]}
    if isinstance(value, set | frozenset):
        return {"set": [inner(item) for item in sorted(value, key=str)]}
    if isinstance(value, Mapping):
        return {"dict": [[inner(key), inner(item)] for key, item in value.items()]}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, dt.date):
        return {"datetime" if isinstance(value, dt.datetime) else "date": value.isoformat()}
    if isinstance(value, pd.DataFrame):
        columns = [value.iloc[:, place] for place in range(value.shape[1])]
        return {"frame": inner([value.columns, value.index, [_cells(item) for item in columns], value.attrs])}
    if isinstance(value, pd.Series):
        return {"series": inner([_cells(value), value.index, value.name])}
    if isinstance(value, pd.RangeIndex):
        return {"range_index": [value.start, value.stop, value.step, inner(value.name)]}
    if isinstance(value, pd.MultiIndex):
        return {"multi_index": inner([value.tolist(), list(value.names)])}
    if isinstance(value, pd.Index):
        return {"index": inner([_cells(value), value.name])}
    if isinstance(value, pd.Categorical):
        return {"categorical": inner([value.codes, value.categories.tolist()])}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufM" or value.size == 0 or value.ndim == 0:
            return {"small_array": inner([value.ravel().tolist(), value.dtype.str, value.shape])}
        name = f"array_{len(arrays)}"
        stored: Any = {"b": "int8", "M": "int64"}.get(value.dtype.kind, value.dtype)
        arrays[name] = np.ascontiguousarray(value).view(stored)
        return {"array": [name, value.dtype.str]}
    tag, content = reduce(value)
    return {tag: inner(content)}


def _cells(column: Any) -> Any:
    return column.array if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()


def _frame(columns: pd.Index, index: pd.Index, cells: list[Any], attrs: dict[Any, Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(cells)), index=index).set_axis(columns, axis=1)
    frame.attrs.update(attrs)
    return frame


def _small_array(items: list[Any], dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.array(items, dtype=np.dtype(dtype)).reshape(shape)


_PLAIN: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "datetime": dt.datetime.fromisoformat,
    "date": dt.date.fromisoformat,
    "frame": lambda parts: _frame(*parts),
    "series": lambda parts: pd.Series(parts[0], index=parts[1], name=parts[2]),
    "range_index": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    "multi_index": lambda parts: pd.MultiIndex.from_tuples(parts[0], names=parts[1]),
    "index": lambda parts: pd.Index(parts[0], name=parts[1]),
    "categorical": lambda parts: pd.Categorical.from_codes(*parts),
    "small_array": lambda parts: _small_array(*parts),
}


def decode(data: object, arrays: Mapping[str, np.ndarray], rebuild: Rebuild) -> Any:
    """The inverse of `encode`."""
    if isinstance(data, list):
        return [decode(item, arrays, rebuild) for item in data]
    if not isinstance(data, dict):
        return data
    ((tag, content),) = data.items()
    if tag == "array":
        return np.array(arrays[content[0]]).view(np.dtype(content[1]))
    content = decode(content, arrays, rebuild)
    return _PLAIN[tag](content) if tag in _PLAIN else rebuild(tag, content)
