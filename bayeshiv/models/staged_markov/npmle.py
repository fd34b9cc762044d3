"""The model-free estimate: Aalen–Johansen for fully observed paths, and observed prevalence otherwise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayeshiv.arguments import check_options
from bayeshiv.core.parameters import Level, for_level, row_label
from bayeshiv.errors import DataError, plural
from bayeshiv.limits import within_limit
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.results.fit import COLUMNS, Fit, curve_frame
from bayeshiv.units import Times

from .data import is_fully_observed, like_a_calendar
from .likelihood import PanelLikelihood
from .observed import Spells
from .outputs import Passage, occupancy_axes, passage_axes, start_state
from .panel import Panel
from .scheme import Scheme
from .study import Setup, StagedStudy

AALEN_JOHANSEN, PREVALENCE = "Aalen-Johansen", "observed prevalence"
_SENTENCES = {
    AALEN_JOHANSEN: (
        "Every move is timed exactly, so the model-free estimate is the Aalen–Johansen estimate, with a Greenwood-type "
        "variance and Wilson intervals."
    ),
    PREVALENCE: (
        "Paths are not fully observed, so the model-free estimate is the observed prevalence by time since the first "
        "visit: absorbing states by their cumulative incidence, and the rest shared as they were recorded at the "
        "nearest visit. It is a rough check, which has no likelihood and ignores any misclassification."
    ),
}


@dataclass(frozen=True, eq=False)
class Steps:
    """Values that hold from each of `times`, shape (times, states). `size` is the number of subjects behind them."""

    times: np.ndarray
    estimate: np.ndarray
    variance: np.ndarray
    size: np.ndarray
    longest: float

    def band(self, at: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Wilson's interval at the effective sample size. Past the follow-up it is all of [0, 1]."""
        rows = np.maximum(np.searchsorted(self.times, at, side="right") - 1, 0)
        chance, variance = np.clip(self.estimate[rows], 0, 1), self.variance[rows]
        spread = chance * (1 - chance)
        size = np.where(
            (variance > 1e-15) & (spread > 1e-12), spread / np.maximum(variance, 1e-15), self.size[rows, None]
        )
        pull = special.ndtri((1 + prob) / 2) ** 2 / np.maximum(size, 1e-12)
        centre, half = (chance + pull / 2) / (1 + pull), np.sqrt(pull * spread + pull**2 / 4) / (1 + pull)
        half = np.where((at > self.longest)[:, None], 1.0, half)
        known = (at <= 0)[:, None]
        lower, upper = np.clip(centre - half, 0, chance), np.clip(centre + half, chance, 1)
        return chance, np.where(known, chance, lower), np.where(known, chance, upper)


def aalen_johansen(spells: Spells, size: int, start: int) -> tuple[Steps, float]:
    """Occupancy from `start` at time 0, with Greenwood's variance; and the empirical log-likelihood."""
    moves = np.flatnonzero(spells.then != spells.code)
    times, place = np.unique(spells.end[moves], return_inverse=True)
    within_limit("grid cells", len(times) * size**2, "Round the times, or use fewer states.")
    at_risk, counts = spells.counts(times, size, before=True), np.zeros((len(times), size, size))
    np.add.at(counts, (place, spells.code[moves], spells.then[moves]), spells.weight[moves])
    counts[:, range(size), range(size)] = at_risk - counts.sum(axis=2)
    chances = np.where(at_risk[..., None] > 0, counts / np.maximum(at_risk, 1)[..., None], np.eye(size))
    estimate, variance = np.zeros((2, len(times) + 1, size))
    estimate[0, start], covariance = 1.0, np.zeros((size, size))
    for step, matrix in enumerate(chances):
        share = estimate[step] ** 2 / np.maximum(at_risk[step], 1)
        covariance = matrix.T @ (covariance - np.diag(share)) @ matrix + np.diag(share @ matrix)
        estimate[step + 1], variance[step + 1] = estimate[step] @ matrix, np.diag(covariance)
    times = np.append(0.0, times)
    ends = spells.end[np.isfinite(spells.end)]
    settled = estimate[-1, np.unique(spells.code[np.isfinite(spells.end)])].sum() < 1e-12
    longest = np.inf if settled else float(ends.max(initial=0.0))
    steps = Steps(times, estimate, variance, spells.counts(times, size).sum(axis=1), longest)
    return steps, float(special.xlogy(counts, chances).sum())


