"""The Poisson plane: origins × delays, seen only once the event has happened."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import whole_number
from bayeshiv.components.delay import DELAY_CURVES
from bayeshiv.components.spline_delay import stated_knots, without_knots
from bayeshiv.core.parameters import Level, Values, for_level
from bayeshiv.errors import DataError, one_of
from bayeshiv.families import FAMILIES
from bayeshiv.files import TableSource
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.parallel import checked_executor
from bayeshiv.progress import working
from bayeshiv.results.fit import Fit
from bayeshiv.units import Moment

from .assembly import assemble, known_shares, length_doubts
from .continuous import ContinuousLikelihood
from .data import read_records
from .delays import AT_HORIZON
from .fits import ExtendedPlanePosterior, PlaneMLE, PlanePosterior
from .gridded import GridLikelihood
from .intensity import INTENSITIES
from .likelihood import PlaneLikelihood
from .npmle import PlaneNPMLE, estimate
from .periods import PERIOD_TITLES, unreported_notes
from .report import PRESENTATION
from .simulate import simulated_table
from .study import Setup

Time = str | Sequence[str]
#: The error in the log-likelihood, from numerical integration, above which a fit gets a note.
_MOST_ERROR = 0.02


class PoissonPlane(Model[PlaneLikelihood, Setup]):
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
    knots, lag_knots
        For a family "spline": how many knots, or the delays at which they lie. By default they follow the data.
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

    presentation = PRESENTATION
    _assumptions = (
        "family",
        "knots",
        "covariates",
        "missing",
        "group_effects",
        "intensity",
        "lag_family",
        "lag_knots",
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

    def __init__(
        self,
        data: TableSource,
        origin: Time,
        delay: Time | None = None,
        *,
        event: Time | None = None,
        observed_until: Moment,
        origins_from: Moment = 0,
        origins_until: Moment | None = None,
        family: str = "weibull",
        knots: int | Sequence[float] | None = None,
        intensity: str = "exponential",
        likelihood: str = "full",
        report: Time | None = None,
        lag_model: str = "joint",
        lag_family: str = "weibull",
        lag_knots: int | Sequence[float] | None = None,
        step: float | None = None,
        max_delay: float | None = None,
        counts: str = "poisson",
        horizon: float | None = None,
        cdf_at_horizon: float | Mapping[str, float] | None = None,
        death_rate: float = 0.0,
        covariates: Sequence[str] | None = None,
        missing: str = "error",
        group_effects: str | None = None,
        by: str | None = None,
        pool: bool = False,
        weight: str | None = None,
        priors: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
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
        with_late = {level: records.cases.take(mask).distinct() for level, mask in records.with_late.items()}
        all_cases = records.cases.take(np.any(list(records.with_late.values()), axis=0)).distinct()
        setup = Setup(built.plane, built.grid, records.covariates, with_late, all_cases)
        curves = ("cdf", "relative_cdf", *DELAY_CURVES[1:], *(PERIOD_TITLES if likelihood == "full" else ()))
        if built.plane.clock.dated:
            given |= {
                name: records.table.moment_text(name, given[name])
                for name in ("observed_until", "origins_from", "origins_until")
            }
        for item in next(iter(built.strata.values())).families:
            given |= stated_knots(item)
        record, outcome = "case" if counts == "poisson" else "cell of the triangle", _outcome(setup, built.strata)
        self._settle(records.table, given, built.strata, setup, curves, built.notes, outcome=outcome, record=record)

    def _changed(self, data: pd.DataFrame | None = None, **arguments: Any) -> Self:
        return super()._changed(data, **without_knots(arguments))

    @working("Maximising the likelihood")
    def mle(self, *, executor: Executor | None = None) -> PlaneMLE:
        """Maximise the likelihood, with no prior."""
        if not all(likelihood.parameters for likelihood in self.study.strata.values()):
            raise DataError("With these arguments the MLE has no parameter to search for. Use npmle().")
        return self._announced(PlaneMLE.of(self, checked_executor(executor)))

    @working("Nonparametric estimate")
    def npmle(
        self, step: float | None = None, *, cdf_at_horizon: float | Mapping[str, float] | None = None, seed: int = 0
    ) -> PlaneNPMLE:
        """The nonparametric estimate of origins and delays, on periods of length `step`.

        The data fix it only up to a constant. `cdf_at_horizon`, one number or one for each level, sets that;
        without it, the longest delay that could be seen is taken as the longest there is. `seed` is for the intervals.
        """
        known = known_shares(
            self.study.arguments[AT_HORIZON] if cdf_at_horizon is None else cdf_at_horizon, list(self.study.strata)
        )
        return self._announced(
            estimate(self, self.study.arguments["step"] if step is None else step, known, whole_number("seed", seed))
        )

    def _announced[F: Fit](self, fit: F) -> F:
        for level, likelihood in fit.study.strata.items():
            likelihood = getattr(likelihood, "inner", likelihood)  # without any group effects
            if isinstance(likelihood, ContinuousLikelihood) and isinstance(fit, PlaneMLE | PlanePosterior):
                point = fit.point(level)
                error = abs(likelihood.loglik(point) - likelihood.refined().loglik(point))
                finite = not isinstance(fit, PlaneMLE) or fit.maxima[level].is_finite
                if finite and error > _MOST_ERROR + 1e-6 * likelihood.cases.weight.sum():
                    message = (
                        f"Numerical integration is off by {error:.2g} in the "
                        f"log-likelihood{for_level(level)}. Give `step`."
                    )
                    fit.notes.append(
                        Note("not_converged", message, tuple(row.name for row in likelihood.rows(level)), level=level)
                    )
            elif isinstance(likelihood, GridLikelihood) and isinstance(fit, PlaneMLE) and likelihood.profiled:
                odds = likelihood.reporting_so_far(fit.point(level))[0]
                fit.notes += unreported_notes(likelihood.reported, odds, likelihood.grid, self.study.setup.plane, level)
        return super()._announced(fit)

    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        drawn = {level: likelihood.simulate(values[level], rng) for level, likelihood in self.study.strata.items()}
        return simulated_table(drawn, self.study)

    def resampled(self, rng: np.random.Generator) -> pd.DataFrame:
        """Under the full likelihood the number of cases is random too, so each is drawn a Poisson number of times."""
        if self.study.setup.plane.likelihood != "full":
            return super().resampled(rng)
        data, weight = self.data, self.study.arguments["weight"]
        if weight:
            return data.assign(**{weight: rng.poisson(data[weight])})
        return data.iloc[np.arange(len(data)).repeat(rng.poisson(1, len(data)))].reset_index(drop=True)


def _outcome(setup: Setup, strata: Mapping[Level, PlaneLikelihood]) -> str:
    times = "exact times" if setup.grid is None else f"periods of {setup.grid.step:g}"
    if setup.plane.likelihood == "truncated":
        return f"delays in {times}"
    # A count for each stratum and covariate pattern is another outcome than one count for all.
    patterns = sum(len(item.arrays["count"]) for item in strata.values())
    return f"the {setup.plane.likelihood} plane of {patterns} groups in {times}"
