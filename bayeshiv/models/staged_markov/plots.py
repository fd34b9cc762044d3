"""The diagram of a model, observed against expected prevalence, a marker's states, and one subject."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from bayeshiv.arguments import check_options
from bayeshiv.core.outputs import PlotAxes
from bayeshiv.errors import DataError
from bayeshiv.files.text import for_plot
from bayeshiv.plotting.style import COLOURS, PALETTE, finish
from bayeshiv.results.fit import Fit
from bayeshiv.results.parametric import ParametricFit

from .graph import Graph
from .subjects import likelihood_of, parametric, state_chances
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


def draw_diagram(fit: Fit, ax: PlotAxes, **options: Any) -> None:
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
        ax.text(centre[0], centre[1], for_plot(state), ha="center", va="center", bbox=style, zorder=4)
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
        place: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
        ax.annotate(text, line[20], (0, lift), fontsize="small", bbox=backing, zorder=3, **place)
    margin = np.array([0.35, 0.25])
    ax.update_datalim([places.min(axis=0) - margin, places.max(axis=0) + margin])
    ax.autoscale_view()
    ax.set_axis_off()
    ax.set_title(for_plot(title + " (simulated data)" * fit.study.simulated), loc="left", fontsize="medium")


def draw_prevalence(fit: Fit, ax: PlotAxes, level: object = None, **options: Any) -> None:
    """The subjects seen in each state, beside those expected."""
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


def draw_marker(fit: Fit, ax: PlotAxes, **options: Any) -> None:
    """The measurements, and each state's density times its share of them."""
    check_options(options, ("level",))
    scheme, level = fit.study.setup.scheme, fit.study.level(options.get("level"))
    if scheme.marker is None:
        raise DataError("This model has no `marker` to plot.")
    panel, point = fit.study.setup.panels[level], parametric(fit).point(level)
    seen, named = np.isfinite(panel.marker), scheme.naming(point)
    chances = likelihood_of(fit, level).histories().chances(point)[seen][:, ~scheme.recording.exact]
    shares = np.average(chances, axis=0, weights=panel.weight[seen])
    _, edges, _ = ax.hist(panel.marker[seen], 40, weights=panel.weight[seen], density=True, color="0.88", label="Data")
    grid = np.linspace(edges[0], edges[-1], 300)
    densities = shares * stats.norm.pdf(grid[:, None], named["marker_mean"], named["marker_sd"])
    for place, state in enumerate(scheme.marker.states):
        ax.plot(grid, densities[:, place], color=PALETTE[place % len(PALETTE)], label=for_plot(f"State {state}"))
    ax.plot(grid, densities.sum(axis=1), "--", color="0.3", linewidth=1, label="All states")
    title = f"The marker in each state: {fit.label}" + " (simulated data)" * fit.study.simulated
    finish(ax, scheme.marker.column, "Density", title)
    ax.legend(frameon=False, fontsize="small")


def draw_subject(fit: Fit, ax: PlotAxes, subject: object = None, **options: Any) -> None:
    """The chance of each state at one subject's visits, with the likeliest path ringed, and then their future."""
    check_options(options, ("at", "prob", "covariates"))
    if subject is None:
        raise DataError("Give `subject`: the one to plot, as the data name them.")
    level = parametric(fit).study.level_of(subject)
    alone, graph = likelihood_of(fit, level).alone(subject), fit.study.setup.scheme.graph
    assert alone.panel is not None
    times, (chances, path) = alone.panel.elapsed, state_chances(parametric(fit), level, alone)
    goes_on = chances[-1] @ ~graph.absorbing > 0 or "at" in options
    options = {"at": np.linspace(0, max(times[-1], fit.study.setup.scheme.span / 2), 41)} | options
    future = fit.curve("occupancy", subject=subject, **options) if goes_on else None
    for place, state in enumerate(graph.states):
        colour = PALETTE[place % len(PALETTE)]
        ax.plot(
            times, chances[:, place], "o:", color=colour, markersize=4, linewidth=1, label=for_plot(f"State {state}")
        )
        if future is not None:
            line = future[future["state"] == state]
            ax.fill_between(times[-1] + line["at"], line["lower"], line["upper"], color=colour, alpha=0.16, linewidth=0)
            ax.plot(times[-1] + line["at"], line["estimate"], color=colour)
    ring: dict[str, Any] = {
        "markerfacecolor": "none",
        "markeredgecolor": "0.2",
        "markersize": 9,
        "markeredgewidth": 0.8,
    }
    ax.plot(times, chances[np.arange(len(path)), path], "o", label="Likeliest path", **ring)
    ax.axvline(times[-1], color="0.5", linewidth=0.8, label="Last visit")
    title = f"Subject {alone.panel.name[0]}: {fit.label}" + " (simulated data)" * fit.study.simulated
    finish(ax, f"Time since the first visit ({fit.study.clock.units})", "Probability", title)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


PLOTS = {"diagram": draw_diagram, "prevalence": draw_prevalence, "marker": draw_marker, "subject": draw_subject}
