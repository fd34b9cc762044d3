"""The nowcast that users call."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import flag
from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError
from bayeshiv.files.table import READING
from bayeshiv.models.base import Model
from bayeshiv.parallel import checked_executor
from bayeshiv.progress import working

from .data import long_table, read_records
from .fits import ExtendedNowcastPosterior, NowcastEmpiricalBayes, NowcastPosterior
from .likelihood import CURVES, NowcastLikelihood
from .npmle import ChainLadder
from .report import PRESENTATION
from .simulate import simulated_table
from .study import Setup


class Nowcast(Model[NowcastLikelihood, Setup]):
    """How many cases each recent period will have, once the late reports are in.

    Parameters
    ----------
    data
        A DataFrame or a file, with a row for each case or for each count.
    origin
        The column with the date that cases are counted by, such as onset or admission. Whole numbers work too.
    event, delay
        One of: the column with the date of the report, or that with the delay in `unit`.
    weight
        The column of counts. A negative one withdraws cases that were reported earlier.
    now
        The last date whose reports are known; by default the latest in the table. Later rows reach no fit, and serve
        as the truth in plots and in `backtest`.
    max_delay
        The nowcast is of the cases reported within this many periods.
    step
        The length of a period: "day", "week", "month", "quarter", "year", or a number of `unit`. By default it is
        the one that the dates are recorded to.
    holidays
        Dates, past and coming, on which origins or reports may be unusual.
    history
        How many of the latest periods are modelled. By default 35 more than `max_delay`, and at least 56.
    by, pool
        A column of groups, which also get a total; and whether the posterior lets them learn from each other.
    priors
        Priors for `level` and `overdispersion`. One for `effect_sd` makes the posterior sample that too.
    unit
        The time unit. With dates it is by default days, or the weeks or months that they name.
    date_format, decimal, sheet
        How to read a file.

    Examples
    --------
    >>> import bayeshiv as bh
    >>> cases = bh.datasets.load("simulated_outbreak")
    >>> model = bh.Nowcast(cases, origin="onset", event="reported", weight="cases", now="2024-04-10", max_delay=21)
    >>> latest = model.mle().curve("origins").iloc[-1]
    >>> str(latest["at"].date()), bool(latest["lower"] < latest["estimate"] < latest["upper"])
    ('2024-04-10', True)
    """

    presentation = PRESENTATION
    _generative = "bayeshiv.models.nowcast.generative"
    _assumptions = ("holidays",)
    _posterior_type = NowcastPosterior
    _extended_type = ExtendedNowcastPosterior

    def __init__(
        self,
        data: object,
        *,
        origin: str,
        event: str | None = None,
        delay: str | None = None,
        weight: str | None = None,
        now: object = None,
        max_delay: int | None = None,
        step: str | float | None = None,
        holidays: Iterable[object] | None = None,
        history: int | None = None,
        by: str | None = None,
        pool: bool = False,
        priors: Mapping[str, Any] | None = None,
        labels: Mapping[str, str] | None = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name not in ("self", "data", "__class__")}
        records = read_records(data, arguments)
        strata = {level: NowcastLikelihood(own, records.setup.calendar) for level, own in records.triangles.items()}
        self._settle(
            records.table,
            arguments | records.settled,
            strata,
            records.setup,
            CURVES,
            records.notes,
            outcome="the counts in the triangle",
            record="count",
            added=records.added,
        )

    @classmethod
    def from_triangle(
        cls,
        data: object,
        *,
        origin: str,
        delays: Sequence[object] | None = None,
        cumulative: bool = False,
        **arguments: Any,
    ) -> Self:
        """From a wide table, with a row for each period of origin and a column for each delay.

        `delays` lists those columns, from a delay of 0; by default they are the ones numbered 0, 1, 2, …, such as
        "d0". With `cumulative`, each holds the count reported up to its delay. Cells still to come are empty. `now`
        is by default the last origin, and `max_delay` the last column. The other arguments are the class's.
        """
        if taken := {"event", "delay", "weight"} & set(arguments):
            raise DataError(f"A triangle's columns hold the delays and counts, so it takes no `{min(taken)}`.")
        long, last = long_table(data, origin, delays, flag("cumulative", cumulative), arguments)
        rest: dict[str, Any] = {"now": last}
        rest |= {} if arguments.get("step") else {"max_delay": int(long["delay"].max())}
        rest |= {name: value for name, value in arguments.items() if name not in READING and value is not None}
        return cls(long, origin=origin, delay="delay", weight="count", **rest)

    @working("Maximising the marginal likelihood")
    def mle(self, *, executor: Executor | None = None) -> NowcastEmpiricalBayes:
        """The empirical-Bayes fit. An `executor` runs the levels of `by` side by side."""
        return self._announced(NowcastEmpiricalBayes.of(self, checked_executor(executor)))

    @working("Chain ladder")
    def npmle(self) -> ChainLadder:
        """The chain ladder, with errors fitted to its own past nowcasts."""
        return self._announced(ChainLadder.of(self))

    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        return simulated_table(self.study, values, rng)
