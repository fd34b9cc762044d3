"""Spreadsheets: xlsx, xls and ods.

A cell's value is not all that a sheet says. Its format can make a date a month, a merge gives it to several rows,
and an error or a formula that was never calculated must not pass as empty. Each kind of file is read by the library
that shows these.
"""

from __future__ import annotations

import datetime as dt
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from bayeshiv.errors import DataError

from .dates import EXCEL_EPOCH, stored_periods
from .source import HEADER_SEARCH_ROWS, Source, Unreadable, choose_table, find_header

type Place = tuple[int, int]
#: The first and last cells of a merged range.
type Merge = tuple[Place, Place]

#: A sheet with a value far outside its table would take too much memory to hold as a rectangle.
_MOST_CELLS = 100_000_000
_EPOCH_1904 = dt.datetime(1904, 1, 1)


@dataclass
class Sheet:
    """The filled cells by row and column, counted from 0."""

    cells: dict[Place, Any] = field(default_factory=dict)
    #: The dates whose format shows no day: "M" if it shows the month, "Q" the quarter, and "Y" only the year.
    periods: dict[Place, str] = field(default_factory=dict)
    merges: list[Merge] = field(default_factory=list)
    epoch: dt.datetime = EXCEL_EPOCH

    def put(self, place: Place, value: object, period: str | None = None) -> None:
        if value is not None and value != "":
            self.cells[place] = value
            if period and isinstance(value, dt.date):
                self.periods[place] = period

    def head(self) -> list[list[Any]]:
        rows: list[list[Any]] = [[] for _ in range(HEADER_SEARCH_ROWS)]
        for (row, _), value in self.cells.items():
            if row < HEADER_SEARCH_ROWS:
                rows[row].append(value)
        return rows


type Chooser = Callable[[dict[str, Sheet]], str]


def read_workbook(path: Path, kind: str, wanted: Sequence[str], sheet: str | None) -> Source:
    def choose(sheets: dict[str, Sheet]) -> str:
        return choose_table(path, {name: find_header(own.head(), wanted)[1][0] for name, own in sheets.items()}, sheet)

    name, found = {"xlsx": _read_xlsx, "xls": _read_xls, "ods": _read_ods}[kind](path, choose)
    if not found.cells:
        raise DataError(f"{path.name} is empty. It needs a header and at least one row.")
    top = find_header(found.head(), wanted)[0]
    inferred = [f"The table is on sheet {name!r}, with its header in row {top + 1}."]
    cells = found.cells | _periods(found)
    merges = [(first, last) for first, last in found.merges if top < first[0] < last[0] and first in cells]
    for first, last in merges:
        cells |= {(row, first[1]): cells[first] for row in range(first[0], last[0] + 1)}
    if merges:
        inferred.append("A cell merged over several rows gives its value to each.")
    for (row, left), (bottom, right) in found.merges:
        if row > top and (row, left) in cells:
            cause = "the cell is merged with the one to its left"
            covered = Unreadable("merged", cause, "Split them, and fill in each or leave it empty.")
            cells |= {(at, column): covered for at in range(row, bottom + 1) for column in range(left + 1, right + 1)}
    rows = sorted({row for row, _ in cells if row > top})
    columns = sorted({column for _, column in cells})
    frame = pd.DataFrame({at: [cells.get((row, at)) for row in rows] for at in columns}, dtype=object)
    frame = frame.set_axis([str(cells.get((top, at), "")) for at in columns], axis=1)
    return Source(frame.set_axis([row + 1 for row in rows]), path.name, inferred, epoch=found.epoch)


def _periods(sheet: Sheet) -> dict[Place, Any]:
    groups: dict[tuple[int, str], list[Place]] = {}
    for place, period in sheet.periods.items():
        groups.setdefault((place[1], period), []).append(place)
    found: dict[Place, Any] = {}
    for (_, period), places in groups.items():
        dates = pd.Series([pd.Timestamp(sheet.cells[place]) for place in places])
        found |= zip(places, stored_periods(dates, period), strict=True)
    return found


