"""The empirical-Bayes fit where assumptions have priors. It uses only each prior's range, and profiles over it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import stats

from bayeshiv.arguments import probability
from bayeshiv.core.outputs import PlotAxes, Row
from bayeshiv.core.parameters import Values, row_listing
from bayeshiv.core.totals import Line
from bayeshiv.errors import DataError
from bayeshiv.mle.region import drop_for
from bayeshiv.models.base import Model
from bayeshiv.notes import Note, announce
from bayeshiv.results.fit import Fittable
from bayeshiv.results.penalised import contradiction_notes
from bayeshiv.results.profile_plots import draw_profile
from bayeshiv.units import Clock

from .assumptions import TAIL, Assumptions
from .cautions import emulation_notes
from .empirical_bayes import EmpiricalBayes, fit_group
from .likelihood import CountLikelihood
from .numerics.laplace import Mode
from .numerics.search import DEPTH, Case, Search
from .outputs import NESTED
from .study import Setup, study_at


class ProfiledBayes(EmpiricalBayes):
    """The empirical-Bayes fit at the likeliest assumptions. Its intervals span all those that the counts allow."""

    _saved_as = "backcalculation_profiled_bayes"

    def __init__(self, model: Fittable, results: Mapping[str, Any], notes: Iterable[Note] = ()) -> None:
        super().__init__(model, results, notes)
        self.study = study_at(model.study, results["point"])

    @classmethod
    def _fit(cls, model: Model[CountLikelihood, Setup], precision: float | None, executor: Executor | None) -> Self:
        study, assumptions = model.study, model.study.setup.assumptions
        search = Search(
            lambda point: [item.at(point, exact=False).smoother for item in study.strata.values()],
            assumptions.bounds,
            np.array([not item.is_survival for item in assumptions.numbers]),
            None if precision is None else precision**-0.5,
        )
        highest = search.chosen(np.zeros(len(assumptions.numbers)))
        for _ in range(4):  # a profile may lead to a higher maximum
            top = search.climb(highest, highest.point)
            paths = search.profiles(top)
            cases = [case for path in paths for case in path]
            highest = max([*cases, search.chosen(top.point, top)], key=lambda case: case.height)
            if highest.height < top.height + 0.02:
                break
        for first in (0, study.first.outputs.informed // 2) if search.seen.sum() > 1 else ():
            cases += search.extremes(top, partial(_log_infections, slice(first, study.first.outputs.informed)))

        exact = study_at(study, top.point).strata
        known = dict(zip(exact, zip(top.settings, top.modes, strict=True), strict=True))
        results = {
            "strata": {level: fit_group(item, precision, (), known[level]) for level, item in exact.items()},
            "precision": precision,
            "smoothest": True,
            "point": top.point,
            "cases": _stored(cases, top),
            "profiles": [{key: _stored(path, top)[key] for key in ("point", "drop")} for path in paths],
        }
        fit = cls(model, results)
        fit.notes += [*(note for level in exact for note in fit._notes_for(level)), *fit._assumption_notes()]
        shown = [top, *(case for case in cases if top.height - case.height < drop_for(0.95))][:: len(cases) // 12 + 1]
        for at, (level, item) in enumerate(study.strata.items()):
            curves = [_with_settings(case, at) for case in shown]
            fit.notes += emulation_notes(item, [case.point for case in shown], curves, level)
        fit.notes += contradiction_notes(fit, NESTED)
        return fit

    @property
    def _assumptions(self) -> Assumptions:
        return self.study.setup.assumptions

    @cached_property
    def _cases(self) -> list[tuple[float, EmpiricalBayes]]:
        """The fits under other assumptions, each with how far its marginal likelihood lies below the highest."""
        found = []
        for point, drop, settings, curves in zip(*map(self._results["cases"].get, _STORED), strict=True):
            parts = zip(self.study.strata, settings, curves, strict=True)
            strata = {level: {"log_settings": own, "point": curve, "converged": True} for level, own, curve in parts}
            fit = EmpiricalBayes(self.model, {"strata": strata, "precision": self._results["precision"]})
            fit.study = study_at(self.model.study, point, exact=False)
            found.append((max(float(drop), 0.0), fit))
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_cases"}

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of parameters in the curves, and one for each overdispersion and each assumption."""
        return super().degrees_of_freedom + sum(not item.is_survival for item in self._assumptions.numbers)

    def rows(self) -> dict[str, Row]:
        return super().rows() | self._assumptions.rows()

    def _band(self, line: Line, prob: float, noise: str | None = None) -> list[np.ndarray]:
        """Each case's own interval is as deep as the profile has left to fall."""
        estimate, se, lower, upper = super()._band(line, prob, noise)
        own = np.sqrt(upper) - np.sqrt(lower)
        for drop, fit in self._cases:
            if drop < _depth(prob):
                left = float(stats.chi2.cdf(2 * (_depth(prob) - drop), 1))
                *_, least, most = fit._band(line, left, noise)
                lower, upper = np.minimum(lower, least), np.maximum(upper, most)
        with np.errstate(divide="ignore", invalid="ignore"):
            widening = np.nan_to_num((np.sqrt(upper) - np.sqrt(lower)) / own, nan=1.0, posinf=np.inf)
            return [estimate, np.where(se > 0, se * widening, se), lower, upper]

    def _contrast(self, a: Row, b: Row, ratio: bool, prob: float) -> dict[str, float]:
        """Like a band, it spans the cases."""
        if {a.name, b.name} & set(self._assumptions.rows()):
            raise DataError("This fit profiles each assumption by itself, so it has no contrast of one. Use sample().")
        if not (a.quantity.adds_up and b.quantity.adds_up):
            return super()._contrast(a, b, ratio, prob)
        own = EmpiricalBayes(self.model, self._results)
        own.study = self.study
        found = own._contrast(a, b, ratio, prob)
        for drop, fit in self._cases:
            other = fit._contrast(a, b, ratio, float(stats.chi2.cdf(2 * max(_depth(prob) - drop, 1e-9), 1)))
            if drop < _depth(prob):
                found |= {"lower": min(found["lower"], other["lower"]), "upper": max(found["upper"], other["upper"])}
            # Between two cases on opposite sides lies one where the rows are equal.
            crossed = (other["estimate"] - ratio) * (found["estimate"] - ratio) < 0
            statistic = 2 * drop + (0 if crossed else stats.chi2.isf(other["p_value"], 1))
            found["p_value"] = max(found["p_value"], stats.chi2.sf(statistic, 1))
        return found

    def _numbers(self, row: Row, prob: float) -> Sequence[float]:
        if row.name not in self._assumptions.rows():
            return super()._numbers(row, prob)
        found, one_se = self._profile(row.name, prob), self._profile(row.name, float(stats.chi2.cdf(1, 1)))
        return [found.estimate, np.inf if found.open else (one_se.upper - one_se.lower) / 2, found.lower, found.upper]

    def _profile(self, name: str, prob: float) -> AssumedProfile:
        row, place = self._assumptions.rows()[name], list(self._assumptions.rows()).index(name)
        path = self._results["profiles"][place]
        table = pd.DataFrame({"value": row(self._assumptions.values(path["point"])), "drop": path["drop"]})
        estimate = float(row(self._assumptions.values(self._results["point"])))
        return AssumedProfile(row, self.study.clock, table, estimate, prob)

    def profile(self, name: str, other: str | None = None, *, prob: float = 0.95) -> Any:
        """The profile of an assumption. That of any other row holds the assumptions at their estimates."""
        if not {name, other} & set(self._assumptions.rows()):
            message = "This profile holds the assumptions at their estimates, so it is narrower than it should be."
            announce([Note("assumption", message)])
            return super().profile(name, other, prob=prob)
        if other is not None:
            raise DataError("An assumption has no joint profile with another row. Use the draws of sample().")
        return self._profile(name, probability("prob", prob))

    def _assumption_notes(self) -> Iterator[Note]:
        if loose := tuple(name for name in self._assumptions.rows() if self._profile(name, 0.95).open):
            message = (
                f"The counts do not settle {row_listing(loose)}: they allow values up to an end of the range that the "
                f"prior gives {1 - 2 * TAIL:.1%}."
            )
            yield Note("not_identified", message, loose, lists_rows=True)
            message = (
                f"These intervals span the range of the prior on {row_listing(loose)} as far as the counts allow it, "
                "and no further. Another range would give other limits."
            )
            yield Note("assumption", message, tuple(self.study.added_rows))

    def method_text(self) -> str:
        return super().method_text() + (
            " The assumptions with priors maximise the marginal likelihood within their priors' ranges, and have "
            "profile intervals. The intervals for counts of people span the fits along those profiles."
        )


