"""The model in words, its own tables and plots, and its sections of the report."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.components.walk import TREND_SD
from bayeshiv.core.outputs import Exhibit, PlotAxes, PlotFigure
from bayeshiv.core.parameters import base_name, row_label
from bayeshiv.core.presentation import Presentation, prior_lines
from bayeshiv.errors import DataError, one_of, plural
from bayeshiv.numerics import NUMPY
from bayeshiv.plotting.style import PALETTE, draw_curve, finish, lines_of
from bayeshiv.results.fit import Fit
from bayeshiv.results.posterior import Posterior

from .goodness import findings
from .outputs import MORTAL
from .study import CountStudy, study_at


def _stacked(fit: Fit, tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """Groups' tables as one, with a first column for `by`."""
    name = fit.study.level_column(next(iter(tables.values())).columns)
    if name is None:
        return tables[None]
    return pd.concat(tables, names=[name]).reset_index(level=0).reset_index(drop=True)


def _at_estimate(fit: Fit) -> CountStudy:
    """The study, with a posterior's assumptions at their medians. The other fits' are in place already."""
    assumptions = fit.study.setup.assumptions
    if not (assumptions.numbers and isinstance(fit, Posterior)):
        return fit.study
    return study_at(fit.study, assumptions.point(NUMPY, fit.point(next(iter(fit.study.strata)))))


def diagnoses_table(fit: Fit, prob: float = 0.95) -> pd.DataFrame:
    """The counts, beside the fitted and forecast diagnoses with their prediction limits."""
    frame = fit.curve("diagnoses", prob=prob, predictive=fit.kind != "npmle")
    frame["estimate"] = fit.curve("diagnoses", prob=prob)["estimate"]
    groups = [item.series for item in fit.study.strata.values()]
    counts = [series.counts for series in groups]
    whole = [np.where(np.isnan(series.counts), np.nan, series.reported) for series in groups]
    if fit.study.added:
        added = [level in fit.study.added for level in fit.study.strata]
        shares = np.array(whole)[added]
        counts.append(np.array(counts)[added].sum(axis=0))
        whole.append(np.where(np.ptp(shares, axis=0), np.nan, shares[0]))
    shown = len(frame) // len(counts)
    frame.insert(1, "count", np.array(counts)[:, :shown].ravel())
    if fit.study.arguments["reported"] is not None:
        frame.insert(2, "share_reported", np.array(whole)[:, :shown].ravel())
    return frame


def incubation_table(fit: Fit) -> pd.DataFrame:
    """P(diagnosed in a period | infected in a period), at the incubation's point estimate."""
    periods = fit.study.setup.periods
    starts, (infected, diagnosed) = periods.clock.show(periods.starts), np.triu_indices(len(periods))
    pairs = {"infected": starts[infected], "diagnosed": starts[diagnosed]}
    strata = _at_estimate(fit).strata.items()
    return _stacked(
        fit, {level: pd.DataFrame(pairs | {"probability": x.matrix[diagnosed, infected]}) for level, x in strata}
    )


def treatment_table(fit: Fit) -> pd.DataFrame:
    """The numbers of the treatment era, with any regressions that gave them."""
    eras = {level: item.outputs.course.treatment for level, item in _at_estimate(fit).strata.items()}
    tables = {level: era.table(fit.study.clock) for level, era in eras.items() if era}
    if not tables:
        raise DataError("This model has no `treatment`.")
    return _stacked(fit, tables)


def plot_counts(fit: Fit, ax: PlotAxes, prob: float = 0.95) -> None:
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


def plot_incubation(fit: Fit, ax: PlotAxes, level: object = None) -> None:
    """The chance of having been diagnosed, for those infected in a few periods (the paper's Figure 2)."""
    strata, periods = _at_estimate(fit).strata, fit.study.setup.periods
    level = next(iter(strata)) if level is None else one_of("level", str(level), [name for name in strata if name])
    chosen = np.unique(np.linspace(0, 0.8 * strata[level].outputs.studied, 5).astype(int))
    for colour, cohort in zip(PALETTE, chosen, strict=False):
        since = periods.edges[cohort + 1 :] - periods.edges[cohort : cohort + 2].mean()
        ax.plot(since, np.cumsum(strata[level].matrix[cohort:, cohort]), color=colour, label=periods.labels[cohort])
    shared = len({item.outputs.course for item in fit.model.study.strata.values()}) == 1
    title = "Incubation by period of infection" + ("" if shared else f": {level}")
    finish(
        ax, f"Time since the middle of the period ({periods.clock.units})", "Probability of diagnosis by then", title
    )
    ax.legend(frameon=False, fontsize="small", title="Infected in")


TABLES = {"diagnoses": diagnoses_table, "incubation": incubation_table, "treatment": treatment_table}
PLOTS = {"counts": plot_counts, "incubation": plot_incubation}


def _draw(fit: Fit, name: str, figure: PlotFigure) -> None:
    fit.plot(name, figure.subplots())


