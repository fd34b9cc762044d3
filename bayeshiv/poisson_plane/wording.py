"""How a Poisson plane describes itself, and its sections of the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import DataError, plural
from ..inference.outputs import Exhibit
from ..inference.parameters import Level, row_label
from ..inference.plots import finish
from .cases import weighted_quantile
from .delays import AT_HORIZON

if TYPE_CHECKING:
    from .model import PoissonPlane

_LIKELIHOODS = {
    "full": "the full Poisson likelihood",
    "conditional": "the likelihood given the number of cases",
    "truncated": "the likelihood of the delays given their origins",
}
_INTENSITIES = {"random_walk": "a random walk on the log scale (a free level for each period in the MLE)"}
_MOST_PANELS = 6


def describe(model: PoissonPlane) -> dict[str, str]:
    study, given, grid, clock = model._study, model._arguments, model._grid, model._clock
    total = sum(item.cases.weight.sum() for item in model._strata.values())  # type: ignore[attr-defined]
    groups = f" in {plural(len(model._strata), 'level')} of {model._by}" if model._by else ""
    seen = "reported" if study.lag_model else "its event came"
    lines = {
        "Data": f"{plural(total, 'case')}{groups}",
        "Design": (
            f"origins from {clock.text(study.start)} to {clock.text(study.until, end=True)}; a case is seen if {seen} "
            f"by {clock.text(study.end, end=True)}"
        ),
        "Likelihood": _LIKELIHOODS[study.likelihood]
        + ", with negative-binomial counts" * (given["counts"] != "poisson"),
        "Time": "continuous" if grid is None else f"{plural(grid.size, 'period')} of {clock.duration(grid.step)}",
        "Intensity": "not modelled"
        if study.likelihood == "truncated"
        else _INTENSITIES.get(given["intensity"], given["intensity"]),
        "Delay": "free in each period" if given["family"] == "free" else given["family"],
    }
    if model._covariates:
        lines["Covariates"] = f"{', '.join(model._covariates.terms)}; other rows are for {model._covariates.describe()}"
    extras = {
        "Longest delay": np.isfinite(study.max_delay) and f"{study.max_delay:g} {clock.units}",
        "Death rate": study.death_rate and f"{study.death_rate:g} {clock.per_unit}, known",
        "Reporting lag": study.lag_model and (given["lag_family"] if study.lag_model == "joint" else "conditioned on"),
        "Known": given[AT_HORIZON]
        and f"the probability of a delay of at most {study.horizon:.4g} {clock.units} is {given[AT_HORIZON]}",
    }
    return lines | {label: str(text) for label, text in extras.items() if text}


def methods(model: PoissonPlane) -> str:
    study, lines = model._study, describe(model)
    text = (
        "Origins were modelled as a Poisson process, each followed by an independent delay, and a case as seen only "
        f"once its event had {'been reported' if study.lag_model else 'happened'} (Kalbfleisch and Lawless, 1989). The "
        f"intensity was {lines['Intensity']} and the delay "
        f"{lines['Delay'].replace('weibull', 'Weibull').replace('gompertz', 'Gompertz')}. Inference used "
        f"{lines['Likelihood']}"
    )
    text += "." if model._grid is None else f", on {lines['Time']}."
    if study.lag_model == "joint":
        text += f" An independent reporting lag was {lines['Reporting lag']}."
    if study.death_rate:
        text += f" People were taken to die of other causes at {study.death_rate:g} {study.clock.per_unit}."
    return text + f" Each level of {model._by} was fitted by itself." * bool(model._by)


def data_summary(model: PoissonPlane) -> pd.DataFrame:
    rows, clock = {}, model._clock
    for level, likelihood in model._strata.items():
        cases = likelihood.cases  # type: ignore[attr-defined]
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
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(model._by)


def _cross_table(counts: pd.DataFrame) -> pd.DataFrame:
    summed = counts.groupby(["event", "origin"])[["observed", "expected"]].sum()
    cells = summed.apply(lambda row: f"{row['observed']:.0f} ({row['expected']:.1f})", axis=1).unstack(fill_value="")

    def name(time: Any) -> str:
        return str(time).removesuffix(" 00:00:00") if isinstance(time, pd.Timestamp) else f"{time:g}"

    return cells.rename(index=name, columns=name).rename_axis(index="Event from ↓, origin from →", columns=None)


def _contours(model: PoissonPlane, mle: Any, posterior: Any) -> Exhibit | None:
    pairs = {level: (row_label(AT_HORIZON, level), row_label("total_origins", level)) for level in model._strata}
    present = all(name in mle._rows() for pair in pairs.values() for name in pair)
    if len(pairs) > _MOST_PANELS or not present or np.isinf(mle.loglik) or np.isfinite(model._study.max_delay):
        return None

    if all(mle.profile(share).lower > 0.99 for share, _ in pairs.values()):  # every delay is seen, so there is no ridge
        return None

    def panel(level: Level) -> Callable[[Any], None]:
        def draw(ax: Any) -> None:
            mle.profile(*pairs[level]).plot(ax, posterior=posterior)
            xlabel = f"Probability of a delay ≤ {model._study.horizon:.4g} {model._clock.units}"
            finish(ax, xlabel, "Total of origins", level)

        return draw

    caption = (
        "The data fix the product of these two quantities far better than either. A region that runs to the top left "
        "means that many origins with long delays fit as well as few with short ones."
    )
    return Exhibit("Total of origins against length of delay", caption, panels=tuple(map(panel, pairs)))


def exhibits(model: PoissonPlane, fits: Mapping[str, Any]) -> list[Exhibit]:
    found = [_contours(model, fits["mle"], fits.get("posterior"))] if "mle" in fits else []
    fit = fits.get("npmle") or next(iter(fits.values()))
    if not model._study.lag_model:
        caption = (
            "Observed cases by period of origin and of event, with those that the "
            f"{fit._label.lower().replace('mle', 'MLE')} fit expects in brackets."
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
    return [exhibit for exhibit in found if exhibit is not None]
