"""The headline results as sentences, and the table that sets the estimators side by side."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeshiv.checks.comparison import status
from bayeshiv.core.outputs import Row
from bayeshiv.core.parameters import row_label, row_listing
from bayeshiv.mle.maximum import BOUNDARY, NOT_IDENTIFIED
from bayeshiv.numerics.rounding import rounded
from bayeshiv.plotting.style import unit_text
from bayeshiv.results.fit import Fit

from .page import Block, Cell, Grid, interval

_STYLES = {"agree": "good", "skewed likelihood": "warn", "prior-driven": "warn", "extended": "warn", "pooled": "good"}
_MOST_FINDINGS = 40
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


def _stated(numbers: pd.Series, unit: str, interval_name: str = "") -> str:
    lower, upper = rounded(numbers["lower"]), rounded(numbers["upper"])
    return f"{rounded(numbers['estimate'])}{unit} ({interval_name}{lower} to {upper})"


def _unidentified(subject: str, row: Row, mle: pd.Series, unit: str) -> str:
    domain = row.quantity.domain
    floor, ceiling = mle["lower"] > domain.lower, mle["upper"] < domain.upper
    start = f"The data do not identify {subject}"
    if floor and ceiling:
        return f"{start} without a further assumption. Under the one in the notes, it is {_stated(mle, unit)}."
    if not floor and not ceiling:
        return f"{start}: any value fits them about as well as any other."
    bound, word = (
        (f"at least {rounded(mle['lower'])}", "larger") if floor else (f"at most {rounded(mle['upper'])}", "smaller")
    )
    return f"{start}. They show only that it is {bound}{unit}; any {word} value fits them about equally well."


def _finding(
    row: Row, fits: Mapping[str, Fit], summaries: Mapping[str, pd.DataFrame], comparison: pd.DataFrame | None
) -> Cell:
    name, first = row.name, next(iter(fits.values()))
    unit = unit_text(row.quantity.unit, first.model.study.clock)
    unit, subject = f" {unit}" * bool(unit), row.quantity.meaning + f" for {row.label}" * (row.label is not None)
    own = {kind: table.loc[name] for kind, table in summaries.items() if name in table.index}
    compared = comparison is not None and name in comparison.index
    verdict = status(fits["mle"], name) if "mle" in own else ""
    verdict = comparison.at[name, "verdict"] if comparison is not None and compared else verdict
    kind = next(iter(own))
    if not verdict:
        noted = {note.kind for note in fits[kind].notes if name in note.quantities}
        verdict = next(
            (
                key.replace("_", "-" if key[0] == "p" else " ")
                for key in ("not_converged", "not_identified", "prior_driven")
                if key in noted
            ),
            "",
        )
    if verdict == NOT_IDENTIFIED and "mle" in own:
        text = _unidentified(subject, row, own["mle"], unit)
        if "posterior" in own:
            text += f" The posterior, {_stated(own['posterior'], unit)}, rests on the prior as well as the data."
    else:
        named = {"posterior": "95% credible interval "}.get(kind, "95% interval ")
        text = f"{subject[:1].upper()}{subject[1:]} is {_stated(own[kind], unit, named)}"
        text += (
            f"; the {fits['mle'].label} estimate is {_stated(own['mle'], '')}.".replace("MLE estimate", "MLE")
            if kind == "posterior" and "mle" in own
            else "."
        )
        if comparison is not None and compared and verdict != "agree":
            text += f" {comparison.at[name, 'explanation']}"
        elif verdict == BOUNDARY:
            text += " That is the edge of its range."
    return Cell(text, "" if verdict == "agree" else verdict, _STYLES.get(verdict, "bad"))


def finding_blocks(fits: Mapping[str, Fit], comparison: pd.DataFrame | None) -> list[Block]:
    summaries = {kind: fit.summary() for kind, fit in fits.items()}
    main = next(iter(fits))
    rows = [row for name, row in fits[main].rows().items() if row.quantity.headline and name in summaries[main].index]
    blocks = [
        Block(
            level or "",
            findings=[
                _finding(row, fits, summaries, comparison) for row in rows[:_MOST_FINDINGS] if row.level == level
            ],
        )
        for level in dict.fromkeys(row.level for row in rows[:_MOST_FINDINGS])
    ]
    return blocks + [Block(paragraphs=["The table of estimates has the rest."])] * (len(rows) > _MOST_FINDINGS)


def row_title(row: Row | None, name: str, fit: Fit) -> Cell:
    if row is None:
        return Cell(name)
    return Cell(row_label(row.quantity.name, None, row.label), unit_text(row.quantity.unit, fit.study.clock))


def side_by_side(
    columns: Mapping[str, pd.DataFrame], fit: Fit, names: list[str], last: Mapping[str, list[Cell]] | None = None
) -> list[list[Cell]]:
    """A row for each name with an interval from each summary, under a heading for each level."""
    meanings, rows = fit.rows(), []
    levels = {name: meanings[name].level if name in meanings else None for name in names}
    for level in dict.fromkeys(levels.values()):
        rows += [[Cell(level or "Other rows")]] * any(levels.values())
        for name in (name for name in names if levels[name] == level):
            cells = [
                interval(*table.loc[name, ["estimate", "lower", "upper"]])
                if name in table.index
                else Cell("", style="number")
                for table in columns.values()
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
    columns = {fit.label: fit.summary() for fit in fits.values()}
    columns = {label: table for label, table in columns.items() if len(table)}
    names = list(dict.fromkeys(name for table in columns.values() for name in table.index))
    text = "Each estimate has its 95% interval below it; ∞ marks an interval with no end."
    last, extra, legend = None, [], {}
    if comparison is not None:
        prior = comparison[["prior", "prior_lower", "prior_upper"]].set_axis(["estimate", "lower", "upper"], axis=1)
        columns = {"Prior": prior, **columns}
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
    lines = [header, *side_by_side(columns, main, names, last)]
    for line in lines if comparison is not None else ():
        for place in (1, -2) if len(line) > 1 else ():  # on a phone, the prior and the shift make way for the verdict
            line[place] = replace(line[place], style="number optional")
    table = Grid(lines[0], lines[1:])
    plateaus: dict[str, list[str]] = {}
    if comparison is not None:
        for name in comparison.attrs["plateaus"]:
            plateaus.setdefault(comparison.at[name, "explanation"], []).append(name)
    footnotes = [f"For {row_listing(rows)}, {sentence[0].lower()}{sentence[1:]}" for sentence, rows in plateaus.items()]
    glossary = {row.quantity.name: row.quantity.meaning for name, row in main.rows().items() if name in names}
    return [
        Block(paragraphs=[text], facts=legend, table=table),
        Block(paragraphs=footnotes),
        Block("What each quantity is", facts=glossary, folded=True),
    ]
