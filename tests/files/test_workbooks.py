"""What a spreadsheet says beside its values: formats, merges, errors and its epoch."""

import datetime as dt

import openpyxl
import pytest
import xlwt
from openpyxl.styles import PatternFill
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import bayeshiv as bh
from tests.files.forms import write_ods
from tests.files.reading import read

every_kind = pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])


def workbook(folder, kind, cells, *, months=False, merged=0, from_1904=False):
    """Column "a", whose dates show as days or `months` and whose first cell may be `merged` over more rows."""
    path = folder / f"t.{kind}"
    rows = [["a", "b"], *([cell, "x"] for cell in cells)]
    shown = "mmm-yy" if months else "dd/mm/yyyy"
    if kind == "ods":
        write_ods(rows, path, months=months, merged=merged, from_1904=from_1904)
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        book.epoch = CALENDAR_MAC_1904 if from_1904 else book.epoch
        for row in rows:
            book.active.append(row)
        for cell in book.active["A"]:
            cell.number_format = shown if cell.is_date else "General"
        if merged:
            book.active.merge_cells(f"A2:A{merged + 1}")
        book.save(path)
    else:
        book = xlwt.Workbook()
        book.dates_1904 = from_1904
        sheet = book.add_sheet("Data")
        for place, (cell, other) in enumerate(rows):
            if cell is not None:
                sheet.write(place, 0, cell, xlwt.easyxf(num_format_str=shown if isinstance(cell, dt.date) else "0"))
            sheet.write(place, 1, other)
        if merged:
            sheet.merged_ranges.append((1, merged, 0, 0))
        book.save(path)
    return path


@every_kind
def test_dates_shown_as_months_are_months_unless_their_days_vary(tmp_path, kind):
    firsts = [dt.date(2020, month, 1) for month in (2, 3, 4, 5)]
    months = read(workbook(tmp_path, kind, [*firsts, dt.date(2020, 6, 15)], months=True))[0]
    assert (months[0], months[-1]) == ("2020-02-01/2020-02-29", "2020-06-01/2020-06-30")
    scattered = [dt.date(2020, 2, 3), dt.date(2020, 3, 17)]
    assert read(workbook(tmp_path, kind, scattered, months=True))[0] == ["2020-02-03", "2020-03-17"]


@every_kind
def test_a_merged_cell_fills_its_rows(tmp_path, kind):
    assert read(workbook(tmp_path, kind, [5, None, None, 7], merged=3), "numbers")[0] == [5, 5, 5, 7]


@every_kind
def test_day_numbers_count_from_the_workbooks_own_epoch(tmp_path, kind):
    path = workbook(tmp_path, kind, [366, dt.date(2020, 3, 2)], from_1904=True)
    assert read(path, date_format="excel")[0] == ["1905-01-01", "2020-03-02"]


@every_kind
def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path, kind):
    cells = [dt.date(1997, 8, 11), dt.date(1999, 11, 6), dt.date(1998, 2, 11), "30/04/1997", "26/11/1998", "13/01/1999"]
    with pytest.raises(bh.DataError, match="day and month look swapped"):
        read(workbook(tmp_path, kind, cells))


def test_a_coloured_cell_in_the_far_corner_is_ignored(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path, "xlsx", [1, 2]))
    book.active["XFD1048576"].fill = PatternFill("solid", start_color="FFFF00")
    book.save(tmp_path / "t.xlsx")
    assert read(tmp_path / "t.xlsx", "numbers")[0] == [1, 2]


def test_an_error_cell_is_not_an_empty_one(tmp_path):
    with pytest.raises(bh.DataError, match=r"row 3 .* a spreadsheet's error"):
        read(workbook(tmp_path, "xlsx", ["x", "#DIV/0!"]), "labels")