@cache
def _period_shown(number_format: str) -> str | None:
    """The period that an Excel number format shows, if it shows a year and no day.

    >>> [_period_shown(text) for text in ("mmm-yy", "[$-de-DE]yyyy;@", "d-mmm-yy", "General")]
    ['M', 'Y', None, None]
    """
    letters = set(re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format).lower())
    return None if "y" not in letters or letters & set("dhs") else "M" if "m" in letters else "Y"


def _check_extent(path: Path, sheet: Sheet) -> None:
    height, width = (max((place[axis] for place in sheet.cells), default=0) + 1 for axis in (0, 1))
    if height * width > _MOST_CELLS:
        raise DataError(f"{path.name} has values as far as row {height:,} and column {width:,}. Delete the strays.")


def _read_xlsx(path: Path, choose: Chooser) -> tuple[str, Sheet]:
    import openpyxl
    from python_calamine import CalamineWorkbook

    def cells(page: Any, most: int | None = None) -> Iterator[tuple[Place, Any]]:
        page.reset_dimensions()  # some programs write wrong ones, which would hide rows
        for row, line in enumerate(page.iter_rows(max_row=most)):
            yield from (((row, column), cell) for column, cell in enumerate(line))

    def read(page: Any, most: int | None = None) -> Sheet:
        sheet = Sheet(epoch=book.epoch)
        for place, cell in cells(page, most):
            sheet.put(place, cell.value, _period_shown(cell.number_format) if cell.data_type == "d" else None)
            if cell.data_type == "str":  # a formula whose result is empty text
                blank_results.add((page.title, place))
        return sheet

    content = path.read_bytes()
    blank_results: set[tuple[str, Place]] = set()
    with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
        name = choose({page.title: read(page, HEADER_SEARCH_ROWS) for page in book.worksheets})
        sheet = read(book[name])
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = b"".join(
            archive.read(part) for part in archive.namelist() if re.search(r"(book|sheets/\w+).xml$", part)
        )
    if re.search(rb"<(\w+:)?f[ >]", parts):
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True)) as written:
            formulas = {place: cell.value for place, cell in cells(written[name]) if cell.data_type == "f"}
        # A program that cannot calculate stores no result, or stores 0 and asks for a calculation on opening.
        placeholders = b'fullCalcOnLoad="1"' in parts and not any(sheet.cells.get(place) for place in formulas)
        for place, formula in formulas.items():
            if placeholders if place in sheet.cells else (name, place) not in blank_results:
                remedy = "Open the workbook in a spreadsheet program and save it."
                text = str(getattr(formula, "text", formula))
                sheet.cells[place] = Unreadable(text, "the formula has never been calculated", remedy)
    if re.search(rb"<(\w+:)?mergeCell ", parts):
        _check_extent(path, sheet)
        with CalamineWorkbook.from_filelike(io.BytesIO(content)) as merged:
            sheet.merges = merged.get_sheet_by_name(name).merged_cell_ranges or []
    return name, sheet


def _read_xls(path: Path, choose: Chooser) -> tuple[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=path.read_bytes(), formatting_info=True, logfile=io.StringIO())
    sheets = {}
    for page in book.sheets():
        merges = [((top, left), (bottom - 1, right - 1)) for top, bottom, left, right in page.merged_cells]
        sheet = sheets[page.name] = Sheet(merges=merges, epoch=_EPOCH_1904 if book.datemode else EXCEL_EPOCH)
        for row, line in enumerate(page.get_rows()):
            for column, cell in enumerate(line):
                value, period = cell.value, None
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    value = xlrd.error_text_from_code[value]
                elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                    value = bool(value)
                elif cell.ctype == xlrd.XL_CELL_DATE and 0 <= value < 2_950_000:  # up to about the year 9999
                    shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""
                    if shown.lower().startswith("[h"):
                        value = dt.timedelta(days=value)
                    else:
                        value, period = xlrd.xldate_as_datetime(value, book.datemode), _period_shown(shown)
                sheet.put((row, column), value, period)
    name = choose(sheets)
    return name, sheets[name]


