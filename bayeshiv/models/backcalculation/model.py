"""The back-calculation model: its arguments, and how it reaches its three fits."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import flag, number, settled_seed, whole_number
from bayeshiv.components.walk import Walk
from bayeshiv.core.parameters import Level, Values, row_listing
from bayeshiv.core.totals import TOTAL, levels_to_add
from bayeshiv.core.words import INFECTION_TERMS
from bayeshiv.errors import DataError, one_of, plural
from bayeshiv.files import Table, TableSource, column_names
from bayeshiv.limits import within_limit
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.numerics.threads import one_blas_thread
from bayeshiv.parallel import checked_executor
from bayeshiv.periods import Periods
from bayeshiv.progress import working
from bayeshiv.units import Moment

from .assumptions import Assumptions
from .cautions import assumption_notes, design_notes, informed_periods
from .course import Course
from .data import Series, read_counts
from .delays import Discrete, read_delay
from .empirical_bayes import EmpiricalBayes
from .feedback import check_size
from .likelihood import CountLikelihood
from .mappings import for_levels
from .npmle import BackProjection
from .outputs import CURVES, Outputs
from .posterior import CurvePosterior, ExtendedCurvePosterior
from .profiled import ProfiledBayes
from .recording import reach_notes, table_notes
from .report import PRESENTATION
from .simulate import simulated_table
from .spec import with_files
from .study import Setup
from .varying import Varying


class BackCalculation(Model[CountLikelihood, Setup]):
    """The hidden curve of infections behind counts of diagnoses (Heisterkamp et al. 2008).

    The expected count in period i is Σ_j P(diagnosed in i | infected in j) × rate_j × time at risk_j, and the log
    rate follows a random walk.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each period (and group).
    start, end
        The columns with each period's ends, as numbers or dates. Periods leave no gap and may differ in length.
        One column that names each period may be given as both.
    count
        The column of diagnoses. An empty cell is unobserved, not 0.
    at_risk
        The column with the number of people at risk, which gives the `incidence` curve.
    incubation
        The time from infection to diagnosis: a distribution such as ``bh.Weibull(shape=2.5, scale=11)``; a fit of
        another model, or ``{"fit": fit, "level": "adults"}`` with its options; "cd4", the published model of CD4
        stages; your own ``{"entry": […], "mean_stay": […]}``; probabilities for delays of 0, 1, 2… periods; or the
        matrix of P(diagnosed in row | infected in column).
    order
        Which differences of the log rate are independent: 1, 2 or 3.
    counts
        "poisson" or "negative_binomial".
    forecast_until, infections_from
        Add periods after the last row and before the first.
    reported
        The column with the share of each period's diagnoses that has been reported so far.
    treatment
        Uptake and times on treatment, as the manual's page on the treatment era lays them out. Any number in
        it, in the stages of `incubation`, or in a family given as a mapping may be a `Prior`.
    survival
        The time from diagnosis to death, for `deaths` and `prevalence`.
    incubation_draws
        How many draws carry the uncertainty of an incubation that is a fit.
    feedback
        Whether `sample` lets the counts update such an incubation.
    by
        A column of groups, which are fitted apart and also added up. `incubation`, `treatment` and `survival` may
        then be ``{"by_level": {level: value}}``.
    pool
        Whether the groups' curves borrow their shape from each other in the posterior.
    priors
        By name: `walk_scale` or `precision`, `expected_cases` and `overdispersion`.
    labels
        Your words for the "origin" and the "event", in plots and reports.
    unit, date_format, decimal, sheet
        The time unit, and how to read the file.

    Examples
    --------
    >>> import warnings
    >>> import bayeshiv as bh
    >>> men = bh.datasets.load("dutch_aids").query("risk_group == 'homosexual_men' and end <= 1996")
    >>> with warnings.catch_warnings(action="ignore", category=bh.NoteWarning):
    ...     model = bh.BackCalculation(men, start="start", end="end", count="diagnoses", at_risk="population",
    ...                                incubation=bh.Weibull(shape=2.5, scale=11))
    ...     fit = model.mle(precision=1)
    >>> fit.curve("infections", at=[1982, 1983])["estimate"].round(1).tolist()
    [893.4, 1712.4]
    """

    _generative = f"{__package__}.generative"
    _extended_type = ExtendedCurvePosterior
    presentation = PRESENTATION
    _terms = INFECTION_TERMS
    _assumptions = (
        "incubation",
        "incubation_draws",
        "feedback",
        "treatment",
        "survival",
        "order",
        "counts",
        "at_risk",
        "reported",
        "infections_from",
        "forecast_until",
    )
    #: Revision 0 added every group to the total, and took a run of zeros for certain in EM's bands.
    _revision = 1

    def __init__(
        self,
        data: TableSource,
        start: str,
        end: str,
        count: str,
        at_risk: str | None = None,
        *,
        incubation: Any,
        order: int = 1,
        counts: str = "poisson",
        forecast_until: Moment | None = None,
        infections_from: Moment | None = None,
        reported: str | None = None,
        treatment: Mapping[str, Any] | None = None,
        survival: Any = None,
        incubation_draws: int = 50,
        feedback: bool = False,
        by: str | None = None,
        pool: bool = False,
        priors: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        columns = {"start": start, "end": end, "count": count, "at_risk": at_risk, "reported": reported, "by": by}
        for name, column in columns.items():
            if not isinstance(column, str) and (column is not None or name in ("start", "end", "count")):
                raise DataError(f"`{name}` takes one column name, not {str(column)[:40]!r}.")
        if (order := whole_number("order", order, least=1)) > 3:
            raise DataError(f"`order` must be 1, 2 or 3, not {order}.")
        overdispersed = one_of("kind of `counts`:", counts, ["poisson", "negative_binomial"]) != "poisson"
        draws = whole_number("incubation_draws", incubation_draws, least=2)
        within_limit("grid points", draws, "Lower `incubation_draws`.")

        table = Table(data, column_names(**columns), unit=unit, date_format=date_format, decimal=decimal, sheet=sheet)
        reach = {"infections_from": infections_from, "forecast_until": forecast_until}
        periods, groups = read_counts(table, columns, reach)
        reach = {name: table.moment_text(name, value) for name, value in reach.items()}
        assumptions = Assumptions.of({"incubation": incubation, "treatment": treatment, "survival": survival})
        disease = assumptions.filled() if assumptions.numbers else assumptions.arguments
        notes = list(table_notes(table, columns, periods, groups))
        periods, earlier = _make_room(periods, groups, disease["incubation"], reach)
        notes += earlier
        groups = {level: series.over(periods) for level, series in groups.items()}
        studied = max(int(series.counted[-1]) + 1 for series in groups.values())
        if studied <= order:
            raise DataError(f"A walk of `order` {order} needs {order + 1} or more periods up to the last count.")
        courses = _courses(table, periods, list(groups), disease, studied)
        _check_reach(table, periods, groups, courses, count)
        notes += reach_notes(periods, dict.fromkeys(courses.values()), refuse=self._revision > 0)
        if flag("feedback", feedback):
            _check_feedback(courses)

        if (pool or assumptions.numbers) and any(course.incubation.uncertain for course in courses.values()):
            raise DataError(
                f"{'`pool`' if pool else 'A prior on an assumption'} cannot be combined with an incubation that is a "
                "fit. Give a distribution at its estimates, or attach both models to one PyMC model."
            )
        eras = {level: course.treatment and course.treatment.argument for level, course in courses.items()}
        cleaned = {"by_level": eras} if "by_level" in (treatment or {}) else next(iter(eras.values()))
        disease = assumptions.with_priors(assumptions.arguments | {"treatment": cleaned})
        assumptions, varying = replace(assumptions, arguments=disease), {}
        for level, course in courses.items() if assumptions.numbers else ():
            varying[course] = Varying(assumptions, course, level, list(courses), table, periods.edges[studied])

        informed = min(informed_periods(groups[level], course) for level, course in courses.items())
        walk = Walk(len(periods), studied, order)
        outputs = {
            level: Outputs(groups[level], course, studied, informed, varying.get(course))
            for level, course in courses.items()
        }
        strata = {level: CountLikelihood(item, walk, overdispersed, feedback) for level, item in outputs.items()}
        added, left_out = levels_to_add({at: own.counts for at, own in groups.items()}, find_whole=self._revision > 0)
        notes += [*left_out, *design_notes(strata, [*groups, *[TOTAL] * bool(added)], periods)]
        notes += assumption_notes(list(courses.values()), unit is not None or not table.clock.dated)
        stated = {course.survival_stated for course in courses.values()}
        if len(stated) > 1:
            raise DataError("Some groups have a time from diagnosis to death and others none. Give `survival` for all.")

        options = {"order": order, "counts": counts, "incubation_draws": draws, "feedback": feedback, "priors": priors}
        options |= {"pool": pool, "labels": labels}
        arguments, setup = columns | reach | disease | options, Setup(periods, assumptions)
        needs = {"incidence": "at_risk"} if at_risk is None else {}
        self._settle(table, arguments, strata, setup, tuple(CURVES), notes, record="period", added=added, needs=needs)

    def _run(self, settings: Settings, kept: Mapping[Level, Run]) -> CurvePosterior:
        return CurvePosterior._sample(self, settings, kept)

    @working("Maximising the marginal likelihood")
    @one_blas_thread()
    def mle(self, precision: float | None = None, *, executor: Executor | None = None) -> EmpiricalBayes:
        """The empirical-Bayes fit. The walk's `precision` is chosen by marginal likelihood unless it is given."""
        fixed = None if precision is None else number("precision", precision, least=1e-6, most=1e30)
        kind = ProfiledBayes if self.study.setup.assumptions.numbers else EmpiricalBayes
        return self._announced(kind._fit(self, fixed, checked_executor(executor)))

    @working("Nonparametric estimate")
    def npmle(self, smoothing: int = 0, *, replicates: int = 200, seed: int | None = None) -> BackProjection:
        """The EM estimate, with bands from that many bootstrap `replicates`.

        `smoothing` is even: each step is averaged over ``smoothing + 1`` periods with binomial weights.
        """
        if whole_number("smoothing", smoothing) % 2 or smoothing > 1000:
            raise DataError(f"`smoothing` must be an even number from 0 to 1000, not {smoothing}.")
        replicates = whole_number("replicates", replicates, least=20)
        within_limit(
            "grid cells", replicates * len(self.study.setup.periods) * len(self.study.strata), "Lower `replicates`."
        )
        fit = BackProjection._fit(self, int(smoothing), replicates, settled_seed(seed))
        if held := list(self.study.setup.assumptions.rows()):
            message = f"EM holds {row_listing(held)} at the prior's median, and its bands take that as known."
            fit.notes.append(Note("assumption", message))
        return self._announced(fit)

    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        return simulated_table(self.study, values, rng)

    @classmethod
    def spec_arguments(cls, arguments: dict[str, Any], folder: Path) -> dict[str, Any]:
        return {name: with_files(value, folder) for name, value in arguments.items()}


