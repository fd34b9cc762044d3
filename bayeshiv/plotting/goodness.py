"""The picture of a check: what was observed over what the fit expects."""

from __future__ import annotations

import numpy as np

from bayeshiv.core.goodness import NOT_MADE, POOR, Verdict
from bayeshiv.core.outputs import PlotAxes
from bayeshiv.core.parameters import for_level
from bayeshiv.core.study import Study

from .style import COLOURS, date_axis, finish


def pictured(verdicts: list[Verdict]) -> list[Verdict]:
    """Those that have a picture: the failures first, and the surest first."""
    having = [
        item for item in verdicts if item.word != NOT_MADE and item.finding.tally and len(item.finding.tally.shown)
    ]
    return sorted(having, key=lambda item: (item.word != POOR, item.finding.test.p_value))


def draw_verdict(ax: PlotAxes, verdict: Verdict, study: Study) -> None:
    tally, clock = verdict.finding.tally, study.clock
    assert tally is not None
    shown = tally.shown[np.argsort(tally.at[tally.shown])]
    at = clock.show(tally.at[shown]) if tally.kind == "calendar" else tally.at[shown]
    ratio, reach = (
        tally.observed[shown] / tally.expected[shown],
        1.96 * np.sqrt(tally.variance[shown]) / tally.expected[shown],
    )
    ax.fill_between(
        at,
        np.maximum(1 - reach, 0),
        1 + reach,
        color=COLOURS["prior"],
        alpha=0.25,
        linewidth=0,
        label="Range of chance (95%)",
    )
    ax.axhline(1, color=COLOURS["prior"], linewidth=1)
    colour = COLOURS["mle" if verdict.word == POOR else "data"]
    ax.plot(
        at,
        ratio,
        "o-",
        color=colour,
        markersize=4 if len(shown) < 60 else 1.5,
        linewidth=0.8,
        label=tally.noun[0].upper() + tally.noun[1:],
    )
    # Counts so small that they say nothing would otherwise set the scale.
    telling = (reach <= 2.5 * np.median(reach)) | (np.abs(ratio - 1) > reach)
    span = 1.15 * np.maximum(np.abs(ratio - 1), np.minimum(reach, 2.5 * np.median(reach)))[telling].max()
    ax.set_ylim(max(1 - span, -0.05), 1 + 1.3 * span)
    if tally.kind == "calendar" and clock.dated:
        date_axis(ax)
    axis = tally.axis[0].upper() + tally.axis[1:]
    xlabel = {"time": f"{axis} ({clock.units})", "calendar": clock.calendar_label(axis), "": axis}[tally.kind]
    title = f"{verdict.finding.name.capitalize()}{for_level(verdict.level)}: {verdict.word}"
    finish(ax, xlabel, "Observed / expected", title + " (simulated data)" * study.simulated)
    ax.legend(frameon=False, fontsize="small")