def _read_ods(path: Path, choose: Chooser) -> tuple[str, Sheet]:
    """Calamine gives the values. It gives no formats, merges or errors, so those come from the file's own XML."""
    from python_calamine import CalamineWorkbook

    with zipfile.ZipFile(path) as archive:
        parts = [
            ElementTree.fromstring(archive.read(part))
            for part in ("content.xml", "styles.xml")
            if part in archive.namelist()
        ]
    periods = _ods_periods(parts)
    sheets: dict[str, Sheet] = {}
    for table in parts[0].iterfind(".//{*}spreadsheet/{*}table"):
        sheet = sheets[_attributes(table)["name"]] = Sheet()
        for (row, column), cell, text in _ods_cells(table):
            is_error = cell.get("value-type") == "error" or ("formula" in cell and re.match("#|Err:", text))
            sheet.cells[row, column] = text if is_error else None
            if "formula" in cell and "value-type" not in cell and not text:
                remedy = "Open the workbook in a spreadsheet program and save it."
                sheet.cells[row, column] = Unreadable(cell["formula"], "the formula has never been calculated", remedy)
            if period := periods.get(cell.get("style-name", "")):
                sheet.periods[row, column] = period
            height, width = (int(cell.get(f"number-{axis}-spanned", 1)) for axis in ("rows", "columns"))
            if height * width > 1:
                sheet.merges.append(((row, column), (row + height - 1, column + width - 1)))
        _check_extent(path, sheet)
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        for name, marked in sheets.items():
            sheet = sheets[name] = Sheet(merges=marked.merges)
            for row, line in enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False)):
                for column, value in enumerate(line):
                    sheet.put((row, column), value, marked.periods.get((row, column)))
            sheet.cells |= {place: error for place, error in marked.cells.items() if error}
    name = choose(sheets)
    for null in parts[0].iterfind(".//{*}null-date"):
        sheets[name].epoch = dt.datetime.fromisoformat(_attributes(null).get("date-value", "1899-12-30"))
    return name, sheets[name]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.attrib.items()}


def _ods_periods(parts: list[ElementTree.Element]) -> dict[str, str]:
    """The period that each cell style shows, among those that show a year and no day."""
    formats = {}
    for style in (style for part in parts for style in part.iterfind(".//{*}date-style")):
        shown = {child.tag.rpartition("}")[2] for child in style}
        if "year" in shown and not shown & {"day", "week-of-year", "hours"}:
            formats[_attributes(style)["name"]] = "M" if "month" in shown else "Q" if "quarter" in shown else "Y"
    styles = (_attributes(style) for part in parts for style in part.iterfind(".//{*}style"))
    return {own["name"]: formats[own["data-style-name"]] for own in styles if own.get("data-style-name") in formats}


def _ods_cells(table: ElementTree.Element) -> Iterator[tuple[Place, dict[str, str], str]]:
    """Each filled cell's attributes and text. The file writes a run of equal rows, columns or cells once."""
    styles: list[str] = []
    for own in map(_attributes, table.iterfind(".//{*}table-column")):
        styles += [own.get("default-cell-style-name", "")] * int(own.get("number-columns-repeated", 1))
    top = 0
    for line in table.iterfind(".//{*}table-row"):
        left, height = 0, int(_attributes(line).get("number-rows-repeated", 1))
        for cell in line:
            own = _attributes(cell)
            width = int(own.get("number-columns-repeated", 1))
            if "value-type" in own or "formula" in own:
                text = "".join(piece for part in cell.iterfind("{*}p") for piece in part.itertext())
                for column in range(left, left + width):
                    styled = {"style-name": styles[column] if column < len(styles) else ""} | own
                    yield from (((row, column), styled, text) for row in range(top, top + height))
            left += width
        top += height
