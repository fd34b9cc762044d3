"""The model's own plots, and its sections of the report."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.outputs import Exhibit
from ..inference.plots import COLOURS, PALETTE, draw_curve
from .moments import assa600_cdf
from .second_stage import Cells
from .tables import moments_table, second_stage_members, second_stage_table, self_consistent

if TYPE_CHECKING:
    from .model import DoublyCensored


def plot_assa600(fit: Any, ax: Any, **options: Any) -> None:
    """The delay's distribution beside the ASSA600 curve."""
    frame = fit.curve("cdf", **options)
    at = np.linspace(0, frame["at"].max(), 200)
    ax.plot(at, assa600_cdf(at, fit.unit), ":", color=COLOURS["data"], label="ASSA600")
    draw_curve(ax, frame, fit)


def plot_second_stage(fit: Any, ax: Any, family: str | None = None) -> None:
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
    draw_curve(ax, fit.curve("relative_cdf" if fit.model._right_truncated else "cdf"), fit)


def _one_panel(plot: Any, fit: Any, figure: Any) -> None:
    plot(fit, figure.add_subplot())


def exhibits(model: DoublyCensored, fits: Mapping[str, Any]) -> list[Exhibit]:
    found, units = [], model._clock.units
    parametric = fits.get("posterior") or fits.get("mle")
    if parametric:
        caption = (
            f"From the {'posterior' if parametric.kind == 'posterior' else 'MLE'}, in {units}. The rows marked "
            "`within` describe only the delays that end within the observed stretch, and so need no extrapolation."
        )
        found.append(Exhibit("Mean, median and mode", caption, moments_table(parametric)))
    if "mle" in fits and len(tests := fits["mle"].tests()):
        caption = "Wald and likelihood-ratio tests that a covariate has no effect, or that the groups share one delay."
        found.append(Exhibit("Tests of group effects", caption, tests))
    if parametric and model._arguments["benchmark"]:
        caption = (
            "The Actuarial Society of South Africa's curve for adults with HIV is logistic, with a median of 10 years."
        )
        found.append(Exhibit("Beside the ASSA600 curve", caption, draw=partial(_one_panel, plot_assa600, parametric)))
    if "npmle" in fits and all(Cells.of(item).fit(model._family) for item in fits["npmle"]._masses.values()):
        fit = fits["npmle"]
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
