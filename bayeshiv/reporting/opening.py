"""A report's first screen: the answer in words, one figure, and the headline numbers with their cautions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pandas as pd

from bayeshiv.core.outputs import Row
from bayeshiv.core.parameters import Level
from bayeshiv.errors import listing, plural
from bayeshiv.notes import Note
from bayeshiv.numerics.rounding import bound_text, rounded
from bayeshiv.plotting.style import draw_curve, lines_of, unit_text
from bayeshiv.results.average import Average
from bayeshiv.results.fit import Fit

from .cautions import lettered
from .figures import Curves, overlay
from .page import Cell, Grid, Picture, interval, picture

_MOST_SENTENCES, _MOST_NAMED = 3, 4
_MOST_ROWS, _MOST_COLUMNS = 6, 3
SIZE = (4.8, 3.4)


@dataclass(frozen=True, eq=False)
class Headline:
    """The main fit's headline rows, as many as a small table holds."""

    fits: Mapping[str, Fit]

    @property
    def main(self) -> Fit:
        return next(iter(self.fits.values()))

    @cached_property
    def summaries(self) -> dict[str, pd.DataFrame]:
        return {kind: fit.summary() for kind, fit in self.fits.items()}

    @cached_property
    def rows(self) -> dict[str, Row]:
        """All of them. A model with none has its other rows stand in."""
        known = {name: row for name, row in self.main.rows().items() if name in self.summaries[self.main.kind].index}
        return {name: row for name, row in known.items() if row.quantity.headline} or known

    @cached_property
    def _quantities(self) -> list[dict[Level, Row]]:
        found: dict[tuple[str, str | None], dict[Level, Row]] = {}
        for row in sorted(self.rows.values(), key=lambda row: row.label is not None):
            found.setdefault((row.quantity.name, row.label), {})[row.level] = row
        return list(found.values())[: _MOST_COLUMNS if self.main.study.by else _MOST_ROWS]

    @cached_property
    def _levels(self) -> list[Level]:
        """A total is always among them."""
        levels = list(dict.fromkeys(level for own in self._quantities for level in own))
        totals = [level for level in levels if level not in self.main.study.strata]
        return [*[level for level in levels if level not in totals][: _MOST_ROWS - len(totals)], *totals]

    @property
    def shown(self) -> list[str]:
        return [own[level].name for level in self._levels for own in self._quantities if level in own]

    def _bound(self, name: str) -> str:
        """Where the data give no more. A posterior alone cannot tell."""
        kind = "mle" if self.main.kind == "posterior" else self.main.kind
        table = self.summaries.get(kind)
        return "" if table is None or name not in table.index else bound_text(table.loc[name])

    def _subject(self, row: Row) -> str:
        which = "" if row.label is None else f" in state {row.label}" if row.label.isdecimal() else f" for {row.label}"
        return self.main.study.words.meaning(row.quantity.meaning) + which

    def _unit(self, row: Row) -> str:
        return unit_text(row.quantity.unit, self.main.study.clock)

    def _stated(self, row: Row) -> str:
        unit, numbers = f" {self._unit(row)}".rstrip(), self.summaries[self.main.kind].loc[row.name]
        if bound := self._bound(row.name):
            return bound + unit * bound[-1].isdigit()
        return f"{rounded(numbers['estimate'])}{unit} ({rounded(numbers['lower'])} to {rounded(numbers['upper'])})"

    def _stated_for(self, row: Row) -> str:
        level = f"{self.main.study.by} {row.level}" if str(row.level).isdecimal() else row.level
        return f"{self._stated(row)} for {level}"

    @cached_property
    def answer(self) -> list[str]:
        own = self.main.model.presentation.answer
        return [self.main.study.words(own(self.main))] if own and not isinstance(self.main, Average) else []

    def sentences(self) -> list[str]:
        found = list(self.answer)
        for own in self._quantities[: _MOST_SENTENCES - len(found)]:
            subject, rows = _capital(self._subject(next(iter(own.values())))), list(own.values())
            if whole := [row for row in rows if row.level is None or row.level not in self.main.study.strata]:
                found.append(f"{subject} is {self._stated(whole[0])}{' in all' * (len(rows) > 1)}.")
            elif len(rows) <= _MOST_NAMED:
                found.append(f"{subject} is {listing(map(self._stated_for, rows))}.")
            else:
                rows.sort(key=lambda row: self.summaries[self.main.kind].at[row.name, "estimate"])
                lowest, highest = map(self._stated_for, (rows[0], rows[-1]))
                found.append(f"{subject} runs from {lowest} to {highest}, over {len(rows)} groups.")
        return found

    def _cell(self, row: Row, cautions: Sequence[Note]) -> Cell:
        numbers, mle = self.summaries[self.main.kind].loc[row.name], self.summaries.get("mle")
        cell, bound = interval(numbers, self.main.kind), self._bound(row.name)
        if self.main.kind == "posterior" and bound:
            cell = Cell(bound, f"posterior {cell.text}\n{cell.detail}", "number")
        elif self.main.kind == "posterior" and mle is not None and row.name in mle.index:
            cell = replace(cell, detail=f"{cell.detail}\nMLE {rounded(mle.at[row.name, 'estimate'])}")
        marks = [mark for mark, note in lettered(cautions) if row.name in note.quantities]
        return replace(cell, mark=",".join(marks))

    def table(self, cautions: Sequence[Note]) -> Grid:
        firsts = [next(iter(own.values())) for own in self._quantities]
        titles = [
            Cell(_capital(self._subject(row).removeprefix("the ").rstrip(",")), self._unit(row)) for row in firsts
        ]
        left = len(self.rows) - len(self.shown)
        more = [[Cell(f"and {plural(left, 'more number')} under Estimates")]] * bool(left)
        if self.main.study.by is None:
            rows = [[title, self._cell(row, cautions)] for title, row in zip(titles, firsts, strict=True)]
            return Grid([Cell(""), Cell(self.main.label, "", "number")], rows + more)
        rows = [
            [
                Cell(level or "all"),
                *(self._cell(own[level], cautions) if level in own else Cell("") for own in self._quantities),
            ]
            for level in self._levels
        ]
        return Grid([Cell(self.main.study.by), *(replace(title, style="number") for title in titles)], rows + more)

    def figure(self, curves: Curves) -> Picture:
        """The model's first curve, from every fit or for every group."""
        main, (first, frame) = self.main, next(iter(curves.values()))
        lines = lines_of(frame)
        if main.study.by and len(main.study.strata) > _MOST_ROWS and self._quantities:
            return picture(partial(main.plot, "forest"), "The main result by group", (SIZE[0], 4.2))
        if len(lines) == 1:
            draw = partial(overlay, curves=curves, key=next(iter(lines)), by_estimator=True, title=frame.attrs["title"])
            return picture(draw, frame.attrs["title"], SIZE)
        if main.study.by and frame.attrs["group"]:
            frame = frame[frame[frame.attrs["by"]] == frame[frame.attrs["by"]].iloc[0]]
        return picture(partial(draw_curve, frame=frame, fit=first), frame.attrs["title"], SIZE)


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]
