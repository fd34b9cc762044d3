"""How a Poisson plane describes itself, and its sections of the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import Exhibit, PlotAxes
from bayeshiv.core.parameters import Level, row_label
from bayeshiv.core.presentation import Presentation
from bayeshiv.errors import DataError, plural
from bayeshiv.plotting.style import finish
from bayeshiv.results.fit import Fit
from bayeshiv.results.mle import MLE
from bayeshiv.results.origins import origins_exhibit, origins_table, plot_origins

from .cases import weighted_quantile
from .delays import AT_HORIZON
from .goodness import findings
from .periods import PERIOD_TITLES
from .study import PlaneStudy
from .subjects import origin_windows
from .tables import counts_table, independence_table

_LIKELIHOODS = {
    "full": "the full Poisson likelihood",
    "conditional": "the likelihood given the number of cases",
    "truncated": "the likelihood of the delays given their origins",
}
_INTENSITIES = {"random_walk": "a random walk on the log scale (a free level for each period in the MLE)"}
_MOST_PANELS = 6


def describe(study: PlaneStudy) -> dict[str, str]:
    plane, given, grid, clock = study.setup.plane, study.arguments, study.setup.grid, study.clock
    total = sum(item.cases.weight.sum() for item in study.strata.values())
    groups = f" in {plural(len(study.strata), 'level')} of {study.by}" if study.by else ""
    seen = "reported" if plane.lag_model else "its event came"
    lines = {
        "Data": f"{plural(total, 'case')}{groups}",
        "Design": (
            f"origins from {clock.text(plane.start)} to {clock.text(plane.until, end=True)}; a case is seen if {seen} "
            f"by {clock.text(plane.end, end=True)}"
        ),
        "Likelihood": _LIKELIHOODS[plane.likelihood]
        + ", with negative-binomial counts" * (given["counts"] != "poisson"),
        "Time": "continuous" if grid is None else f"{plural(grid.size, 'period')} of {clock.duration(grid.step)}",
        "Intensity": "not modelled"
        if plane.likelihood == "truncated"
        else _INTENSITIES.get(given["intensity"], given["intensity"]),
        "Delay": "free in each period" if given["family"] == "free" else study.first.families[0].describe(),
    }
    if study.setup.covariates:
        lines["Covariates"] = (
            f"{', '.join(study.setup.covariates.terms)}; other rows are for {study.setup.covariates.describe()}"
        )
    extras = {
        "Longest delay": np.isfinite(plane.max_delay) and f"{plane.max_delay:g} {clock.units}",
        "Death rate": plane.death_rate and f"{plane.death_rate:g} {clock.per_unit}, known",
        "Reporting lag": plane.lag_model
        and (study.first.families[-1].describe() if plane.lag_model == "joint" else "conditioned on"),
        "Known": given[AT_HORIZON]
        and f"the probability of a delay of at most {plane.horizon:.4g} {clock.units} is {given[AT_HORIZON]}",
    }
    return lines | {label: str(text) for label, text in extras.items() if text}


def methods(study: PlaneStudy) -> str:
    plane, lines = study.setup.plane, describe(study)
    text = (
        "Origins were modelled as a Poisson process, each followed by an independent delay, and a case as seen only "
        f"once its event had {'been reported' if plane.lag_model else 'happened'} (Kalbfleisch and Lawless, 1989). The "
        f"intensity was {lines['Intensity']} and the delay "
        f"{lines['Delay'].replace('weibull', 'Weibull').replace('gompertz', 'Gompertz').replace('_', ' ')}. "
        f"Inference used {lines['Likelihood']}"
    )
    text += "." if study.setup.grid is None else f", on {lines['Time']}."
    if plane.lag_model == "joint":
        text += f" An independent reporting lag was {lines['Reporting lag']}."
    text += "".join(item.sentence() for item in study.first.families)
    if plane.death_rate:
        text += f" People were taken to die of other causes at {plane.death_rate:g} {plane.clock.per_unit}."
    return text + f" Each level of {study.by} was fitted by itself." * bool(study.by)


def data_summary(study: PlaneStudy) -> pd.DataFrame:
    rows, clock = {}, study.clock
    for level, likelihood in study.strata.items():
        cases = likelihood.cases
        delays = cases.delay.mean(axis=1)
        first, last = (
            clock.text(time) if clock.dated else f"{time:.2f}".removesuffix(".00")
            for time in (cases.origin.min(), cases.origin[:, 0].max())
        )
        rows[level or "all"] = {
            "Cases": int(cases.weight.sum()),
            "First origin": first,
            "Last origin": last,
            f"Median delay seen ({clock.units})": float(weighted_quantile(delays, cases.weight, 0.5)),
            f"Longest delay seen ({clock.units})": float(delays.max()),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(study.by)


def _cross_table(counts: pd.DataFrame) -> pd.DataFrame:
    summed = counts.groupby(["event", "origin"])[["observed", "expected"]].sum()
    cells = summed.apply(lambda row: f"{row['observed']:.0f} ({row['expected']:.1f})", axis=1).unstack(fill_value="")

    def name(time: object) -> str:
        return str(time).removesuffix(" 00:00:00") if isinstance(time, pd.Timestamp) else f"{time:g}"

    return cells.rename(index=name, columns=name).rename_axis(index="Event from ↓, origin from →", columns=None)


def _contours(study: PlaneStudy, mle: MLE, posterior: Fit | None) -> Exhibit | None:
    pairs = {level: (row_label(AT_HORIZON, level), row_label("total_origins", level)) for level in study.strata}
    present = all(name in mle.rows() for pair in pairs.values() for name in pair)
    if len(pairs) > _MOST_PANELS or not present or np.isinf(mle.loglik) or np.isfinite(study.setup.plane.max_delay):
        return None

    if all(mle.profile(share).lower > 0.99 for share, _ in pairs.values()):  # every delay is seen, so there is no ridge
        return None

    def panel(level: Level) -> Callable[[PlotAxes], None]:
        def draw(ax: PlotAxes) -> None:
            mle.profile(*pairs[level]).plot(ax, posterior=posterior)
            xlabel = f"Probability of a delay ≤ {study.setup.plane.horizon:.4g} {study.clock.units}"
            finish(ax, xlabel, "Total of origins", level)

        return draw

    caption = (
        "The data fix the product of these two quantities far better than either. A region that runs to the top left "
        "means that many origins with long delays fit as well as few with short ones."
    )
    return Exhibit("Total of origins against length of delay", caption, panels=tuple(map(panel, pairs)))


def exhibits(study: PlaneStudy, fits: Mapping[str, Fit]) -> list[Exhibit]:
    found = [_contours(study, mle, fits.get("posterior"))] if isinstance(mle := fits.get("mle"), MLE) else []
    fit = fits.get("npmle") or next(iter(fits.values()))
    if not study.setup.plane.lag_model:
        caption = (
            "Observed cases by period of origin and of event, with those that the "
            f"{fit.label.lower().replace('mle', 'MLE')} fit expects in brackets."
        )
        found.append(Exhibit("Observed and expected cases", caption, _cross_table(fit.table("counts"))))
        caption = (
            "The model assumes that the delay does not depend on when the origin was; a small p casts doubt on that. "
            "Kendall's statistic is positive when later origins have longer delays. The deviance also detects "
            "overdispersion, and has no p-value when most cells expect under one case."
        )
        try:
            found.append(Exhibit("Is the delay independent of the origin?", caption, fit.table("independence")))
        except DataError as error:
            found.append(Exhibit("Is the delay independent of the origin?", str(error)))
    if study.setup.grid is None and (parametric := fits.get("posterior") or fits.get("mle")):
        found += origins_exhibit(
            parametric, sum(int(np.count_nonzero(np.diff(item.cases.origin))) for item in study.strata.values())
        )
    return [exhibit for exhibit in found if exhibit is not None]


def report_curves(study: PlaneStudy) -> tuple[str, ...]:
    origins = [name for name in PERIOD_TITLES if name in study.curves]
    if study.setup.grid is None:
        return "relative_cdf", "cdf", *origins[1:]
    return *origins[:1], "relative_cdf" if np.isfinite(study.setup.plane.max_delay) else "cdf"


_TABLES: dict[str, Callable[..., pd.DataFrame]] = {"counts": counts_table, "independence": independence_table}
_TABLES["subjects"] = partial(origins_table, origin_windows)
PRESENTATION = Presentation(
    describe, methods, data_summary, report_curves, exhibits, _TABLES, {"subjects": plot_origins}, findings=findings
)
