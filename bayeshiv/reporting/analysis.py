"""The report of an analysis."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from bayeshiv.checks.comparison import compare, same_analysis
from bayeshiv.errors import DataError, listing, plural
from bayeshiv.notes import Note, quietly
from bayeshiv.numerics.rounding import interval_text
from bayeshiv.progress import working
from bayeshiv.results.average import Average
from bayeshiv.results.fit import ESTIMATORS, Fit, Fittable
from bayeshiv.results.posterior import Posterior

from .cautions import split_notes
from .estimates import estimates_block, side_by_side
from .figures import (
    Curves,
    curve_block,
    exhibit_block,
    goodness_blocks,
    group_blocks,
    misfit_blocks,
    predictive_blocks,
    sensitivity_block,
    trace_block,
)
from .opening import SIZE, Headline
from .page import WORDS, Block, Cell, Grid, Opening, Section, grid, note_cell, picture, write_page

SIMULATED = (
    "These data are simulated. They describe no real people, and the results are not estimates for any real population."
)


@dataclass
class Analysis:
    """Everything that a report shows. `fits` is by kind, the most informative first."""

    fits: dict[str, Fit]
    title: str | None = None
    description: str = ""
    #: Fits under other assumptions, by name.
    alternatives: dict[str, Fit] = field(default_factory=dict)
    #: A fit for each delay family, and then their average.
    families: dict[str, Fit] = field(default_factory=dict)
    ranking: pd.DataFrame | None = None
    #: What `contrast` gives, by kind of fit and by name.
    contrasts: pd.DataFrame | None = None
    #: Further curves that a spec asks for.
    asked: list[Curves] = field(default_factory=list)
    tables: Sequence[tuple[str, str, pd.DataFrame]] = ()
    notes: list[Note] = field(default_factory=list)
    _curves: dict[tuple[int, str], pd.DataFrame] = field(default_factory=dict)

    @property
    def main(self) -> Fit:
        return next(iter(self.fits.values()))

    @cached_property
    def comparison(self) -> pd.DataFrame | None:
        both = isinstance(self.fits.get("posterior"), Posterior) and "mle" in self.fits
        with quietly():  # `all_notes` has what it would announce
            return compare(self.fits["posterior"], self.fits["mle"]) if both else None

    @cached_property
    def headline(self) -> Headline:
        return Headline(self.fits)

    def split_notes(self, shown: Sequence[str]) -> tuple[list[Note], list[Note]]:
        return split_notes(self.all_notes(), self.fits, self.comparison, shown)

    def curves(self, name: str, fits: Mapping[str, Fit]) -> dict[str, tuple[Fit, pd.DataFrame]]:
        """The curve from each of the fits that has it."""
        having = {label: fit for label, fit in fits.items() if name in fit.curve_names}
        for fit in having.values():
            if (id(fit), name) not in self._curves:
                self._curves[id(fit), name] = fit.curve(name)
        return {label: (fit, self._curves[id(fit), name]) for label, fit in having.items()}

    def all_notes(self) -> list[Note]:
        notes = [note for fit in self.fits.values() for note in fit.notes]
        if isinstance(self.main, Posterior) and self.main.additions and len(self.fits) > 1:
            notes.append(self.main.additions)
        for name, fit in (self.families | self.alternatives).items():
            trouble = [
                note
                for note in fit.notes
                if note.kind == "not_converged" and note not in notes and note not in self.notes
            ]
            notes += [replace(note, message=f"In the fit {name!r}: {note}") for note in trouble]
        return list(dict.fromkeys([*notes, *self.notes]))


def _reported_curves(analysis: Analysis) -> list[Curves]:
    main, labelled = analysis.main, {fit.label: fit for fit in analysis.fits.values()}
    found = [analysis.curves(name, labelled) for name in main.model.presentation.curves(main.model.study)]
    return [curves for curves in found if curves] or [analysis.curves(main.curve_names[0], labelled)]


def _curves(analysis: Analysis) -> list[Block]:
    text = (
        "Heavy lines are estimates. The shaded band and the dotted lines are their 95% pointwise intervals. Arrows "
        "along the top mark where an interval runs off the panel, and a line with arrows is only a bound."
    )
    return [Block(paragraphs=[text]), *map(curve_block, [*_reported_curves(analysis), *analysis.asked])]


def _beside(analysis: Analysis, fits: Mapping[str, Fit], curve_names: Sequence[str]) -> list[Block]:
    """The headline rows and main curves of several fits."""
    main, summaries = analysis.main, {label: fit.summary() for label, fit in fits.items()}
    others = list(summaries.values())[1:]
    names = [
        name
        for name, row in main.rows().items()
        if row.quantity.headline and any(name in table.index for table in others)
    ]
    header = [Cell("Quantity"), *(Cell(label, fit.label, "number") for label, fit in fits.items())]
    found = [analysis.curves(name, fits) for name in curve_names]
    figures = [curve_block(curves, by_estimator=False) for curves in found if len(curves) > 1]
    return [
        Block(
            table=Grid(
                header, side_by_side([(fits[label].kind, table) for label, table in summaries.items()], main, names)
            )
        ),
        *figures,
    ]


def _contrasts(analysis: Analysis) -> list[Block]:
    if analysis.contrasts is None:
        return []
    columns, tests = {}, {"posterior": ("probability", "Probability that the first is larger"), "mle": ("p_value", "p")}
    for kind, table in analysis.contrasts.groupby(level="estimator", sort=False):
        own = table.droplevel("estimator")
        columns[ESTIMATORS[kind]] = own[["estimate", "lower", "upper"]].apply(lambda row: interval_text(*row), axis=1)
        columns[tests[kind][1]] = own[tests[kind][0]].map("{:.3g}".format)
    return [Block("Contrasts", ["Differences and ratios, with 95% intervals."], table=grid(pd.DataFrame(columns)))]


def _families(analysis: Analysis) -> list[Block]:
    if analysis.ranking is None:
        return []
    text = "Families ranked by how well they predict the data. A lower AIC is better."
    if "elpd" in analysis.ranking:
        text += " So is a higher elpd (leave-one-out); a difference under twice its standard error decides nothing."
    text += " Families that fit alike within the data can part widely beyond it."
    curves = analysis.main.model.presentation.curves(analysis.main.model.study)[:2]
    scores = analysis.ranking.round(
        {"aic": 1, "aic_diff": 1, "elpd": 1, "elpd_se": 1, "elpd_diff": 1, "diff_se": 1, "p_loo": 1, "weight": 2}
    )
    return [Block(paragraphs=[text], table=grid(scores, exact=True)), *_beside(analysis, analysis.families, curves)]


def _alternatives(analysis: Analysis) -> list[Block]:
    if not analysis.alternatives:
        return []
    kinds = {fit.kind for fit in analysis.alternatives.values()}
    mains = {
        "Main analysis" + ", nonparametric" * (kind == "npmle"): fit
        for kind, fit in analysis.fits.items()
        if kind in kinds
    }
    fits = mains | analysis.alternatives
    rows = _beside(analysis, fits, ())
    alike = {label: fit for label, fit in fits.items() if fit.kind == analysis.main.kind}
    figures = (
        _beside(analysis, alike, analysis.main.model.presentation.curves(analysis.main.model.study)[:3])[1:]
        if len(alike) > 1
        else []
    )
    return [Block(paragraphs=["The same data under other assumptions, with 95% intervals."]), *rows, *figures]


def data_blocks(model: Fittable, inferred: Sequence[str]) -> list[Block]:
    table = model.presentation.data_summary(model.study)
    words, lines = model.study.words, model.presentation.lines(model.study)
    facts = {words(label): text if label == "Source" else words(text) for label, text in lines.items()}
    blocks = [
        Block(facts=facts, table=grid(table.rename(columns=lambda name: words(str(name)))) if len(table) else None)
    ]
    return blocks + [Block("How the file was read", inferred, folded=True)] * bool(inferred)


def _diagnostics(fit: Posterior) -> list[Block]:
    table, runs = fit.convergence, fit.runs.values()
    divergences = sum(int(run["stats"]["diverging"].sum()) for run in runs)
    text = (
        f"The largest R-hat is {table['r_hat'].max():.3f} (it should be at most 1.01). The smallest effective sample "
        f"sizes are {table['ess_bulk'].min():,.0f} in the bulk and {table['ess_tail'].min():,.0f} in the tails (at "
        f"least 400). There {'was' if divergences == 1 else 'were'} {plural(divergences, 'divergent transition')}."
    )
    each = table.round({"r_hat": 3, "ess_bulk": 0, "ess_tail": 0}).rename_axis("quantity")
    return [
        Block(paragraphs=[text]),
        trace_block(fit),
        Block("For each quantity", table=grid(each, exact=True), folded=True),
    ]


def reproduction_block(model: Fittable, seed: int | None, versions: Mapping[str, str]) -> Block:
    def shown(value: object) -> str:
        return value.heading() if isinstance(value, Fit) else " ".join(repr(value).split())[:400]

    arguments = ", ".join(
        f"{name}={shown(value)}"
        for name, value in model.study.arguments.items()
        if value is not None and not (isinstance(value, dict) and not value)
    )
    facts = {"Model": f"{model.study.name}(data, {arguments})"}
    facts |= {} if seed is None else {"Seed": str(seed)}
    facts |= {} if model.study.data is None else {"SHA-256 of the columns used": model.study.data_hash}
    return Block(facts=facts | {"Versions": ", ".join(f"{name} {version}" for name, version in versions.items())})


@working("Writing the report")
def write_analysis(analysis: Analysis, path: str | os.PathLike[str]) -> Path:
    main, headline, words = analysis.main, analysis.headline, analysis.main.study.words
    cautions, others = analysis.split_notes(headline.shown)
    token = WORDS.set(words)
    try:
        own = main.model.presentation.opening
        exhibits = own(main.study, analysis.fits) if own and not isinstance(main, Average) else []
        if exhibits and exhibits[0].draw:
            figure = picture(exhibits[0].draw, exhibits[0].title, SIZE, whole_figure=True)
            exhibits = [*exhibits[1:], replace(exhibits[0], draw=None)]
        else:
            figure = headline.figure(_reported_curves(analysis)[0])
        blocks = [block.worded(words) for block in (*misfit_blocks(main), *map(exhibit_block, exhibits))]
        sections = _sections(analysis, others)
    finally:
        WORDS.reset(token)
    key = "Ranges and bands are 95% intervals."
    if main.kind == "posterior":
        key = "Posterior medians, with 95% credible intervals. A bound is the end of the MLE's 95% interval."
    opening = Opening(headline.sentences(), figure, headline.table(cautions), key, blocks)
    notes = [replace(note, message=words(note.message)) for note in cautions]
    estimators = listing(fit.label for fit in analysis.fits.values())
    subtitle = f"bayeshiv’s {main.study.name} model. Estimates: {estimators}."
    title = analysis.title or f"{main.study.name} analysis"
    return write_page(path, title, subtitle, SIMULATED * main.study.simulated, notes, sections, opening)


def _sections(analysis: Analysis, notes: Sequence[Note]) -> list[Section]:
    """`notes` are those that the opening does not give."""
    fits, main = analysis.fits, analysis.main
    model, posterior = main.model, main if isinstance(main, Posterior) else None
    about = [" ".join(paragraph.split()) for paragraph in analysis.description.split("\n\n") if paragraph.strip()]
    own = {kind: fit for kind, fit in fits.items() if not isinstance(fit, Average)}
    published = [Block(title, [caption], table=grid(table, exact=True)) for title, caption, table in analysis.tables]
    priors = (
        [Block("Priors", facts=posterior.prior_lines() if posterior else model.presentation.priors(model.study))]
        if "posterior" in fits
        else []
    )
    noted = [Block("Notes on these estimates", notes=list(map(note_cell, notes)))] * bool(notes)
    sections = [
        Section("Data", data_blocks(model, main.inferred)),
        Section("Groups", group_blocks(fits)),
        Section("Curves", _curves(analysis)),
        Section("Estimates", [*estimates_block(fits, analysis.comparison), *noted, *_contrasts(analysis)]),
        Section(
            "A closer look", list(map(exhibit_block, model.presentation.exhibits(model.study, own) if own else []))
        ),
        Section("Choice of family", _families(analysis)),
        Section("Other assumptions", _alternatives(analysis)),
        Section("Goodness of fit", goodness_blocks(main) if main.kind != "npmle" else []),
        Section("Predictive checks", predictive_blocks(main)),
        Section(
            "Prior sensitivity",
            [*priors, sensitivity_block(posterior)] if posterior and posterior.has_densities else priors,
        ),
        Section("Sampler diagnostics", _diagnostics(posterior) if posterior else []),
        Section(
            "Methods",
            [
                Block(
                    paragraphs=[
                        model.presentation.methods(model.study),
                        " ".join(fit.method_text() for fit in fits.values()),
                    ]
                )
            ],
        ),
        Section(
            "Reproducing this report",
            [reproduction_block(model, posterior.seed if posterior else None, main.versions)],
        ),
    ]
    for section in sections:
        section.blocks = [block.worded(model.study.words) for block in section.blocks]
    # What the user wrote is not reworded.
    sections[0].blocks[:0] = [Block(paragraphs=about)] * bool(about)
    next(section for section in sections if section.title == "A closer look").blocks += published
    return sections


def by_kind(fits: Sequence[Fit | None]) -> dict[str, Fit]:
    given = [fit for fit in fits if fit is not None]
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise DataError('report takes fits from sample(), mle() and npmle(), and then path="report.html".')
    found = {kind: fit for kind in ESTIMATORS for fit in given if fit.kind == kind}
    if len(found) < len(given):
        raise DataError("A report takes one fit of each kind. To set models side by side, use rank_models or average.")
    for fit in given[1:]:
        same_analysis(given[0], fit)
    return found


def report(
    *fits: Fit, path: str | os.PathLike[str] = "report.html", title: str | None = None, description: str = ""
) -> Path:
    """Write one self-contained HTML file on a model's posterior, MLE and nonparametric fit, or any of them.

    `description` is your own account of the study, as plain text with blank lines between paragraphs.
    """
    return write_analysis(Analysis(by_kind(fits), title, str(description)), path)
