"""The Poisson plane: origins × delays, seen only once the event has happened."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..arguments import whole_number
from ..errors import DataError, one_of
from ..families import FAMILIES
from ..inference.delay import DELAY_CURVES
from ..inference.fit import Fit
from ..inference.model import Model
from ..inference.outputs import Exhibit
from ..inference.parameters import Level, Values, for_level
from ..notes import Note
from ..progress import working
from . import wording
from .assembly import assemble, known_shares, length_doubts
from .continuous import ContinuousLikelihood
from .delays import AT_HORIZON
from .fits import ExtendedPlanePosterior, PlaneMLE, PlanePosterior
from .gridded import GridLikelihood
from .intensity import INTENSITIES
from .npmle import PlaneNPMLE, estimate
from .periods import PERIOD_TITLES, unreported_notes
from .reading import read_records
from .simulated import simulated_table
from .tables import counts_table, independence_table

Time = str | Sequence[str]
#: The error in the log-likelihood, from numerical integration, above which a fit gets a note.
_MOST_ERROR = 0.02


class PoissonPlane(Model):
    """Origins (such as infections) and the delays after them, from cases found only through their event.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each case.
    origin, delay, event
        Columns, or pairs of columns for windows. Give one of `delay` and `event`.
    observed_until
        Every event up to this time, and none after it, is in the data.
    origins_from, origins_until
        When origins could happen; by default from 0 (or the earliest date) until `observed_until`.
    family
        The delay's family, or "free" for a hazard in each period.
    intensity
        "constant", "linear", "quadratic", "exponential" or "random_walk".
    likelihood
        "full", "conditional" (on the number of cases) or "truncated" (given the origins).
    report, lag_model, lag_family
        The column with the time of report. Its lag is modelled ("joint") or conditioned on ("stratified").
    step, max_delay, counts
        For counts by period: the period's length, the longest delay counted, and "poisson" or "negative_binomial".
    horizon, cdf_at_horizon
        The delay at which the row `cdf_at_horizon` is read, and its value if that is known from outside.
    death_rate
        A known hazard of dying before the event, per time unit.

    Examples
    --------
    >>> import bayeshiv as bh
    >>> cases = bh.datasets.load("transfusion").query("age_group == 'children'")
    >>> model = bh.PoissonPlane(cases, origin="infection", delay="induction", observed_until=8.5, origins_until=7.5)
    >>> print(model.mle().profile("median"))
    median: 2.039 (95% profile 1.508 to 3.975)
    """

    _tables: ClassVar = {"counts": counts_table, "independence": independence_table}
    _assumptions = (
        "family",
        "covariates",
        "intensity",
        "lag_family",
        "counts",
        "horizon",
        "cdf_at_horizon",
        "death_rate",
    )
    #: Revision 0 read every date as one day, and took no account of times that are finer than their periods.
    _revision = 1
    _posterior_type = PlanePosterior
    _extended_type = ExtendedPlanePosterior
    _generative = f"{__package__}.generative"
    _mle_type = PlaneMLE

    def __init__(
        self,
        data: Any,
        origin: Time,
        delay: Time | None = None,
        *,
        event: Time | None = None,
        observed_until: Any,
        origins_from: Any = 0,
        origins_until: Any = None,
        family: str = "weibull",
        intensity: str = "exponential",
        likelihood: str = "full",
        report: Time | None = None,
        lag_model: str = "joint",
        lag_family: str = "weibull",
        step: float | None = None,
        max_delay: float | None = None,
        counts: str = "poisson",
        horizon: float | None = None,
        cdf_at_horizon: float | Mapping[str, float] | None = None,
        death_rate: float = 0.0,
        covariates: Sequence[str] | None = None,
        by: str | None = None,
        weight: str | None = None,
        priors: Mapping[str, Any] | None = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name not in ("self", "data")}
        one_of("family", family, [*FAMILIES, "free"])
        one_of("intensity", intensity, INTENSITIES)
        one_of("likelihood", likelihood, ["full", "conditional", "truncated"])
        one_of("lag_model", lag_model, ["joint", "stratified"])
        one_of("lag_family", lag_family, list(FAMILIES))
        one_of("kind of counts", counts, ["poisson", "negative_binomial"])
        records = read_records(data, given, self._revision)
        try:
            built = assemble(records, given)
        except DataError as error:
            if not (doubts := length_doubts(records)):
                raise
            raise DataError(" ".join([str(error), *doubts])) from None
        self._study, self._grid, self._covariates = built.study, built.grid, records.covariates
        self._with_late = {level: records.cases.take(mask).distinct() for level, mask in records.with_late.items()}
        self._all_cases = records.cases.take(np.any(list(records.with_late.values()), axis=0)).distinct()
        origins = tuple(PERIOD_TITLES) if built.study.likelihood == "full" else ()
        self._curve_names = ("cdf", "relative_cdf", *DELAY_CURVES[1:], *origins)
        if built.grid is None:
            self._report_curves = ("relative_cdf", "cdf", *origins[1:])
        else:
            self._report_curves = (*origins[:1], "relative_cdf" if np.isfinite(built.study.max_delay) else "cdf")
        if built.study.clock.dated:
            given |= {
                name: records.table.moment_text(name, given[name])
                for name in ("observed_until", "origins_from", "origins_until")
            }
        self._settle(records.table, given, built.strata, built.notes)

    @property
    def _record(self) -> str:  # type: ignore[override]
        return "case" if self._arguments["counts"] == "poisson" else "cell of the triangle"

    @property
    def _outcome(self) -> str:
        times = "exact times" if self._grid is None else f"periods of {self._grid.step:g}"
        if self._study.likelihood == "truncated":
            return f"delays in {times}"
        # A count for each stratum and covariate pattern is another outcome than one count for all.
        patterns = sum(len(item.arrays["count"]) for item in self._strata.values())
        return f"the {self._study.likelihood} plane of {patterns} groups in {times}"

    def mle(self, *, executor: Executor | None = None) -> PlaneMLE:
        """Maximise the likelihood, with no prior."""
        if not all(likelihood.parameters for likelihood in self._strata.values()):
            raise DataError("With these arguments the MLE has no parameter to search for. Use npmle().")
        return super().mle(executor=executor)

    @working("Nonparametric estimate")
    def npmle(
        self, step: float | None = None, *, cdf_at_horizon: float | Mapping[str, float] | None = None, seed: int = 0
    ) -> PlaneNPMLE:
        """The nonparametric estimate of origins and delays, on periods of length `step`.

        The data fix it only up to a constant. `cdf_at_horizon`, one number or one for each level, sets that;
        without it, the longest delay that could be seen is taken as the longest there is. `seed` is for the intervals.
        """
        known = known_shares(
            self._arguments[AT_HORIZON] if cdf_at_horizon is None else cdf_at_horizon, list(self._strata)
        )
        return self._announced(
            estimate(self, self._arguments["step"] if step is None else step, known, whole_number("seed", seed))
        )

    def _announced[F: Fit](self, fit: F) -> F:
        for level, likelihood in fit.study.strata.items():
            if isinstance(likelihood, ContinuousLikelihood) and isinstance(fit, PlaneMLE | PlanePosterior):
                point = fit._point(level)
                error = abs(likelihood.loglik(point) - likelihood.refined().loglik(point))
                if error > _MOST_ERROR + 1e-6 * likelihood.cases.weight.sum() and not any(
                    note.kind == "not_identified" and "No finite" in note.message for note in fit.notes
                ):
                    message = (
                        f"Numerical integration is off by {error:.2g} in the "
                        f"log-likelihood{for_level(level)}. Give `step`."
                    )
                    fit.notes.append(Note("not_converged", message, tuple(row.name for row in likelihood.rows(level))))
            elif isinstance(likelihood, GridLikelihood) and isinstance(fit, PlaneMLE) and likelihood.profiled:
                odds = likelihood.reporting_so_far(fit._point(level))[0]
                fit.notes += unreported_notes(likelihood.reported, odds, likelihood.grid, self._study, level)
        return super()._announced(fit)

    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        drawn = {level: likelihood.simulate(values[level], rng) for level, likelihood in self._strata.items()}  # type: ignore[attr-defined]
        return simulated_table(drawn, self._arguments, self._covariates, self._study)

    def _resample(self, rng: np.random.Generator) -> pd.DataFrame:
        """Under the full likelihood the number of cases is random too, so each is drawn a Poisson number of times."""
        if self._study.likelihood != "full":
            return super()._resample(rng)
        data, weight = self.data, self._arguments["weight"]
        if weight:
            return data.assign(**{weight: rng.poisson(data[weight])})
        return data.iloc[np.arange(len(data)).repeat(rng.poisson(1, len(data)))].reset_index(drop=True)

    def _describe(self) -> dict[str, str]:
        return wording.describe(self)

    def _methods(self) -> str:
        return wording.methods(self)

    def _data_summary(self) -> pd.DataFrame:
        return wording.data_summary(self)

    def _exhibits(self, fits: Mapping[str, Fit]) -> list[Exhibit]:
        return wording.exhibits(self, fits)
