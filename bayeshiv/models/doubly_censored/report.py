"""The model in words and plots, and its sections of the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import Exhibit, PlotAxes, PlotFigure
from bayeshiv.core.presentation import Presentation
from bayeshiv.errors import listing, plural
from bayeshiv.plotting.style import COLOURS, PALETTE, draw_curve
from bayeshiv.results.fit import Fit
from bayeshiv.results.mle import MLE
from bayeshiv.results.origins import origins_exhibit, origins_table, plot_origins

from .data import Records, is_column
from .goodness import findings
from .moments import assa600_cdf
from .npmle import SelfConsistent
from .second_stage import Cells
from .study import CohortStudy
from .subjects import origin_windows
from .tables import (
    masses_table,
    moments_table,
    quantiles_table,
    second_stage_members,
    second_stage_table,
    self_consistent,
)


def _counts(rows: Records) -> dict[str, int]:
    exact = rows.event_left == rows.event_right
    masks = {
        "subjects": rows.weight > 0,
        "exact events": exact,
        "interval-censored": ~exact & rows.has_event & np.isfinite(rows.event_left),
        "left-censored": rows.has_event & ~np.isfinite(rows.event_left),
        "right-censored": ~rows.has_event & rows.has_origin,
        "origin never seen": ~rows.has_origin,
    }
    return {name: int(rows.weight[mask].sum()) for name, mask in masks.items()}


def _sampling(study: CohortStudy) -> str:
    limits = {"after": study.arguments["entry"], "by": study.arguments["observed_until"]}
    shown = {word: f"the time in {value!r}" if is_column(value) else value for word, value in limits.items()}
    return " and ".join(f"{word} {value}" for word, value in shown.items() if value is not None)


def describe(study: CohortStudy) -> dict[str, str]:
    (_, subjects), *kinds = _counts(study.setup.records).items()
    covariates, windows = study.setup.covariates, study.strata
    lines = {
        "Data": f"{plural(subjects, 'subject')}: {listing(f'{count:,} {name}' for name, count in kinds if count)}",
        "Origin": study.setup.origins.describe(study.clock),
        "Delay": study.first.delay.describe(),
        "Likelihood": "the probability of the event's window (a density if exact), with the origin integrated out",
    }
    if sampling := _sampling(study):
        lines["Truncation"] = f"each subject is in the table only because its event came {sampling}"
    if covariates:
        lines["Covariates"] = (
            f"{listing(covariates.terms)}, on {study.setup.family.acts_on}; baseline {covariates.describe()}"
        )
    if study.by:
        lines["Strata"] = f"{study.by}: {listing(windows)}"
    return lines


def methods(study: CohortStudy) -> str:
    covariates = study.setup.covariates
    text = (
        "The delay from origin to event was analysed as doubly censored data (Polakow, Dunne and Whitworth). It was "
        f"given a {study.setup.family.name.replace('_', ' ')} distribution, independent of the time of the origin, and "
        "visits were taken to say nothing else about either time. Each origin was "
        f"{study.setup.origins.describe(study.clock)}, and was integrated out of the likelihood."
        f"{study.first.delay.sentence()}"
    )
    if sampling := _sampling(study):
        text += f" The likelihood is conditional on the event coming {sampling}."
    if covariates:
        text += (
            f" The covariates {listing(covariates.columns)} multiply the {study.setup.family.acts_on}; curves are for "
            f"{covariates.describe()}."
        )
    return text + (f" Each level of {study.by} was fitted separately." if study.by else "")


def data_summary(study: CohortStudy) -> pd.DataFrame:
    rows = {}
    for level, likelihood in study.strata.items():
        seen = likelihood.records[likelihood.records.has_origin]
        width = np.average(seen.origin_right - seen.origin_left, weights=seen.weight)
        times = {"mean origin window": width, "longest observed delay": likelihood.longest}
        times = {f"{name} ({study.clock.units})": value for name, value in times.items()}
        rows["all" if level is None else level] = _counts(likelihood.records) | times
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(study.by)
    return table.loc[:, table.any()]


def plot_assa600(fit: Fit, ax: PlotAxes, **options: Any) -> None:
    """The delay's distribution beside the ASSA600 curve."""
    frame = fit.curve("cdf", **options)
    at = np.linspace(0, frame["at"].max(), 200)
    ax.plot(at, assa600_cdf(at, fit.unit), ":", color=COLOURS["data"], label="ASSA600")
    draw_curve(ax, frame, fit)


