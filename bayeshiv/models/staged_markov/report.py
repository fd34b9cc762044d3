"""A staged model in words and exhibits, for printing and for the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import Exhibit, PlotAxes
from bayeshiv.core.parameters import Level
from bayeshiv.core.presentation import Presentation
from bayeshiv.errors import listing, plural
from bayeshiv.files.text import for_plot
from bayeshiv.notes import Note
from bayeshiv.results.fit import Fit

from .constraints import Slot
from .goodness import findings
from .panel import Panel
from .plots import PLOTS
from .scheme import Scheme
from .study import StagedStudy
from .subjects import least_certain
from .tables import TABLES

_MOST_PANELS = 6


def data_summary(study: StagedStudy) -> pd.DataFrame:
    scheme, rows = study.setup.scheme, {}
    if not study.setup.panels:
        table = {str(slot): pair for slot, pair in scheme.published.items()}
        return pd.DataFrame.from_dict(table, orient="index", columns=["published", "standard error"])
    for level, panel in study.setup.panels.items():
        weight = panel.weight[panel.first]
        rows["all" if level is None else level] = {
            "subjects": int(weight.sum()),
            "rows": int(panel.weight.sum()),
            "changes of record": int(panel.weight[~panel.first & (panel.code != np.roll(panel.code, 1))].sum()),
            "absorbed": int(weight[scheme.recording.ends[panel.code[panel.last]]].sum()),
            f"mean follow-up ({scheme.clock.units})": float(np.average(panel.elapsed[panel.last], weights=weight)),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def hazards(study: StagedStudy) -> str:
    scheme = study.setup.scheme
    if scheme.weibull:
        shapes = "a shape each" if scheme.separate_shapes else "one shape"
        return f"Markov, with Weibull hazards of {shapes} on the time since the origin"
    rates = f"with {'piecewise ' * bool(scheme.terms.periods)}constant rates"
    return f"Markov in hidden phases, {rates}" if scheme.phases else f"Markov, {rates}"


def describe(study: StagedStudy, hazards: Callable[[StagedStudy], str] = hazards) -> dict[str, str]:
    scheme = study.setup.scheme
    graph, recording, terms = scheme.graph, scheme.recording, scheme.terms
    lines = {"Data": "none; published estimates stand in for them"}
    if study.setup.panels:
        totals = data_summary(study).sum()
        strata = f", in {plural(len(study.setup.panels), 'level')} of {study.by}" * (study.by is not None)
        lines = {"Data": f"{plural(totals['subjects'], 'subject')} with {plural(totals['rows'], 'row')}{strata}"}
        if scheme.clock.dated:
            start = "the study's first visit" if study.setup.calendar else "each subject's first visit"
            lines["Time"] = f"counted from {start}; a date stands for its midpoint"
    lines["Transitions"] = ", ".join(graph.labels)
    conditional = bool(study.setup.panels) and not recording.first_is_modelled
    lines["Likelihood"] = hazards(study) + "; conditional on each subject's first visit" * conditional
    sets = list(zip(recording.codes, recording.members, strict=True))[graph.size : recording.blank]
    ties: dict[Slot, list[str]] = {}
    for slot, leader in scheme.leader.items():
        ties.setdefault(leader, []).append(str(slot))
    first = "may be misread too" if recording.first_is_misread else "is taken as true"
    optional = {
        "Exact entry": ", ".join(graph.names(recording.exact)) * bool(study.setup.panels),
        "Exact rows": study.setup.columns.exact and f"those marked in the column {study.setup.columns.exact}",
        "Sets": "; ".join(f"{code} is {' or '.join(graph.names(members))}" for code, members in sets),
        "Misread": ", ".join(graph.arrow(*pair) for pair in recording.misreads),
        "First visit": first * bool(recording.misreads),
        **{label: text for option in scheme.options for label, text in option.lines().items()},
        "Covariates": terms.covariates.columns and f"rates and curves are for {terms.covariates.describe()}",
        "Periods": terms.periods and f"rates change {listing(dict.fromkeys(terms.names[-len(terms.periods) :]))}",
        "Fixed": ", ".join(f"{slot} = {value:.6g}" for slot, value in scheme.held.items()),
        "Equal": "; ".join(" = ".join(group) for group in ties.values() if len(group) > 1),
    }
    return lines | {label: str(text) for label, text in optional.items() if text}


def implied_ties(scheme: Scheme) -> list[Note]:
    if not scheme.implied:
        return []
    ties = listing((" = ".join(map(str, group)) for group in scheme.implied), 3)
    message = (
        f"Rates in `equal` share their effects too, so {ties}. To tie the rates alone, name them in `equal_baselines`. "
        "If these ties are meant, naming them in `equal` ends this note."
    )
    return [Note("assumption", message)]


def stays_under_way(scheme: Scheme, panels: Mapping[Level, Panel]) -> list[Note]:
    """Follow-up often starts with the stay in the first state, but hardly with one in a later state."""
    later = (scheme.phases.counts > 1) & (np.arange(scheme.graph.size) != scheme.origin)
    doubtful = ((scheme.recording.first_chances > 0) & scheme.recording.possible) @ later
    if not (count := sum(panel.weight[panel.first & doubtful[panel.code]].sum() for panel in panels.values())):
        return []
    message = (
        f"{plural(count, 'subject')} may be first seen in state {listing(scheme.graph.names(later))}, and that stay is "
        "taken to start then. If it started earlier, the fit misjudges how its hazard changes."
    )
    return [Note("assumption", message)]


def observation_sentences(study: StagedStudy) -> str:
    scheme = study.setup.scheme
    graph, recording = scheme.graph, scheme.recording
    if not study.setup.panels:
        return "No data were fitted: the published estimates and standard errors, taken as independent, are the priors."
    parts = [
        "The likelihood is the product of the transition probabilities between each subject's visits, "
        f"{'and that of' if recording.first_is_modelled else 'given'} the first, and assumes that the timing of visits "
        "says nothing about the state."
    ]
    if recording.exact.any():
        parts.append(f"Entry to state {listing(graph.names(recording.exact))} was taken as exactly timed.")
    if study.setup.columns.exact:
        parts.append(f"Each row marked in {study.setup.columns.exact} was taken as an exactly timed entry.")
    if recording.misreads or recording.codes[graph.size : recording.blank]:
        kind = "States that may be misread" if recording.misreads else "States known only to lie in a set"
        parts.append(f"{kind} were summed over by the forward algorithm.")
    if scheme.terms.covariates:
        parts.append("Covariates multiply the hazards, and each value holds from one visit to the next.")
    if scheme.terms.periods:
        parts.append("Rates change by a step at each breakpoint.")
    return " ".join(filter(None, [*parts, *(option.sentence() for option in scheme.options)]))


def figure(fit: Fit, name: str, title: str, caption: str, height: float = 3.6) -> Exhibit:
    """One of the model's plots, with a panel for each of the first few levels."""
    levels = list(fit.study.strata)
    if levels == [None]:
        return Exhibit(title, caption, draw=lambda canvas: fit.plot(name, canvas.subplots()), size=(6.0, height))

    def draw(level: str, ax: PlotAxes) -> None:
        fit.plot(name, ax, level=level).set_title(for_plot(level), loc="left", fontsize="medium")

    caption += f" Only the first {_MOST_PANELS} levels are shown." * (len(levels) > _MOST_PANELS)
    return Exhibit(title, caption, panels=tuple(partial(draw, str(level)) for level in levels[:_MOST_PANELS]))


