"""Salvaggio's model of progression to AIDS when people also die of other causes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.errors import DataError, one_of
from bayeshiv.files import TableSource
from bayeshiv.models.staged_markov.constraints import key_text, mapping
from bayeshiv.models.staged_markov.graph import Graph, Move, State, States
from bayeshiv.models.staged_markov.model import StagedMarkov, plain
from bayeshiv.models.staged_markov.outputs import PASSAGE_CURVES
from bayeshiv.models.staged_markov.terms import by_transition
from bayeshiv.units import unit_name

from .likelihood import MortalityLikelihood
from .numerics.deaths import DEAD, matched_rate
from .published import add_the_papers
from .report import PRESENTATION
from .scheme import TRANSITIONS, MortalityScheme


class CompetingMortality(StagedMarkov):
    """Asymptomatic (1) → ARC (2) → AIDS (3), with death from other causes (4) out of the first two.

    Both stage hazards are ρλ(λt)^(ρ−1), with one shape ρ, where t is the time since seroconversion.

    Parameters
    ----------
    data
        A DataFrame or a file with a row for each visit. None uses the paper's estimates, by default in months.
    subject, time, state
        Column names. Times count from seroconversion; dates count from each subject's first row.
    death
        "constant" for a hazard `death_rate`, or "weibull" for one with the shared shape and `weibull_death_rate`.
        Without data, the second is matched to the first by least squares, as in the paper.
    exact_entry
        The states whose rows give the exact time of entry. By default AIDS and death are dated.
    fixed
        Values to hold, such as ``{"death_rate": 0.002}``. Without data the death rate is 0.01 a year, unless it
        is named here, in `published` or in `priors`.
    published
        Estimates with their standard errors, ``{"shape": (1.2, 0.1)}``, in place of the paper's or the default priors.
    covariates
        Columns that multiply both stage hazards, or ``{(1, 2): ["age"]}`` for one.
    state_sets, missing, group_effects, by, pool, weight, priors, unit, date_format, decimal, sheet
        As in `StagedMarkov`.

    Examples
    --------
    >>> import warnings, bayeshiv as bh
    >>> with warnings.catch_warnings(action="ignore", category=bh.NoteWarning):
    ...     fit = bh.CompetingMortality(None).mle()
    >>> round(float(fit.summary().loc["death_before_aids", "estimate"]), 4)
    0.1125
    """

    _generative = f"{__package__}.generative"
    _curve_names = ("occupancy", "cumulative_incidence", *PASSAGE_CURVES, "cause_specific_hazard")
    presentation = PRESENTATION
    _assumptions = ("death", "covariates", "missing", "group_effects", "fixed", "published")
    _scheme_class = MortalityScheme
    _likelihood_class = MortalityLikelihood

    def __init__(
        self,
        data: TableSource | None = None,
        subject: str = "subject",
        time: str = "time",
        state: str = "state",
        death: str = "constant",
        *,
        exact_entry: States = (3, 4),
        state_sets: Mapping[State, Sequence[State]] | None = None,
        covariates: Iterable[str] | Mapping[Move, Iterable[str]] | None = None,
        missing: str = "error",
        fixed: Mapping[Move, float] | None = None,
        published: Mapping[Move, Sequence[float]] | None = None,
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
        own: dict[str, Any] = {"subject": subject, "time": time, "state": state, "by": by, "weight": weight}
        own |= {"death": one_of("kind of death hazard", death, ["constant", "weibull"])}
        own |= {"exact_entry": plain(exact_entry), "state_sets": plain(state_sets), "covariates": plain(covariates)}
        own |= {"fixed": fixed, "published": published, "missing": missing}
        own |= {"group_effects": group_effects, "pool": pool, "priors": priors, "labels": labels}
        held = {key_text("fixed", key): value for key, value in mapping("fixed", fixed).items()}
        quoted = {key_text("published", key): pair for key, pair in mapping("published", published).items()}
        graph = Graph.read(TRANSITIONS)
        usual = [move for move in (0, 1) if key_text("fixed", graph.labels[move]) not in held]
        columns = by_transition("covariates", own["covariates"], graph, usual)
        if any(graph.target[move] == DEAD for move in columns):
            raise DataError(
                "`covariates` act only on 1->2 and 2->3 here. For death too, use StagedMarkov's Weibull clock."
            )
        named = {*held, *quoted, *(priors if isinstance(priors, Mapping) else ())}
        if data is None:
            unit = unit_name(unit) or "months"
            death = "matched" if death == "weibull" and "weibull_death_rate" not in named else death
            add_the_papers(held, quoted, priors if isinstance(priors, Mapping) else {}, death, unit)
        elif death == "weibull" and "death_rate" in named:
            raise DataError(
                'With data and death="weibull", the parameter is weibull_death_rate. '
                "CompetingMortality.match_death_rate gives the one that matches a constant rate."
            )
        given = own | {"transitions": TRANSITIONS, "clock": "weibull", "endpoint": 3, "death": death}
        given |= {"covariates": {graph.labels[move]: names for move, names in columns.items()}}
        reading = {"unit": unit, "date_format": date_format, "decimal": decimal, "sheet": sheet}
        self._build(data, own, given | {"fixed": held, "published": quoted}, reading)

    @staticmethod
    def match_death_rate(rate: float, shape: float, until: float) -> float:
        """The `weibull_death_rate` that best matches a constant death rate, as the paper finds it.

        It minimises the squared distance between the two distribution functions from 0 to `until`, which is
        15 years in the paper. `rate` and `until` share one time unit.

        Examples
        --------
        >>> round(CompetingMortality.match_death_rate(0.01 / 12, shape=1.194, until=180), 6)
        0.001195
        """
        rates, shapes = np.array([number("rate", rate, least=0)]), np.array([number("shape", shape, above=0)])
        return float(matched_rate(rates, shapes, number("until", until, above=0))[0])

    def _published_note(self) -> str:
        return (
            "No data were fitted. The correlations between the published estimates were not published, so they are "
            "taken as independent: the intervals of derived quantities may be too wide or too narrow."
        )
