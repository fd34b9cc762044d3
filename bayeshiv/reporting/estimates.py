"""The table that sets the estimators side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import Row
from bayeshiv.core.parameters import row_label, row_listing
from bayeshiv.numerics.rounding import rounded
from bayeshiv.plotting.style import unit_text
from bayeshiv.results.fit import Fit

from .page import Block, Cell, Grid, interval

_STYLES = {"agree": "good", "skewed likelihood": "warn", "prior-driven": "warn", "extended": "warn", "pooled": "good"}
VERDICTS = {
    "agree": "posterior and MLE tell the same story.",
    "skewed likelihood": "they differ because the likelihood's peak and its mass lie apart, not because of the prior.",
    "prior-driven": "another reasonable prior would move the posterior.",
    "extended": "they differ, and the posterior is of a model with additions that the MLE lacks.",
    "pooled": "they differ because the posterior borrows from the other groups, and the MLE does not.",
    "not identified": "the data alone do not bound the quantity; any closed interval for it comes from the prior.",
    "boundary": "the MLE is at the edge of its range, such as a rate of 0.",
    "not converged": "the sampler or the optimiser failed; do not use the numbers.",
}


def row_title(row: Row | None, name: str, fit: Fit) -> Cell:
    if row is None:
        return Cell(name)
    unit = unit_text(row.quantity.unit, fit.study.clock)
    meaning = fit.study.words.meaning(row.quantity.meaning).removeprefix("the ") + f" ({unit})" * bool(unit)
    return Cell(row_label(row.quantity.name, None, row.label), meaning)


def side_by_side(
    columns: Sequence[tuple[str, pd.DataFrame]],
    fit: Fit,
    names: list[str],
    last: Mapping[str, list[Cell]] | None = None,
) -> list[list[Cell]]:
    """A row for each name with an interval from each (kind of fit, summary), under a heading for each level."""
    meanings, rows = fit.rows(), []
    levels = {name: meanings[name].level if name in meanings else None for name in names}
    for level in dict.fromkeys(levels.values()):
        rows += [[Cell(level or "Other rows")]] * any(levels.values())
        for name in (name for name in names if levels[name] == level):
            cells = [
                interval(table.loc[name], kind) if name in table.index else Cell("", style="number")
                for kind, table in columns
            ]
            rows.append(
                [
                    row_title(meanings.get(name), name, fit),
                    *cells,
                    *([] if last is None else last.get(name, [Cell("")] * 2)),
                ]
            )
    return rows


def estimates_block(fits: Mapping[str, Fit], comparison: pd.DataFrame | None) -> list[Block]:
    main = next(iter(fits.values()))
    columns = {fit.label: (fit.kind, table) for fit in fits.values() if len(table := fit.summary())}
    names = list(dict.fromkeys(name for _, table in columns.values() for name in table.index))
    text = "Each estimate has its 95% interval below it. Where the data give only one end, that bound stands alone."
    last, extra, legend = None, [], {}
    if comparison is not None:
        prior = comparison[["prior", "prior_lower", "prior_upper"]].set_axis(["estimate", "lower", "upper"], axis=1)
        columns = {"Prior": ("posterior", prior), **columns}
        last = {
            name: [
                Cell(
                    "–"
                    if np.isnan(row["shift"])
                    else rounded(row["shift"])
                    if abs(row["shift"]) > 100
                    else f"{row['shift']:+.2f}".replace("-", "−"),
                    style="number",
                ),
                Cell(
                    row["verdict"],
                    "",
                    _STYLES.get(row["verdict"], "bad"),
                ),
            ]
            for name, row in comparison.iterrows()
        }
        extra = [Cell("Shift", style="number"), Cell("Verdict")]
        legend = {verdict: meaning for verdict, meaning in VERDICTS.items() if verdict in set(comparison["verdict"])}
        text += " The shift is the posterior median less the MLE, in posterior standard deviations."
    header = [Cell("Quantity"), *(Cell(label, style="number") for label in columns), *extra]
    lines = [header, *side_by_side(list(columns.values()), main, names, last)]
    for line in lines if comparison is not None else ():
        for place in (1, -2) if len(line) > 1 else ():  # on a phone, the prior and the shift make way for the verdict
            line[place] = replace(line[place], style="number optional")
    table = Grid(lines[0], lines[1:])
    plateaus: dict[str, list[str]] = {}
    if comparison is not None:
        for name in comparison.attrs["plateaus"]:
            plateaus.setdefault(comparison.at[name, "explanation"], []).append(name)
    footnotes = [f"For {row_listing(rows)}, {sentence[0].lower()}{sentence[1:]}" for sentence, rows in plateaus.items()]
    return [Block(paragraphs=[text], facts=legend, table=table), Block(paragraphs=footnotes)]
