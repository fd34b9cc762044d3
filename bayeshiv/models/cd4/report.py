"""The model in words, its own tables and plots, and its sections of the report."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import Exhibit, PlotAxes, PlotFigure
from bayeshiv.core.presentation import Presentation, prior_lines
from bayeshiv.errors import listing, plural
from bayeshiv.numerics.rounding import interval_text
from bayeshiv.results.fit import Fit
from bayeshiv.results.parametric import ParametricFit

from .cautions import ABROAD
from .data import STRATA
from .goodness import findings
from .outputs import TARGET
from .study import CD4Study
from .trends import START_SDS

_PUBLISHED = {
    "infections": "infections",
    "prevalence": "living with HIV",
    "undiagnosed": "undiagnosed",
    "undiagnosed_share": "undiagnosed share",
    "time_to_diagnosis": "time to diagnosis",
}
_MOST_ROWS = 12


def diagnoses_table(fit: ParametricFit) -> pd.DataFrame:
    """Each count that was fitted, beside what the estimate expects of it."""
    study, parts = fit.study, []
    by = study.level_column(["at", "series", "count", "expected"])
    for level, item in study.strata.items():
        records = item.records
        period, column = np.nonzero(records.counts >= 0)
        names = np.array([[*STRATA, "without AIDS", "late"], [*STRATA, "all", "AIDS"]])
        other = np.pad(records.form, ((0, 0), (len(STRATA), 0)))[period, column]
        columns = {
            "at": study.clock.show(item.periods.starts)[period],
            "series": names[other, column],
            "count": records.counts[period, column],
            "expected": records.series(item.process.means(fit.point(level)))[period, column],
        }
        parts.append(pd.DataFrame(columns | ({by: level} if by else {})))
    table = pd.concat(parts, ignore_index=True)
    table.attrs = study.about.copy()
    return table


def plot_target(fit: Fit, ax: PlotAxes, **options: Any) -> None:
    """The undiagnosed share, with the most that the 95% target allows."""
    fit.curve("undiagnosed_share", at=fit.study.clock.show(fit.study.setup.periods.starts[-1:]))
    fit.plot("undiagnosed_share", ax, **options)
    ax.axhline(TARGET, color="black", linestyle=":", label="Target: 95% diagnosed")
    ax.set_ylim(top=max(ax.get_ylim()[1], 1.3 * TARGET))
    ax.legend(frameon=False, fontsize="small")


def _draw_target(fit: Fit, figure: PlotFigure) -> None:
    study = fit.study
    starts, edges = study.setup.periods.starts, study.setup.periods.edges
    recent = starts[edges[1:] > edges[-1] - 15 * study.first.history.year]
    fit.plot("target", figure.subplots(), at=study.clock.show(recent))


def _latest(fit: Fit) -> pd.DataFrame:
    periods = fit.study.setup.periods
    at, columns = periods.clock.show(periods.starts[-_MOST_ROWS:]), {}
    for name, title in _PUBLISHED.items():
        if name in fit.curve_names:
            frame = fit.curve(name, at)
            columns[title] = [interval_text(*row) for row in frame[["estimate", "lower", "upper"]].to_numpy()]
    labels = periods.labels[-_MOST_ROWS:]
    names = [label if level is None else f"{level}, {label}" for level in fit.study.levels for label in labels]
    return pd.DataFrame(columns, pd.Index(names, name="period"))


def exhibits(study: CD4Study, fits: Mapping[str, Fit]) -> list[Exhibit]:
    fit, found = next(iter(fits.values())), []
    if "undiagnosed_share" in study.curves:
        caption = f"The target is met when at most {TARGET:.0%} of those living with HIV are undiagnosed."
        for name, row in fit.rows().items():
            if row.quantity.name == "undiagnosed_share" and fit.kind == "posterior":
                chance = float(np.mean(fit.row_draws()[name][1] <= TARGET))  # type: ignore[attr-defined]
                shown = "under 1%" if chance < 0.01 else "over 99%" if chance > 0.99 else f"{chance:.0%}"
                where = f" for {row.level}" * (row.level is not None)
                caption += f" The probability that it was met at the end is {shown}{where}."
        found.append(Exhibit("The 95% target", caption, draw=partial(_draw_target, fit)))
    caption = f"With 95% intervals ({fit.label}). People are counted at the end of each period."
    return [*found, Exhibit("The latest periods", caption, _latest(fit))]


def describe(study: CD4Study) -> dict[str, str]:
    periods, first, arguments = study.setup.periods, study.first, study.arguments
    cases = sum(np.nansum(item.records.total) for item in study.strata.values())
    groups = f" in {plural(len(study.strata), 'group')} by {study.by}" * (study.by is not None)
    counts = "negative binomial counts with a Dirichlet-multinomial" if first.overdispersed else "Poisson counts with a"
    lines = {
        "Data": f"{cases:,.0f} diagnoses{groups}",
        "Periods": f"{len(periods):,}, from {periods.edge_text(0)} to {periods.edge_text(-1)}",
        "Likelihood": f"{counts} split by CD4 count, which is taken to be missing at random",
        "Natural history": str(first.history),
    }
    if arguments["aids"] is not None:
        lines["AIDS"] = f"all AIDS diagnoses are fitted in place of the late ones until {arguments['aids_until']}"
    if arguments["testing_from"] is not None:
        lines["Testing"] = f"none before {arguments['testing_from']}"
    if study.setup.dip_labels:
        lines["Dips in testing"] = f"a factor on the diagnosis rates from {listing(study.setup.dip_labels)}"
    if arguments["deaths"] is not None:
        moved = ", plus their net migration" * (arguments["migration"] is not None)
        lines["Living with HIV"] = (
            f"the undiagnosed and the diagnosed, less the recorded deaths of the diagnosed{moved}"
        )
    return lines


def priors(study: CD4Study) -> dict[str, str]:
    lines = prior_lines(study)
    for name in (name for name in lines if name.startswith("progression")):
        lines[name] += ", which scales the doubt about the mean stays"
    return lines | {
        "walk": "Normal(mu=0, sigma=walk_scale) for a year's change in the slope of the log infections, in the log of "
        "all diagnosis rates, and in each stratum's departure from that",
        "undiagnosed_at_start": f"log-normal about a steady state, with sigma={START_SDS[0]:g} in the first stage and "
        f"{START_SDS[1]:g} from stage to stage",
    }


def methods(study: CD4Study) -> str:
    rest = "".join(f" {label}: {text}." for label, text in list(describe(study).items())[2:])
    return (
        "Infections were back-calculated from HIV diagnoses and the CD4 counts at diagnosis, following van Sighem et "
        "al. (2015, Epidemiology 26, 653). People pass through primary infection, four CD4 stages and AIDS, and are "
        "diagnosed at a rate that depends on the stage and the period. The log of the infections follows a random "
        "walk of order 2, and the log of each diagnosis rate a trend, a shared walk of order 1 and one of its own. "
        f"The walks' scales and the number undiagnosed at the start were estimated.{rest} {ABROAD}"
    )


def data_summary(study: CD4Study) -> pd.DataFrame:
    rows = {
        "all" if level is None else level: {
            "periods with a count": len(item.records.counted),
            "diagnoses": round(np.nansum(item.records.total)),
            "late": round(np.nansum(item.records.late)),
            "with a CD4 count": round(np.nansum(item.records.strata)),
        }
        for level, item in study.strata.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(study.by)


def report_curves(study: CD4Study) -> list[str]:
    return [name for name in study.curves if name != "diagnoses"]


PRESENTATION = Presentation(
    describe,
    methods,
    data_summary,
    report_curves,
    exhibits,
    {"diagnoses": diagnoses_table},
    {"target": plot_target},
    priors,
    findings=findings,
)
