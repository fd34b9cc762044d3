"""The tables that `fit.table(name)` gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import check_options, number, probability, settled_seed, whole_number
from bayeshiv.core.likelihood import select
from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Level
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.numerics.domains import FRACTION, POSITIVE
from bayeshiv.results.fit import Fit

from .observed import check_times, pools, prevalence, transition_counts
from .outputs import Passage, start_state
from .panel import Panel
from .scheme import Setting
from .subjects import parametric, subjects


def _with_intervals(*own: str) -> Callable[[Callable[..., Iterable[Quantity]]], Callable[..., pd.DataFrame]]:
    """Make a table like a summary from a function of a setting, and of its `own` options, that gives quantities."""

    def decorate(quantities: Callable[..., Iterable[Quantity]]) -> Callable[..., pd.DataFrame]:
        @wraps(quantities)
        def table(fit: Fit, **options: Any) -> pd.DataFrame:
            check_options(options, (*own, "covariates", "since", "prob"))
            prob = probability("prob", options.pop("prob", 0.95))
            setting = fit.study.setup.scheme.setting(options.pop("covariates", None), options.pop("since", None))
            wanted = list(quantities(setting, **options))
            parts = [parametric(fit).interval(level, item, prob) for level in fit.study.strata for item in wanted]
            frame = pd.concat(parts).rename_axis("quantity")
            frame.attrs = fit.study.about.copy()
            return frame

        return table

    return decorate


def _moment(at: object) -> tuple[float, np.ndarray]:
    if at is None:
        raise DataError("Give `at`: the time after which the chances are wanted.")
    time = number("at", at, least=0)
    return time, np.array([[time]])


@_with_intervals()
def rates(setting: Setting) -> Iterable[Quantity]:
    """The rates and mean stays of a subject and period; under a Weibull clock, λ of the hazard ρλ(λt)^(ρ−1)."""
    labels = setting.scheme.graph.labels
    yield Quantity("rate", setting.over(lambda process: process.scale_rates()), POSITIVE, "", labels=labels)
    graph = setting.scheme.graph
    function = setting.over(lambda process: process.mean_stays(np.flatnonzero(~graph.absorbing)))
    yield Quantity("mean_stay", function, POSITIVE, "", labels=tuple(graph.names(~graph.absorbing)))


@_with_intervals("at", "start")
def probabilities(setting: Setting, at: object = None, start: object = None) -> Iterable[Quantity]:
    """P(t): the chance of each state after a time `at`, from each state."""
    graph, (_, times) = setting.scheme.graph, _moment(at)
    for first in np.flatnonzero(~graph.absorbing) if start is None else [start_state(setting.scheme, start)]:
        ends = np.flatnonzero(graph.reach[first])
        function = setting.over(lambda process, a=first, b=ends: process.occupancy(a, times)[:, 0, b])
        yield Quantity("probability", function, FRACTION, "", labels=tuple(graph.arrow(first, b) for b in ends))


@_with_intervals()
def next_state(setting: Setting) -> Iterable[Quantity]:
    """Where a subject who leaves a state goes."""
    labels = setting.scheme.graph.labels
    yield Quantity("next_state", setting.over(lambda process: process.next_states()), FRACTION, "", labels=labels)


@_with_intervals("start", "until")
def stays(setting: Setting, start: object = None, until: object = None) -> Iterable[Quantity]:
    """The expected total time in each state, for ever or over a time `until`."""
    graph, first = setting.scheme.graph, start_state(setting.scheme, start)
    length = np.inf if until is None else number("until", until, above=0)
    states = np.flatnonzero(graph.reach[first] & (graph.passing | (until is not None)))
    if not len(states):
        raise DataError(f"From state {graph.states[first]}, every total stay is endless. Give a time as `until`.")
    function = setting.over(lambda process: process.stays(first, length)[:, states])
    yield Quantity("total_stay", function, POSITIVE, "", labels=tuple(graph.states[a] for a in states))


@_with_intervals("start", "end", "at")
def passage(setting: Setting, start: object = None, end: object = None, at: object = None) -> Iterable[Quantity]:
    """The time to first reach `end`, from `start` or from each state that leads there."""
    scheme, graph, over = setting.scheme, setting.scheme.graph, setting.over
    ends = scheme.endpoint if end is None else graph.mask("end", end)
    starts = graph.names((graph.reach @ ends) & ~ends) if start is None else [start]
    for way in (Passage.read(scheme, first, end) for first in starts or [None]):
        row = Quantity("median", over(way.median), POSITIVE, "", labels=(graph.states[way.start],))
        if graph.is_certain(way.start, ends):
            yield replace(row, name="mean", function=over(way.mean))
        else:
            yield replace(row, name="probability", function=over(way.chance), domain=FRACTION)
            yield replace(row, name="mean_if_reached", function=over(way.mean))
        yield row
        if at is not None:
            time, times = _moment(at)
            function = over(lambda process, way=way, times=times: way.survival(process, times))
            yield Quantity("survival", function, FRACTION, "", labels=(f"{graph.states[way.start]}, at {time:g}",))


def _panels(fit: Fit) -> Mapping[Level, Panel]:
    if not fit.study.setup.panels:
        raise DataError("This model has no data, so it has no observed counts.")
    return fit.study.setup.panels


def transitions(fit: Fit, **options: Any) -> pd.DataFrame:
    """How often each record is followed by each at a subject's next row."""
    check_options(options, ())
    recording, parts = fit.study.setup.scheme.recording, {}
    for level, panel in _panels(fit).items():
        counts = transition_counts(panel, recording).astype(np.int64)
        table = pd.DataFrame(counts, pd.Index(recording.codes, name="from"), pd.Index(recording.codes, name="to"))
        parts[level] = table[counts.any(axis=1)]
    frame = parts[None] if None in parts else pd.concat(parts, names=[fit.study.by])
    frame.attrs = fit.study.about.copy()
    return frame


