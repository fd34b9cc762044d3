"""The staged Markov model for panel data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayeshiv.arguments import number
from bayeshiv.components.predictor import may_be_interactions
from bayeshiv.core.parameters import Level, Values
from bayeshiv.errors import DataError, listing, one_of
from bayeshiv.files import Table, TableSource
from bayeshiv.files.table import column_names
from bayeshiv.models.base import Model
from bayeshiv.notes import Note
from bayeshiv.parallel import checked_executor
from bayeshiv.progress import working
from bayeshiv.results.mle import MLE
from bayeshiv.units import Clock, Times, unit_name

from . import report
from .arguments import check_combination, read_columns, read_options
from .constraints import key_text, mapping
from .data import Reader
from .graph import Graph, Move, State, States, as_list
from .likelihood import PanelLikelihood
from .npmle import ObservedOccupancy
from .outputs import PASSAGE_CURVES
from .panel import Panel
from .published import PublishedEstimates
from .recording import Recording
from .scheme import Scheme
from .shapes import BY_TRANSITION
from .study import Setup
from .terms import NO_COVARIATES, Terms, by_transition


class StagedMarkov(Model[PanelLikelihood, Setup]):
    """Subjects move between states in continuous time, and are seen now and then (Longini et al. 1989).

    Parameters
    ----------
    data
        A DataFrame or a file with a row for each visit, in any order. None uses `published` alone.
    subject, time, state
        Column names. Times are numbers or dates; states are numbers or names. With a `marker`, a state is empty where
        it is unknown, and `state` may be None.
    transitions
        The direct moves that can happen, such as ``[(1, 2), (2, 3)]``.
    exact_entry
        States whose every entry has a row at its exact time, such as death. List all for fully observed paths.
    exact
        A column that is true on the rows whose state was entered at just that time.
    state_sets
        Codes in the state column that stand for one of several states, such as ``{23: [2, 3]}``.
    misclassification
        The (true, seen) pairs that can happen.
    misclassification_covariates
        Columns that multiply the odds of each misreading.
    marker, marker_order
        A column of measurements, such as CD4 counts, that are normal in each state outside `exact_entry`; and whether
        their means are "falling" or "rising" from each state to the next. By default that is read from the data.
    start_probabilities
        The chance of each true state at a first visit, or "estimated". Without them a first visit is never misread.
    phases
        The number of hidden phases in a state's stay, such as ``{2: 2}``, so that its hazard can rise or fall.
    breakpoints
        Times at which all rates change, or ``{(1, 2): [5]}`` for some.
    clock
        "constant", or "weibull" for hazards ρλ(λt)^(ρ−1) with one shape ρ, where t is time since the origin.
        Where every move is timed, "weibull_by_transition" gives each its own shape.
    covariates
        Columns that multiply all hazards, or ``{(1, 2): ["age"]}`` for some. A value holds until the next row.
    fixed, equal
        Values to hold, ``{"rate[1->2]": 0.4}``, and groups to tie, ``[["rate[1->2]", "rate[2->3]"]]``.
        Equal rates are equal for every subject and period, so they share their hazard ratios too.
    equal_baselines
        Groups of rates that are equal only at the reference covariates and in the first period. Each keeps its
        own hazard ratios.
    published
        Estimates with their standard errors, ``{"rate[1->2]": (0.46, 0.14)}``, which become the default priors.
    endpoint
        The state or states that `median`, `mean` and the first-passage curves lead to; by default the absorbing.
    missing
        "drop" leaves out the visits with an empty covariate.
    by, weight
        A column whose levels are fitted separately, and one that counts identical subjects.
    group_effects, pool, priors, unit, date_format, decimal, sheet
        As in every model.

    Examples
    --------
    >>> import bayeshiv as bh
    >>> model = bh.StagedMarkov(
    ...     bh.datasets.load("hiv_stages"), subject="subject", time="time", state="state",
    ...     transitions=[(1, 2), (2, 3), (3, 4), (4, 5)], exact_entry=[5], state_sets={23: [2, 3]}, endpoint=4,
    ... )
    >>> list(model.mle().summary().index[-3:])
    ['mean_stay[4]', 'median', 'mean']
    """

    _generative = f"{__package__}.generative"
    presentation = report.PRESENTATION
    _curve_names: ClassVar[tuple[str, ...]] = ("occupancy", *PASSAGE_CURVES)
    _assumptions: ClassVar[tuple[str, ...]] = (
        "transitions",
        "misclassification",
        "misclassification_covariates",
        "start_probabilities",
        "phases",
        "marker_order",
        "covariates",
        "missing",
        "group_effects",
        "breakpoints",
        "clock",
        "fixed",
        "equal",
        "equal_baselines",
        "published",
        "endpoint",
    )
    _scheme_class: ClassVar[type[Scheme]] = Scheme
    _likelihood_class: ClassVar[type[PanelLikelihood]] = PanelLikelihood

    def __init__(
        self,
        data: TableSource | None,
        subject: str = "subject",
        time: str = "time",
        state: str | None = "state",
        transitions: Iterable[Move] | None = None,
        *,
        exact_entry: States = (),
        exact: str | None = None,
        state_sets: Mapping[State, Sequence[State]] | None = None,
        misclassification: Iterable[Move] = (),
        misclassification_covariates: Sequence[str] | None = None,
        marker: str | None = None,
        marker_order: str | None = None,
        start_probabilities: Mapping[State, float] | pd.Series | str | None = None,
        phases: Mapping[State, int] | None = None,
        breakpoints: Times | Mapping[Move, Times] = (),
        clock: str = "constant",
        covariates: Iterable[str] | Mapping[Move, Iterable[str]] | None = None,
        missing: str = "error",
        fixed: Mapping[Move, float] | None = None,
        equal: Iterable[Iterable[Move]] = (),
        equal_baselines: Iterable[Iterable[Move]] = (),
        published: Mapping[Move, Sequence[float]] | None = None,
        endpoint: States | None = None,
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
        lists: dict[str, object] = {
            "transitions": transitions,
            "exact_entry": exact_entry,
            "misclassification": misclassification,
        }
        lists |= {"breakpoints": breakpoints, "covariates": covariates, "endpoint": endpoint}
        lists |= {"equal": equal, "equal_baselines": equal_baselines}
        lists |= {"misclassification_covariates": misclassification_covariates}
        arguments: dict[str, Any] = {"subject": subject, "time": time, "state": state, "by": by, "weight": weight}
        arguments |= {name: plain(given) for name, given in lists.items()}
        arguments |= {"state_sets": plain(state_sets), "clock": clock, "phases": phases}
        arguments |= {"exact": exact, "marker": marker, "marker_order": marker_order}
        # Such as the shares that `value_counts` gives.
        shares = start_probabilities.to_dict() if isinstance(start_probabilities, pd.Series) else start_probabilities
        arguments |= {"start_probabilities": shares}
        arguments |= {"fixed": fixed, "published": published, "missing": missing}
        arguments |= {"group_effects": group_effects, "pool": pool, "priors": priors, "labels": labels}
        reading = {"unit": unit, "date_format": date_format, "decimal": decimal, "sheet": sheet}
        self._build(data, arguments, arguments, reading)

    def _build(
        self, data: TableSource | None, own: dict[str, Any], given: Mapping[str, Any], reading: dict[str, Any]
    ) -> None:
        """`own` are the arguments that rebuild this class; `given` are those of a `StagedMarkov`."""
        graph, weibull = Graph.read(given["transitions"]), one_of("clock", given["clock"], _CLOCKS) != "constant"
        parts = ("exact_entry", "state_sets", "misclassification", "start_probabilities", "marker")
        recording = Recording.read(graph, *(given.get(name) for name in parts))
        held = {key_text("fixed", key) for key in mapping("fixed", given["fixed"])}
        usual = [move for move, label in enumerate(graph.labels) if key_text("fixed", label) not in held]
        columns = by_transition("covariates", given["covariates"], graph, usual)
        breaks = by_transition("breakpoints", given.get("breakpoints"), graph, usual)
        roles = read_columns(given, columns)
        check_combination(given, recording, has_data=data is not None)
        calendar, visits = False, None
        panels: dict[Level, Panel] = {}
        if data is None:
            if roles.covariates or given["by"] is not None or given["weight"] is not None:
                raise DataError("`covariates`, `by` and `weight` name columns, so they need data.")
            table, clock, covariates, start = None, Clock(unit_name(reading["unit"])), NO_COVARIATES, 0.0
            span, since, notes = None, 0.0, [Note("published", self._published_note())]
        else:
            names = column_names(
                **{name: getattr(roles, name) for name in vars(roles)}, group_effects=given["group_effects"]
            )
            table = Table(
                data,
                names,
                optional=may_be_interactions(roles.covariates + roles.misclassification_covariates),
                **reading,
            )
            reader, clock = Reader(table, roles, recording, columns.values()), table.clock
            calendar = clock.dated and any(not isinstance(at, Real) for own in breaks.values() for at in own)
            if calendar and weibull:
                raise DataError("A Weibull clock counts from each subject's origin. Give `breakpoints` as such times.")
            visits = reader.visits(weibull, calendar, given["missing"])
            panels, covariates, notes = visits.panels, visits.covariates, visits.notes
            each = list(panels.values())
            start, since = each[0].offset[0], 0.0 if weibull else min(float(item.time.min()) for item in each)
            span = max(float((item.time if weibull else item.elapsed).max()) for item in each)

        def moment(value: object) -> float:
            if table is not None and calendar:
                return table.moment("breakpoints", value, end=False) - start
            return number("breakpoints", value)

        def text(time: float) -> str:
            return clock.text(time + start) if calendar else f"{time:g}"

        terms = Terms.build(covariates, columns, {move: [*map(moment, own)] for move, own in breaks.items()}, text)
        _check_periods(panels, terms, text)
        if table is not None and calendar:
            dates = {
                graph.labels[move]: [table.moment_text("breakpoints", at) for at in breaks[move]] for move in breaks
            }
            own = own | {"breakpoints": dates}
        options = read_options(given, recording, visits, {} if table is None else table.references)
        scheme = self._scheme_class(recording, terms, clock, weibull, span, since, given, options)
        notes = [*notes, *report.implied_ties(scheme), *report.stays_under_way(scheme, panels)]
        strata = {level: self._likelihood_class(scheme, panel) for level, panel in panels.items()}
        strata = strata or {None: self._likelihood_class(scheme, None)}
        outcome = "all visits" if recording.first_is_modelled else "later visits given the first"
        setup = Setup(scheme, panels, roles, calendar)
        self._settle(
            table, own, strata, setup, self._curve_names, notes, clock=clock, outcome=outcome, subject=roles.subject
        )

    @working("Maximising the likelihood")
    def mle(self, *, executor: Executor | None = None) -> MLE | PublishedEstimates:
        """Maximise the likelihood, with no prior. With no data, evaluate the published estimates."""
        if not self.study.setup.panels:
            return self._announced(PublishedEstimates(self, {}))
        return self._announced(MLE.of(self, checked_executor(executor)))

    @working("Nonparametric estimate")
    def npmle(self, start: State | None = None) -> ObservedOccupancy:
        """The model-free check, from the first state or from `start`; its `method` says which was used.

        It is the Aalen–Johansen estimate where paths are fully observed, and observed prevalence otherwise.
        """
        return self._announced(ObservedOccupancy._fit(self, start))

    def _published_note(self) -> str:
        return (
            "No data were fitted. The published estimates are taken as independent, since `published` holds no "
            "correlations, so the intervals of derived quantities may be too wide or too narrow."
        )

    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        strata = self.study.strata
        return self._frame([strata[level].design.cohort(values[level], rng) for level in strata])

    def resampled(self, rng: np.random.Generator) -> pd.DataFrame:
        """Whole subjects, drawn with replacement within each stratum."""
        if not self.study.setup.panels:
            raise DataError("This model has no data, so there are no subjects to resample.")
        drawn = []
        for panel in self.study.setup.panels.values():
            counts = panel.weight[panel.first]
            counts = rng.multinomial(int(counts.sum()), counts / counts.sum())
            rows = np.flatnonzero(counts[panel.subject])
            weighted = panel.take(rows, weight=counts[panel.subject][rows].astype(float))
            drawn.append(weighted if self.study.setup.columns.weight else panel.repeated(counts))
        return self._frame(drawn)

    def _frame(self, panels: list[Panel]) -> pd.DataFrame:
        """A table with this model's columns, in which subjects are numbered from 1."""

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(panel, name) for panel in panels])

        columns, recording = self.study.setup.columns, self.study.setup.scheme.recording
        codes = np.array(recording.codes[: recording.blank])
        if all(code.isascii() and code.isdecimal() and len(code) < 16 and code == str(int(code)) for code in codes):
            codes = codes.astype(np.int64)
        frame = (
            pd.DataFrame() if self.study.data is None else self.study.data.iloc[joined("row")].reset_index(drop=True)
        )
        frame[columns.subject] = np.cumsum(joined("first"))
        frame[columns.time] = self.study.clock.show(joined("time") + joined("offset"))
        if columns.state:
            frame[columns.state] = pd.Series(codes).reindex(joined("code")).to_numpy()
        for column, name in ((columns.weight, "weight"), (columns.marker, "marker"), (columns.exact, "entry")):
            if column:
                frame[column] = joined(name)
        return frame


_CLOCKS = ("constant", "weibull", BY_TRANSITION)


def plain(given: object) -> object:
    """An argument with any arrays and iterators in it as lists, which can be read twice and saved."""
    if isinstance(given, Mapping):
        return {key: as_list(items) for key, items in given.items()}
    return None if given is None else as_list(given)


def _check_periods(panels: Mapping[Level, Panel], terms: Terms, text: Callable[[float], str]) -> None:
    if panels and terms.periods:
        earliest = min(panel.time.min() for panel in panels.values())
        latest = max(panel.time.max() for panel in panels.values())
        if outside := [text(time) for time in terms.breakpoints if not earliest < time < latest]:
            raise DataError(
                f"`breakpoints` has {listing(outside)}, but the visits run from {text(earliest)} to "
                f"{text(latest)}. Keep only times between those."
            )
