"""The CD4 back-calculation: its arguments, and how it reaches its fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import flag, number
from bayeshiv.core.parameters import Level, Values
from bayeshiv.core.totals import levels_to_add
from bayeshiv.core.words import INFECTION_TERMS
from bayeshiv.errors import DataError, listing, one_of
from bayeshiv.files import Table, TableSource, column_names
from bayeshiv.files.table import READING
from bayeshiv.models.backcalculation.spec import with_files
from bayeshiv.models.base import Model
from bayeshiv.notes import announce
from bayeshiv.parallel import checked_executor
from bayeshiv.progress import working
from bayeshiv.units import Moment

from .cases import CD4_COLUMNS, counted_cases
from .cautions import design_notes
from .data import Calendar, read_records
from .fits import CD4EmpiricalBayes, CD4Posterior, ExtendedCD4Posterior
from .history import STAGES, read_history
from .likelihood import CD4Likelihood
from .outputs import CURVES, LIVING
from .process import Process
from .report import PRESENTATION
from .simulate import simulated_table
from .trends import Trends

_FOR_THE_LIVING = ("deaths", "migration", "diagnosed_at_start")


class CD4BackCalculation(Model[CD4Likelihood, Calendar]):
    """HIV infections and the undiagnosed, from diagnoses and their CD4 counts (van Sighem et al. 2015).

    People pass through primary infection, four CD4 stages and AIDS, and are diagnosed at a rate for each stage and
    period. Infections and those rates follow random walks, whose smoothness is estimated. Infection abroad is not
    modelled.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each period (and group). Counts may be fractional, and an empty one is
        unobserved.
    start, end
        The columns with each period's ends, as numbers or dates. One column of years may be given as both.
    count
        The column of all new diagnoses, including the late ones and those with no CD4 count.
    cd4
        The four columns of diagnoses without AIDS, with CD4 counts of 500 or more, 350–499, 200–349 and under 200.
    late
        The column of diagnoses of HIV and AIDS together.
    aids, aids_until
        The column of all AIDS diagnoses, and the last time before effective treatment. Until then they are fitted in
        place of `late`.
    deaths, migration, diagnosed_at_start
        For the number living: the columns of deaths among the diagnosed and of their arrivals less their departures,
        and how many diagnosed people were alive when the first period started.
    testing_from
        When testing began. Before it, only people with AIDS are diagnosed.
    dips
        Known dips in testing, each a time or a pair of the first and the last. Each gets a factor on the diagnosis
        rates of its periods.
    incubation
        "cd4", the published stages; your own ``{"entry": […], "mean_stay": […], "primary": …}``; or a `StagedMarkov`
        fit, by itself or as ``{"fit": fit, "states": […], "level": …, "entry": […]}``.
    progression_sd
        The standard deviation of the log of each mean stay; 0 fixes them. They have a correlation of 0.5. A fit brings
        its own covariance.
    counts
        "negative_binomial" or "poisson".
    reported
        The column with the share of each period's diagnoses that has been reported so far.
    by, pool
        A column of groups, and whether their parameters come from a common distribution. `diagnosed_at_start` is then
        ``{"by_level": {level: number}}``.
    priors
        By name: `infection_level`, `growth_rate`, `testing_level`, `testing_growth`, `dip`, `mean_stay`, `walk_scale`
        and `overdispersion`.
    unit, date_format, decimal, sheet
        The time unit, which is years unless it is stated, and how to read the file.

    Examples
    --------
    >>> import warnings
    >>> import bayeshiv as bh
    >>> with warnings.catch_warnings(action="ignore", category=bh.NoteWarning):
    ...     fit = bh.CD4BackCalculation(bh.datasets.load("cd4_surveillance"), dips=[2020]).mle()
    >>> list(fit.summary().index[:3])
    ['yearly_infections', 'undiagnosed', 'time_to_diagnosis']
    """

    _generative = f"{__package__}.generative"
    _posterior_type = CD4Posterior
    _extended_type = ExtendedCD4Posterior
    presentation = PRESENTATION
    _terms = INFECTION_TERMS
    _assumptions = ("incubation", "progression_sd", "counts", "dips", "reported", "pool", *_FOR_THE_LIVING)

    def __init__(
        self,
        data: TableSource,
        start: str = "year",
        end: str = "year",
        count: str = "hiv",
        cd4: Sequence[str] = CD4_COLUMNS,
        late: str = "hiv_aids",
        *,
        aids: str | None = None,
        aids_until: Moment | None = None,
        deaths: str | None = None,
        migration: str | None = None,
        diagnosed_at_start: Any = None,
        testing_from: Moment | None = None,
        dips: Any = (),
        incubation: Any = "cd4",
        progression_sd: float = 0.15,
        counts: str = "negative_binomial",
        reported: str | None = None,
        by: str | None = None,
        pool: bool = False,
        priors: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        required = {"start": start, "end": end, "count": count, "late": late}
        optional = {"aids": aids, "deaths": deaths, "migration": migration, "reported": reported, "by": by}
        columns = _checked_columns(required, cd4, optional)
        if (aids is None) != (aids_until is None):
            raise DataError(
                "Give `aids` and `aids_until` together: AIDS diagnoses tell of infections only until treatment came, "
                "which in most rich countries was after 1995."
            )
        if deaths is None and (migration is not None or diagnosed_at_start is not None):
            raise DataError("`migration` and `diagnosed_at_start` serve the number living, which needs `deaths` too.")
        if by is not None and diagnosed_at_start and not isinstance(diagnosed_at_start, Mapping):
            raise DataError('With `by`, give `diagnosed_at_start` for each group, as {"by_level": {level: number}}.')
        overdispersed = one_of("kind of `counts`:", counts, ["negative_binomial", "poisson"]) != "poisson"
        progression_sd = number("progression_sd", progression_sd, least=0, most=1)

        unit = unit or (data.attrs.get("unit") if isinstance(data, pd.DataFrame) else None) or "years"
        table = Table(data, column_names(**columns), unit=unit, date_format=date_format, decimal=decimal, sheet=sheet)
        dips = [list(dip) if isinstance(dip, list | tuple) else dip for dip in _as_list(dips)]
        given = {"aids_until": aids_until, "testing_from": testing_from, "dips": dips}
        calendar, groups, notes = read_records(table, columns, given | {"diagnosed_at_start": diagnosed_at_start})
        history = read_history(incubation, progression_sd, table.clock)
        trends = Trends(calendar, history)
        strata = {
            level: CD4Likelihood(trends, Process(calendar, history, records), overdispersed)
            for level, records in groups.items()
        }

        arguments = columns | {name: _as_text(table, name, value) for name, value in given.items()}
        arguments |= {"diagnosed_at_start": diagnosed_at_start, "incubation": incubation, "counts": counts}
        arguments |= {"progression_sd": progression_sd, "pool": flag("pool", pool), "priors": priors, "labels": labels}
        needs = dict.fromkeys(LIVING if deaths is None else (), "deaths")
        added, left_out = levels_to_add({level: records.total for level, records in groups.items()})
        notes += [*left_out, *design_notes(strata, arguments)]
        self._settle(
            table, arguments, strata, calendar, tuple(CURVES), notes, record="period", added=added, needs=needs
        )

    @classmethod
    def from_cases(
        cls,
        cases: Any,
        diagnosed: str,
        cd4: str,
        late: str,
        step: str = "year",
        *,
        died: str | None = None,
        by: str | None = None,
        **arguments: Any,
    ) -> Self:
        """The model of a table with one row for each person. Its `data` are the counts.

        Parameters
        ----------
        diagnosed, died
            The columns with the date of diagnosis, and of any death. Numbers are calendar years.
        cd4
            The column with the CD4 count at diagnosis in cells/µL, which is empty where it is unknown.
        late
            The column that says whether the person had AIDS at diagnosis: 1 or 0, true or false, yes or no.
        step
            "year", "quarter" or "month".
        arguments
            The model's other arguments, apart from those that name columns.
        """
        named = ("start", "end", "count", "aids", "aids_until", "deaths", "migration", "reported", "unit")
        if refused := [f"`{name}`" for name in named if name in arguments]:
            raise DataError(f"from_cases takes no {listing(refused)}. Count the diagnoses by period yourself for that.")
        reading = {name: arguments.pop(name, None) for name in READING}
        columns = {"diagnosed": diagnosed, "cd4": cd4, "late": late, "died": died, "by": by}
        counts, notes = counted_cases(cases, columns, step, reading)
        announce(notes)
        model = cls(counts, "start", "end", deaths=died and "deaths", by=by, **arguments)
        vars(model)["notes"] = (*notes, *model.notes)
        return model

    @working("Maximising the marginal likelihood")
    def mle(self, *, executor: Executor | None = None) -> CD4EmpiricalBayes:
        """The empirical-Bayes fit. It takes the default priors as penalties, and none of the user's `priors`."""
        return self._announced(CD4EmpiricalBayes.of(self, checked_executor(executor)))

    def npmle(self) -> NoReturn:
        """This model has none."""
        raise DataError(
            "With infections and diagnosis rates both free in every period, the counts do not identify them, so this "
            "model has no nonparametric estimate. Use mle() or sample()."
        )

    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        return simulated_table(self.study, values, rng)

    @classmethod
    def spec_arguments(cls, arguments: dict[str, Any], folder: Path) -> dict[str, Any]:
        return {name: with_files(value, folder) for name, value in arguments.items()}


