"""How a nowcast describes itself, and its sections of the report."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import Exhibit, PlotAxes
from bayeshiv.core.parameters import Level, level_name
from bayeshiv.core.presentation import Presentation
from bayeshiv.errors import listing, one_of, plural
from bayeshiv.plotting.style import COLOURS, date_axis, draw_line, finish, fit_height
from bayeshiv.progress import counted
from bayeshiv.results.backtest import Backtest
from bayeshiv.results.fit import Fit

from .cautions import reporting_events
from .goodness import findings
from .replay import past_dates, replayed
from .study import NowcastStudy
from .triangle import WEEKDAYS

_BACKTEST_DATES, _HORIZONS, _ROWS, _MOST_PANELS = 10, 14, 7, 8


def describe(study: NowcastStudy) -> dict[str, str]:
    calendar, triangle = study.setup.calendar, study.first.triangle
    cases = sum(item.triangle.history.sum() for item in study.strata.values())
    groups = f" in {plural(len(study.strata), 'level')} of {study.by}" if study.by else ""
    closed = sorted({day for item in study.strata.values() for day in item.triangle.closed_weekdays})
    lines = {
        "Data": f"{plural(cases, 'case')}{groups}",
        "Periods": f"{calendar.count:,} of {calendar}, from {calendar.text(0)} to {calendar.text(calendar.count - 1)}",
        "Modelled": f"the last {plural(triangle.size - triangle.first, 'period')}",
        "Longest delay": plural(triangle.max_delay, "period"),
        "Effects": ", ".join(item.name for item in study.first.structure.effects),
    }
    if closed and study.clock.dated:
        lines["No reports on"] = listing(WEEKDAYS[day] for day in closed) + " (in some groups)" * bool(study.by)
    if withdrawn := -sum(np.minimum(item.triangle.history, 0).sum() for item in study.strata.values()):
        lines["Withdrawn"] = plural(withdrawn, "case")
    return lines


def methods(study: NowcastStudy) -> str:
    triangle = study.first.triangle
    days = " Both had effects of the weekday." * (triangle.weekday is not None)
    days += " Both had effects of the listed holidays." * (triangle.holiday is not None)
    return (
        f"Counts by period of origin ({study.setup.calendar}) and delay were modelled as negative binomial, with a "
        "hazard of being reported at each delay (Höhle and an der Heiden, 2014). The log of the origins followed a "
        "damped trend and a random walk. The log odds of a report drifted, could change abruptly, and had a "
        f"shock for each period of report and of origin.{days} The nowcast is of the cases reported within "
        f"{plural(triangle.max_delay, 'period')}."
    )


def data_summary(study: NowcastStudy) -> pd.DataFrame:
    rows = {}
    for level, item in study.strata.items():
        by_delay = np.cumsum(np.maximum(item.triangle.history, 0).sum(axis=0))
        rows[level or "all"] = {
            "Cases": int(item.triangle.history.sum()),
            "Median delay seen (periods)": int(np.searchsorted(by_delay, by_delay[-1] / 2)),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(study.by)


def nowcast_table(fit: Fit, width: int = 1, prob: float = 0.95) -> pd.DataFrame:
    """The nowcast, beside what is `reported` so far, and the `final` count where the table holds it."""
    frame, setup = fit.curve("origins", width=width, prob=prob), fit.study.setup
    reported = {level: item.triangle.history.sum(axis=1) for level, item in fit.study.strata.items()}
    for place, name, parts in ((1, "reported", reported), (5, "final", setup.eventual)):
        sums = [np.convolve(own, np.ones(int(width)), "valid") for own in fit.study.with_total(parts).values()]
        frame.insert(place, name + "_cases" * (name in frame), np.concatenate(sums))
    return frame


def reporting_table(fit: Fit) -> pd.DataFrame:
    """The periods with no reports, and those in which the odds of a report changed abruptly, by `factor`."""
    study = fit.study
    rows = [(*event, level) for level, item in study.strata.items() for event in reporting_events(item)]
    table = pd.DataFrame(rows, columns=["at", "kind", "factor", "level"])
    table["at"] = study.clock.show(study.setup.calendar.starts(table["at"].to_numpy(dtype=int)))
    by = study.level_column(["at", "kind", "factor"])
    return table.rename(columns={"level": by}) if by else table.drop(columns="level")


def _latest(fit: Fit, level: Level, count: int, width: int = 1, prob: float = 0.95) -> pd.DataFrame:
    table, levels = nowcast_table(fit, width, prob), fit.study.levels
    each = len(table) // len(levels)
    own = table.iloc[each * levels.index(level) :, :6].head(each).tail(count)
    return own.set_axis(["at", "reported", "estimate", "lower", "upper", "final"], axis=1)


def draw_nowcast(fit: Fit, ax: PlotAxes, width: int = 1, prob: float = 0.95, level: object = None) -> None:
    """Reported counts, the nowcast, and any final counts that were held back. With `by`, by default the total."""
    study, levels = fit.study, fit.study.levels
    chosen = levels[-1] if level is None else one_of("level", level_name(level, levels), list(filter(None, levels)))
    longest, axes = study.first.triangle.max_delay, study.first.curve("origins", width).axes
    table = _latest(fit, chosen, max(longest + 7, 28), width, prob)
    if "Reported so far" not in ax.get_legend_handles_labels()[1]:
        ax.fill_between(table["at"], table["reported"], step="mid", color="0.8", linewidth=0, label="Reported so far")
        if (later := table.tail(longest).dropna()).size:
            ax.plot(
                later["at"], later["final"], "x", color=COLOURS["data"], markersize=4, label="Final count", zorder=3
            )
    top = max(ax.get_ylim()[1], 1.04 * np.nan_to_num(table["final"]).max())
    draw_line(ax, table.tail(longest + 1), "line", fit.kind, fit.label)
    fit_height(ax, [table])
    ax.set_ylim(0, max(top, ax.get_ylim()[1]))
    title = f"Nowcast with {prob:.0%} intervals" + " (simulated data)" * study.simulated
    finish(ax, axes.xlabel, axes.ylabel, title if chosen is None else f"{chosen}: {title}")
    if study.clock.dated:
        date_axis(ax)
    ax.legend(frameon=False, fontsize="small")


def _backtest(fit: Fit) -> Exhibit:
    study, title = fit.study, "How earlier nowcasts held up"
    dates, horizons = past_dates(study, _BACKTEST_DATES), range(min(study.first.triangle.max_delay, _HORIZONS))
    if not len(dates):
        return Exhibit(
            title, "The series is too young for a backtest, so nothing yet shows how well its intervals cover."
        )
    parts = (replayed(fit.model, time, methodcaller("mle"), horizons, 1) for time in counted(dates, "date"))
    result = Backtest.of(parts, study.simulated)
    scores = result.summary(None)
    scores = scores.xs(study.levels[-1], level="level") if study.by else scores
    caption = (
        f"The model was refitted by empirical Bayes on {plural(len(dates), 'date')}, with only what was known on each. "
        f"Over the last {plural(len(horizons), 'period')} before those dates, its 95% intervals held "
        f"{scores['coverage_95'].iloc[0]:.0%} of the final counts{f' of {study.levels[-1]}' * bool(study.by)}. "
        "Predictions made on one date err together, so this is a rough check. A lower score is better."
    )
    names = ["Weighted interval score", "50% coverage", "95% coverage", "Bias", "Predictions"]
    table = scores.set_axis(names, axis=1).set_axis(list(scores.index)).rename_axis("Method")
    return Exhibit(
        title, caption, table, panels=(partial(result.plot, "predictions"), partial(result.plot, "coverage"))
    )


def opening(study: NowcastStudy, fits: Mapping[str, Fit]) -> list[Exhibit]:
    fit, levels = next(iter(fits.values())), study.levels
    table = _latest(fit, levels[-1], _ROWS).dropna(axis=1, how="all").set_index("at").round()
    names = {
        "reported": "Reported so far",
        "estimate": "Nowcast",
        "lower": "From",
        "upper": "To",
        "final": "Final count",
    }
    table = table.rename(columns=names, index=lambda at: str(at).removesuffix(" 00:00:00").removesuffix(".0"))
    caption = (
        f"What each period's count will be once the reports of {plural(study.first.triangle.max_delay, 'period')} are "
        f"in: the median and 95% interval{f' for {levels[-1]}' * bool(study.by)}, from the {fit.label.lower()} fit."
    ).replace("bayes", "Bayes")
    main = Exhibit(
        "The nowcast", caption, table.rename_axis("Period"), lambda figure: draw_nowcast(fit, figure.subplots())
    )
    return [main, _backtest(fit)]


def answer(fit: Fit) -> str:
    width = 7 if fit.study.clock.unit == "days" else 1
    last = _latest(fit, fit.study.levels[-1], 1, width).iloc[0]
    numbers = "{:,.0f} ({:,.0f} to {:,.0f})".format(*last[["estimate", "lower", "upper"]])
    return (
        f"The latest {plural(width, 'period') if width > 1 else 'period'} should reach {numbers} cases once the "
        f"reports are in, against {last['reported']:,.0f} so far."
    )


def exhibits(study: NowcastStudy, fits: Mapping[str, Fit]) -> list[Exhibit]:
    fit, found = next(iter(fits.values())), []
    if study.by and len(study.strata) <= _MOST_PANELS:
        panels = tuple(partial(draw_nowcast, fit, level=level) for level in study.strata)
        found.append(Exhibit("The nowcast in each group", "Medians and 95% intervals.", panels=panels))
    if len(events := reporting_table(fit).query("kind != 'closed'")):
        caption = "Periods in which the odds of a report changed abruptly by this factor, or a hold-up cut the reports."
        found.append(Exhibit("Abrupt changes in reporting", caption, events.astype({"at": str}).set_index("at")))
    return found


PRESENTATION = Presentation(
    describe,
    methods,
    data_summary,
    lambda study: ("cdf",),
    exhibits,
    tables={"nowcast": nowcast_table, "reporting": reporting_table},
    plots={"origins": draw_nowcast},
    opening=opening,
    answer=answer,
    findings=findings,
)
