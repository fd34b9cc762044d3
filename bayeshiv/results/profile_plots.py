"""Profiles and joint regions, drawn alike for every estimator that has them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import PlotAxes, Row
from bayeshiv.errors import DataError
from bayeshiv.mle.region import drop_for
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.plotting.style import COLOURS, axes_or_new, finish, quantity_label
from bayeshiv.units import Clock

from .fit import Fit
from .posterior import Posterior

_MOST_POINTS = 1500


def draw_profile(
    ax: PlotAxes | None, table: pd.DataFrame, row: Row, clock: Clock, prob: float, criterion: str
) -> PlotAxes:
    ax = axes_or_new(ax)
    ax.plot(table["value"], -table["drop"], color=COLOURS["mle"])
    ax.axhline(-drop_for(prob), color="0.4", ls=":", label=f"{prob * 100:g}% limit")
    finish(ax, quantity_label(row, clock), f"{criterion} less its maximum")
    _log_if_wide(ax, "x", row)
    ax.legend(frameon=False)
    return ax


def draw_region(
    ax: PlotAxes | None,
    edges: Sequence[tuple[np.ndarray, np.ndarray]],
    estimate: Sequence[float],
    rows: Sequence[Row],
    clock: Clock,
    labels: tuple[str, str],
    posterior: Fit | None,
) -> PlotAxes:
    """`edges` are the (x, y) lines round the region. `labels` name it and the estimate."""
    if posterior is not None and not isinstance(posterior, Posterior):
        raise DataError("`posterior` must be what a model's sample() returned.")
    ax = axes_or_new(ax)
    if posterior is not None:
        draws = np.array([posterior.row_draws()[row.name][1].ravel() for row in rows])
        shown = draws[:, :: max(1, draws.shape[1] // _MOST_POINTS)]
        ax.plot(*shown, ".", ms=2, alpha=0.35, color=COLOURS["posterior"], label="Posterior draws", rasterized=True)
    for place, edge in enumerate(edges):
        ax.plot(*edge, color=COLOURS["mle"], label=None if place else labels[0])
    ax.plot(*estimate, "o", color=COLOURS["mle"], mec="white", label=labels[1])
    finish(ax, *(quantity_label(row, clock) for row in rows))
    for axis, row in zip("xy", rows, strict=True):
        _log_if_wide(ax, axis, row)
    ax.legend(frameon=False, fontsize="small")
    return ax


def _log_if_wide(ax: PlotAxes, axis: str, row: Row) -> None:
    lowest, highest = getattr(ax.dataLim, f"interval{axis}")
    if row.quantity.domain is POSITIVE and highest > 20 * lowest > 0:
        getattr(ax, f"set_{axis}scale")("log")
