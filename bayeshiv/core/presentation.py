"""How a model shows itself: in print, in tables and plots, and in the report."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from .goodness import Finding
from .hierarchy import row_name
from .outputs import Exhibit
from .parameters import base_name
from .prior_plan import describe_priors
from .study import Study


def prior_lines(study: Study) -> dict[str, str]:
    lines = describe_priors(study.plans)
    if study.hierarchy is None:
        return lines
    pooled = {name for item in study.hierarchy.pooled for name in (item.name, item.alias)}
    common = {row_name(slot): f"{slot.prior}{' (default)' * slot.is_default}" for slot in study.hierarchy.slots}
    return common | {name: text for name, text in lines.items() if base_name(name) not in pooled}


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
    opening
        Likewise, but those with which the report opens.
    answer
        Of the main fit: the report's first sentence, where the main result is no row of the summary.
    findings
        Of a fit and a level: the checks of the model's own assumptions.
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
    opening: Callable[..., list[Exhibit]] | None = None
    answer: Callable[..., str] | None = None
    findings: Callable[..., Iterable[Finding]] | None = None

    def lines(self, study: Study) -> dict[str, str]:
        """`describe`, with the data's source and the time unit."""
        source = {"Source": str(study.about["source"])} if "source" in study.about else {}
        unit = study.clock.unit or "not stated (give `unit` to label results)"
        groups = {}
        if study.pool is not None:
            groups["Pooling"] = (
                f"in the posterior, the levels of {study.by} draw their parameters from one distribution"
            )
        if column := study.arguments.get("group_effects"):
            groups["Group effects"] = f"a normal effect on the linear predictor for each {column}"
        return source | self.describe(study) | groups | {"Time unit": unit}