@dataclass(frozen=True, eq=False, repr=False)
class AssumedProfile:
    """The profile of one assumption. `table` has the `drop` from the maximum at each `value`.

    An interval that reaches an end of the prior's range is `open`, and is given as far as the number can go.
    """

    _row: Row
    _clock: Clock
    table: pd.DataFrame
    estimate: float
    prob: float

    @property
    def name(self) -> str:
        return self._row.name

    def _end(self, side: pd.DataFrame, edge: float) -> float:
        values, roots = side["value"].to_numpy(), np.sqrt(np.maximum(side["drop"].to_numpy(), 0))
        last = np.flatnonzero(roots < np.sqrt(_depth(self.prob)))[-1]
        return (
            edge
            if last + 1 == len(side)
            else float(np.interp(_depth(self.prob) ** 0.5, *np.c_[roots, values][last : last + 2].T))
        )

    @property
    def lower(self) -> float:
        return self._end(self.table[self.table["value"] <= self.estimate][::-1], self._row.quantity.domain.lower)

    @property
    def upper(self) -> float:
        return self._end(self.table[self.table["value"] >= self.estimate], self._row.quantity.domain.upper)

    @property
    def open(self) -> bool:
        return bool(self.table["drop"].iloc[[0, -1]].min() < _depth(self.prob))

    def plot(self, ax: PlotAxes | None = None) -> PlotAxes:
        """Draw the profile with the level that sets its interval, and return the axes."""
        return draw_profile(ax, self.table, self._row, self._clock, self.prob, "Log marginal likelihood")

    def __repr__(self) -> str:
        return f"{self.name}: {self.estimate:.4g} ({self.prob * 100:g}% profile {self.lower:.4g} to {self.upper:.4g})"


_STORED = ("point", "drop", "settings", "curves")


def _stored(cases: Sequence[Case], top: Case) -> dict[str, np.ndarray]:
    rows = [(case.point, top.height - case.height, case.settings, [m.point for m in case.modes]) for case in cases]
    return dict(zip(_STORED, map(np.array, zip(*rows, strict=True)), strict=True))


def _depth(prob: float) -> float:
    if drop_for(prob) > DEPTH:
        raise DataError("The assumptions were profiled for intervals of up to 99.9%. Lower `prob`.")
    return drop_for(prob)


def _log_infections(periods: slice, modes: Sequence[Mode]) -> float:
    return float(np.log(sum(mode.infections[periods].sum() for mode in modes) + 1))


def _with_settings(case: Case, at: int) -> Values:
    extra = {"overdispersion": np.exp(case.settings[at, 1:])} if case.settings.shape[1] > 1 else {}
    return {"infections": case.modes[at].infections} | extra
