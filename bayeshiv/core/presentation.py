"""How a model shows itself: in print, in tables and plots, and in the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from .outputs import Exhibit
from .prior_plan import describe_priors
from .study import Study


def prior_lines(study: Study) -> dict[str, str]:
    return describe_priors(study.plans)


@dataclass(frozen=True, eq=False)
class Presentation:
    """All but `tables` and `plots` are functions of the study.

    Attributes
    ----------
    describe, priors
        The data as understood, the likelihood and the priors, as short lines under labels such as "Data".
    methods
        The model in a paragraph fit for a paper, with its source.
    data_summary
        A small table that describes the data, with a row for each stratum.
    curves
        The names of those that the report shows.
    exhibits
        The model's own sections of the report, given the fits by kind as well. Any kind may be absent.
    tables, plots
        ``fit.table(name, **options)`` calls ``tables[name](fit, **options)``, and ``fit.plot(name, ax, **options)``
        calls ``plots[name](fit, ax, **options)``.
    """

    describe: Callable[[Study], dict[str, str]]
    methods: Callable[[Study], str]
    data_summary: Callable[[Study], pd.DataFrame]
    curves: Callable[[Study], Sequence[str]]
    exhibits: Callable[..., list[Exhibit]]
    tables: Mapping[str, Callable[..., pd.DataFrame]]
    plots: Mapping[str, Callable[..., None]]
    priors: Callable[[Study], dict[str, str]] = prior_lines

    def lines(self, study: Study) -> dict[str, str]:
        """`describe`, with the data's source and the time unit."""
        source = {"Source": str(study.about["source"])} if "source" in study.about else {}
        unit = study.clock.unit or "not stated (give `unit` to label results)"
        return source | self.describe(study) | {"Time unit": unit}
