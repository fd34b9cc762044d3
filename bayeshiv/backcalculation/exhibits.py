"""The model's own tables, plots and sections of the report."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, one_of
from ..inference.outputs import Exhibit
from ..inference.plots import PALETTE, draw_curve, finish, lines_of


def _stacked(fit: Any, tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Groups' tables as one, with a first column for `by`."""
    name = fit.model._level_column(next(iter(tables.values())).columns)
    if name is None:
        return tables[None]
    return pd.concat(tables, names=[name]).reset_index(level=0).reset_index(drop=True)


def diagnoses_table(fit: Any, prob: float = 0.95) -> pd.DataFrame:
    """The counts, beside the fitted and forecast diagnoses with their prediction limits."""
    frame = fit.curve("diagnoses", prob=prob, predictive=fit.kind != "npmle")
    frame["estimate"] = fit.curve("diagnoses", prob=prob)["estimate"]
    groups = [item.series for item in fit.model._strata.values()]
    counts = [series.counts for series in groups]
    whole = [np.where(np.isnan(series.counts), np.nan, series.reported) for series in groups]
    if fit.model._added:
        added = [level in fit.model._added for level in fit.model._strata]
        shares = np.array(whole)[added]
        counts.append(np.array(counts)[added].sum(axis=0))
        whole.append(np.where(np.ptp(shares, axis=0), np.nan, shares[0]))
    shown = len(frame) // len(counts)
    frame.insert(1, "count", np.array(counts)[:, :shown].ravel())
    if fit.model._arguments["reported"] is not None:
        frame.insert(2, "share_reported", np.array(whole)[:, :shown].ravel())
    return frame


def incubation_table(fit: Any) -> pd.DataFrame:
    """P(diagnosed in a period | infected in a period), at the incubation's point estimate."""
    periods = fit.model._periods
    starts, (infected, diagnosed) = periods.clock.show(periods.starts), np.triu_indices(len(periods))
    pairs = {"infected": starts[infected], "diagnosed": starts[diagnosed]}
    strata = fit.model._strata.items()
    return _stacked(
        fit, {level: pd.DataFrame(pairs | {"probability": x.matrix[diagnosed, infected]}) for level, x in strata}
    )


def treatment_table(fit: Any) -> pd.DataFrame:
    """The numbers of the treatment era, with any regressions that gave them."""
    eras = {level: item.outputs.course.treatment for level, item in fit.model._strata.items()}
    tables = {level: era.table(fit.model._clock) for level, era in eras.items() if era}
    if not tables:
        raise DataError("This model has no `treatment`.")
    return _stacked(fit, tables)


def plot_counts(fit: Any, ax: Any, prob: float = 0.95) -> None:
    """The counts over the fitted and forecast diagnoses."""
    frame = diagnoses_table(fit, prob)
    draw_curve(ax, frame, fit)
    lines, top = lines_of(frame), ax.get_ylim()[1]
    for place, line in enumerate(lines.values()):
        share = line.get("share_reported", 1.0)
        scaled = line["count"] / np.where(share > 0, share, np.nan)
        label = "Counts" + " ÷ share reported" * ("share_reported" in line)
        colour = PALETTE[place % len(PALETTE)] if len(lines) > 1 else "black"
        ax.plot(line["at"], scaled, "o", ms=3, color=colour, label=None if place else label)
        top = np.fmax(top, 1.04 * scaled.max())
    ax.set_ylim(0, top)
    ax.legend(frameon=False, fontsize="small")


def plot_incubation(fit: Any, ax: Any, level: Any = None) -> None:
    """The chance of having been diagnosed, for those infected in a few periods (the paper's Figure 2)."""
    strata, periods = fit.model._strata, fit.model._periods
    level = next(iter(strata)) if level is None else one_of("level", str(level), [name for name in strata if name])
    chosen = np.unique(np.linspace(0, 0.8 * strata[level].outputs.studied, 5).astype(int))
    for colour, cohort in zip(PALETTE, chosen, strict=False):
        since = periods.edges[cohort + 1 :] - periods.edges[cohort : cohort + 2].mean()
        ax.plot(since, np.cumsum(strata[level].matrix[cohort:, cohort]), color=colour, label=periods.labels[cohort])
    shared = len({item.outputs.course for item in strata.values()}) == 1
    title = "Incubation by period of infection" + ("" if shared else f": {level}")
    finish(
        ax, f"Time since the middle of the period ({periods.clock.units})", "Probability of diagnosis by then", title
    )
    ax.legend(frameon=False, fontsize="small", title="Infected in")


TABLES = {"diagnoses": diagnoses_table, "incubation": incubation_table, "treatment": treatment_table}
PLOTS = {"counts": plot_counts, "incubation": plot_incubation}


def _draw(fit: Any, name: str, figure: Any) -> None:
    fit.plot(name, figure.subplots())


def _by_period(fit: Any) -> pd.DataFrame:
    """Cumulative infections and prevalence in at most about 40 periods, laid out like the paper's Table II."""
    model = fit.model
    names = ["cumulative_infections", "prevalence" if model._first.outputs.course.survival_stated else "undiagnosed"]
    frames, columns = {name: fit.curve(name) for name in names}, {}
    for level in model._levels:
        for name, frame in frames.items():
            own = frame if level is None else frame[frame[frame.attrs["by"]] == level]
            title = ("" if level is None else f"{level}: ") + name.removesuffix("_infections")
            columns[title] = [
                f"{_whole(a)} ({_whole(b)}–{_whole(c)})" for a, b, c in own[["estimate", "lower", "upper"]].values
            ]
    table = pd.DataFrame(columns)
    table.index = pd.Index(model._periods.labels[: len(table)], name="period")
    return table[:: -(len(table) // 40 + 1)][::-1]


def _whole(value: float) -> str:
    return f"{value:,.0f}" if value < 1e9 else f"{value:.1e}"


def exhibits(fits: Mapping[str, Any]) -> list[Exhibit]:
    fit = next((fits[kind] for kind in ("posterior", "mle", "npmle") if kind in fits), None)
    if fit is None:
        return []
    limits = "bootstrap bands for their mean" if fit.kind == "npmle" else "95% prediction limits"
    found = [
        Exhibit("Fitted and forecast diagnoses", f"The counts, and {limits}.", draw=partial(_draw, fit, "counts")),
        Exhibit(
            "The incubation that was used",
            "The chance of having been diagnosed, at the incubation's point estimate. Every estimate rests on it.",
            draw=partial(_draw, fit, "incubation"),
        ),
        Exhibit("Numbers by period", f"At the end of each period, with 95% intervals ({fit._label}).", _by_period(fit)),
    ]
    courses = {item.outputs.course for item in fit.model._strata.values()}
    if any(course.treatment for course in courses):
        era = next(iter(courses)).treatment
        table = era.table(fit.model._clock) if len(courses) == 1 else treatment_table(fit)
        table = table.dropna(axis=1, how="all")
        table = table.set_index([name for name in table.columns if name not in ("value", "se")])
        caption = "These numbers are inputs. The counts cannot check them, and the intervals take them as known."
        found.append(Exhibit("The treatment era", caption, table))
    return found
