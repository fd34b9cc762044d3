"""The posterior and the empirical-Bayes fit. Their curve of origins is a prediction of the final counts."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from functools import cached_property, partial
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import check_options
from bayeshiv.core.likelihood import in_batches
from bayeshiv.core.outputs import CurveDraws, Quantity, Row
from bayeshiv.core.parameters import Level, Values, for_level, row_label
from bayeshiv.limits import within_limit
from bayeshiv.mcmc.diagnostics import convergence, convergence_notes
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run, with_working_values
from bayeshiv.notes import Note
from bayeshiv.parallel import run_each
from bayeshiv.results.extended import ExtendedPosterior
from bayeshiv.results.fit import COLUMNS, Fittable, drawn_curve_frame
from bayeshiv.results.intervals import describe_draws
from bayeshiv.results.parametric import ParametricFit
from bayeshiv.results.penalised import Moves, PenalisedFit
from bayeshiv.results.posterior import Posterior
from bayeshiv.units import Times

from .cautions import fit_notes
from .laplace import Mode
from .likelihood import NowcastLikelihood
from .past_errors import error_correlation
from .prediction import in_step, recent_finals, sums_ending
from .study import NowcastStudy

_LAPLACE_DRAWS = 2000
_ERRORS = (
    " The cases still to come were simulated at each draw, with new changes in reporting, and with a shared error "
    "whose size was learnt from the model's nowcasts of earlier dates."
)


class _Predicting(ParametricFit):
    study: NowcastStudy

    @abstractmethod
    def _flat_draws(self, level: Level) -> Values:
        """Working values, shape (draws, size)."""

    @property
    def _drawn_jointly(self) -> bool:
        return isinstance(self, ExtendedPosterior) or (isinstance(self, Posterior) and self.study.hierarchy is not None)

    @cached_property
    def _recent(self) -> dict[Level, np.ndarray]:
        """Every curve and draw of the origins comes from these."""
        seed, found = self._results.get("settings", {}).get("seed") or 0, {}
        strata = self.study.strata
        outlooks = {at: self._results["strata"][at].get("outlook") or item.outlook for at, item in strata.items()}
        apart = len(strata) > 1 and not self._drawn_jointly
        correlation = error_correlation(np.array([own["past_errors"] for own in outlooks.values()])) if apart else 0.0
        for place, (level, item) in enumerate(strata.items()):
            values = self._flat_draws(level)
            values = in_step(item.structure, values, correlation, seed, place) if correlation else values
            found[level] = recent_finals(item.structure, values, outlooks[level], seed, place)
        return found

    def _curve_draws(self, name: str, at: Times | None, options: dict[str, Any]) -> Iterator[CurveDraws]:
        check_options(options, ["width"] * (name == "origins"))
        if name != "origins":
            for level, curve, times in self._curves(name, at, options):
                yield CurveDraws(level, curve, times, curve(self._flat_draws(level), times))
            return
        setup, width = self.study.setup, options.get("width", 1)
        _, curve, times = next(self._curves(name, at, options))
        periods = setup.calendar.ends_of_sums(width, times)
        within_limit("stored values", len(times) * sum(map(len, self._recent.values())), "Give fewer `at`.")
        strata = self.study.strata.items()
        sums = {level: sums_ending(item.triangle, self._recent[level], periods, int(width)) for level, item in strata}
        for level, draws in self.study.with_total(sums).items():
            yield CurveDraws(level, curve, times, draws[:, None])

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        return drawn_curve_frame(self.study, self._curve_draws(name, at, options), prob)


class NowcastPosterior(_Predicting, Posterior):
    """`curve("origins")` and `draws("origins")` predict each period's final count."""

    _saved_as = "nowcast_posterior"

    @classmethod
    def from_runs(cls, model: Fittable, runs: Mapping[Level, Run], settings: Settings, **more: Any) -> Self:
        strata = model.study.strata
        runs = {at: with_working_values(strata[at], run) | {"outlook": strata[at].outlook} for at, run in runs.items()}
        return super().from_runs(model, runs, settings, **more)

    def _convergence_notes(self) -> list[Note]:
        """In place of the hundreds of steps, they look at what those give: the expected counts of the last periods."""
        if isinstance(self, ExtendedPosterior):
            return super()._convergence_notes()
        found, calendar = self.convergence.to_dict("index"), self.study.setup.calendar
        last, widths = calendar.starts(np.array([calendar.count - 1])), {1, min(7, calendar.count), calendar.count}
        for (level, item), width in product(self.study.strata.items(), sorted(widths)):
            expected = in_batches(partial(item.curve("origins", width), at=last), self.values_of(level), item.cost)
            found[row_label("origins", level, f"last {width}")] = convergence(expected[..., 0, 0])
        divergences = sum(int(run["stats"]["diverging"].sum()) for run in self.runs.values())
        return convergence_notes(pd.DataFrame.from_dict(found, orient="index"), divergences, list(self.rows()))

    def _own_notes(self) -> list[Note]:
        return [note for level, item in self.study.strata.items() for note in fit_notes(item, level)]

    def _flat_draws(self, level: Level) -> Values:
        return {name: value.reshape(-1, value.shape[-1]) for name, value in self.values_of(level).items()}

    def method_text(self) -> str:
        held = " The effects' standard deviations were held at their root mean squares, by empirical Bayes."
        return super().method_text() + held * ("effect_sd" not in self.runs[next(iter(self.runs))]["values"]) + _ERRORS


