"""The nonparametric fit: back-projection by EM, with bootstrap bands."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.components.count_noise import count_terms, draw_counts, excess
from bayeshiv.core.outputs import Row
from bayeshiv.core.parameters import Level, Values, for_level
from bayeshiv.core.totals import Line
from bayeshiv.errors import DataError
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.numerics import NUMPY
from bayeshiv.results.fit import COLUMNS, Fit, curve_frame
from bayeshiv.units import Times

from .ceilings import ceiling
from .likelihood import CountLikelihood
from .lines import curve_lines
from .numerics.em import back_project
from .study import CountStudy, Setup, drawn_matrices


class BackProjection(Fit):
    """The infections that EM finds with no walk. Bands are computed when they are first asked for."""

    kind = "npmle"
    _saved_as = "backcalculation_em"
    study: CountStudy

    @classmethod
    def _fit(cls, model: Model[CountLikelihood, Setup], smoothing: int, replicates: int, seed: int) -> Self:
        found = {level: _project(item, item.counts[None], smoothing) for level, item in model.study.strata.items()}
        infections = {level: values["infections"][0] for level, (values, _) in found.items()}
        settings = {"smoothing": smoothing, "replicates": replicates, "seed": seed, "support_points": True}
        fit = cls(model, {"infections": infections, **settings})
        for level, item in model.study.strata.items():
            where, chance = for_level(level), item.design.sum(axis=0)
            names = tuple(name for name, (_, line) in model.study.added_rows.items() if level in line.parts)
            if not found[level][1]:
                message = f"EM did not converge{where}. Do not quote these estimates; raise `smoothing`."
                fit.notes.append(Note("not_converged", message, names, level=level))
            if not item.counts.any():
                message = f"Every count{where} is 0, so the bootstrap gives no upper limit. Use sample() for one."
                fit.notes.append(Note("not_identified", message, names, level=level))
            elif not smoothing and np.count_nonzero(chance) > np.count_nonzero(item.design.any(axis=1)):
                message = (
                    f"There are more periods of infection than counts{where}, so other curves may fit as well as this "
                    "one. Give `smoothing`."
                )
                fit.notes.append(Note("not_identified", message, names, level=level))
        return fit

    @property
    def label(self) -> str:
        return "Smoothed EM" if self._results["smoothing"] else "EM"

    def point(self, level: Level) -> Values:
        return self.study.strata[level].outputs.with_diagnoses(self._results["infections"][level])

    @property
    def loglik(self) -> float:
        """The Poisson log-likelihood of the counts at the estimate."""
        pairs = [(item, self._results["infections"][level]) for level, item in self.study.strata.items()]
        return float(sum(count_terms(NUMPY, item.counts, item.design @ found).sum() for item, found in pairs))

    def rows(self) -> dict[str, Row]:
        rows = {name: row for name, (row, _) in self.study.added_rows.items()}
        levels = list(dict.fromkeys(row.level for row in rows.values()))
        return dict(sorted(rows.items(), key=lambda item: levels.index(item[1].level)))

    @cached_property
    def _bootstrap(self) -> dict[Level, Values]:
        """Refits to counts drawn about the observed ones, each under one draw of an uncertain incubation.

        Counts drawn about the fit would be smoothed twice, which can move a band off its estimate.
        """
        model, replicates = self.model, self._results["replicates"]
        count = min(model.study.arguments["incubation_draws"], replicates)
        # Bands are not saved, so a fit that was saved without this key must get the draws that it had.
        matrices = drawn_matrices(model.study, count, by_speed=not self._results.get("support_points"))
        rng = np.random.default_rng(self._results["seed"])
        found = {}
        for level, item in model.study.strata.items():
            means = np.tile(item.counts, (replicates, 1))
            counts = draw_counts(means, excess(item.likeliest_overdispersion), rng)
            versions = (
                [item.with_matrix(matrix, guided=False) for matrix in matrices[level]] if level in matrices else [item]
            )
            parts = [
                _project(version, rows, self._results["smoothing"], tolerance=1e-6)[0]
                for version, rows in zip(versions, np.array_split(counts, len(versions)), strict=True)
            ]
            found[level] = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return found

    def _describe(self, line: Line, prob: float) -> list[np.ndarray]:
        """`COLUMNS`. A period that no count sees adds 0 to the lower limit and inf to the upper."""
        unseen, seen_only = {}, {}
        for level in line.parts:
            item = self.study.strata[level]
            hidden = (item.design.sum(axis=0) == 0) | (not item.counts.any())
            unseen[level] = item.outputs.with_diagnoses(hidden.astype(float))
            gone = item.outputs.with_diagnoses(self._bootstrap[level]["infections"] * hidden)
            seen_only[level] = {name: value - gone[name] for name, value in self._bootstrap[level].items()}
        draws, unbounded = np.maximum(line(seen_only), 0), line(unseen) > 0
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        if self.study.revision:  # counts drawn about zeros are zeros, which would leave no doubt at all
            most, seen = np.sum([ceiling(self.study.strata[at], part, prob) for at, part in line.parts.items()], axis=0)
            upper = np.where((seen == 0) & np.isfinite(most), np.maximum(upper, most), upper)
        estimate = line({level: self.point(level) for level in line.parts})
        return [
            estimate,
            np.where(unbounded, np.inf, draws.std(axis=0, ddof=1)),
            lower,
            np.where(unbounded, np.inf, upper),
        ]

    def _summary(self, prob: float) -> pd.DataFrame:
        lines = self.study.added_rows
        rows = {name: np.concatenate(self._describe(lines[name][1], prob)) for name in self.rows()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        if at is None:
            at = self.study.clock.show(self.study.setup.periods.starts[: self.study.first.outputs.studied])
        curve, times, lines, predictive = curve_lines(self.study, name, at, options)
        if predictive:
            raise DataError("EM gives no prediction limits. Use sample() or mle().")
        described = [(line.level, self._describe(line, prob)) for line in lines]
        return curve_frame(
            self.study, curve.axes, [(level, None, times, mid, low, high) for level, (mid, _, low, high) in described]
        )

    def method_text(self) -> str:
        smoothing = self._results["smoothing"]
        step = f", smoothed at each step with binomial weights over {smoothing + 1} periods" if smoothing else ""
        return (
            f"The nonparametric curve comes from the EM algorithm{step}. Its bands are percentiles of "
            f"{self._results['replicates']} refits to counts drawn about the observed ones; they leave out the bias of "
            "smoothing."
        )


def _project(item: CountLikelihood, counts: np.ndarray, smoothing: int, tolerance: float = 1e-9) -> tuple[Values, bool]:
    infections, converged = back_project(counts, item.design, item.outputs.periods.lengths, smoothing, tolerance)
    return item.outputs.with_diagnoses(infections, item.matrix), converged
