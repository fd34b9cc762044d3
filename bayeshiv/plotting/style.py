"""The one plot style. Colours are Okabe and Ito's colour-blind-safe set; no global setting is touched."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import PlotAxes, Row
from bayeshiv.core.study import Study
from bayeshiv.core.words import Words
from bayeshiv.files.text import for_plot
from bayeshiv.units import Clock

COLOURS = {"posterior": "#0072B2", "mle": "#D55E00", "npmle": "#3B3B3B", "prior": "#999999", "data": "#000000"}
LINES = {"posterior": "-", "mle": "--", "npmle": "-"}
#: For groups that share one panel.
PALETTE = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#0072B2", "#D55E00", "#999999")
#: About so many arrows mark a bound, or a band that runs off the panel.
_MARKS = 12
#: Where a panel keeps its bands, which are drawn again when its height changes.
_BANDS = "bayeshiv_bands"


class Drawn(Protocol):
    """What a plot says of a fit."""

    kind: ClassVar[str]
    study: Study

    @property
    def label(self) -> str: ...


def axes_or_new(ax: PlotAxes | None) -> PlotAxes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4.0), layout="constrained")[1]


def unit_text(unit: str, clock: Clock) -> str:
    """A quantity's unit, in the study's time unit."""
    return clock.units if unit == "time" else unit.replace("per time", clock.per_unit)


def quantity_label(row: Row, clock: Clock) -> str:
    unit = unit_text(row.quantity.unit, clock)
    return f"{row.name} ({unit})" if unit else row.name


def finish(ax: PlotAxes, xlabel: str | None, ylabel: str | None, title: str | None = None) -> None:
    """Label and style one panel. Labels are shown as plain text."""
    ax.set_xlabel(for_plot(xlabel or ""))
    ax.set_ylabel(for_plot(ylabel or ""))
    if title:
        ax.set_title(for_plot(title), loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.8)
    ax.set_axisbelow(True)


def reword(ax: PlotAxes, words: Words) -> PlotAxes:
    """Put the user's `labels` into a panel's title and the names of its axes."""
    safe = replace(words, labels={term: for_plot(word) for term, word in words.labels.items()})
    if words.labels:
        ax.set(xlabel=safe(ax.get_xlabel()), ylabel=safe(ax.get_ylabel()))
        ax.set_title(safe(ax.get_title("left")), loc="left", fontsize="medium")
    return ax


def draw_line(
    ax: PlotAxes,
    line: pd.DataFrame,
    style: str,
    kind: str,
    label: str,
    colour: str | None = None,
    outline: bool = False,
    bound: str | None = None,
) -> None:
    """One estimate with its band, filled or in outline. Call `fit_height` next.

    Where the data give only an "upper" or a "lower" `bound`, that end of the band is drawn, with arrows away from it.
    """
    colour = colour or COLOURS[kind]
    line = line.sort_values("at", kind="stable")
    at, estimate, lower, upper = (line[name].to_numpy() for name in ("at", "estimate", "lower", "upper"))
    bound = bound or (_only_bound(estimate, lower, upper) if kind == "mle" else None)
    step: Literal["post"] | None = "post" if style == "step" else None
    width, drawstyle = 1.1 if kind == "npmle" else 1.8, "steps-post" if step else "default"
    if bound:
        ends, marker, words = (upper, "v", "at most") if bound == "upper" else (lower, "^", "at least")
        arrows: dict[str, Any] = {
            "marker": marker,
            "markersize": 4,
            "markevery": max(len(at) // _MARKS, 1),
            "drawstyle": drawstyle,
        }
        ax.plot(at, ends, LINES[kind], color=colour, linewidth=1, label=for_plot(f"{label}: {words}"), **arrows)
        return
    shown = np.where(np.isfinite(estimate), estimate, np.nan)
    if style == "points":
        ax.plot(at, shown, "o", color=colour, markersize=3, label=for_plot(label))
    else:
        ax.plot(at, shown, LINES[kind], drawstyle=drawstyle, color=colour, linewidth=width, label=for_plot(label))
    band = _Band(at, lower, upper, colour, "points" if style == "points" else "outline" if outline else "filled", step)
    vars(ax).setdefault(_BANDS, []).append(band)
    finite = np.abs(np.append(lower, upper))
    band.draw(ax, 100 * np.clip(finite[np.isfinite(finite)].max(initial=0.0), 1e-12, 1e200))


def _only_bound(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> str | None:
    """Where one end of a profile band is open all along."""
    varied = (lower < estimate) & (estimate < upper)
    below, above = (lower[varied] == 0).all(), np.isin(upper[varied], (1, np.inf)).all()
    return None if varied.sum() < 3 or below == above else "upper" if below else "lower"


@dataclass(eq=False)
class _Band:
    at: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    colour: str
    form: str
    step: Literal["post"] | None
    artists: list[Any] = field(default_factory=list)

    def draw(self, ax: PlotAxes, top: float, place: int = 0) -> None:
        """Where it runs past `top`, it shows only its lower end, under a row of arrows."""
        for artist in self.artists:
            artist.remove()
        at, off, colour = self.at, self.upper > top, self.colour
        lower, upper = (np.clip(side, -100 * abs(top), 100 * abs(top)) for side in (self.lower, self.upper))
        drawstyle = "steps-post" if self.step else "default"
        dotted = partial(ax.plot, linestyle=":", drawstyle=drawstyle, color=colour, linewidth=0.9)
        if self.form == "points":
            self.artists = [ax.vlines(at, lower, upper, color=colour, alpha=0.35, linewidth=1)]
        elif self.form == "outline":
            self.artists = dotted(at, np.column_stack([lower, upper]))
        else:
            fill = partial(ax.fill_between, at, lower, upper, step=self.step, color=colour, linewidth=0)
            self.artists = [fill(where=~off, alpha=0.18)]
            if off.any():
                near = np.convolve(off, np.ones(3))[1:-1] > 0
                self.artists.append(fill(where=near, alpha=0.04))
                self.artists += dotted(at, np.where(near, [lower, upper], np.nan).T)
        if off.any():
            marked = at[off][:: max(len(at) // _MARKS, 1)]
            height, across = np.full(len(marked), 0.98 - 0.025 * place), ax.get_xaxis_transform()
            self.artists += ax.plot(marked, height, "^", color=colour, markersize=3.5, transform=across)


def fit_height(ax: PlotAxes, lines: list[pd.DataFrame], least: float = 0.0) -> None:
    """Show every estimate, and the bands as far as three times the highest estimate, or up to `least`."""
    numbers = pd.concat([line[["estimate", "lower", "upper"]] for line in lines]).replace([np.inf, -np.inf], np.nan)
    highest, top = numbers["estimate"].max(), numbers.max().max()
    if not top > 0 or numbers.min().min() < 0:
        return
    top = max(1.04 * (min(top, 3 * highest) if highest > 0 and top > 1 else top), least)
    bands = [band for band in vars(ax).get(_BANDS, ()) if band.artists[0].axes is ax]
    for place, band in enumerate(bands):
        band.draw(ax, top, sum((other.upper > top).any() for other in bands[:place]))
    ax.set_ylim(0, top)


def bound_of(frame: pd.DataFrame, line: pd.DataFrame) -> str | None:
    """Which bound one line of a curve is, if it is no more."""
    level = line[frame.attrs["by"]].iloc[0] if frame.attrs["by"] else ""
    return frame.attrs.get("bounds", {}).get(level)


def shade(ax: PlotAxes, frame: pd.DataFrame, level: str | None = None) -> None:
    """Mark the stretch of a curve that the data do not inform: for one level, or for any."""
    starts = frame.attrs["shade_from"]
    start = starts.get(level, max(starts.values(), default=None))
    start = pd.Timestamp(start) if isinstance(start, str) else start
    if start is not None and start < frame["at"].max():
        left = max(start, frame["at"].min())
        ax.axvspan(left, frame["at"].max(), color="0.5", alpha=0.1, linewidth=0, label=frame.attrs["shade_label"])
    if frame["at"].dtype.kind == "M":
        date_axis(ax)
    elif frame.attrs["calendar"] and np.ptp(frame["at"]) > 6:  # years
        ax.locator_params(axis="x", steps=[1, 2, 5, 10], nbins=7)
    ax.margins(x=0.01)


def date_axis(ax: PlotAxes) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def lines_of(frame: pd.DataFrame) -> dict[tuple[str, ...], pd.DataFrame]:
    """A curve's table split by its groupings."""
    keys = [key for key in map(frame.attrs.get, ("by", "row", "group")) if key]
    return dict(iter(frame.groupby(keys, sort=False))) if keys else {(): frame}


def draw_curve(ax: PlotAxes, frame: pd.DataFrame, fit: Drawn) -> PlotAxes:
    """All of a curve's lines on one panel: in the estimator's colour if there is one, or else a colour each."""
    lines, about = lines_of(frame), frame.attrs
    earlier_top = ax.get_ylim()[1] if ax.has_data() else 0.0
    for place, (key, line) in enumerate(lines.items()):
        colour = PALETTE[place % len(PALETTE)] if len(lines) > 1 else None
        label = ", ".join(map(str, key)) if colour else fit.label
        draw_line(ax, line, about["style"], fit.kind, label, colour, bound=bound_of(frame, line))
    fit_height(ax, list(lines.values()), earlier_top)  # a second fit on these axes must not cut off the first
    levels = frame[about["by"]].unique() if about["by"] else []
    if about["shade_label"] not in ax.get_legend_handles_labels()[1]:
        shade(ax, frame, levels[0] if len(levels) == 1 else None)
    title = about["title"] + f": {fit.label}" * (len(lines) > 1) + " (simulated data)" * fit.study.simulated
    finish(ax, about["xlabel"], about["ylabel"], f"{levels[0]}: {title}" if len(levels) == 1 else title)
    ax.legend(frameon=False, fontsize="small")
    return ax
