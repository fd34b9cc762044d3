"""Prior and posterior predictive checks, on the data's own scale."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeshiv.arguments import whole_number
from bayeshiv.core.likelihood import select
from bayeshiv.core.outputs import Check, PlotAxes
from bayeshiv.core.parameters import Level, Values
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError
from bayeshiv.files.text import for_plot

from .style import COLOURS, date_axis, finish


def chosen_check(study: Study, level: Level, place: object) -> Check:
    checks = study.strata[level].checks()
    if whole_number("check", place) >= len(checks):
        raise DataError(
            f"This model has {len(checks)} predictive checks, numbered from 0, so `check` cannot be {place}."
        )
    return checks[place]


def replicated(check: Check, values: Values, rng: np.random.Generator) -> np.ndarray:
    """The check's summary for each draw; NaN where a draw is so extreme that no table can be simulated."""
    rows = []
    for place in range(len(next(iter(values.values())))):
        try:
            with np.errstate(over="ignore", divide="ignore"):
                rows.append(np.asarray(check.replicate(select(values, place), rng), dtype=float))
        except DataError:
            rows.append(np.full(len(check.observed), np.nan))
    return np.array(rows)


def draw_check(ax: PlotAxes, study: Study, level: Level, check: Check, replicas: np.ndarray, kind: str) -> None:
    """The observed summary over the middle 50% and 95% of its replicas. `kind` is "prior", "posterior" or "mle"."""
    is_text = np.asarray(check.at).dtype.kind in "UOT"
    at = np.arange(len(check.observed)) if is_text else np.asarray(check.at, dtype=float)
    at = study.clock.show(at) if check.axes.calendar and not is_text else at
    bands = pd.DataFrame(np.clip(replicas, -1e300, 1e300)).quantile([0.025, 0.975, 0.25, 0.75]).to_numpy()
    separate = is_text or len(at) <= 25
    for (lower, upper), alpha, share in zip(bands.reshape(2, 2, -1), (0.25, 0.5), (95, 50), strict=True):
        label = f"Simulated {share}%" if share == 95 else f"{share}%"
        if separate:
            ax.vlines(at, lower, upper, color=COLOURS[kind], alpha=alpha, linewidth=min(9, 130 / len(at)), label=label)
        else:
            ax.fill_between(at, lower, upper, color=COLOURS[kind], alpha=alpha, linewidth=0, label=label)
    ax.plot(at, check.observed, "o", color=COLOURS["data"], markersize=4 if separate else 2.5, label="Data")
    if is_text:
        ax.set_xticks(at, [for_plot(label) for label in check.at], rotation=60 if len(at) > 5 else 0, fontsize="small")
    elif at.dtype.kind == "M":
        date_axis(ax)
    largest = np.nanmax(check.observed, initial=1.0)
    if np.nanmax(bands, initial=0) > 20 * largest:
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(bottom=0)
    unusable = int(np.isnan(replicas).all(axis=1).sum())
    title = check.axes.title if level is None else f"{level}: {check.axes.title[:1].lower()}{check.axes.title[1:]}"
    title += " (simulated data)" * study.simulated + f" ({unusable} draws unusable)" * bool(unusable)
    finish(ax, check.axes.xlabel, check.axes.ylabel, title)
    if ax.get_yscale() == "linear":
        bottom, top = ax.get_ylim()
        ax.set_ylim(bottom, top + 0.12 * (top - bottom))
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", ncols=3, handlelength=1, columnspacing=1, borderpad=0
    )