def _checked_columns(required: dict[str, Any], cd4: object, optional: dict[str, Any]) -> dict[str, Any]:
    for name, column in (required | optional).items():
        if not isinstance(column, str) and (column is not None or name in required):
            raise DataError(f"`{name}` takes one column name, not {str(column)[:40]!r}.")
    if not isinstance(cd4, list | tuple | pd.Index) or len(cd4) != STAGES or not all(isinstance(x, str) for x in cd4):
        raise DataError(
            f"`cd4` takes the names of {STAGES} columns of counts, from the highest stratum to the lowest, not "
            f"{str(cd4)[:60]!r}. For one row for each person, use from_cases."
        )
    columns = {**required, "cd4": list(cd4), **optional}
    names = [*cd4, *(name for key, name in (required | optional).items() if name and key not in ("start", "end"))]
    if twice := [repr(name) for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise DataError(f"Column {listing(twice)} is given for two things. Give each its own.")
    limits = [int(name.rpartition("_")[2]) for name in cd4 if name in CD4_COLUMNS]
    if limits != sorted(limits, reverse=True):
        raise DataError(f"`cd4` runs from the highest stratum to the lowest: {listing(CD4_COLUMNS)}.")
    return columns


def _as_list(given: object) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]


def _as_text(table: Table, name: str, value: object) -> Any:
    """Times, in lists to any depth, as they read back without `date_format`."""
    if isinstance(value, list):
        return [_as_text(table, name, item) for item in value]
    return table.moment_text(name, value.item() if isinstance(value, np.number) else value)
