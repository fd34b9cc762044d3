"""Open a DataFrame or a file of any supported format."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit

from .cells import label_order
from .delimited import read_delimited
from .source import Source, header_key
from .statistical import read_statistical
from .workbooks import read_workbook

_SUFFIXES = {
    "xlsx": [".xlsx", ".xlsm"],
    "ods": [".ods"],
    "Parquet": [".parquet", ".pq"],
    "Stata": [".dta"],
    "SPSS": [".sav", ".zsav", ".por"],
    "SAS": [".sas7bdat", ".xpt"],
    "R": [".rds", ".rda", ".rdata"],
}
_ZIP = b"PK\x03\x04"
_SIGNATURES = {b"\xd0\xcf\x11\xe0": "xls", b"PAR1": "Parquet", b"<sta": "Stata", b"$FL2": "SPSS", b"$FL3": "SPSS"}
_PROGRAMS = {"xlsx": "Excel", "xls": "Excel", "ods": "OpenDocument"}


def read_source(data: object, wanted: Sequence[str], sheet: str | None = None) -> Source:
    """The user's table. The `wanted` column names tell its header from a title, and its sheet from others."""
    if isinstance(data, pd.DataFrame):
        return Source(_with_named_index(data, wanted))
    if not isinstance(data, str | os.PathLike):
        library = type(data).__module__.partition(".")[0]
        return Source(_from_other_library(data), inferred=[f"The {library} table was read; its rows count from 0."])
    path = Path(data).expanduser()
    try:
        if not path.is_file():
            raise DataError(f"There is no data file at {path}. Check the path.")
        within_limit("bytes in a data file", path.stat().st_size, "Keep only the columns that the model uses.")
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}.") from None
    by_suffix = next((kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes), None)
    kind = _archive_kind(path) if signature == _ZIP else _SIGNATURES.get(signature, by_suffix)
    if kind is None:
        return read_delimited(path, wanted)
    program = _PROGRAMS.get(kind, kind)
    try:
        source = _read_binary(path, kind, wanted, sheet)
    except DataError:
        raise
    except Exception as error:  # each reader fails on a damaged file in its own way
        remedy = "Save it again, without a password." if kind in _PROGRAMS else "Save it again."
        raise DataError(f"{path.name} is not a readable {program} file ({error}). {remedy}") from error
    source.inferred.insert(0, f"{path.name} was read as {program} data.")
    return source


def _archive_kind(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            parts = archive.namelist()
    except zipfile.BadZipFile:
        raise DataError(f"{path.name} is damaged or cut off. Get a whole copy.") from None
    if "content.xml" in parts:
        return "ods"
    if "xl/workbook.bin" in parts:
        raise DataError(f"{path.name} is a binary Excel workbook. Save it as xlsx.")
    if "[Content_Types].xml" not in parts:
        raise DataError(f"{path.name} is a zip archive. Unpack it, and give the data file inside.")
    return "xlsx"


def _from_other_library(data: object) -> pd.DataFrame:
    """A table of polars, PyArrow or another library that Narwhals knows."""
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    if not isinstance(table, narwhals.DataFrame | narwhals.LazyFrame):
        raise DataError(
            f"`data` must be a pandas DataFrame, a polars one or the path of a file, not a {type(data).__name__}."
        )
    try:
        table = table.lazy().collect()
        # pandas has no integers this wide.
        wide = [name for name, kind in table.schema.items() if kind == narwhals.Int128]
        frame = table.with_columns(narwhals.col(name).cast(narwhals.String) for name in wide).to_pandas()
    except Exception as error:  # each library fails in its own way
        raise DataError(f"The {type(data).__name__} given as `data` cannot be read ({error}).") from error
    # Only an Enum's levels have an order. The others come as they were first met.
    for name in (name for name, kind in table.schema.items() if kind == narwhals.Categorical):
        levels = sorted(frame[name].cat.categories, key=lambda level: label_order(str(level)))
        frame[name] = frame[name].cat.reorder_categories(levels)
    return frame


def _with_named_index(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    missing = {header_key(name) for name in wanted} - {header_key(name) for name in frame.columns}
    frame = frame.copy(deep=False)
    for name in frame.index.names:
        if name is not None and header_key(name) in missing:
            frame[name] = frame.index.get_level_values(name)
    return frame


def _read_binary(path: Path, kind: str, wanted: Sequence[str], sheet: str | None) -> Source:
    if kind in _PROGRAMS:
        return read_workbook(path, kind, wanted, sheet)
    if kind == "Parquet":
        frame = _with_named_index(pd.read_parquet(path), wanted)
        return Source(frame.set_axis(np.arange(1, len(frame) + 1)), path.name)
    if kind == "R":
        from .r_data import read_r

        return read_r(path, wanted, sheet)
    return read_statistical(path, kind)
