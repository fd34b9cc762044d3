"""The diagram of a model, and observed against expected prevalence."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayeshiv.arguments import check_options
from bayeshiv.files.text import for_plot
from bayeshiv.plotting.style import COLOURS, PALETTE, finish
from bayeshiv.results.fit import Fit
from bayeshiv.results.parametric import ParametricFit

from .graph import Graph
from .tables import prevalence_table


def _layout(graph: Graph) -> np.ndarray:
    """States in a row; absorbing ones that several states lead to go in a second row below."""
    below = graph.absorbing & (graph.direct.sum(axis=0) > 1)
    places = np.zeros((graph.size, 2))
    places[~below, 0] = np.arange(np.sum(~below))
    if below.any():
        centres = np.array([places[graph.direct[:, state], 0].mean() for state in np.flatnonzero(below)])
        ranks = np.argsort(np.argsort(centres, kind="stable"))
        places[below] = np.column_stack([centres.mean() + 1.4 * (ranks - ranks.mean()), np.full(len(ranks), -1.0)])
    return places


def draw_diagram(fit: Fit, ax: Any, **options: Any) -> None:
    """States and arrows, with the estimated rates if the fit has any."""
    check_options(options, ("level", "covariates", "since"))
    scheme, graph = fit.study.setup.scheme, fit.study.setup.scheme.graph
    texts, title = [""] * len(graph.labels), "Allowed transitions"
    if isinstance(fit, ParametricFit):
        rates = scheme.setting(options.get("covariates"), options.get("since")).over(lambda item: item.scale_rates())
        found = rates(fit.point(fit.study.level(options.get("level"))))
        # An MLE on the boundary stops a millionth short of 0.
        texts = [f"{rate:.3g}" if rate * scheme.span > 1e-6 else "0" for rate in found]
        title = f"Rates {scheme.clock.per_unit}: {fit.label}"
    places, steps, colour = _layout(graph), np.linspace(0, 1, 41)[:, None], COLOURS[fit.kind]
    for state, centre, absorbing in zip(graph.states, places, graph.absorbing, strict=True):
        style = {"boxstyle": "round,pad=0.6", "facecolor": "0.85" if absorbing else "white", "edgecolor": "0.3"}
        ax.text(*centre, for_plot(state), ha="center", va="center", bbox=style, zorder=4)
    for a, b, text in zip(graph.source, graph.target, texts, strict=True):
        across, down = places[b] - places[a]
        # Arrows that skip a state, or have a twin going back, arch: forward above the row and backward below it.
        bent = down == 0 and (abs(across) > 1 or graph.direct[b, a])
        arch = np.array([0, across * (0.12 if abs(across) == 1 else 0.22) * bent])
        line = places[a] + steps * (places[b] - places[a]) + 4 * steps * (1 - steps) * arch
        ax.plot(*line.T, color=colour, linewidth=1.2, zorder=1)
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 14}
        ax.annotate("", line[29], line[28], arrowprops=head, zorder=2)
        lift = 0 if down else -9 if across < 0 else 9
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        place = {"textcoords": "offset points", "ha": "center", "va": "center"}
        ax.annotate(text, line[20], (0, lift), fontsize="small", bbox=backing, zorder=3, **place)
    margin = np.array([0.35, 0.25])
    ax.update_datalim([places.min(axis=0) - margin, places.max(axis=0) + margin])
    ax.autoscale_view()
    ax.set_axis_off()
    ax.set_title(for_plot(title + " (simulated data)" * fit.study.simulated), loc="left", fontsize="medium")


def draw_prevalence(fit: Fit, ax: Any, level: Any = None, **options: Any) -> None:
    table = prevalence_table(fit, **options)
    if "level" in table:
        table = table[table["level"] == fit.study.level(level)]
    for place, (state, rows) in enumerate(table.groupby("state", sort=False)):
        colour = PALETTE[place % len(PALETTE)]
        ax.fill_between(rows["at"], rows["lower"], rows["upper"], color=colour, alpha=0.16, linewidth=0)
        ax.plot(rows["at"], rows["expected"], color=colour, label=for_plot(state))
        ax.plot(rows["at"], rows["observed"], "o", color=colour, markersize=4)
    title = f"Observed (points) and expected: {fit.label}" + " (simulated data)" * fit.study.simulated
    finish(ax, f"Time since the first visit ({fit.study.clock.units})", "Subjects", title)
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False, fontsize="small", title="State")


PLOTS = {"diagram": draw_diagram, "prevalence": draw_prevalence}
