"""The likelihood of one group's counts."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property, partial
from itertools import product
from typing import Any, Self

import numpy as np

from bayeshiv.arguments import check_options, flag
from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood, in_batches
from bayeshiv.core.outputs import Axes, Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL

from .data import STRATA
from .history import STAGES
from .laplace import Mode, Smoother
from .outputs import Outputs
from .process import SERIES, STATES, Process
from .trends import Trends

#: A late period is prior-driven while fewer of its infections than this have been diagnosed and reported.
LEAST_SEEN = 1 / 3
_MEANINGS = {
    "dip": ("the factor on the diagnosis rates in the dip", ""),
    "mean_stay": ("the mean stay in a CD4 stage", "time"),
    "walk_scale": ("the size of a walk's steps in a year", ""),
    "overdispersion": ("the extra variation of the counts", ""),
}


class CD4Likelihood(Likelihood):
    """A row is a period: its diagnoses without AIDS, their split by CD4 count, and its late diagnoses.

    The working values are `infections` by period, `diagnosis_rate` by period and stratum, `undiagnosed_at_start` by
    state, and those of `_MEANINGS` that are estimated.
    """

    alternatives = ("mean_stay",)
    unpooled = ("infection_level",)
    shared = ("progression", "mean_stay")
    sampler: Mapping[str, Any] = {"tune": 500, "target_accept": 0.95}

    def __init__(self, trends: Trends, process: Process, overdispersed: bool) -> None:
        self.trends, self.process, self.outputs = trends, process, Outputs(process)
        self.records, self.history, self.periods = process.records, process.history, process.calendar.periods
        rows = self.records.rows[self.records.counted]
        self.members = (rows, np.arange(len(rows)), np.ones(len(rows)))
        cells = tuple(", ".join(cell) for cell in product(self.periods.labels, STRATA))
        self.parameters = (
            Parameter("infections", POSITIVE, labels=self.periods.labels, attainable=True),
            Parameter("diagnosis_rate", POSITIVE, labels=cells, attainable=True),
            Parameter("undiagnosed_at_start", POSITIVE, labels=STATES, attainable=True),
        )
        sds = self.history.sds if self.history.uncertain else np.full(STAGES, 0.15)
        priors = tuple(map(lognormal_prior, self.history.stages.mean_stay, sds))
        self._stays = Parameter("mean_stay", POSITIVE, priors, STRATA, scale=0.15)
        self._progression = Parameter("progression", REAL, Prior("Normal", mu=0, sigma=1), STRATA)
        noise = Parameter("overdispersion", POSITIVE, lognormal_prior(0.05, 1.0), SERIES, attainable=True)
        self._settings = (trends.scales, *[noise] * overdispersed)
        self.recorded = (self._stays,)

    @property
    def overdispersed(self) -> bool:
        return len(self._settings) > 1

    @cached_property
    def smoother(self) -> Smoother:
        fixed = (*self.trends.parameters, *[self._progression] * self.history.uncertain)
        return Smoother(self.trends, self.process, fixed, self._settings)

    @cached_property
    def mode(self) -> Mode:
        """The empirical-Bayes fit. It also sets the sampler's coordinates, which leaves the posterior as it is."""
        return self.smoother.fit()

    @cached_property
    def _coordinates(self) -> tuple[Values, np.ndarray]:
        steps = slice(self.smoother.first_step, None)
        return self.trends.turned(self.mode.information[steps, steps])

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        records = self.records
        return self._coordinates[0] | {
            "weight": np.ones(len(records.counted)),
            "counted": records.counted,
            "counts": records.counts,
            "form": records.form,
            "constants": records.constants,
            "reported": records.reported,
            "history": self.history.constants,
        }

    @property
    def cost(self) -> int:
        return 40 * len(self.periods)

    def with_row_effect(self) -> Self:
        return self

    def _inputs(self, xp: Namespace, values: Values, arrays: Arrays) -> list[Array]:
        """The kernel's."""
        reach = arrays["reported"]
        return [
            values["infections"],
            values["diagnosis_rate"],
            values.get("mean_stay", arrays["stays"]),
            values["undiagnosed_at_start"],
            values.get("overdispersion", np.zeros(len(SERIES))),
            reach * xp.exp(values[ROW_EFFECT][self.records.rows]) if ROW_EFFECT in values else reach,
            *(arrays[name] for name in ("lengths", "history", "counts", "form")),
        ]

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if not xp.symbolic:
            return self.process.terms(values)
        from .numerics.symbolic import period_terms

        return (period_terms(*self._inputs(xp, values, arrays)) + arrays["constants"])[arrays["counted"]]

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if not xp.symbolic:
            return self.process.terms(values).sum(axis=-1)
        from .numerics.symbolic import summed_terms

        return summed_terms(*self._inputs(xp, values, arrays)) + xp.sum(arrays["constants"])

    def loglik(self, values: Values) -> np.ndarray:
        """It reads no `arrays`, which would cost a fit."""
        return in_batches(lambda part: self.process.terms(part).sum(axis=-1), values, self.cost)

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        stays = [self._progression] * self.history.uncertain
        stays = [self._stays] if "mean_stay" in named else stays
        return (*self.trends.parameters, *stays, *self._settings, self.trends.latent)

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        return self.trends.working(xp, values, self.trends.steps(xp, values, arrays), arrays)

    def working_values(self, sampled: Values) -> Values:
        # A posterior keeps its curves, since latent coordinates are no lasting format.
        return sampled if "infections" in sampled else super().working_values(sampled)

    def start(self) -> Values:
        return self.smoother.values(self.mode.centre)

    def _for_sampler(self, centre: np.ndarray) -> Values:
        """All that may be sampled, at centres of the smoother's."""
        (arrays, turn), values = self._coordinates, self.smoother.sampled(centre)
        walk = values["walk"] @ turn / self.trends.steps(NUMPY, values | {"walk": 1.0}, arrays)
        return values | self.smoother.values(centre) | {"walk": walk}

    def common_axes(self, latent: str) -> np.ndarray:
        return self._coordinates[1]

    def sampled_start(self) -> Values:
        return self._for_sampler(self.mode.centre)

    def sampled_spreads(self) -> Values:
        start, near = self.sampled_start(), self._for_sampler(self.mode.centre + 1e-5 * self.mode.spreads)
        items = [item for item in (*self.sampled(()), self._stays) if item.name in start]
        return {
            item.name: (item.domain.link(near[item.name]) - item.domain.link(start[item.name])) / 1e-5 for item in items
        }

    def read(self, given: Given) -> Values:
        """Unless they are given, nobody is infected before the start, and the counts are Poisson."""
        infections, rates, start = self.parameters
        given.flatten(rates.name, (len(self.periods), STAGES))
        values = {item.name: given.require(item) for item in (infections, rates)}
        defaults: list[tuple[Parameter, Any]] = [
            (start, 0.0),
            (self._stays, self.history.stages.mean_stay),
            *((x, 0.0) for x in self._settings[1:]),
        ]
        for item, default in defaults:
            own = given.get(item.name, item.domain, item.labels, item.attainable)
            values[item.name] = np.where(np.isnan(own), default, own)
        if "overdispersion" in values and not values["overdispersion"].any():
            del values["overdispersion"]  # a calibration would hold intervals against a 0 that none can reach
        if np.isnan(self.process.means(values)).any():
            raise DataError("A diagnosis rate is too high, or a mean stay too short, for periods this long.")
        return values

    def quantities(self) -> list[Quantity]:
        own = (*self.trends.parameters, *[self._stays] * self.history.uncertain, *self._settings)
        rows = [Quantity.of(item, *_MEANINGS[item.name]) for item in own if item.name in _MEANINGS]
        return [*self.outputs.quantities(), *rows]

    @cached_property
    def informed(self) -> int:
        """How many periods come before those last ones whose infections have hardly begun to be diagnosed."""
        size, records = len(self.periods), self.records
        values = {name: np.tile(value, (size, 1)) for name, value in self.start().items()}
        cohorts = values | {"infections": np.eye(size), "undiagnosed_at_start": np.zeros((size, len(STATES)))}
        seen = self.process.means(cohorts)[..., :5].sum(axis=-1) @ (records.reported * (records.counts[:, 4] >= 0))
        return int(np.flatnonzero(seen >= LEAST_SEEN).max(initial=-1)) + 1

    def curve(self, name: str, **options: Any) -> Curve:
        if name == "cdf":
            raise DataError("A back-calculation estimates no incubation, so it cannot serve as one.")
        check_options(options, ["stages"])
        stages = flag("stages", options.get("stages", False))
        return self.outputs.curve(name, stages, self.informed if name == "infections" else 0)

    def _shown(self, name: str, counts: Mapping[str, np.ndarray]) -> np.ndarray:
        """What a check shows in each period."""
        if name != "strata":
            return counts[name]
        staged = counts[name].sum(axis=1)
        return counts[name][:, 2:].sum(axis=1) / np.where(staged > 0, staged, np.nan)

    def _replicate(self, name: str, kept: np.ndarray, values: Values, rng: np.random.Generator) -> np.ndarray:
        return self._shown(name, self.process.draw(values, rng))[kept]

    def checks(self) -> list[Check]:
        xlabel, found = self.periods.clock.calendar_label("Start of the period"), []
        for name, title, ylabel in [
            ("total", "Reported diagnoses", "Diagnoses in the period"),
            ("late", "Late diagnoses", "Diagnoses with AIDS in the period"),
            ("strata", "CD4 counts under 350 at diagnosis", "Share of those with a count"),
            ("aids", "All AIDS diagnoses", "Diagnoses in the period"),
        ]:
            observed = self._shown(name, vars(self.records))
            if (kept := ~np.isnan(observed) & (self.records.reported > 0)).any():
                axes, replicate = Axes(title, xlabel, ylabel, calendar=True), partial(self._replicate, name, kept)
                found.append(Check(axes, self.periods.starts[kept], observed[kept], replicate))
        return found

    def _outcomes(self, counts: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each period's diagnoses, or where that count is empty, the sum of its other counts."""
        records = self.records
        others = np.column_stack([counts["strata"], np.where(records.form[:, 1], counts["aids"], counts["late"])])
        rest = np.where(np.delete(records.counts, STAGES, axis=1) >= 0, others, 0).sum(axis=1)
        return np.where(np.isnan(records.total), rest, counts["total"])[records.counted]

    def outcomes(self) -> np.ndarray:
        return self._outcomes(vars(self.records))

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._outcomes(self.process.draw(values, rng))
