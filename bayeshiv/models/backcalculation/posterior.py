"""The posterior of a back-calculation, with totals over groups."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.components.count_noise import draw_counts, excess
from bayeshiv.core.likelihood import select
from bayeshiv.core.outputs import CurveDraws, RowDraws
from bayeshiv.core.parameters import Level, Values, for_level, row_label, row_listing
from bayeshiv.limits import within_limit
from bayeshiv.mcmc.diagnostics import convergence, convergence_notes
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run, with_working_values
from bayeshiv.mcmc.sampling import run_strata
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.numerics import NUMPY
from bayeshiv.parallel import run_each
from bayeshiv.progress import working
from bayeshiv.results.extended import ExtendedPosterior
from bayeshiv.results.posterior import Posterior
from bayeshiv.units import Times

from .cautions import emulation_notes
from .likelihood import CountLikelihood
from .lines import curve_lines
from .pooling import run_group, run_pooled
from .study import CountStudy, Setup, drawn_matrices

#: One short run may reach this R-hat by chance; the pool is held to the usual limit.
_MOST_IN_ONE_RUN = 1.2
#: The counts settle an assumption if they shrink its standard deviation to this share of the prior's.
_SETTLED = 0.5


class CurvePosterior(Posterior):
    """Draws of the infection curve. `summary` and `curve` give medians and equal-tailed intervals."""

    _saved_as = "backcalculation_posterior"
    study: CountStudy

    @classmethod
    def _sample(cls, model: Model[CountLikelihood, Setup], settings: Settings, kept: Mapping[Level, Run]) -> Self:
        total, first = settings.chains * settings.draws, model.study.first
        thin = first.thin if first.joint or model.study.pool is not None else 1
        within_limit(
            "stored values",
            4 * total * len(model.study.setup.periods) * (thin + len(model.study.strata)),
            "Lower `draws`.",
        )
        count = min(model.study.arguments["incubation_draws"], total)
        matrices = {} if first.joint else drawn_matrices(model.study, count)
        order = np.random.default_rng(settings.seed).permutation(total).reshape(settings.chains, -1) % count
        parts = {level: settings.for_part(place) for place, level in enumerate(model.study.strata)}
        tasks = {
            level: (model.study.alone(level), parts[level].for_task(), thin)
            for level in model.study.strata
            if level not in matrices and level not in kept
        }
        if model.study.hierarchy is None:
            runs = dict(zip(tasks, run_each(run_group, list(tasks.values()), settings.executor), strict=True))
        else:
            runs = run_strata(model.study, settings, thin, kept)
            runs = {level: with_working_values(model.study.strata[level], run) for level, run in runs.items()}
        for level in (level for level in matrices if level not in kept):
            with working("Incubation draws" + for_level(level)):
                runs[level] = run_pooled(model.study.alone(level), parts[level], matrices[level], order)
        fit = cls.from_runs(model, {level: kept.get(level) or runs[level] for level in model.study.strata}, settings)
        for level, item in model.study.strata.items():
            if item.varying:
                drawn, point = fit.value_draws(level, 10, np.random.default_rng(0)), item.varying.assumptions.point
                fit.notes += emulation_notes(item, point(NUMPY, drawn), [select(drawn, at) for at in range(10)], level)
        return fit

    def _prior_notes(self) -> list[Note]:
        assumptions = self.study.setup.assumptions
        if not assumptions.numbers:
            return super()._prior_notes()
        points = assumptions.point(NUMPY, self.values_of(next(iter(self.study.strata))))
        loose = tuple(compress(assumptions.rows(), points.std(axis=(0, 1)) > _SETTLED))
        message = (
            f"The counts do not settle {row_listing(loose)}: the posterior is over half as wide as the prior. The "
            "intervals carry that uncertainty, and are only as good as that prior."
        )
        return super()._prior_notes() + [Note("prior_driven", message, loose, lists_rows=True)] * bool(loose)

    def values_of(self, level: Level, prior: bool = False) -> Values:
        return self.runs[level]["prior" if prior else "values"]

    def _compute_row_draws(self, prior: bool) -> RowDraws:
        first, assumed = self.values_of(next(iter(self.study.strata)), prior), self.study.setup.assumptions.rows()
        return super()._compute_row_draws(prior) | {name: (row, row(first)) for name, row in assumed.items()}

    def _curve_draws(self, name: str, at: Times | None, options: dict[str, Any]) -> Iterator[CurveDraws]:
        curve, times, lines, predictive = curve_lines(self.study, name, at, options)
        rng, drawn = np.random.default_rng(self.seed or 0), {}
        for level, function in (next(iter(line.parts.items())) for line in lines if len(line.parts) == 1):
            values = self.values_of(level)
            within_limit("stored values", len(times) * values["walk_scale"].size, "Give fewer `at`.")
            extra = values.get("overdispersion") if name == "diagnoses" else None
            drawn[level] = draw_counts(function(values), excess(extra), rng) if predictive else function(values)
        for line in lines:
            yield CurveDraws(
                line.level, curve, times, np.sum([drawn[level] for level in line.parts], 0).reshape(-1, 1, len(times))
            )

    @cached_property
    def convergence(self) -> pd.DataFrame:
        runs, draws, rows = self.runs, self.row_draws(), {}
        lines = {name: line for name, (_, line) in self.study.added_rows.items()}
        for name, row in self.rows().items():
            levels = list(lines[name].parts) if name in lines else [row.level]
            if not any("within" in runs.get(level, ()) for level in levels):
                rows[name] = convergence(draws[name][1])
                continue
            own = pd.DataFrame(
                dict(runs[level]["within"].loc[row.quantity.name])
                if "within" in runs[level]
                else convergence(draws[row_label(row.quantity.name, level)][1])
                for level in levels
            )
            rows[name] = {"r_hat": own["r_hat"].max(), **own[["ess_bulk", "ess_tail"]].min()}
        return pd.DataFrame.from_dict(rows, orient="index")

    def _convergence_notes(self) -> list[Note]:
        if self._common is not None:
            return super()._convergence_notes()
        notes, lines = [], self.study.added_rows
        for level, run in self.runs.items():
            own = [*(row.name for row in self.study.strata[level].rows(level)), *self.study.setup.assumptions.rows()]
            affected = [*own, *(name for name, (_, line) in lines.items() if len(line.parts) > 1)]
            if "within" in run:
                table, divergences = (
                    run["within"].rename(lambda name, at=level: _with_level(name, at)),
                    run["divergences"],
                )
                stuck = table["worst_r_hat"] > _MOST_IN_ONE_RUN
                table = table.assign(r_hat=table["r_hat"].mask(stuck, table["worst_r_hat"]))
            else:
                periods = {
                    row_label("infections", level, label): convergence(run["values"]["infections"][..., place])
                    for place, label in enumerate(self.study.setup.periods.labels)
                }
                table = pd.concat([self.convergence.loc[own], pd.DataFrame.from_dict(periods, orient="index")])
                divergences = int(run["stats"]["diverging"].sum())
            notes += convergence_notes(table, divergences, affected, level)
        return notes

    def method_text(self) -> str:
        text = super().method_text()
        pooled = [run["incubation_draw"] for run in self.runs.values() if "within" in run]
        saved = self._results.get("thin", self.study.first.thin)  # by releases whose runs did not record it
        if pooled:
            text += (
                f" The draws are pooled from {pooled[0].max() + 1} runs, each of two chains half as long, under "
                "one draw of the incubation; the counts do not update it. R-hat compares draws within those runs."
            )
        elif (thin := next(iter(self.runs.values())).get("thin", saved)) > 1:
            text += f" The sampler made {thin} times as many draws, and they were thinned."
        return text + " The incubation was sampled jointly with the infections." * self.study.first.joint


class ExtendedCurvePosterior(ExtendedPosterior, CurvePosterior):
    _saved_as = "extended_backcalculation_posterior"

    def _own_notes(self) -> list[Note]:
        message = (
            "The incubation is a fit, but the PyMC model holds it at its point estimate, so these intervals are too "
            "narrow. Attach that fit's model too, and give its parts as the value for incubation; or set `feedback`."
        )
        for level, item in self.study.strata.items():
            values = self.values_of(level)
            held = np.allclose(values["diagnoses"], values["infections"] @ item.matrix.T, rtol=1e-9)
            if held and item.outputs.course.incubation.uncertain:
                return [Note("assumption", message)]
        return []


def _with_level(name: str, level: Level) -> str:
    plain, _, label = name.partition("[")
    return row_label(plain, level, label[:-1] or None)