def _by_period(fit: Fit) -> pd.DataFrame:
    """Cumulative infections and prevalence in at most about 40 periods, laid out like the paper's Table II."""
    study = fit.study
    names = [
        "cumulative_infections",
        "prevalence" if study.first.outputs.course.survival_stated else "undiagnosed",
    ]
    frames, columns = {name: fit.curve(name) for name in names}, {}
    for level in study.levels:
        for name, frame in frames.items():
            own = frame if level is None else frame[frame[frame.attrs["by"]] == level]
            title = ("" if level is None else f"{level}: ") + name.removesuffix("_infections")
            columns[title] = [
                f"{_whole(a)} ({_whole(b)}–{_whole(c)})" for a, b, c in own[["estimate", "lower", "upper"]].values
            ]
    table = pd.DataFrame(columns)
    table.index = pd.Index(study.setup.periods.labels[: len(table)], name="period")
    return table[:: -(len(table) // 40 + 1)][::-1]


def _whole(value: float) -> str:
    return f"{value:,.0f}" if value < 1e9 else f"{value:.1e}"


def exhibits(study: CountStudy, fits: Mapping[str, Fit]) -> list[Exhibit]:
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
        Exhibit("Numbers by period", f"At the end of each period, with 95% intervals ({fit.label}).", _by_period(fit)),
    ]
    courses = {item.outputs.course for item in study.strata.values()}
    if any(course.treatment for course in courses):
        era = _at_estimate(fit).first.outputs.course.treatment
        table = era.table(fit.study.clock) if era and len(courses) == 1 else treatment_table(fit)
        table = table.dropna(axis=1, how="all")
        table = table.set_index([name for name in table.columns if name not in ("value", "se")])
        caption = "These numbers are inputs. The counts cannot check them, and the intervals take them as known."
        if study.setup.assumptions.numbers:
            caption = "Numbers with priors are shown at their estimates. The intervals take the others as known."
        found.append(Exhibit("The treatment era", caption, table))
    return found


def describe(study: CountStudy) -> dict[str, str]:
    periods, first = study.setup.periods, study.first
    cases = sum(item.counts.sum() for item in study.strata.values())
    groups = f" in {plural(len(study.strata), 'group')} by {study.by}" * (study.by is not None)
    kind = "negative binomial" if first.overdispersed else "Poisson"
    lines = {
        "Data": f"{cases:,.0f} diagnoses{groups}, counted from {periods.edge_text(int(first.counted[0]))} to "
        f"{periods.edge_text(first.outputs.studied)}",
        "Periods": f"{len(periods):,}, from {periods.edge_text(0)} to {periods.edge_text(-1)}",
        "Likelihood": f"{kind} counts, with a random walk of order {first.walk.order} on the log rate of infection",
    }
    courses = {item.outputs.course: level for level, item in study.strata.items()}
    for course, level in courses.items():
        where = f" ({level})" * (len(courses) > 1)
        carried = "; sampled jointly" if first.joint else "; its uncertainty is carried without feedback"
        lines[f"Incubation{where}"] = f"{course.incubation}{carried * course.incubation.uncertain}"
        if course.treatment:
            lines[f"Treatment{where}"] = course.treatment.text(study.clock)
        if course.survival_stated:
            later = f"; in the treatment era, {course.later_survival}" if course.later_survival else ""
            lines[f"Diagnosis to death{where}"] = f"{course.survival}{later}"
    if assumed := list(study.setup.assumptions.rows()):
        lines["Assumptions with priors"] = f"{', '.join(assumed)}, each stated above at its prior's median"
    return lines


def priors(study: CountStudy) -> dict[str, str]:
    lines, order = prior_lines(study), study.first.walk.order
    for item in study.setup.assumptions.parameters:  # these came with the arguments, and are no defaults
        lines = {name: text for name, text in lines.items() if base_name(name) != item.name}
        lines |= {
            row_label(item.name, None, slot.label): str(slot.prior)
            for slot in study.first_plan.slots
            if slot.name == item.name
        }
    lines["walk"] = f"Normal(mu=0, sigma=walk_scale) for each difference of order {order} in the log rate"
    return lines | ({"trend": f"Normal(mu=0, sigma={TREND_SD:g}) across the study"} if order > 1 else {})


def methods(study: CountStudy) -> str:
    lines = describe(study)
    rest = "".join(f" {label}: {text}." for label, text in list(lines.items())[3:])
    return (
        "Infections were back-calculated from the counts of diagnoses, following Heisterkamp et al. (2008, "
        "Statistics in Medicine 27, 781–794). Each period's expected count adds up the infections of that and "
        "earlier periods, spread evenly within each, times their probability of being diagnosed in it. The model "
        f"has {lines['Likelihood']}.{rest}"
    )


def data_summary(study: CountStudy) -> pd.DataFrame:
    rows = {
        "all" if level is None else level: {
            "periods with a count": len(item.counts),
            "diagnoses": int(item.counts.sum()),
            "highest count": int(item.counts.max()),
            "in the period from": study.setup.periods.labels[item.counted[np.argmax(item.counts)]],
        }
        for level, item in study.strata.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(study.by)


def report_curves(study: CountStudy) -> list[str]:
    hidden = ["undiagnosed", *([] if study.first.outputs.course.survival_stated else MORTAL)]
    return [name for name in study.curves if name not in hidden]


PRESENTATION = Presentation(
    describe, methods, data_summary, report_curves, exhibits, TABLES, PLOTS, priors, findings=findings
)
