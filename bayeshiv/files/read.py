"""Open a DataFrame or a file of any supported format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, listing, unknown
from ..limits import within_limit
from .delimited import read_delimited
from .source import HEADER_SEARCH_ROWS, Source, find_header, folded, header_score

_BY_SUFFIX = {
    ".xlsx": "Excel",
    ".xlsm": "Excel",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
}
_BY_SIGNATURE = {b"PK\x03\x04": "Excel", b"PAR1": "Parquet", b"<sta": "Stata"}


def read_source(data: Any, wanted: Sequence[str], sheet: str | None = None) -> Source:
    """The user's table. The `wanted` column names tell its header from a title, and its sheet from others."""
    if isinstance(data, pd.DataFrame):
        return Source(_with_named_index(data, wanted))
    if not isinstance(data, str | os.PathLike):
        raise DataError(f"`data` must be a pandas DataFrame or the path of a file, not a {type(data).__name__}.")
    path = Path(data).expanduser()
    try:
        if not path.is_file():
            raise DataError(f"There is no data file at {path}. Check the path.")
        within_limit("bytes in a data file", path.stat().st_size, "Keep only the columns that the model uses.")
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}.") from None
    if signature == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{path.name} is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    kind = _BY_SIGNATURE.get(signature) or _BY_SUFFIX.get(path.suffix.lower())
    if kind is None:
        return read_delimited(path, wanted)
    try:
        return _read_binary(path, kind, wanted, sheet)
    except DataError:
        raise
    except Exception as error:  # each reader fails on a damaged file in its own way
        raise DataError(f"{path.name} is not a readable {kind} file ({error}). Save it again.") from error


def _with_named_index(frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
    missing = {folded(name) for name in wanted} - {folded(name) for name in frame.columns}
    frame = frame.copy(deep=False)
    for name in frame.index.names:
        if name is not None and folded(name) in missing:
            frame[name] = frame.index.get_level_values(name)
    return frame


def _read_binary(path: Path, kind: str, wanted: Sequence[str], sheet: str | None) -> Source:
    inferred = [f"{path.name} was read as {kind} data."]
    if kind == "Excel":
        return _read_workbook(path, wanted, sheet, inferred)
    if kind == "Parquet":
        frame = _with_named_index(pd.read_parquet(path), wanted)
    elif kind == "Stata":
        frame = pd.read_stata(path)
    else:
        frames = _read_r(path) if kind == "R" else {"": _read_sas(path)}
        name = _choose(path, {key: header_score(item.columns, wanted)[0] for key, item in frames.items()}, sheet)
        frame = frames[name]
        inferred += [f"The table is {name!r}."] if len(frames) > 1 else []
    return Source(frame.set_axis(np.arange(1, len(frame) + 1)), path.name, inferred)


def _choose(path: Path, scores: dict[str, int], sheet: str | None) -> str:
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


def _read_workbook(path: Path, wanted: Sequence[str], sheet: str | None, inferred: list[str]) -> Source:
    import openpyxl

    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        for page in pages.values():
            page.reset_dimensions()  # some programs write wrong ones, which would hide rows
        heads = {
            name: find_header(list(page.iter_rows(max_row=HEADER_SEARCH_ROWS, values_only=True)), wanted)
            for name, page in pages.items()
        }
        name = _choose(path, {name: score[0] for name, (_, score) in heads.items()}, sheet)
        cells = pd.DataFrame(list(pages[name].iter_rows(values_only=True)), dtype=object)
        written = openpyxl.load_workbook(file, read_only=True)[name]
        written.reset_dimensions()
        formulas = pd.DataFrame(list(written.iter_rows(values_only=True)), dtype=object)
    if cells.empty:
        raise DataError(f"{path.name} is empty. It needs a header and at least one row.")
    # In a workbook that was never calculated, formulas have no values: show them, so that none passes as empty.
    is_formula = formulas.map(lambda cell: isinstance(cell, str) and cell.startswith("="))
    cells = cells.mask(is_formula & cells.isna() & ~(is_formula & cells.notna()).any(), formulas)
    place = heads[name][0]
    header = ["" if pd.isna(cell) else str(cell) for cell in cells.iloc[place]]
    frame = cells.iloc[place + 1 :].set_axis(header, axis=1)
    inferred.append(f"The table is on sheet {name!r}, with its header in row {place + 1}.")
    return Source(frame.set_axis(frame.index + 1), path.name, inferred)


def _read_sas(path: Path) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(f"Reading {path.name} needs the `sas` extra: pip install 'bayeshiv[sas]'.") from None
    read = pyreadstat.read_xport if path.suffix.lower() == ".xpt" else pyreadstat.read_sas7bdat
    return read(path)[0]


def _read_r(path: Path) -> dict[str, pd.DataFrame]:
    try:
        import rdata
    except ImportError:
        raise DataError(f"Reading {path.name} needs the `r` extra: pip install 'bayeshiv[r]'.") from None

    def instants(unit: str) -> Any:
        def convert(values: Any, attributes: Any) -> Any:
            numbers = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
            times = pd.to_datetime(numbers, unit=unit)
            zone = np.ravel(attributes.get("tzone", [""]))[0]
            return (times.tz_localize("UTC").tz_convert(zone or "UTC") if unit == "s" else times).array

        return convert

    def durations(values: Any, attributes: Any) -> Any:
        seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
        numbers = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        return pd.to_timedelta(numbers * seconds[np.ravel(attributes["units"])[0]], unit="s").array

    known: dict[Any, Any] = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    known |= dict.fromkeys(["tbl_df", "spec_tbl_df", "data.table", "grouped_df"], known["data.frame"])
    known |= {"Date": instants("D"), "IDate": instants("D"), "POSIXct": instants("s"), "difftime": durations}
    read = rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda
    found = read(path, constructor_dict=known)
    objects = found if isinstance(found, dict) else {"": found}
    return {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}