def _recoded(spells: Spells, codes: np.ndarray) -> Spells:
    return replace(spells, code=codes[spells.code], then=codes[spells.then])


class ObservedOccupancy(Fit):
    """The share of subjects in each state over time, with no model for the rates."""

    kind = "npmle"
    _saved_as = "observed_occupancy"
    study: StagedStudy

    @classmethod
    def _fit(cls, model: Model[PanelLikelihood, Setup], start: object) -> ObservedOccupancy:
        scheme, panels = model.study.setup.scheme, model.study.setup.panels
        if not panels:
            raise DataError("This model has no data, so there is no model-free estimate. Use mle() or sample().")
        if scheme.marker:
            raise DataError(
                "States behind a `marker` are never seen, so there is no model-free estimate of them. "
                'Check a fit with plot("predictive").'
            )
        graph, recording = scheme.graph, scheme.recording
        timed = all(is_fully_observed(panel, recording) for panel in panels.values())
        method = AALEN_JOHANSEN if timed else PREVALENCE
        results: dict[str, Any] = {"method": method, "start": graph.states[start_state(scheme, start)]}
        results["late_entry"] = not like_a_calendar(np.concatenate([panel.time for panel in panels.values()]))
        fit = cls(model, results)
        fit.notes += [Note("method", fit.method_text()), *fit._empty_risk_sets()]
        return fit

    def _empty_risk_sets(self) -> Iterator[Note]:
        """For each level in which all had left before the next subject entered."""
        for level, panel in self._cohorts(self._start(None)).items():
            times = self._times(panel)
            order = np.argsort(times[panel.first], kind="stable")
            entered, reached = times[panel.first][order], np.maximum.accumulate(times[panel.last][order])
            if len(gaps := np.flatnonzero(reached[:-1] < entered[1:])):
                message = (
                    f"Nobody{for_level(level)} is at risk between times {reached[gaps[0]]:.4g} and "
                    f"{entered[gaps[0] + 1]:.4g} of the curve, so its later values rest on the "
                    f"{plural(panel.weight[panel.first][order][: gaps[0] + 1].sum(), 'subject')} who entered before. "
                    "Do not quote them; use a parametric fit, or leave out the follow-up before that gap."
                )
                yield Note("not_identified", message, level=level)

    @property
    def method(self) -> str:
        """Which estimate this is: "Aalen-Johansen" or "observed prevalence"."""
        return str(self._results["method"])

    @property
    def loglik(self) -> float:
        """The empirical log-likelihood of the Aalen–Johansen estimate; NaN for observed prevalence, which has none."""
        if self.method == PREVALENCE:
            return np.nan
        scheme = self._scheme
        spells = (Spells.of(p, self._times(p), scheme.recording.ends) for p in self.study.setup.panels.values())
        return sum(aalen_johansen(item, scheme.graph.size, 0)[1] for item in spells)

    @property
    def _scheme(self) -> Scheme:
        return self.study.setup.scheme

    @property
    def curve_names(self) -> tuple[str, ...]:
        return ("occupancy", "cdf", "survival")

    @property
    def label(self) -> str:
        return "Aalen–Johansen" if self.method == AALEN_JOHANSEN else "Observed"

    def method_text(self) -> str:
        more = self._clock_sentence() if self.method == AALEN_JOHANSEN else self._cohort_sentence()
        return _SENTENCES[self.method] + more

    def _cohort_sentence(self) -> str:
        used, everyone = (
            sum(panel.weight[panel.first].sum() for panel in panels.values())
            for panels in (self._cohorts(self._start(None)), self.study.setup.panels)
        )
        when = ", and at time 0 if any was" * self._scheme.weibull
        sentence = f" It uses {used:,.0f} of the {everyone:,.0f} subjects: those first seen in state"
        return f"{sentence} {self._results['start']}{when}." * bool(used < everyone)

    def _clock_sentence(self) -> str:
        scheme, panels = self._scheme, self.study.setup.panels.values()
        late = sum(panel.weight[panel.first & (panel.time > scheme.since)].sum() for panel in panels)
        if not (late and self._on_one_clock):
            return " Time counts from each subject's first row." * bool(late or scheme.clock.dated)
        zero = "the study's first visit" if scheme.clock.dated else f"{scheme.since:g} in the time column"
        return (
            f" Time counts from {zero}, and {plural(late, 'subject')} entered late, joining the risk set at the first "
            "row. For time since entry, subtract each subject's first time."
        )

    @property
    def _on_one_clock(self) -> bool:
        return self.method == AALEN_JOHANSEN and (self._results.get("late_entry") or not self._scheme.homogeneous)

    def _start(self, start: object) -> int:
        return start_state(self._scheme, self._results["start"] if start is None else start)

    def _times(self, panel: Panel) -> np.ndarray:
        return panel.time - self._scheme.since if self._on_one_clock else panel.elapsed

    def _cohorts(self, start: int) -> dict[Level, Panel]:
        """The subjects who inform a curve from `start`, for each level that has any."""
        found = {}
        for level, panel in self.study.setup.panels.items():
            if self.method == AALEN_JOHANSEN:
                chosen = np.full(len(panel), np.any((panel.code == start) & ~panel.last))
            else:
                entrant = panel.code[panel.first] == start
                # Under a Weibull clock the fitted curves start at the origin, so those seen from then are the match.
                from_origin = entrant & (panel.time[panel.first] == 0)
                chosen = (from_origin if self._scheme.weibull and from_origin.any() else entrant)[panel.subject]
            if chosen.any():
                found[level] = panel.take(np.flatnonzero(chosen))
        if not found:
            state = self._scheme.graph.states[start]
            raise DataError(f"No subject is followed from state {state}. Give another state as `start`.")
        return found

    def _occupancy(self, start: int) -> Iterator[tuple[Level, Steps]]:
        recording, size = self._scheme.recording, self._scheme.graph.size
        for level, panel in self._cohorts(start).items():
            spells = Spells.of(panel, self._times(panel), recording.ends)
            if self.method == AALEN_JOHANSEN:
                yield level, aalen_johansen(spells, size, start)[0]
                continue
            # Those who left the study alive would otherwise make the absorbed look ever more common.
            lumped = np.where(recording.ends, recording.members.argmax(axis=1), size)
            coarse = aalen_johansen(_recoded(spells, lumped), size + 1, lumped[start])[0]
            times = np.unique(np.concatenate([spells.begin, spells.end[np.isfinite(spells.end)]]))
            within_limit("grid cells", len(times) * len(recording.codes), "Round the times.")
            counts = spells.counts(times, len(recording.codes))[:, :size] * ~recording.graph.absorbing
            counts = counts[np.maximum.accumulate(np.where(counts.any(axis=1), np.arange(len(times)), 0))]
            known = np.maximum(counts.sum(axis=1, keepdims=True), 1)
            rows, share = np.searchsorted(coarse.times, times, side="right") - 1, counts / known
            alive, doubt = coarse.estimate[rows, size:], coarse.variance[rows, size:]
            estimate = coarse.estimate[rows, :size] + alive * share
            variance = coarse.variance[rows, :size] + share**2 * doubt + alive**2 * share * (1 - share) / known
            yield level, Steps(times, estimate, variance, known[:, 0], coarse.longest)

    def _arrival(self, passage: Passage) -> Iterator[tuple[Level, Steps]]:
        """The chance of having arrived. A state that lies only beyond the end shows an arrival too."""
        recording, graph = self._scheme.recording, self._scheme.graph
        arrived = ~(recording.members @ ~passage.beyond(graph))
        others = np.arange(len(arrived)) if self.method == AALEN_JOHANSEN else np.where(recording.ends, 1, 0)
        codes, size = np.where(arrived, len(arrived), others), len(arrived) + 1
        for level, panel in self._cohorts(passage.start).items():
            final = recording.ends | arrived
            if self.method == AALEN_JOHANSEN:  # someone who returns from the end still informs the other rates
                spells = _recoded(Spells.of(panel, self._times(panel), recording.ends), codes)
                spells = replace(spells, then=np.where(spells.code == size - 1, size - 1, spells.then))
                spells = replace(spells, end=np.where(spells.code == size - 1, np.inf, spells.end))
            else:
                spells = _recoded(Spells.of(panel, panel.elapsed, final), codes)
            steps = aalen_johansen(spells, size, codes[passage.start])[0]
            yield level, replace(steps, estimate=steps.estimate[:, -1:], variance=steps.variance[:, -1:])

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        check_options(options, ("start",) if name == "occupancy" else ("start", "end"))
        scheme, start = self._scheme, self._start(options.get("start"))
        groups: Sequence[str | None] = scheme.graph.states if name == "occupancy" else [None]
        if name == "occupancy":
            found, axes = self._occupancy(start), occupancy_axes(scheme, start, None, "step")
        else:
            passage = Passage.read(scheme, scheme.graph.states[start], options.get("end"))
            found, axes = self._arrival(passage), passage_axes(scheme, name, passage, None, "step")
        pieces = []
        for level, steps in found:
            times = self.study.times(at, calendar=False) if at is not None else _shown(steps)
            chance, lower, upper = steps.band(times, prob)
            if name == "survival":
                chance, lower, upper = 1 - chance, 1 - upper, 1 - lower
            pieces += [(level, group, times, chance[:, g], lower[:, g], upper[:, g]) for g, group in enumerate(groups)]
        return curve_frame(self.study, axes, pieces)

    def _summary(self, prob: float) -> pd.DataFrame:
        scheme, start, rows = self._scheme, self._start(None), {}
        if start == scheme.origin:
            for level, steps in self._arrival(Passage.read(scheme)):
                times = np.append(steps.times, np.inf)
                median, latest, earliest = (
                    times[np.argmax(np.append(part[:, 0], 1) >= 0.5 - 1e-12)] for part in steps.band(steps.times, prob)
                )
                earliest = min(earliest, steps.longest)
                error = (latest - earliest) / 2 / special.ndtri((1 + prob) / 2) if latest < np.inf else np.inf
                rows[row_label("median", level)] = [median, error, earliest, latest]
        for level, steps in self._occupancy(start):
            panel = self._cohorts(start)[level]
            follow_up = np.repeat(
                self._times(panel)[panel.last], np.minimum(panel.weight[panel.last], 1000).astype(int)
            )
            time = np.median(follow_up, keepdims=True)
            errors = np.sqrt(np.maximum(steps.variance[np.searchsorted(steps.times, time[0], side="right") - 1], 0))
            chance, lower, upper = (part[0] for part in steps.band(time, prob))
            for state, *numbers in zip(scheme.graph.states, chance, errors, lower, upper, strict=True):
                rows[row_label("occupancy", level, f"{state}, at {time[0]:.4g}")] = numbers
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)


def _shown(steps: Steps) -> np.ndarray:
    """Every step, or a grid where there are too many to draw."""
    end = steps.longest if np.isfinite(steps.longest) else steps.times[-1]
    return np.union1d(steps.times, [end]) if len(steps.times) <= 2000 else np.linspace(0, end, 2000)
