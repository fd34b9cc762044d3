"""The paper's Figures 2 and 3: occupancy and the AIDS hazard, with and without other deaths."""

from __future__ import annotations

from typing import Any

from ..errors import DataError
from ..inference.parametric import ParametricFit
from ..inference.plots import PALETTE, finish, shade

STATE_NAMES = ("asymptomatic", "ARC", "AIDS", "other death")


def _curve(fit: Any, name: str, level: Any, options: dict[str, Any], deaths: bool = True) -> Any:
    if not isinstance(fit, ParametricFit):
        raise DataError("This plot needs fitted rates. Ask the result of mle() or sample() for it.")
    frame = fit.curve(name, **(options | {"deaths": deaths}))
    return frame if frame.attrs["by"] is None else frame[frame[frame.attrs["by"]] == fit._level(level)]


def _band(ax: Any, line: Any, colour: str, label: str) -> None:
    ax.fill_between(line["at"], line["lower"], line["upper"], color=colour, alpha=0.16, linewidth=0)
    ax.plot(line["at"], line["estimate"], color=colour, label=label)


def _finish(ax: Any, fit: Any, frame: Any, title: str) -> None:
    shade(ax, frame)
    title += f": {fit._label}" + " (simulated data)" * fit.model._simulated
    finish(ax, frame.attrs["xlabel"], frame.attrs["ylabel"], title)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small")


def draw_occupancy(fit: Any, ax: Any, level: Any = None, **options: Any) -> None:
    real, spared = (_curve(fit, "occupancy", level, options, deaths) for deaths in (True, False))
    for state, name, colour in zip("1234", STATE_NAMES, PALETTE, strict=False):
        _band(ax, real[real["state"] == state], colour, name)
        if state != "4":
            ax.plot("at", "estimate", "--", data=spared[spared["state"] == state], color=colour, lw=1, label="_")
    ax.plot([], [], "--", color="0.3", linewidth=1, label="with no other deaths")
    _finish(ax, fit, real, "Occupancy with and without other deaths")


def draw_hazards(fit: Any, ax: Any, level: Any = None, **options: Any) -> None:
    real, spared = (_curve(fit, "hazard", level, options, deaths) for deaths in (True, False))
    _band(ax, spared, PALETTE[0], "with no other deaths (also the cause-specific hazard)")
    _band(ax, real, PALETTE[1], "with other deaths (subdistribution hazard)")
    _finish(ax, fit, real, "The AIDS hazard")


PLOTS = {"occupancy_comparison": draw_occupancy, "hazard_comparison": draw_hazards}
