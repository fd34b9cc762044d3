"""The model in words, and the paper's Figures 2 and 3: occupancy and the AIDS hazard, with and without other deaths."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayeshiv.core.outputs import Exhibit, PlotAxes
from bayeshiv.errors import DataError
from bayeshiv.models.staged_markov import report
from bayeshiv.models.staged_markov.study import StagedStudy
from bayeshiv.plotting.style import PALETTE, finish, shade
from bayeshiv.results.fit import Fit
from bayeshiv.results.parametric import ParametricFit

from .goodness import findings
from .scheme import MATCHED_YEARS, MortalityScheme

STATE_NAMES = ("asymptomatic", "ARC", "AIDS", "other death")


def _curve(fit: Fit, name: str, level: object, options: dict[str, Any], deaths: bool = True) -> pd.DataFrame:
    if not isinstance(fit, ParametricFit):
        raise DataError("This plot needs fitted rates. Ask the result of mle() or sample() for it.")
    frame = fit.curve(name, **(options | {"deaths": deaths}))
    return frame if frame.attrs["by"] is None else frame[frame[frame.attrs["by"]] == fit.study.level(level)]


def _band(ax: PlotAxes, line: pd.DataFrame, colour: str, label: str) -> None:
    ax.fill_between(line["at"], line["lower"], line["upper"], color=colour, alpha=0.16, linewidth=0)
    ax.plot(line["at"], line["estimate"], color=colour, label=label)


def _finish(ax: PlotAxes, fit: Fit, frame: pd.DataFrame, title: str) -> None:
    shade(ax, frame)
    title += f": {fit.label}" + " (simulated data)" * fit.study.simulated
    finish(ax, frame.attrs["xlabel"], frame.attrs["ylabel"], title)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small")


def draw_occupancy(fit: Fit, ax: PlotAxes, level: object = None, **options: Any) -> None:
    """The share in each state, with and without other deaths."""
    real, spared = (_curve(fit, "occupancy", level, options, deaths) for deaths in (True, False))
    for state, name, colour in zip("1234", STATE_NAMES, PALETTE, strict=False):
        _band(ax, real[real["state"] == state], colour, name)
        if state != "4":
            ax.plot("at", "estimate", "--", data=spared[spared["state"] == state], color=colour, lw=1, label="_")
    ax.plot([], [], "--", color="0.3", linewidth=1, label="with no other deaths")
    _finish(ax, fit, real, "Occupancy with and without other deaths")


def draw_hazards(fit: Fit, ax: PlotAxes, level: object = None, **options: Any) -> None:
    """The hazard of AIDS, with and without other deaths."""
    real, spared = (_curve(fit, "hazard", level, options, deaths) for deaths in (True, False))
    _band(ax, spared, PALETTE[0], "with no other deaths (also the cause-specific hazard)")
    _band(ax, real, PALETTE[1], "with other deaths (subdistribution hazard)")
    _finish(ax, fit, real, "The AIDS hazard")


def _scheme(study: StagedStudy) -> MortalityScheme:
    assert isinstance(study.setup.scheme, MortalityScheme)
    return study.setup.scheme


def hazards(study: StagedStudy) -> str:
    death = {
        "constant": "is constant",
        "weibull": "has that shape too",
        "matched": f"has that shape too, and is matched to a constant one over {MATCHED_YEARS:g} years",
    }[_scheme(study).death]
    stages = "Markov, with Weibull stage hazards of one shape on the time since seroconversion"
    return f"{stages}; the hazard of other death {death}"


def describe(study: StagedStudy) -> dict[str, str]:
    states = ", ".join(f"{place} {name}" for place, name in enumerate(STATE_NAMES, 1))
    return {"States": states} | report.describe(study, hazards)


def methods(study: StagedStudy) -> str:
    source = " The default estimates are those of Mariotto et al. (1992), as Salvaggio quotes them."
    return (
        "As in Salvaggio's model of non-AIDS mortality, people pass from asymptomatic infection (state 1) through "
        "AIDS-related complex (2) to AIDS (3), and may first die of other causes (4), at the same hazard in both "
        f"states. The process is {hazards(study)}. {report.observation_sentences(study)}"
    ) + source * (not study.setup.panels)


def exhibits(study: StagedStudy, fits: Mapping[str, Fit]) -> list[Exhibit]:
    fit = fits.get("posterior") or fits.get("mle")
    if fit is None or not _scheme(study).has_deaths:
        return report.exhibits(study, fits)
    hazards = (
        "The lower curve is the paper's equation 13, the subdistribution hazard: it keeps those who died of other "
        "causes in its denominator. Among the living, other deaths leave the hazard as it was."
    )
    return [
        *report.exhibits(study, fits),
        report.figure(fit, "occupancy_comparison", "What other deaths take away", "After the paper's Figure 2."),
        report.figure(fit, "hazard_comparison", "The AIDS hazard", f"After the paper's Figure 3. {hazards}"),
    ]


PRESENTATION = replace(
    report.PRESENTATION,
    describe=describe,
    methods=methods,
    curves=lambda study: ("occupancy", "cdf", "hazard"),
    exhibits=exhibits,
    plots={**report.PRESENTATION.plots, "occupancy_comparison": draw_occupancy, "hazard_comparison": draw_hazards},
    findings=findings,
)
