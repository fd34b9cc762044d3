"""The parts of a page, and how they become one HTML file. The template escapes all text."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayeshiv.core.words import Words
from bayeshiv.files.atomic import write_atomically
from bayeshiv.notes import Note
from bayeshiv.numerics.rounding import bound_text, rounded
from bayeshiv.plotting.style import reword

from .cautions import URGENT, lettered, urgent_first

PANEL_SIZE = (4.0, 3.05)
_MOST_ROWS = 300
# Text stays text, so that the browser finds a font for any script.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bayeshiv", "font.size": 9.5}
_NOTE_TITLES = {"prior_driven": "prior-driven", "high_pareto_k": "high Pareto k"}
#: The user's words, for the pictures of the report that is being written.
WORDS: ContextVar[Words] = ContextVar("words", default=Words())  # noqa: B039


@dataclass(frozen=True)
class Picture:
    source: str
    alt: str
    wide: bool


@dataclass(frozen=True)
class Cell:
    """`detail` goes in smaller type below the text, and `style` is a CSS class of ours."""

    text: str
    detail: str = ""
    style: str = ""
    #: The letters of the cautions on it.
    mark: str = ""


@dataclass(frozen=True)
class Grid:
    """A table whose first column names its rows. A row of one cell is a heading."""

    header: list[Cell]
    rows: list[list[Cell]]


@dataclass
class Block:
    """Shown in this order; any part may be empty. A `folded` block opens on a click."""

    title: str = ""
    paragraphs: Sequence[str] = ()
    notes: Sequence[Cell] = ()
    facts: dict[str, str] = field(default_factory=dict)
    pictures: Sequence[Picture] = ()
    table: Grid | None = None
    folded: bool = False

    def worded(self, words: Words) -> Block:
        return replace(
            self,
            title=words(self.title),
            paragraphs=[words(text) for text in self.paragraphs],
            notes=[replace(note, text=words(note.text)) for note in self.notes],
        )


@dataclass
class Section:
    title: str
    blocks: list[Block]


@dataclass
class Opening:
    """What a report shows before its folded sections."""

    sentences: Sequence[str]
    picture: Picture
    table: Grid
    key: str
    #: The model's own, which are not folded either.
    blocks: Sequence[Block]


def picture(
    draw: Callable[[Any], object], alt: str, size: tuple[float, float] = PANEL_SIZE, whole_figure: bool = False
) -> Picture:
    """An inline image. `draw` gets one panel's axes, or the figure."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]):
        figure = Figure(figsize=size, layout="constrained")
        draw(figure if whole_figure else figure.add_subplot())
        for ax in figure.axes:
            reword(ax, WORDS.get())
        image = io.BytesIO()
        figure.savefig(image, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Picture(f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}", alt, size[0] > 5)


def cell(value: object) -> Cell:
    if isinstance(value, Cell):
        return value
    if isinstance(value, bool | np.bool_):
        return Cell("yes" if value else "no")
    if isinstance(value, int | np.integer):
        return Cell(f"{value:,}" if abs(int(value)) >= 10_000 else str(value), style="number")
    if isinstance(value, float | np.floating):
        return Cell(rounded(float(value)), style="number")
    return Cell("–" if value is None or value is pd.NaT else str(value).removesuffix(" 00:00:00"))


def interval(row: pd.Series, kind: str) -> Cell:
    """One row of the summary of a fit of this kind."""
    if kind != "posterior" and (bound := bound_text(row)):
        return Cell(bound, style="number")
    return Cell(rounded(row["estimate"]), f"{rounded(row['lower'])} to {rounded(row['upper'])}", "number")


def note_cell(note: Note, mark: str = "") -> Cell:
    title = _NOTE_TITLES.get(note.kind, note.kind.replace("_", " "))
    return Cell(note.message, title, "bad" if note.kind in URGENT else "warn", mark)


def grid(table: pd.DataFrame, exact: bool = False) -> Grid:
    """A DataFrame as a table. With `exact`, numbers are shown as given and not rounded."""
    plain_index = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    names = [] if plain_index else [name or "" for name in table.index.names]
    columns = [[_label(key) for key in table.index.get_level_values(at)[:_MOST_ROWS]] for at in range(len(names))]
    for _, column in table.head(_MOST_ROWS).items():
        # Whole numbers are counts or years, which lose their meaning when rounded.
        as_given = column.dtype.kind == "f" and (
            exact or (column.dropna().abs().lt(1e7) & column.dropna().mod(1).eq(0)).all()
        )
        columns.append(
            [Cell(f"{item:.12g}", style="number") if as_given and np.isfinite(item) else cell(item) for item in column]
        )
    titles = [*names, *(" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns)]
    header = [
        Cell(str(title), style="number" * any(item.style == "number" for item in own))
        for title, own in zip(titles, columns, strict=True)
    ]
    rows = [list(row) for row in zip(*columns, strict=True)]
    return Grid(header, rows + [[Cell(f"… and {len(table) - _MOST_ROWS:,} more rows")]] * (len(table) > _MOST_ROWS))


def _label(key: object) -> Cell:
    return Cell(f"{key:.6g}" if isinstance(key, float) else cell(key).text)


def write_page(
    path: str | os.PathLike[str],
    title: str,
    subtitle: str,
    banner: str,
    notes: Iterable[Note],
    sections: Iterable[Section],
    opening: Opening | None = None,
) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shown = [note_cell(note, mark * bool(opening)) for mark, note in lettered(urgent_first(notes))]
    filled = [section for section in sections if section.blocks]
    text = environment.get_template("page.html").render(
        title=title, subtitle=subtitle, banner=banner, notes=shown, sections=filled, opening=opening
    )
    return write_atomically(path, text)
