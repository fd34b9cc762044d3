"""When each subject's origin was, within its window: the table and the plot."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import probability
from bayeshiv.core.origins import Windows
from bayeshiv.core.outputs import Exhibit, PlotAxes, PlotFigure
from bayeshiv.core.subjects import plain_ids
from bayeshiv.errors import DataError
from bayeshiv.files.cells import label_text
from bayeshiv.files.text import for_plot
from bayeshiv.plotting.style import COLOURS, date_axis, finish
from bayeshiv.progress import counted

from .fit import Fit
from .parametric import ParametricFit

_DRAWS, _ROWS_AT_ONCE = 200, 32
_MOST_DRAWN = 30
#: Past this many windows, the report does not spend the time to place them all.
_MOST_REPORTED = 500


def origins_table(
    windows_of: Callable[[Any], Windows], fit: Fit, prob: float = 0.95, subject: object = None
) -> pd.DataFrame:
    """The time of each subject's origin, given their records. `windows_of` takes a stratum's likelihood."""
    if not isinstance(fit, ParametricFit):
        raise DataError("This needs a fitted delay. Ask the result of mle() or sample() for it.")
    study, prob, parts = fit.study, probability("prob", prob), []
    assert study.ids is not None
    ids, shares = plain_ids(study.ids), [0.5, (1 - prob) / 2, (1 + prob) / 2]
    for level in study.strata if subject is None else [study.level_of(subject)]:
        windows, (number, row, _) = windows_of(study.strata[level]), study.strata[level].members
        chosen = slice(None) if subject is None else ids[number].astype(str) == label_text(subject)
        number, row = number[chosen], row[chosen]
        if fit.kind == "posterior":
            values = fit.value_draws(level, _DRAWS, np.random.default_rng(0))
        else:
            values = {name: value[None] for name, value in fit.conditional_point(level).items()}
        found = np.where(np.isfinite(windows.last), windows.last, np.nan)[:, None] + np.zeros(3)
        open_rows = np.intersect1d(row, np.flatnonzero(windows.first < found[:, 0]))
        for first in counted(range(0, len(open_rows), _ROWS_AT_ONCE), "batch"):
            rows = open_rows[first : first + _ROWS_AT_ONCE]
            found[rows] = windows.quantiles(values, rows, shares)
        times = dict(zip(("estimate", "lower", "upper"), found[row].T, strict=True))
        times |= {"earliest": windows.first[row], "latest": windows.last[row]}
        own = {"subject": ids[number]} | {name: study.clock.show(item) for name, item in times.items()}
        parts.append(pd.DataFrame(own | ({} if level is None else {study.level_column(own): level}), index=number))
    frame = pd.concat(parts).sort_index()
    frame.attrs = study.about.copy()
    return frame


def plot_origins(fit: Fit, ax: PlotAxes, prob: float = 0.95, subject: object = None) -> None:
    """The subjects with the longest windows, or one subject."""
    table = fit.table("subjects", prob=prob, subject=subject).dropna(subset="estimate")
    shown = table.loc[(table["latest"] - table["earliest"]).nlargest(_MOST_DRAWN).index].sort_values("estimate")
    places, colour = np.arange(len(shown)), COLOURS[fit.kind]
    ax.hlines(places, shown["earliest"], shown["latest"], color="0.8", linewidth=5, label="window")
    ax.hlines(places, shown["lower"], shown["upper"], color=colour, linewidth=1.5)
    ax.plot(shown["estimate"], places, "o", color=colour, markersize=3, label=f"{fit.label}, with {prob:.0%} interval")
    ax.set_yticks(places, [for_plot(str(name)) for name in shown["subject"]], fontsize="x-small")
    if fit.study.clock.dated:
        date_axis(ax)
    title = "Each origin" if len(shown) == len(table) else f"The origins with the {len(shown)} longest windows"
    xlabel = fit.study.clock.calendar_label("Time of the origin")
    finish(ax, xlabel, "Subject", title + " (simulated data)" * fit.study.simulated)
    ax.legend(frameon=False, fontsize="small")


def origins_exhibit(fit: Fit, windows: int) -> list[Exhibit]:
    """For a study with so many distinct records whose origin is a window."""
    caption = 'Where in its window each origin lies, given the subject\'s records. table("subjects") has them all.'

    def draw(figure: PlotFigure) -> None:
        plot_origins(fit, ax := figure.subplots())
        ax.set_yticks([])  # a report is passed around, so it names nobody

    return [Exhibit("Times of origin", caption, draw=draw, size=(7, 5))] * (0 < windows <= _MOST_REPORTED)
