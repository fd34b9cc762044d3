"""The posterior and the empirical-Bayes fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from bayeshiv.core.outputs import Quantity, Row
from bayeshiv.core.parameters import Level, Values, for_level
from bayeshiv.core.totals import Line, lines_of
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run, with_working_values
from bayeshiv.notes import Note
from bayeshiv.numerics.domains import Domain
from bayeshiv.parallel import run_each
from bayeshiv.results.extended import ExtendedPosterior
from bayeshiv.results.fit import COLUMNS, Fittable, curve_frame
from bayeshiv.results.parametric import ParametricFit
from bayeshiv.results.penalised import Moves, PenalisedFit, contradiction_notes
from bayeshiv.results.posterior import Posterior
from bayeshiv.units import Times

from .cautions import fit_notes
from .history import STAGES
from .laplace import Mode
from .likelihood import CD4Likelihood
from .study import CD4Study

#: The step of the delta method, in standard deviations.
_STEP = 1e-5
#: The source of error that all groups share. No level has such a name.
_STAYS = ("mean_stay",)


class CD4Posterior(Posterior):
    """Draws of the infections and the diagnosis rates. Estimates are medians, with equal-tailed intervals."""

    _saved_as = "cd4_posterior"
    study: CD4Study

    @classmethod
    def from_runs(cls, model: Fittable, runs: Mapping[Level, Run], settings: Settings, **more: Any) -> Self:
        runs = {level: with_working_values(model.study.strata[level], run) for level, run in runs.items()}
        return super().from_runs(model, runs, settings, **more)

    def _own_notes(self) -> list[Note]:
        return [x for at, item in self.study.strata.items() for x in fit_notes(item, at)]


class ExtendedCD4Posterior(CD4Posterior, ExtendedPosterior):
    _saved_as = "extended_cd4_posterior"


class CD4EmpiricalBayes(PenalisedFit, ParametricFit):
    """The most likely curves, at the smoothness and overdispersion that the marginal likelihood favours.

    Intervals are normal on the log scale, or for a share on the logit scale. They include the doubt about the mean
    stays, the smoothness and the overdispersion.
    """

    _saved_as = "cd4_empirical_bayes"
    study: CD4Study

    @classmethod
    def of(cls, model: Fittable, executor: Executor | None) -> Self:
        strata, kept = model.study.strata, ("centre", "spreads", "degrees_of_freedom")
        modes = dict(zip(strata, run_each(_mode, [(item,) for item in strata.values()], executor), strict=True))
        fit = cls(model, {"strata": {at: {name: getattr(mode, name) for name in kept} for at, mode in modes.items()}})
        for level, item in strata.items():
            vars(item)["mode"] = modes[level]  # a worker's fit is not made again here
            rows, where = tuple(row.name for row in item.rows(level)), for_level(level)
            if not modes[level].converged:
                message = f"The optimiser did not reach a maximum{where}. Do not quote these estimates; use sample()."
                fit.notes.append(Note("not_converged", message, rows, level=level))
            if not np.any(item.records.counts > 0):
                message = f"Every count{where} is 0, so the estimates are those of the smoothing alone."
                fit.notes.append(Note("not_identified", message, rows, level=level))
            fit.notes += fit_notes(item, level)
        fit.notes += contradiction_notes(fit)
        return fit

    def _moved(self, level: Level, moves: Callable[[np.ndarray], np.ndarray]) -> Values:
        """The working values, at the centre plus what `moves` makes of the spreads."""
        own = self._results["strata"][level]
        return self.study.strata[level].smoother.values(own["centre"] + moves(own["spreads"]))

    def point(self, level: Level) -> Values:
        return self._moved(level, lambda spreads: 0 * spreads[0])

    def value_draws(self, level: Level, count: int, rng: np.random.Generator) -> Values:
        return self._moved(level, lambda spreads: rng.normal(size=(count, len(spreads))) @ spreads)

    def _known(self, line: Line, name: str) -> np.ndarray:
        """By period, the part of a curve that the records give."""
        none = np.zeros(len(self.study.setup.periods))
        parts = (self.study.strata[level].records for level in line.parts if name == "prevalence")
        return sum((np.maximum(records.diagnosed(none), 0) for records in parts), none)

    def _linear(self, line: Line) -> tuple[np.ndarray, Moves]:
        """The estimate, and its changes by the delta method."""
        points = {level: self.point(level) for level in line.parts}
        moves: Moves = {}
        for level in line.parts:
            near = self._moved(level, lambda spreads: _STEP * np.vstack([0 * spreads[0], spreads]))
            found = line(points | {level: near})
            moves[level], common = self._split(level, (found[1:] - found[0]) / _STEP)
            moves[_STAYS] = moves.get(_STAYS, 0) + common
        return found[0], moves

    def _split(self, level: Level, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A level's own error, and that which an error in the natural history gives it, as it does every level."""
        item = self.study.strata[level]
        last = item.smoother.first_step
        progression = self._results["strata"][level]["spreads"][:, last - STAGES * item.history.uncertain : last]
        left, sds, right = np.linalg.svd(progression, full_matrices=False)
        sds, along = np.minimum(sds, 1), np.tensordot(left.T, moves, 1)
        own = moves + np.tensordot(left * (np.sqrt(1 - sds**2) - 1), along, 1)
        return own, np.tensordot(right.T * sds, along, 1)

    def _line_of(self, row: Row) -> Line:
        whole = row.level not in self.study.strata
        return self.study.added_rows[row.name][1] if whole else Line(row.level, {row.level: row.quantity})

    def _moves(self, row: Row) -> Moves:
        return {source: moves[:, row.place] for source, moves in self._linear(self._line_of(row))[1].items()}

    def _described(self, line: Line, domain: Domain, prob: float, known: np.ndarray) -> list[np.ndarray]:
        """`COLUMNS`. The limits are normal for what is not `known`."""
        estimate, moves = self._linear(line)
        estimate, se = estimate - known, np.linalg.norm(np.concatenate(list(moves.values())), axis=0)
        reach = special.ndtri((1 + prob) / 2) * se / np.maximum(domain.slope(estimate), 1e-300)
        limits = [np.where(se > 0, domain.unlink(domain.link(estimate) + sign * reach), estimate) for sign in (-1, 1)]
        return [known + estimate, se, *(known + limit for limit in limits)]

    def interval(self, level: Level, quantity: Quantity, prob: float) -> pd.DataFrame:
        rows = quantity.rows(level)
        line = self._line_of(rows[0])
        numbers = self._described(line, quantity.domain, prob, self._known(line, quantity.name)[-1])
        return pd.DataFrame(np.transpose(numbers), [row.name for row in rows], COLUMNS)

    def _numbers(self, row: Row, prob: float) -> Sequence[float]:
        return list(self.interval(row.level, row.quantity, prob).loc[row.name])

    def _summary(self, prob: float) -> pd.DataFrame:
        return pd.concat(
            [self.interval(row.level, row.quantity, prob) for row in self.rows().values() if not row.place]
        )

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        found = list(self._curves(name, at, options))
        (_, curve, times), pieces = found[0], []
        parts = {level: partial(own, at=times) for level, own, _ in found}
        weights = {level: partial(own.weight, at=times) for level, own, _ in found if own.weight}
        for line in lines_of(parts, self.study.added if curve.adds_up else (), weights):
            known = self._known(line, name)[self.study.setup.periods.containing(times)]
            estimate, _, lower, upper = self._described(line, curve.domain, prob, known)
            pieces += [
                (line.level, own, times, estimate[at], lower[at], upper[at]) for at, own in enumerate(curve.lines)
            ]
        return curve_frame(self.study, curve.axes, pieces, {level: own.axes.shade_from for level, own, _ in found})

    def method_text(self) -> str:
        return (
            "The empirical-Bayes curves are the mode given the walks' scales and the overdispersion. Those maximise "
            "the marginal likelihood, by Laplace's approximation with the expected information, and the default "
            f"priors serve as penalties ({self.degrees_of_freedom:.1f} effective degrees of freedom, AIC "
            f"{self.aic:.1f}). Its intervals are normal on the log or logit scale, and include the uncertainty of the "
            "scales and the overdispersion to first order."
        )


def _mode(item: CD4Likelihood) -> Mode:
    return item.mode
