"""Delays of which neither end is seen exactly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import fields, replace
from datetime import date
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import number, whole_number
from bayeshiv.components.delay import DELAY_CURVES
from bayeshiv.components.knots import SeenDelays
from bayeshiv.components.predictor import (
    check_covariates,
    incomplete_rows,
    leave_out,
    may_be_interactions,
    read_covariates,
)
from bayeshiv.components.spline_delay import make_delay, stated_knots, without_knots
from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError, one_of
from bayeshiv.families import family_named
from bayeshiv.files import Table, TableSource
from bayeshiv.files.table import column_names
from bayeshiv.limits import within_limit
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.parallel import checked_executor
from bayeshiv.progress import working
from bayeshiv.results.mle import MLE

from .data import Records, is_column, read_records, usable
from .likelihood import WindowLikelihood
from .moments import assa600_cdf
from .npmle import SelfConsistent
from .origins import ORIGIN_MODELS, Estimated, Growth, Uniform, read_edges
from .report import PRESENTATION
from .study import Setup
from .writing import simulated_table

Time = str | Sequence[str]
_LIMITS = ("observed_until", "entry")


class DoublyCensored(Model[WindowLikelihood, Setup]):
    """The delay from an origin (such as infection) to an event (such as death), each known only to a window.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each subject.
    origin, event
        A column of exact times, or a pair of columns for windows (left, right]. An empty end is open.
    family
        The delay's family, such as "weibull", "generalised_gamma" or "spline".
    knots
        For the family "spline": how many knots, or the delays at which they lie. By default they follow the data.
    origin_model
        Where an origin lies in its window: "uniform", "growth" (exponential), or "estimated" (by a histogram over
        calendar time that all subjects share, including those never seen infected).
    observed_until, entry
        A time or a column. Only subjects with their event after `entry` and by `observed_until` could be in the table.
    growth_rate
        For "growth": the known rate, per time unit. Without it the rate is estimated.
    origin_bins
        For "estimated": how many bins (6 by default), or their edges.
    origins_from
        The earliest time at which an origin was possible. It closes the origin windows that have no start.
    benchmark
        "assa600" shows that curve for survival with HIV in the table of moments and in the report.

    Examples
    --------
    >>> import bayeshiv as bh
    >>> cohort = bh.datasets.load("masaka").query("age_group == '25-44'")
    >>> model = bh.DoublyCensored(cohort, origin=("last_negative", "first_positive"), event=("last_alive", "dead_by"))
    >>> round(model.mle().loglik, 4)
    -105.5486
    """

    _generative = f"{__package__}.generative"
    _assumptions = (
        "family",
        "knots",
        "covariates",
        "missing",
        "group_effects",
        "origin_model",
        "origin_bins",
        "growth_rate",
        "benchmark",
    )
    presentation = PRESENTATION

    def __init__(
        self,
        data: TableSource,
        origin: Time,
        event: Time,
        family: str = "gompertz",
        origin_model: str = "uniform",
        observed_until: float | date | str | None = None,
        entry: float | date | str | None = None,
        *,
        knots: int | Sequence[float] | None = None,
        growth_rate: float | None = None,
        origin_bins: int | Sequence[float | date | str] | None = None,
        origins_from: float | date | str | None = None,
        benchmark: str | None = None,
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
        covariates = list(covariates) if isinstance(covariates, pd.Index | np.ndarray) else covariates
        given = {name: value for name, value in locals().items() if name not in ("self", "data")}
        kind = family_named(family)
        _check_arguments(given)
        named = {name: given[name] for name in ("origin", "event", "covariates", "group_effects", "by", "weight")}
        columns = column_names(
            **named, **{name: given[name] for name in _LIMITS if is_column(given[name], date_format)}
        )
        table = Table(
            data,
            columns,
            unit=unit,
            date_format=date_format,
            decimal=decimal,
            sheet=sheet,
            optional=may_be_interactions(covariates),
        )
        records = read_records(table, given, zero_delays=kind.acts_on == "hazard" and family != "spline")
        keep, notes = usable(table, records, uses_uninfected=origin_model == "estimated")
        leave_out(table, incomplete := keep & incomplete_rows(table, covariates, missing))
        keep &= ~incomplete
        terms, design = read_covariates(table, covariates, np.where(keep, records.weight, 0))
        masks = table.strata(by, keep)
        check_covariates(table, terms, design, masks)
        for level, mask in masks.items():
            if not np.any(records.has_origin & mask):
                table.fail(
                    f"No subject{f' of {level!r}' * bool(level)} has both an origin and follow-up for the event, so "
                    "there is no delay to fit. Check the columns in `origin` and `event`."
                )
        table.finish()
        if not masks:
            raise DataError("No subject has both an origin and follow-up for the event. Check `origin` and `event`.")
        if benchmark:
            assa600_cdf(np.zeros(1), table.clock.unit)

        records = replace(records, design=design)
        distinct = records[keep].distinct()
        span = distinct.longest() or np.ptp(distinct.times()) or 1.0
        origins, widened = _origin_model(table, given, distinct, span)
        ended = distinct[distinct.has_origin & distinct.has_event]
        widths = (
            np.minimum(ended.origin_right, ended.seen[1])
            - ended.origin_left
            + ended.seen[1]
            - np.maximum(ended.seen[0], ended.origin_left)
        )
        seen = SeenDelays(ended.rough_delays(), widths / 2, ended.weight, len(masks))
        delay = make_delay(kind, float(span), knots, seen, covariates=terms)
        single = [name for name in ("origin", "event") if len(column_names(time=given[name])) == 1]
        strata = {
            level: WindowLikelihood(records[mask], delay, origins, table.clock, single) for level, mask in masks.items()
        }
        curves = (*DELAY_CURVES, "relative_cdf", *("origin_cdf",) * (origin_model == "estimated"))
        outcome = "the origins and the events" if len(origins.edges) else "the events, given the origins' windows"
        setup, arguments = Setup(distinct, origins, kind, terms), given | _rereadable(table, given, origins)
        arguments |= stated_knots(delay)
        self._settle(table, arguments, strata, setup, curves, [*notes, *widened], outcome=outcome)

    @working("Maximising the likelihood")
    def mle(self, *, executor: Executor | None = None) -> MLE:
        """Maximise the likelihood, with no prior. An `executor` runs the levels of `by` side by side."""
        return self._announced(MLE.of(self, checked_executor(executor)))

    @working("Nonparametric estimate")
    def npmle(self, step: float | None = None, *, starts: int = 40, seed: int = 0) -> SelfConsistent:
        """The self-consistent estimate: masses for the origin and the delay on a grid.

        Parameters
        ----------
        step
            The distance between grid points. By default the grid is as fine as the data where every origin is known.
            Otherwise it is the step on which the times were recorded, or else about a fortieth of the longest delay.
        starts, seed
            The likelihood can have several maxima, so the search is run from this many starts, most of them random.
        """
        step = None if step is None else number("step", step, above=0)
        starts = whole_number("starts", starts, least=1)
        within_limit("grid points", starts, "Lower `starts`.")
        return self._announced(SelfConsistent._fit(self, step, starts, whole_number("seed", seed)))

    def _changed(self, data: pd.DataFrame | None = None, **arguments: Any) -> Self:
        """Another origin model or family does not inherit this one's own arguments."""
        arguments = without_knots(arguments)
        same = (
            arguments.get("origin_model", self.study.arguments["origin_model"]) == self.study.arguments["origin_model"]
        )
        return super()._changed(data, **(({} if same else {"growth_rate": None, "origin_bins": None}) | arguments))

    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        within_limit(
            "simulated rows", self.study.setup.records.weight.sum(), "Simulate from a table with smaller weights."
        )
        parts = [likelihood.simulated(values[level], rng) for level, likelihood in self.study.strata.items()]
        rows = Records(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(Records)))
        return simulated_table(
            self.data, rows, self.study.arguments, self.study.clock, isinstance(self.study.setup.origins, Estimated)
        )