class ExtendedNowcastPosterior(NowcastPosterior, ExtendedPosterior):
    _saved_as = "extended_nowcast_posterior"


class NowcastEmpiricalBayes(PenalisedFit, _Predicting):
    """The effects' mode, at standard deviations that the marginal likelihood gives, with Laplace's intervals."""

    _saved_as = "nowcast_empirical_bayes"

    @classmethod
    def of(cls, model: Fittable, executor: Executor | None) -> Self:
        strata, results, notes = model.study.strata, {}, []
        found = run_each(_fitted, [(item,) for item in strata.values()], executor)
        for (level, item), (mode, outlook) in zip(strata.items(), found, strict=True):
            vars(item).update(mode=mode, outlook=outlook)  # a worker's fit is not made again here
            # Single precision halves the size of a saved fit, and is ample for a spread.
            results[level] = vars(mode) | {"root": mode.root.astype(np.float32), "outlook": outlook}
            if not mode.converged:
                message = f"The optimiser did not settle{for_level(level)}. Do not quote these estimates; use sample()."
                notes.append(Note("not_converged", message, tuple(row.name for row in item.rows(level)), level=level))
            notes += fit_notes(item, level)
        return cls(model, {"strata": results}, notes)

    def rows(self) -> dict[str, Row]:
        strata = self.study.strata.items()
        return {row.name: row for level, item in strata for own in item.mle_quantities() for row in own.rows(level)}

    def point(self, level: Level) -> Values:
        own = self._results["strata"][level]
        return self.study.strata[level].values_at(own["steps"], own["settings"], own["coupling"])

    def value_draws(self, level: Level, count: int, rng: np.random.Generator) -> Values:
        own = self._results["strata"][level]
        steps = own["steps"] + rng.standard_normal((count, len(own["steps"])), np.float32) @ own["root"]
        settings = own["settings"] + rng.normal(size=(count, len(own["settings"]))) * own["setting_errors"]
        return self.study.strata[level].values_at(steps, settings, own["coupling"])

    def _flat_draws(self, level: Level) -> Values:
        rng = np.random.default_rng([1, 0, list(self.study.strata).index(level)])
        return self.value_draws(level, _LAPLACE_DRAWS, rng)

    def _moves(self, row: Row) -> Moves:
        linked = row.quantity.domain.link(row(self._flat_draws(row.level)))
        return {row.level: linked - linked.mean()} if np.isfinite(linked).all() else {}

    def _described(self, level: Level, quantities: list[Quantity], prob: float) -> pd.DataFrame:
        values = self._flat_draws(level)
        rows = {row.name: describe_draws(row(values)[None], prob) for item in quantities for row in item.rows(level)}
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def interval(self, level: Level, quantity: Quantity, prob: float) -> pd.DataFrame:
        return self._described(level, [quantity], prob)

    def _summary(self, prob: float) -> pd.DataFrame:
        return pd.concat([self._described(level, x.mle_quantities(), prob) for level, x in self.study.strata.items()])

    def method_text(self) -> str:
        return (
            "The empirical-Bayes fit is the effects' mode, given their standard deviations and the overdispersion. "
            "Those maximise the marginal likelihood, by Laplace's approximation with the expected information, with "
            "the default priors as penalties. To allow for their errors, each standard deviation is then held at its "
            f"root mean square ({self.degrees_of_freedom:.1f} effective degrees of freedom). The "
            f"estimates and intervals are quantiles of {_LAPLACE_DRAWS:,} draws from that approximation.{_ERRORS}"
        )


def _fitted(item: NowcastLikelihood) -> tuple[Mode, dict[str, np.ndarray]]:
    return item.mode, item.outlook