def prevalence_table(fit: Fit, **options: Any) -> pd.DataFrame:
    """Subjects in each state by time since their first visit, beside the same count in simulated studies.

    Each is counted in the same way, so gaps between visits and loss to follow-up affect both alike.
    """
    check_options(options, ("at", "prob", "replicates", "seed"))
    prob, count = (
        probability("prob", options.get("prob", 0.95)),
        whole_number("replicates", options.get("replicates", 200), least=2),
    )
    within_limit("replicates", count, "Lower `replicates`.")
    rng, recording, parts = (
        np.random.default_rng(settled_seed(options.get("seed", 0))),
        fit.study.setup.scheme.recording,
        [],
    )
    for level, panel in _panels(fit).items():
        at = check_times(panel) if options.get("at") is None else fit.study.times(options["at"], calendar=False)
        within_limit("grid cells", count * len(at) * len(recording.codes), "Lower `replicates`, or give fewer `at`.")
        # An MLE that is not identified has no draws, so every MLE is simulated at its estimate alone.
        draws = parametric(fit).value_draws(level, count, rng) if fit.kind == "posterior" else None
        point, design = parametric(fit).point(level), fit.study.strata[level].design
        cohorts = (design.cohort(point if draws is None else select(draws, place), rng) for place in range(count))
        names, holds = pools(panel, recording)
        simulated = np.array([prevalence(cohort, recording, at) @ holds for cohort in cohorts])
        lower, upper = np.quantile(simulated, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        numbers = prevalence(panel, recording, at) @ holds, simulated.mean(axis=0), lower, upper
        columns = {"at": np.tile(at, len(names)), "state": np.repeat(names, len(at))}
        columns |= dict(
            zip(("observed", "expected", "lower", "upper"), (item.T.ravel() for item in numbers), strict=True)
        )
        parts.append(pd.DataFrame(columns | ({} if level is None else {"level": level})))
    frame = pd.concat(parts, ignore_index=True)
    frame.attrs = fit.study.about.copy()
    return frame


TABLES = {
    "transitions": transitions,
    "prevalence": prevalence_table,
    "rates": rates,
    "probabilities": probabilities,
    "next_state": next_state,
    "stays": stays,
    "passage": passage,
    "subjects": subjects,
}