def _check_arguments(given: Mapping[str, Any]) -> None:
    origin_model = one_of("origin_model", given["origin_model"], ORIGIN_MODELS)
    if given["growth_rate"] is not None and origin_model != "growth":
        raise DataError('`growth_rate` is for origin_model="growth". Give that too, or leave it out.')
    if given["origin_bins"] is not None and origin_model != "estimated":
        raise DataError('`origin_bins` is for origin_model="estimated". Give that too, or leave it out.')
    if given["benchmark"] is not None:
        one_of("benchmark", given["benchmark"], ["assa600"])
    if not isinstance(given["weight"], str | None):
        raise DataError(f"`weight` takes one column name, not {given['weight']!r}.")
    if isinstance(given["by"], str) and given["by"] in column_names(covariates=given["covariates"]):
        raise DataError(f"`by` and `covariates` both name column {given['by']!r}. Keep it in one of them.")


def _origin_model(table: Table, given: Mapping[str, Any], records: Records, span: float) -> tuple[Uniform, list[Note]]:
    if given["origin_model"] == "estimated":
        if isinstance(given["entry"], str) and given["entry"] in column_names(origin=given["origin"]):
            raise DataError(
                "`entry` is an end of the origin's window, so it depends on the origin, and the origins' "
                'distribution cannot be estimated given it. Use origin_model="uniform" or "growth".'
            )
        edges, notes = read_edges(table, given["origin_bins"], records)
        return Estimated(edges), notes
    if given["origin_model"] == "growth":
        rate = None if given["growth_rate"] is None else number("growth_rate", given["growth_rate"])
        return Growth(rate=rate, span=span), []
    return Uniform(), []


def _rereadable(table: Table, given: Mapping[str, Any], origins: Uniform) -> dict[str, Any]:
    """The arguments that must be restated to give this same model on the cleaned data, or on a simulated table."""
    moments = [name for name in (*_LIMITS, "origins_from") if not is_column(given[name], given["date_format"])]
    stated = {name: table.moment_text(name, given[name]) for name in moments}
    if len(origins.edges):
        clock = table.clock
        stated["origin_bins"] = [
            clock.text(edge) if clock.dated and edge < np.inf else float(edge) for edge in origins.edges
        ]
    return stated