def _check_feedback(courses: dict[Level, Course]) -> None:
    course, *others = courses.values()
    if others:
        raise DataError(
            "With `feedback`, each group of `by` would update its own copy of the incubation, and their total would be "
            "too certain. Fit one group at a time, or leave `feedback` off."
        )
    if not course.incubation.uncertain:
        raise DataError("`feedback` needs an incubation that is a fit: a fixed one has no uncertainty to update.")
    check_size(course)


def _make_room(
    periods: Periods, groups: dict[Level, Series], incubation: object, reach: dict[str, Any]
) -> tuple[Periods, list[Note]]:
    """Start earlier if the first diagnoses come sooner than the shortest delay that has any probability."""
    needed, clock = 0, periods.clock
    for level, given in for_levels("incubation", incubation, list(groups)).items():
        delay, cases = read_delay("incubation", given, clock), np.flatnonzero(groups[level].counts > 0)
        if isinstance(delay, Discrete) and delay.values.ndim == 1 and len(cases):
            needed = max(needed, int(np.argmax(delay.values > 0)) - int(cases[0]))
    if not needed or reach["infections_from"] is not None:
        return periods, []
    within_limit("periods", len(periods) + needed, "Check the zeros that `incubation` starts with.")
    periods = periods.extended(needed, forward=False)
    reach["infections_from"] = periods.edge_text(0) if clock.dated else float(periods.edges[0])
    message = (
        f"The first diagnoses come sooner than the incubation allows, so infections start "
        f"{plural(needed, 'period')} before the table, at {periods.edge_text(0)}. Or give `infections_from`."
    )
    return periods, [Note("assumption", message)]


