"""The report's figures: curves, predictive checks, sensitivity and traces."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.components.group_effects import GroupEffects
from bayeshiv.core.goodness import Verdict, failures, verdict_table
from bayeshiv.core.outputs import Exhibit, PlotAxes
from bayeshiv.core.parameters import row_label
from bayeshiv.errors import plural
from bayeshiv.mcmc.diagnostics import linked
from bayeshiv.numerics.domains import FRACTION, POSITIVE
from bayeshiv.plotting.forest import MOST_NAMED
from bayeshiv.plotting.goodness import draw_verdict, pictured
from bayeshiv.plotting.sensitivity import draw_sensitivity
from bayeshiv.plotting.style import PALETTE, bound_of, draw_line, finish, fit_height, lines_of, shade
from bayeshiv.results.fit import Fit
from bayeshiv.results.parametric import ParametricFit
from bayeshiv.results.posterior import Posterior

from .page import Block, grid, picture

#: The most panels of one figure; the curves' CSV files and the fits have the rest.
MOST_PANELS = 12
_BAND = "Points outside the grey band, or a run of them on one side of 1, are counts that the fit does not explain."
Curves = Mapping[str, tuple[Fit, pd.DataFrame]]


def overlay(ax: PlotAxes, curves: Curves, key: tuple[str, ...], by_estimator: bool, title: str = "") -> None:
    drawn = []
    for place, (label, (fit, frame)) in enumerate(curves.items()):
        if (line := lines_of(frame).get(key)) is not None:
            colour = None if by_estimator else PALETTE[place % len(PALETTE)]
            draw_line(ax, line, frame.attrs["style"], fit.kind, label, colour, place > 0, bound_of(frame, line))
            drawn.append(line)
    first = next(iter(curves.values()))[1]
    fit_height(ax, drawn)
    shade(ax, first, key[0] if first.attrs["by"] else None)
    parts = [
        f"{first.attrs['group']} {part}"
        if place == len(key) - 1 and first.attrs["group"] and str(part).isdigit()
        else str(part)
        for place, part in enumerate(key)
    ]
    finish(ax, first.attrs["xlabel"], first.attrs["ylabel"], title or ", ".join(parts))
    ax.legend(frameon=False, fontsize="small")


def curve_block(curves: Curves, by_estimator: bool = True) -> Block:
    """One panel for each level and group, with every fit's line and 95% band on it."""
    frames = [frame for _, frame in curves.values()]
    keys, title = list(lines_of(frames[0])), frames[0].attrs["title"]
    if not by_estimator:
        keys = [key for key in keys if any(key in lines_of(frame) for frame in frames[1:])]
    pictures = [
        picture(partial(overlay, curves=curves, key=key, by_estimator=by_estimator), " ".join([title, *map(str, key)]))
        for key in keys[:MOST_PANELS]
    ]
    left_out = [f"The first {MOST_PANELS} of {len(keys)} panels."] * (len(keys) > MOST_PANELS)
    return Block(title, left_out, pictures=pictures)


def exhibit_block(exhibit: Exhibit) -> Block:
    pictures = [picture(panel, exhibit.title) for panel in exhibit.panels]
    if exhibit.draw is not None:
        pictures.append(picture(exhibit.draw, exhibit.title, exhibit.size, whole_figure=True))
    return Block(
        exhibit.title,
        [exhibit.caption],
        pictures=pictures,
        table=None if exhibit.table is None else grid(exhibit.table),
    )


def group_blocks(fits: Mapping[str, Fit]) -> list[Block]:
    """Forest plots of the pooled levels, and of the groups' effects."""
    main, blocks = next(iter(fits.values())), []
    study = main.study

    def size(groups: int) -> tuple[float, float]:
        return 4.6, 1.7 + 0.22 * min(groups, MOST_NAMED)

    if isinstance(main, Posterior) and study.pool is not None:
        rows = [row for row in main.rows().values() if row.quantity.headline and row.level == next(iter(study.strata))]
        names = [row_label(row.quantity.name, None, row.label) for row in rows[:MOST_PANELS]]
        draw = partial(main.plot, "forest", apart=fits.get("mle"))
        text = "Each group with its 95% interval, after pooling."
        text += " The MLE shows it before, from its own data alone." * ("mle" in fits)
        pictures = [
            picture(partial(draw, quantity=name), f"{name} by group", size(len(study.strata))) for name in names
        ]
        blocks.append(Block("Pooled groups", [text], pictures=pictures))
    if isinstance(main, ParametricFit) and isinstance(study.first, GroupEffects):
        text = "Each group's effect with its 95% interval. Other results are for a group with an effect of 0."
        plot = picture(partial(main.plot, "groups"), "Group effects", size(len(study.first.labels)))
        blocks.append(Block("Group effects", [text], pictures=[plot]))
    return blocks