def plot_second_stage(fit: Fit, ax: PlotAxes, family: str | None = None) -> None:
    """The self-consistent distribution, and a family fitted to its masses, read at the grid's own times."""
    fit = self_consistent(fit, "The second stage")
    members = second_stage_members(fit, family)
    for place, (level, member) in enumerate(members.items()):
        if member is not None:
            masses = fit._masses[level]
            at = np.linspace(0, masses.reach * fit.step, 200)
            fitted = Cells.of(masses).fitted_cdf(member, at + (masses.stored["shift"] + 0.5) * fit.step)
            colour = COLOURS["mle"] if len(members) == 1 else PALETTE[place % len(PALETTE)]
            ax.plot(at, np.minimum(fitted, 1), "--", color=colour, label=None if place else f"fitted {member.name}")
    draw_curve(ax, fit.curve("relative_cdf" if fit.study.setup.right_truncated else "cdf"), fit)


def _one_panel(plot: Callable[[Fit, PlotAxes], None], fit: Fit, figure: PlotFigure) -> None:
    plot(fit, figure.add_subplot())


def exhibits(study: CohortStudy, fits: Mapping[str, Fit]) -> list[Exhibit]:
    found, units = [], study.clock.units
    parametric = fits.get("posterior") or fits.get("mle")
    if parametric:
        caption = (
            f"From the {'posterior' if parametric.kind == 'posterior' else 'MLE'}, in {units}. The rows marked "
            "`within` describe only the delays that end within the observed stretch, and so need no extrapolation."
        )
        found.append(Exhibit("Mean, median and mode", caption, moments_table(parametric)))
        rows = study.setup.records
        found += origins_exhibit(
            parametric, int(np.count_nonzero(rows.has_origin & (rows.origin_left < rows.origin_right)))
        )
    if isinstance(mle := fits.get("mle"), MLE) and len(tests := mle.tests()):
        caption = "Wald and likelihood-ratio tests that a covariate has no effect, or that the groups share one delay."
        found.append(Exhibit("Tests of covariates and groups", caption, tests))
    if parametric and study.arguments["benchmark"]:
        caption = (
            "The Actuarial Society of South Africa's curve for adults with HIV is logistic, with a median of 10 years."
        )
        found.append(Exhibit("Beside the ASSA600 curve", caption, draw=partial(_one_panel, plot_assa600, parametric)))
    fit = fits.get("npmle")
    if isinstance(fit, SelfConsistent) and all(Cells.of(item).fit(study.setup.family) for item in fit._masses.values()):
        caption = (
            "The family is fitted to the self-consistent masses as if they were uncensored data, as Polakow, Dunne and "
            "Whitworth do. The tests ignore the uncertainty that censoring adds, so their p-values are only a guide; "
            "the direct fits above use the data better."
        )
        found.append(
            Exhibit("Second stage", caption, second_stage_table(fit), partial(_one_panel, plot_second_stage, fit))
        )
        caption = f"Of the self-consistent masses (`estimate`) and of the family fitted to them, in {units}. "
        caption += "A value is missing where it depends on the delays beyond follow-up."
        found.append(Exhibit("Second stage: mean, median and mode", caption, moments_table(fit)))
    return found


def report_curves(study: CohortStudy) -> tuple[str, ...]:
    delays = ("relative_cdf", "cdf") if study.setup.right_truncated else ("survival", "hazard")
    return delays + ("origin_cdf",) * ("origin_cdf" in study.curves)


PRESENTATION = Presentation(
    describe,
    methods,
    data_summary,
    report_curves,
    exhibits,
    tables={
        "quantiles": quantiles_table,
        "moments": moments_table,
        "masses": masses_table,
        "second_stage": second_stage_table,
        "subjects": partial(origins_table, lambda item: origin_windows(item.records, item.delay, item.origins)),
    },
    plots={"assa600": plot_assa600, "second_stage": plot_second_stage, "subjects": plot_origins},
    findings=findings,
)