def _courses(
    table: Table, periods: Periods, levels: list[Level], disease: dict[str, Any], studied: int
) -> dict[Level, Course]:
    """Groups whose arguments are the same share one course."""
    given = [for_levels(name, value, levels) for name, value in disease.items()]
    made: dict[tuple[int, ...], Course] = {}
    courses = {}
    for level in levels:
        incubation, treatment, survival = own = [item[level] for item in given]
        if (key := tuple(map(id, own))) not in made:
            within_limit("stored values", 4 * len(levels) * len(periods) ** 2, "Merge periods or groups.")
            delay, until = read_delay("incubation", incubation, table.clock), periods.edges[studied]
            made[key] = Course(delay, treatment, survival, table, periods, until)
        courses[level] = made[key]
    return courses


def _check_reach(
    table: Table, periods: Periods, groups: dict[Level, Series], courses: dict[Level, Course], count: str
) -> None:
    for level, series in groups.items():
        possible = courses[level].matrix.sum(axis=1) > 1e-250
        table.problem(
            series.mask((series.counts > 0) & ~possible, periods, len(table)),
            count,
            "under this incubation no infection in the model's periods is diagnosed then",
            "Give an earlier `infections_from`, or check `incubation` and its unit.",
        )
        if not possible[series.counted].any():
            table.fail("Under this incubation no infection is diagnosed in a period with a count. Check its unit.")
    table.finish()