def _verdict_pictures(verdicts: list[Verdict], fit: Fit) -> list[Any]:
    return [
        picture(partial(draw_verdict, verdict=item, study=fit.study), f"Check of {item.finding.name}")
        for item in verdicts[:MOST_PANELS]
    ]


def misfit_blocks(fit: Fit) -> list[Block]:
    """For the opening: the picture of the surest failure."""
    failed = pictured(failures(fit.verdicts()))[:1]
    texts = [f"The data show {item.finding.fault}. {_BAND}" for item in failed]
    return [Block("Where the model does not fit", texts, pictures=_verdict_pictures(failed, fit))] * len(failed)


def goodness_blocks(fit: Fit) -> list[Block]:
    """A picture of each failure that the opening lacks, or else of the nearest miss; then the list of checks."""
    verdicts = fit.verdicts()
    table, having = verdict_table(verdicts, fit.study), pictured(verdicts)
    if not (made := int(table["p_value"].count())):
        return [Block(paragraphs=[f"The model's assumptions were not checked. {table['detail'].iloc[0]}"])]
    failed = failures(verdicts)
    text = f"{plural(made, 'check')} of the model's assumptions {'was' if made == 1 else 'were'} made, and "
    text += f"{len(failed)} failed." if failed else "none failed. That does not prove the model right."
    shown = [item for item in having[1:] if item in failed] if failed else having[:1]
    text += f" {_BAND}" * bool(shown)
    columns = [name for name in table if name not in ("statistic", "df", "p_value", "detail")]
    table["verdict"] += (". " + table["detail"]).where(table["p_value"].isna(), "")
    numbers = {"p_adjusted": "{:.2g}".format, "size": "{:.0%}".format}
    table = table[columns].assign(**{name: table[name].map(how, "ignore").fillna("") for name, how in numbers.items()})
    return [
        Block(paragraphs=[text], pictures=_verdict_pictures(shown, fit)),
        Block("Each check", table=grid(table.rename(columns=lambda name: name.replace("_", " "))), folded=True),
    ]


def predictive_blocks(fit: Fit) -> list[Block]:
    model = fit.model
    pairs = [(place, level) for level, item in model.study.strata.items() for place in range(len(item.checks()))]
    pairs = sorted(pairs, key=lambda pair: pair[0])[:MOST_PANELS]
    if not pairs or not isinstance(fit, ParametricFit):
        return []
    source = "the posterior" if fit.kind == "posterior" else "the MLE"
    text = (
        f"The data against 200 studies simulated from {source}. Points that often fall outside the pale range show "
        "what the model misses."
    )
    pictures = [
        picture(partial(fit.plot, "predictive", check=place, level=level), "Predictive check") for place, level in pairs
    ]
    blocks = [Block(paragraphs=[text], pictures=pictures)]
    if isinstance(fit, Posterior) and not fit.additions:
        text = "The same from the priors alone. A weak prior spreads far beyond the data."
        level = pairs[0][1]
        pictures = [
            picture(partial(model.plot_prior_predictive, check=place, level=level), "Prior predictive check")
            for place, own in pairs
            if own == level
        ]
        blocks.append(Block("What the priors expect", [text], pictures=pictures, folded=True))
    return blocks


def sensitivity_block(fit: Posterior) -> Block:
    rows, table = fit.rows(), fit.power_scaling
    pictures = []
    for level in list(dict.fromkeys(row.level for row in rows.values()))[:MOST_PANELS]:
        own = table.loc[[name for name, row in rows.items() if row.level == level][:40]]
        pictures.append(
            picture(partial(draw_sensitivity, table=own), "Power-scaling sensitivity", (4.0, 1.2 + 0.19 * len(own)))
        )
    text = (
        "How far each posterior moves when the prior, or the likelihood, is raised to a power near 1. A quantity is "
        "called prior-driven when its sensitivity to the prior is above 0.1, or above 0.05 and above that to the "
        "likelihood."
    )
    return Block("Power-scaling", [text], pictures=pictures)


def _trace(ax: PlotAxes, fit: Posterior, name: str) -> None:
    row, draws = fit.row_draws()[name]
    step = max(1, draws.shape[1] // 250)
    for place, chain in enumerate(linked(draws, row.quantity.domain)[:8]):
        ax.plot(np.arange(len(chain))[::step], chain[::step], color=PALETTE[place], linewidth=0.5, alpha=0.8)
    finish(
        ax,
        "Draw",
        {POSITIVE: "Log of the value", FRACTION: "Logit of the value"}.get(row.quantity.domain, "Value"),
        name,
    )


def trace_block(fit: Posterior) -> Block:
    names = fit.convergence["ess_bulk"].dropna().nsmallest(3).index
    pictures = [picture(partial(_trace, fit=fit, name=name), f"Trace of {name}", (4.0, 2.3)) for name in names]
    return Block(paragraphs=["The chains of the quantities that mixed most slowly:"], pictures=pictures)
