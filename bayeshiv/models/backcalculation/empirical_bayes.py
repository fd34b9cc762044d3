"""The empirical-Bayes fit of Heisterkamp et al.: the mode of the curve, at the most likely precision."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from bayeshiv.arguments import probability
from bayeshiv.components.count_noise import count_quantile
from bayeshiv.core.outputs import Row
from bayeshiv.core.parameters import Level, Values, base_name, for_level, row_label
from bayeshiv.core.totals import Line
from bayeshiv.errors import DataError, listing, plural, unknown
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.parallel import run_each
from bayeshiv.results.fit import COLUMNS, curve_frame
from bayeshiv.results.penalised import Moves, PenalisedFit, contradiction_notes
from bayeshiv.units import Times

from .ceilings import ceiling
from .likelihood import CountLikelihood
from .lines import curve_lines
from .numerics.laplace import Mode
from .outputs import NESTED, RECENT
from .profiles import Profile, Region, Surface
from .study import CountStudy, Setup, drawn_matrices

_SETTINGS = ("walk_scale", "overdispersion")
#: A standard error on the log scale past which the normal approximation says nothing at all.
_UNBOUNDED = 100.0
#: Past this standard error on the log scale, an upper limit is checked against the counts.
_DOUBTFUL = 1.0
#: The source of error that all groups share. No level has such a name.
_INCUBATION = ("incubation",)


class EmpiricalBayes(PenalisedFit):
    """The most likely infection curve, with the walk's precision chosen by marginal likelihood or fixed.

    Intervals for counts of people are normal on the log scale, given the precision, but end at the most that the
    counts allow. Those for the precision and the overdispersion come from the profile of the marginal likelihood,
    and the precision's reaches on to the smoothest curve that the counts allow.
    """

    _saved_as = "backcalculation_empirical_bayes"
    study: CountStudy

    @classmethod
    def _fit(cls, model: Model[CountLikelihood, Setup], precision: float | None, executor: Executor | None) -> Self:
        matrices = drawn_matrices(model.study, model.study.arguments["incubation_draws"])
        tasks: list[tuple] = [(item, precision, matrices.get(level, ())) for level, item in model.study.strata.items()]
        if executor is not None:  # a task must pickle, so its matrices cannot be made as they are needed
            tasks = [(item, precision, list(own)) for item, _, own in tasks]
        strata = dict(zip(model.study.strata, run_each(fit_group, tasks, executor), strict=True))
        fit = cls(model, {"strata": strata, "precision": precision, "smoothest": True})
        fit.notes += [note for level in strata for note in fit._notes_for(level)]
        fit.notes += contradiction_notes(fit, NESTED)
        return fit

    @property
    def _precision_is_fixed(self) -> bool:
        return bool(self._results["precision"])

    def _settings(self, level: Level) -> np.ndarray:
        return self._results["strata"][level]["log_settings"]

    @cached_property
    def _modes(self) -> dict[Level, Mode]:
        return {
            level: Mode(self.study.strata[level].smoother.problem(own["log_settings"]), own["point"], own["converged"])
            for level, own in self._results["strata"].items()
        }

    def point(self, level: Level) -> Values:
        item = self.study.strata[level]
        settings = dict(zip(_SETTINGS, np.exp(self._settings(level))[:, None], strict=False))
        return item.outputs.with_diagnoses(self._modes[level].infections * item.counts.any()) | settings | item.assumed

    @property
    def loglik(self) -> float:
        """The log-likelihood of the counts at the mode, with no penalty, summed over groups."""
        return sum(mode.problem.loglik(mode.point) for mode in self._modes.values())

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of parameters in the curves, and one for each overdispersion."""
        return sum(mode.degrees_of_freedom + len(self._settings(level)) - 1 for level, mode in self._modes.items())

    def _notes_for(self, level: Level) -> list[Note]:
        item, mode, where = self.study.strata[level], self._modes[level], for_level(level)
        lines = {name: line for name, (_, line) in self.study.added_rows.items() if level in line.parts}
        names = tuple(dict.fromkeys([*(row.name for row in item.rows(level)), *lines]))
        if not item.counts.any():
            message = f"No finite MLE exists{where}: every count is 0. Use sample() for an upper limit."
            return [Note("not_identified", message, names, level=level)]
        notes = []
        recent = tuple(name for name in lines if base_name(name) in RECENT)
        if not mode.converged:
            message = f"The optimiser did not reach a maximum{where}. Do not quote these estimates; lower `order`."
            notes.append(Note("not_converged", message, names, level=level))
        if loose := tuple(name for name, line in lines.items() if np.isinf(self._moments(line)[1][0])):
            message = f"The counts do not identify {listing(loose)} with a walk of this order. Lower `order`."
            notes.append(Note("not_identified", message, loose))
        elif mode.converged and self._is_too_narrow(level):
            message = (
                f"The counts{where} allow far more recent infections than these intervals show, because the likelihood "
                "is far from normal there. Use profile() for a row, or sample()."
            )
            notes.append(Note("approximation", message, recent, level=level))
        notes += self._near_zero_notes(level, recent)
        if self._results["strata"][level]["gap_to_rival"] < 1.92:
            message = f"Another infection curve{where} is a local maximum too, and fits about as well. Use sample()."
            notes.append(Note("several_maxima", message, names, level=level))
        scale = (row_label("walk_scale", level), row_label("precision", level))
        meanings = [
            (scale, f"with no variation about a polynomial of degree {item.walk.order - 1} in the log rate"),
            ((row_label("overdispersion", level),), "with Poisson counts"),
        ]
        for place in range(self._results["precision"] is not None, len(self._settings(level))):
            (rows, meaning), (lowest, highest) = meanings[place], item.smoother.bounds[place]
            if self._settings(level)[place] <= lowest:
                message = (
                    f"The marginal likelihood{where} is highest {meaning}, so {rows[0]} lies at the edge of its range. "
                    "The intervals take that as known and may be too narrow; prefer sample()."
                )
                notes.append(Note("boundary", message, rows, level=level))
            elif self._settings(level)[place] > highest - 0.01:
                message = (
                    f"The marginal likelihood{where} keeps rising with {rows[0]}. Fix `precision`, or use sample()."
                )
                notes.append(Note("not_identified", message, names, level=level))
        return notes

    def _near_zero_notes(self, level: Level, names: tuple[str, ...]) -> list[Note]:
        """A note if the normal limits lie far above what a run of zeros allows."""
        curve = Line(level, {level: itemgetter("infections")})
        estimate, variance = self._moments(curve)
        most, seen = ceiling(self.study.strata[level], curve.parts[level], 0.95)
        periods = np.sum((seen == 0) & (_log_normal_limits(estimate, variance, 0.95)[1] / 100 > most))
        message = (
            f"No diagnosis{for_level(level)} follows the infections of {plural(periods, 'period')}, where normal "
            "limits on the log scale fail. The upper ones are cut to the most that the counts allow. Prefer sample()."
        )
        return [Note("approximation", message, names, level=level)] * bool(periods)

    def _ceiling(self, line: Line, estimate: np.ndarray, variance: np.ndarray, prob: float) -> np.ndarray:
        """The most that the counts allow, wherever the normal limits may fail; elsewhere inf."""
        doubtful, strata = (variance > _DOUBTFUL**2) | (estimate == 0), self.study.strata
        if not doubtful.any() or not all(strata[level].counts.any() for level in line.parts):
            return np.full(len(variance), np.inf)
        excesses = {level: np.exp(2 * self._settings(level)[1:]).sum() for level in line.parts}
        most = sum(ceiling(strata[level], part, prob, excesses[level])[0] for level, part in line.parts.items())
        return np.where(doubtful & (most > estimate), most, np.inf)

    def _is_too_narrow(self, level: Level) -> bool:
        """Whether the profile, at the 95% upper limit of the cumulative infections, has fallen under half as far."""
        name = row_label("cumulative_infections", level)
        _, upper = _log_normal_limits(*self._moments(self.study.added_rows[name][1], refitted=False), 0.95)
        return self._surface(name).drop(np.log(upper)) < stats.chi2.ppf(0.95, 1) / 4

    def _linear(self, line: Line) -> tuple[np.ndarray, Moves]:
        """The estimate, and the changes of its log: by the delta method, and over the incubation's draws."""
        points = {level: self.point(level) for level in line.parts}
        estimate = line(points)
        safe = np.where(estimate > 0, estimate, 1.0)
        moves: Moves = {}
        for level, function in line.parts.items():
            item = self.study.strata[level]
            moved = item.outputs.with_diagnoses(self._modes[level].spreads * points[level]["infections"])
            moves[level] = function(item.assumed | moved) / safe + (0 if item.counts.any() else np.inf)
        refits = {level: self._results["strata"][level].get("refits") for level in line.parts}
        if any(refits.values()):
            logs = np.log(np.maximum(line({at: refits[at] or points[at] for at in line.parts}) / safe, 1e-300))
            moves[_INCUBATION] = (logs - logs.mean(axis=0)) / np.sqrt(len(logs))
        return estimate, moves

    def _moments(self, line: Line, refitted: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The estimate, and the variance of its log."""
        estimate, moves = self._linear(line)
        variance = sum(np.sum(own**2, axis=0) for source, own in moves.items() if refitted or source != _INCUBATION)
        return estimate, np.where(variance > _UNBOUNDED**2, np.inf, variance)

    def _moves(self, row: Row) -> Moves:
        if row.quantity.adds_up:
            return {source: own[:, 0] for source, own in self._linear(self.study.added_rows[row.name][1])[1].items()}
        name = row.quantity.name
        return {(row.level, name == "overdispersion"): np.array([-1.0 if name == "precision" else 1.0])}

    def _band(self, line: Line, prob: float, noise: str | None = None) -> list[np.ndarray]:
        """`COLUMNS`. With the name of a curve as `noise`, the limits are for a new count of it."""
        estimate, variance = self._moments(line)
        most, excess = self._ceiling(line, estimate, variance, prob), np.zeros(1)
        lower, upper = _log_normal_limits(estimate, variance, prob, most)
        if noise == "diagnoses" and self.study.first.overdispersed:
            points = {level: self.point(level) for level in line.parts}
            extra = sum((part(points[at]) * points[at]["overdispersion"]) ** 2 for at, part in line.parts.items())
            excess = extra / np.maximum(estimate**2, 1e-300)
        if noise:
            lower, upper = _prediction_limits(estimate, (1 + variance) * (1 + excess) - 1, prob)
            upper = np.minimum(upper, count_quantile((1 + prob) / 2, most, excess))
        return [estimate, np.where(np.isfinite(variance), estimate, 1.0) * np.sqrt(variance), lower, upper]

    def _numbers(self, row: Row, prob: float) -> Sequence[float]:
        if row.quantity.adds_up:
            return list(np.ravel(self._band(self.study.added_rows[row.name][1], prob)))
        if self._is_fixed(row):
            value = float(row(self.point(row.level)))
            return [value, 0.0, value, value]
        return self._surface(row.name).describe(prob)

    @property
    def _reaches_smoothest(self) -> bool:
        """A fit that was saved without this key keeps the limits that it had."""
        return bool(self._results.get("smoothest"))

    def _summary(self, prob: float) -> pd.DataFrame:
        rows = {name: self._numbers(row, prob) for name, row in self.rows().items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _is_fixed(self, row: Row) -> bool:
        return self._results["precision"] is not None and row.quantity.name in ("walk_scale", "precision")

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        curve, times, lines, predictive = curve_lines(self.study, name, at, options)
        bands = [(line.level, self._band(line, prob, name if predictive else None)) for line in lines]
        pieces = [(level, None, times, estimate, lower, upper) for level, (estimate, _, lower, upper) in bands]
        return curve_frame(self.study, curve.axes, pieces)

    def _surface(self, *names: str) -> Surface:
        rows = self.rows()
        for name in names:
            if name not in rows:
                raise DataError(unknown("quantity", name, rows))
            if self._is_fixed(rows[name]):
                raise DataError(f"{name} was fixed, so it has no profile. Call mle() without `precision`.")
        return Surface(self, [rows[name] for name in names])

    def profile(self, name: str, other: str | None = None, *, prob: float = 0.95) -> Profile | Region:
        """The profile of a summary row, or the joint region of two.

        For the precision and the overdispersion it is that of the marginal likelihood. For a count of people it is
        that of the penalised likelihood, at the chosen precision and the incubation's point estimate.
        """
        prob = probability("prob", prob)
        if other is None:
            return Profile(self._surface(name), prob)
        return Region(self._surface(name, other), prob)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_modes", "_heights")}

    def method_text(self) -> str:
        precision = self._results["precision"]
        chosen = (
            "maximises the marginal likelihood, by Laplace's approximation with the expected information"
            if precision is None
            else f"was fixed at {precision:g}"
        )
        text = (
            f"The empirical-Bayes curve is the mode given the walk's precision, which {chosen} "
            f"({self.degrees_of_freedom:.1f} effective degrees of freedom, AIC {self.aic:.1f}). Its intervals are "
            "normal on the log scale, up to the most that the counts allow, and take the precision as known."
        )
        refitted = any("refits" in own for own in self._results["strata"].values())
        return text + " They include the variance between refits under draws of the incubation." * refitted


def fit_group(
    item: CountLikelihood,
    precision: float | None,
    matrices: Iterable[np.ndarray],
    known: tuple[np.ndarray, Mode] | None = None,
) -> dict[str, Any]:
    settings, mode = item.smoother.choose(None if precision is None else precision**-0.5, known=known)
    modes = mode.with_rivals([item.outputs.informed // 2, item.outputs.informed - 1])
    # Where the marginal likelihood chooses the precision, it chooses between modes too.
    best = max(modes, key=lambda found: found.marginal if precision is None else found.height)
    gap = min((best.height - other.height for other in modes if other is not best), default=np.inf)
    if best is not mode:
        settings, mode = item.smoother.choose(known=(settings, best)) if precision is None else (settings, best)
    found = {"log_settings": settings, "point": mode.point, "converged": mode.converged, "gap_to_rival": gap}
    if refits := [_refit(item, matrix, settings, mode) for matrix in matrices]:
        found["refits"] = {name: np.array([refit[name] for refit in refits]) for name in refits[0]}
    return found


def _refit(item: CountLikelihood, matrix: np.ndarray, settings: np.ndarray, near: Mode) -> Values:
    mode = item.with_matrix(matrix, guided=False).smoother.mode(settings, near.point)
    return item.outputs.with_diagnoses(mode.infections * item.counts.any(), matrix)


def _log_normal_limits(
    estimate: np.ndarray, variance: np.ndarray, prob: float, most: np.ndarray | float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    bounded = np.isfinite(variance)
    ratio = np.exp(np.minimum(special.ndtri((1 + prob) / 2) * np.sqrt(variance), 400))
    upper = np.where(bounded & ((estimate > 0) | np.isinf(most)), estimate * ratio, np.inf)
    return np.where(bounded, estimate / ratio, 0.0), np.minimum(upper, most)


def _prediction_limits(estimate: np.ndarray, variance: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles of the negative binomial with this mean, and the variance mean + mean² × `variance`."""
    bounded, tails = np.isfinite(variance), np.array([[1 - prob], [1 + prob]]) / 2
    lower, upper = count_quantile(tails, estimate, np.minimum(variance, _UNBOUNDED**2))
    # With a variance so large that nearly all the mass is at 0, the upper quantile falls as the doubt grows.
    return np.where(bounded, lower, 0.0), np.where(variance < 1 / (2 * tails[0]), upper, np.inf)
