"""CSV and TSV files, whatever their encoding, separator and line ends."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Sequence
from itertools import compress, islice
from pathlib import Path

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError, listing, plural
from bayeshiv.limits import within_limit

from .source import HEADER_SEARCH_ROWS, Source, find_header

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}


def _decode(raw: bytes, name: str) -> tuple[str, str]:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        options = ["UTF-16"]
    elif raw[:2000].count(0) > len(raw[:2000]) / 4:
        options = ["UTF-16-LE" if raw[1:2000:2].count(0) > raw[0:2000:2].count(0) else "UTF-16-BE"]
    else:
        options = ["UTF-8", "Windows-1252"]
    for encoding in options:
        try:
            text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n|\r", "\n", text), encoding
        if encoding == "UTF-8":
            line = text.count("\n", 0, text.index("\0")) + 1
            raise DataError(f"{name}, row {line}: there is a NUL character. Remove it, or get an undamaged copy.")
    raise DataError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252. Save it as CSV or xlsx.")


def _rows(text: str, separator: str, most: int | None = None) -> tuple[list[list[str]], list[int]]:
    """The cells of each row, and the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, starts, line = [], [], 1
    for row in islice(reader, most):
        rows.append(row)
        starts.append(line)
        line = reader.line_num + 1
    return rows, starts


def read_delimited(path: Path, wanted: Sequence[str]) -> Source:
    name = path.name
    text, encoding = _decode(path.read_bytes(), name)
    if re.match(r"\s*<(html|!doctype|\?xml|table)\b", text, re.IGNORECASE):
        raise DataError(f"{name} holds HTML or XML. Open it in a spreadsheet program, and save it as xlsx or CSV.")
    within_limit("rows", text.count("\n"), "Collapse identical rows and give their count as `weight`.")
    try:
        heads = {mark: find_header(_rows(text[:100_000], mark, HEADER_SEARCH_ROWS)[0], wanted) for mark in _SEPARATORS}
        # Spaces part the words of titles too, so they separate only if that finds more of the model's columns.
        separator = max(heads, key=lambda mark: (heads[mark][1][0], mark != " ", heads[mark][1][1]))
        if separator == " ":
            text = re.sub(r" +$", "", text, flags=re.MULTILINE)
        rows, starts = _rows(text, separator)
    except csv.Error as error:
        raise DataError(f"{name} cannot be read as CSV ({error}). Look for a quote that never closes.") from None
    if not any(cell.strip() for row in rows for cell in row):
        raise DataError(f"{name} is empty. It needs a header and at least one row.")
    place = heads[separator][0]
    header, body, lines = rows[place], rows[place + 1 :], np.array(starts[place + 1 :], dtype=int)
    inferred = [f"{name} is {encoding} text, separated by {_SEPARATORS[separator]}."]
    if place:
        inferred.append(f"The header is on line {starts[place]}, below {plural(place, 'other line')}.")
    if text.count('"') % 2 and any("\n" in cell for row in body for cell in row):
        line = next(line for line, row in zip(lines, body, strict=True) if any("\n" in cell for cell in row))
        raise DataError(f"{name}, row {line}: a quote opens and never closes. Remove it or close it.")

    is_filled = np.array([bool("".join(row).strip()) for row in body], dtype=bool)
    filled = list(compress(body, is_filled))
    if _has_row_names(header, filled, text.split("\n", starts[place] + 1)[starts[place] - 1 :][:2]):
        header = ["", *header]
        inferred.append("The first column holds R's row names.")
    _check_widths(name, len(header), filled, lines[is_filled], separator)
    width = len(header)
    cells = [row if len(row) == width else [*row, *[None] * width][:width] for row in body]
    frame = pd.DataFrame(cells, index=lines, columns=range(width), dtype=object).set_axis(header, axis=1)
    return Source(frame, name, inferred, separator, not encoding.startswith("UTF"))


def _has_row_names(header: list[str], rows: list[list[str]], first_lines: list[str]) -> bool:
    """R's write.table names no column above its row names, which it quotes or numbers in order."""
    if not rows or any(len(row) != len(header) + 1 for row in rows) or not any(row[-1].strip() for row in rows):
        return False
    names = [row[0] for row in rows]
    quoted = all(line.startswith('"') for line in first_lines)
    return len(set(names)) == len(names) and (quoted or names == [str(n + 1) for n in range(len(names))])


def _check_widths(name: str, width: int, body: list[list[str]], lines: np.ndarray, separator: str) -> None:
    """`body` has the rows that are not blank."""
    widths = np.array(list(map(len, body)), dtype=int)
    long = [lines[place] for place in np.flatnonzero(widths > width) if "".join(body[place][width:]).strip()]
    if long:
        raise DataError(
            f"{name}, row {listing(long)}: more cells than the header's {width}. "
            f"Put quotes around any value that holds {_SEPARATORS[separator]}, or name every column."
        )
    # A short row could be a file cut off in mid-line, whose missing end would read as censoring.
    if separator == " " and (short := lines[widths < width].tolist()):
        raise DataError(
            f"{name}, row {listing(short)}: fewer cells than the header's {width}, and spaces do not show which are "
            "empty. Write NA in each empty cell, or save the table as CSV."
        )
    if len(widths) > 2 and widths[-1] < widths[:-1].min() and widths[-1] < width:
        raise DataError(
            f"{name}, row {lines[-1]}: the last row has {plural(widths[-1], 'cell')} and the header {width}. "
            "If the file was cut off, get a whole copy; if the row is a total or a footnote, delete it."
        )