def exhibits(study: StagedStudy, fits: Mapping[str, Fit]) -> list[Exhibit]:
    fit = fits.get("posterior") or fits.get("mle")
    if fit is None:
        counts = fits["npmle"].table("transitions") if "npmle" in fits else None
        return [] if counts is None else [Exhibit("Observed transitions", "Successive rows of a subject.", counts)]
    scheme = study.setup.scheme
    whose = f" They are for {scheme.terms.covariates.describe()}." * bool(scheme.terms.covariates)
    whose += " They start in the first period." * bool(scheme.terms.periods)

    found = [figure(fit, "diagram", "The model", f"Arrows carry the estimated rates.{whose}", height=2.6)]
    if scheme.marker:
        caption = "Each state's normal density, times its share of the visits, and the measurements themselves."
        found.append(figure(fit, "marker", f"The states behind {scheme.marker.column}", caption))
    elif study.setup.panels:
        caption = "How often each record (row) was followed by each (column) at the subject's next visit."
        found.append(Exhibit("Observed transitions", caption, fit.table("transitions")))
    if study.setup.panels and len(uncertain := least_certain(fit)):
        caption = (
            "The chance of each state at the visits of the subject whose states are least certain, and after them."
        )
        found.append(
            Exhibit(
                "One subject", caption, draw=lambda canvas: fit.plot("subject", canvas.subplots(), subject=uncertain[0])
            )
        )
    step = 10 ** np.floor(np.log10(scheme.span / 2))
    at = 60.0 if scheme.clock.unit == "months" and 60 <= scheme.span <= 600 else step * (scheme.span / 2 // step)
    ends = [scheme.endpoint]
    if scheme.graph.absorbing.any() and not np.any(scheme.graph.absorbing & scheme.endpoint):
        ends.append(scheme.graph.absorbing)
    for end in map(scheme.graph.names, ends):
        caption = (
            f"{fit.label} estimates of the time ({scheme.clock.units}) from each state, with 95% intervals. "
            f"`survival` is the chance of not having arrived.{whose}"
        )
        found.append(Exhibit(f"Time to state {' or '.join(end)}", caption, fit.table("passage", end=end, at=at)))
    return found


def methods(study: StagedStudy) -> str:
    return (
        f"Subjects move between {study.setup.scheme.graph.size} states in continuous time, as in the staged model of "
        f"Longini et al. (1989, Statistics in Medicine 8). The process is {hazards(study)}. "
        f"{observation_sentences(study)}"
    )


def report_curves(study: StagedStudy) -> tuple[str, ...]:
    return "occupancy", "cdf", "density", "hazard"


PRESENTATION = Presentation(describe, methods, data_summary, report_curves, exhibits, TABLES, PLOTS, findings=findings)
