"""The maximum-likelihood fit."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, Self, overload

import numpy as np
import pandas as pd
from scipy import special

from bayeshiv.arguments import probability, whole_number
from bayeshiv.components.group_effects import GroupEffects
from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.outputs import Quantity, Row
from bayeshiv.core.parameters import Level, Values, for_level, row_listing
from bayeshiv.errors import DataError, one_of, unknown
from bayeshiv.limits import within_limit
from bayeshiv.mle.bands import band
from bayeshiv.mle.contrasts import contrast_of
from bayeshiv.mle.effect_tests import effect_tests
from bayeshiv.mle.maximum import BOUNDARY, NOT_IDENTIFIED, Estimate, Maximum, find_maxima
from bayeshiv.mle.surface import Surface, curvature, invert
from bayeshiv.notes import Note, announce
from bayeshiv.progress import counted, working
from bayeshiv.units import Times

from .bootstrap import bootstrap
from .fit import COLUMNS, Fittable, curve_frame
from .parametric import ParametricFit
from .profiles import Contour, Profile

_COLUMNS = pd.Index(COLUMNS)


class MLE(ParametricFit):
    """The maximum of the likelihood, with no prior.

    `summary` and `curve` give profile-likelihood intervals. `se` is by the delta method from the observed
    information; it is inf where the interval is open, and NaN on a boundary.
    """

    kind = "mle"
    _saved_as = "mle"

    @classmethod
    def of(cls, model: Fittable, executor: Executor | None = None) -> Self:
        maxima = find_maxima(model.study, executor)
        fit = cls(model, {"strata": {level: maximum.stored for level, maximum in maxima.items()}})
        fit.__dict__["maxima"] = maxima
        for level in model.study.strata:
            fit.notes += [*fit._notes_for(level), *fit._quadrature_notes(level)]
        return fit

    @cached_property
    def maxima(self) -> dict[Level, Maximum]:
        surfaces = {level: Surface(likelihood) for level, likelihood in self.study.strata.items()}
        stored = self._results["strata"]
        return {level: Maximum(item, stored[level]) for level, item in surfaces.items()}

    @property
    def loglik(self) -> float:
        """The maximised log-likelihood, summed over strata; inf if it has no bound."""
        return float(sum(np.inf if peak["unbounded"] else peak["loglik"] for peak in self._results["strata"].values()))

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._parameter_count - 2 * self.loglik

    @property
    def _parameter_count(self) -> int:
        return sum(item.surface.size + item.surface.likelihood.profiled for item in self.maxima.values())

    @property
    def curve_names(self) -> tuple[str, ...]:
        """With group effects, there is no curve of a total over the groups."""
        first = self.study.first
        return tuple(
            name for name in self.study.curves if not (isinstance(first, GroupEffects) and first.adds_up_groups(name))
        )

    def _own_rows(self, level: Level) -> list[Row]:
        return [row for quantity in self.study.strata[level].mle_quantities() for row in quantity.rows(level)]

    def rows(self) -> dict[str, Row]:
        return {row.name: row for level in self.study.strata for row in self._own_rows(level)}

    def _notes_for(self, level: Level) -> list[Note]:
        maximum, where = self.maxima[level], for_level(level)
        if maximum.is_regular():
            return []
        peak, rows = maximum.peak, self._own_rows(level)
        names = tuple(row.name for row in rows)
        if peak.unbounded:
            message = (
                f"No finite MLE exists{where}: the likelihood grows without limit, as it does with too few distinct "
                "observations. Do not quote these estimates; fit a simpler model, or use sample()."
            )
            return [Note("not_identified", message, names, level=level)]
        notes = []
        runaway = not maximum.is_finite
        if not peak.converged and not runaway:
            message = (
                f"The optimiser did not reach a maximum{where}. Do not quote these estimates; fit a simpler model."
            )
            notes.append(Note("not_converged", message, names, level=level))
        found = {row.name: maximum.status(row, 0.95) for row in maximum.may_be_open(rows)}
        if edge := tuple(name for name, status in found.items() if status == BOUNDARY):
            message = (
                f"The MLE of {row_listing(edge)} lies at the edge of its range, so it has no standard error. "
                "Quote the other end of its profile interval."
            )
            notes.append(Note("boundary", message, edge, lists_rows=True))
        loose = tuple(name for name, status in found.items() if status == NOT_IDENTIFIED)
        if runaway:
            message = f"No finite MLE exists{where}: the likelihood is highest in the limit of a parameter's range."
            message += f" The data do not identify {row_listing(loose)}; quote only the bounds." * bool(loose)
            notes.append(Note("not_identified", message, loose or ("",), level=level, lists_rows=bool(loose)))
        elif loose:
            message = (
                f"The data do not identify {row_listing(loose)}: the 95% profile interval has an open end, so values "
                "however far out fit about as well as the estimate. Quote the bound, not the estimate."
            )
            notes.append(Note("not_identified", message, loose, lists_rows=True))
        rivals = maximum.surface.loglik(peak.rivals) if len(peak.rivals) else np.empty(0)
        if peak.converged and not peak.sides.any() and len(close := rivals[rivals > peak.loglik - 1.92]) and not loose:
            message = f"The likelihood{where} has another local maximum, only {peak.loglik - close.max():.2g} lower."
            notes.append(Note("several_maxima", message, level=level))
        return notes

    def _quadrature_notes(self, level: Level) -> list[Note]:
        likelihood = self.study.strata[level]
        error = likelihood.quadrature_error(self.point(level)) if isinstance(likelihood, GroupEffects) else 0.0
        message = (
            f"The integral over the groups' effects{for_level(level)} is off by {error:.2g} in the log-likelihood. "
            "Use sample()."
        )
        return [Note("not_converged", message, level=level)] * (error > 0.02)

    def _estimates(self, prob: float) -> dict[str, Estimate]:
        return {name: self.maxima[row.level].estimate(row, prob) for name, row in counted(self.rows().items(), "row")}

    def _summary(self, prob: float) -> pd.DataFrame:
        return _frame(self._estimates(prob))

    def interval(self, level: Level, quantity: Quantity, prob: float) -> pd.DataFrame:
        maximum = self.maxima[level]
        return _frame({row.name: maximum.estimate(row, prob, remember=False) for row in quantity.rows(level)})

    def _contrast(self, a: Row, b: Row, ratio: bool, prob: float) -> dict[str, float]:
        contrast = contrast_of(self.maxima, a, b, ratio)
        found = contrast.maximum.estimate(contrast.row, prob)
        drop = (
            0.0 if found.estimate == 1 else Profile(contrast.maximum, contrast.row, prob, self.study.clock).drop_at(1.0)
        )
        if found.status == NOT_IDENTIFIED:
            message = f"The data do not identify {contrast.row.name}. Quote its bound, not its estimate."
            announce([Note("not_identified", message)])
        if np.isnan(drop):
            announce([Note("not_converged", f"The search for the best fit with {a.name} = {b.name} failed.")])
        estimate, lower, upper = contrast.shown(np.array([found.estimate, found.lower, found.upper]))
        return {
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "p_value": special.chdtrc(1, 2 * np.maximum(drop, 0)),
        }

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        pieces = []
        shades = {}
        for level, curve, times in self._curves(name, at, options):
            shades[level] = curve.axes.shade_from
            maximum = self.maxima[level]
            linked = maximum.linked(lambda values, c=curve, t=times: c(values, t), curve.domain)  # type: ignore[misc]
            estimates = np.vectorize(linked.shown)(maximum.point_estimate(linked))
            for place, (group, estimate) in enumerate(zip(curve.lines, estimates, strict=True)):
                lower, upper = (band(maximum.region(prob), curve, times, place, sign) for sign in (-1, 1))
                pieces.append((level, group, times, estimate, np.fmin(lower, estimate), np.fmax(upper, estimate)))
        return curve_frame(self.study, curve.axes, pieces, shades)

    def point(self, level: Level) -> Values:
        return self.maxima[level].values

    def conditional_point(self, level: Level) -> Values:
        likelihood, point = self.study.strata[level], self.point(level)
        if not isinstance(likelihood, GroupEffects):
            return point
        return point | {ROW_EFFECT: likelihood.effects_given(point)[0][likelihood.codes]}

    def _group_effects(self, level: Level, prob: float) -> pd.DataFrame:
        """Normal, with the parameters taken as known."""
        mean, sd = self.study.strata[level].effects_given(self.point(level))
        reach = special.ndtri((1 + prob) / 2) * sd
        return pd.DataFrame(np.column_stack([mean, sd, mean - reach, mean + reach]), columns=COLUMNS)

    def value_draws(self, level: Level, count: int, rng: np.random.Generator) -> Values:
        maximum = self.maxima[level]
        peak, surface = maximum.peak, maximum.surface
        if not maximum.is_regular():
            corners = maximum.region(0.95).corners
            if peak.unbounded or not peak.converged or np.any((surface.box.sides(corners) != 0) & ~surface.attainable):
                raise DataError(
                    "This MLE is not identified, so a normal approximation would understate its uncertainty. "
                    "Use the model's posterior."
                )
        points = rng.multivariate_normal(peak.point, peak.covariance, count, method="eigh")
        return surface.values(surface.box.clip(points))

    def _covariance(self, level: Level, information: str) -> np.ndarray:
        maximum = self.maxima[level]
        if one_of("kind of information", information, ["observed", "expected"]) == "observed":
            return maximum.peak.covariance
        expected = maximum.surface.likelihood.expected(maximum.values)
        if expected is None:
            raise DataError('This model has no expected information. Use information="observed".')
        with working("Expected information"):
            matrix = curvature(Surface(expected).value_and_gradient, maximum.peak.point)
        return invert(matrix, maximum.peak.sides == 0)

    def wald(self, prob: float = 0.95, information: str = "observed") -> pd.DataFrame:
        """The summary with Wald intervals, on the log or logit scale where a quantity is bounded.

        They assume a quadratic likelihood, and look tidy even where the data identify nothing: use them to
        compare with other software. `information` is "observed" or "expected".
        """
        z = special.ndtri((1 + probability("prob", prob)) / 2)
        covariances = {level: self._covariance(level, information) for level in self.maxima}
        rows = {}
        for name, row in self.rows().items():
            maximum, domain = self.maxima[row.level], row.quantity.domain
            centre, spread = maximum.wald(row, covariances[row.level])
            estimate = maximum.linked(row, domain).shown(centre)
            se = spread * float(domain.slope(np.array(estimate))) if np.isfinite(spread) else np.inf
            rows[name] = Estimate(estimate, se, *domain.unlink([centre - z * spread, centre + z * spread]))
        return _frame(rows, "quantity")

    @working("Testing")
    def tests(self, information: str = "observed") -> pd.DataFrame:
        """Wald and likelihood-ratio tests that each covariate has no effect, and that the levels of `by` agree."""
        covariances = {level: self._covariance(level, information) for level in self.maxima}
        return effect_tests(self.maxima, covariances, self.study.by)

    def bootstrap(
        self,
        replicates: int = 500,
        seed: int | None = None,
        *,
        prob: float = 0.95,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """The summary with standard errors and percentile intervals from resampling subjects.

        The column `replicates` counts those that gave the row. A run resumes from its `checkpoint` folder.
        """
        if isinstance(self.study.first, GroupEffects):
            raise DataError("With `group_effects`, subjects are not independent. Use the summary's profile intervals.")
        within_limit("replicates", whole_number("replicates", replicates, least=2), "Lower `replicates`.")
        return bootstrap(
            self.model,
            self._estimates,
            int(replicates),
            seed,
            probability("prob", prob),
            executor,
            checkpoint,
            progress,
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "maxima"}

    def row(self, name: str) -> Row:
        rows = self.rows()
        if name not in rows:
            raise DataError(unknown("quantity", name, rows))
        return rows[name]

    @overload
    def profile(self, name: str, other: None = None, *, prob: float = 0.95) -> Profile: ...
    @overload
    def profile(self, name: str, other: str, *, prob: float = 0.95) -> Contour: ...
    @working("Profiling")
    def profile(self, name: str, other: str | None = None, *, prob: float = 0.95) -> Profile | Contour:
        """The profile likelihood of a summary row, or the joint confidence region of two."""
        row, prob = self.row(name), probability("prob", prob)
        if other is None:
            return Profile(self.maxima[row.level], row, prob, self.study.clock)
        second = self.row(other)
        if second.level != row.level or other == name:
            raise DataError(f"A joint profile needs two different rows of one level, not {name} and {other}.")
        return Contour(self.maxima[row.level], row, second, prob, self.study.clock)

    def method_text(self) -> str:
        return (
            "The likelihood was maximised from several starts, with no prior. Its intervals and bands are "
            "profile-likelihood intervals; an end is open where the likelihood never falls far enough."
        ) + " The groups' effects were integrated out by adaptive Gauss–Hermite quadrature." * isinstance(
            self.study.first, GroupEffects
        )


def _frame(estimates: dict[str, Estimate], axis: str | None = None) -> pd.DataFrame:
    rows = np.array([(item.estimate, item.se, item.lower, item.upper) for item in estimates.values()], dtype=float)
    return pd.DataFrame(
        rows.reshape(-1, len(COLUMNS)), pd.Index(list(estimates), dtype=str, name=axis), _COLUMNS.copy(), copy=False
    )
