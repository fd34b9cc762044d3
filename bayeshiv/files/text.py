"""Users' labels, made safe for where they are going."""

from __future__ import annotations

import re

import pandas as pd


def for_plot(text: object) -> str:
    """Text that matplotlib will neither typeset as mathematics nor hide from a legend, and that SVG allows."""
    printable = re.sub("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", str(text))
    return re.sub("^_", "\u200b_", printable.replace("$", r"\$"))


def for_file_name(text: object) -> str:
    """One plain part of a file name.

    >>> for_file_name("../a b/c")
    'a_b_c'
    """
    return re.sub(r"[^\w-]+", "_", str(text)).strip("_-")[:80] or "unnamed"


def for_spreadsheet(table: pd.DataFrame) -> str:
    """CSV in which no text cell starts a formula: such a cell gets a leading apostrophe.

    Excel reads a file as UTF-8 only if it starts with a byte-order mark, so any that is not plain ASCII gets one.
    """

    def guard(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell

    flat = table.reset_index() if any(table.index.names) else table
    text = str(flat.astype(object).map(guard).rename(columns=guard).to_csv(index=False, lineterminator="\n"))
    return text if text.isascii() else f"\ufeff{text}"
