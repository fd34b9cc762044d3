"""What the likelihoods in continuous time and on a grid share.

Cases fall into patterns: one for each set of covariate values and, where the likelihood conditions on them, for each
reporting lag or origin. With h the intensity's shape, a pattern's cases have the density h(x) f(s) / Z, where Z
integrates h f over what can be seen. The full likelihood adds a Poisson term for the pattern's count. Its mean,
`expected_cases`, is well determined whatever the delay, which straightens the ridge between total and median.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayeshiv.components.delay import Delay
from bayeshiv.components.predictor import Covariates
from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.outputs import Axes, Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.errors import DataError
from bayeshiv.families.base import LOG_ZERO, lognormal_prior
from bayeshiv.limits import within_limit
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.numerics.rows import collapse

from .cases import Cases, Plane
from .delays import FamilyDelay, FreeDelay
from .intensity import Smooth

#: Past this many cases, a predictive draw simulates this many and scales them up.
_MOST_SIMULATED = 20_000
_BINS = 12
#: The record for a gradient takes some 300 bytes a cell.
_MOST_RECORDED = 3_000_000


def pattern_labels(covariates: Covariates, design: np.ndarray) -> tuple[str, ...]:
    """A label for each row of a centred design, such as "age_group=children"."""
    columns = covariates.decode(design)
    return tuple(
        " & ".join(
            f"{name}={cell if isinstance(cell, str) else format(cell, '.10g')}"
            for name, cell in zip(columns, row, strict=True)
        )
        for row in zip(*columns.values(), strict=True)
    )


class PlaneLikelihood(Likelihood):
    #: The cases as they were given, and the delay of each distinct row.
    _given: Cases
    _delays: np.ndarray
    totals_by_row = True

    def __init__(
        self, cases: Cases, plane: Plane, shape: Smooth | None, delay: FamilyDelay | FreeDelay, lag: FamilyDelay | None
    ) -> None:
        """`shape` is None for a random walk."""
        self.cases, self.plane, self.shape, self.delay, self.lag = cases, plane, shape, delay, lag
        self.covariates = delay.delay.covariates if isinstance(delay, FamilyDelay) else None
        self._parts: list[FamilyDelay | FreeDelay] = [delay] if lag is None else [delay, lag]
        self.alternatives = (*delay.alternatives, *([] if lag is None else [lag.delay.median_name]))
        families = [part.delay for part in self._parts if isinstance(part, FamilyDelay)]
        self.recorded = tuple(item for family in families for item in family.parameters)
        #: With an effect for each row, each is a pattern. Those with the same covariates share `expected_cases`.
        self._by_row = isinstance(delay, FamilyDelay) and delay.delay.row_effect
        few = shape is not None and isinstance(delay, FamilyDelay)
        self.sampler = (
            {"target_accept": 0.95, "tune": 400, "adaptation": "low_rank"} if few else {"target_accept": 0.98}
        )
        #: The delay and the lag, where each has a family.
        self.families: list[Delay] = families
        self.starts = min([self.starts, *(item.starts for item in families)])
        self.arrays = {
            "length": np.array(plane.until - plane.start),
            "horizon": np.array(plane.horizon),
            "known_cdf": np.array(delay.known or 1.0),
            "death_rate": np.array(plane.death_rate),
        }

    def _set_patterns(self, design: np.ndarray, weight: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
        """Group rows into patterns, fix the parameters, and return one row of each pattern."""
        rows, counts, self._pattern = collapse([np.zeros(len(weight)), design[:, ::-1], *conditions], weight)
        self.arrays |= {"weight": weight, "count": counts}
        self.designs = design[rows]
        groups, self._group_counts = self.designs, counts
        if self._by_row:
            firsts, self._group_counts, self._group = collapse([0 * counts, self.designs[:, -2::-1]], counts)
            groups = self.designs[firsts, :-1]
        self.labels = pattern_labels(self.covariates, groups) if self.covariates and self.is_full else None
        self._level = (Parameter("expected_cases", POSITIVE, lognormal_prior(200, 3), self.labels),) * self.is_full
        own = self.shape.parameters if self.shape else ()
        self.parameters = (*self._level, *own, *(item for part in self._parts for item in part.parameters))
        return rows

    @property
    def is_full(self) -> bool:
        return self.plane.likelihood == "full"

    @abstractmethod
    def _terms(self, xp: Namespace, values: Values, arrays: Arrays) -> tuple[Array, Array]:
        """log h f for each row, and log Z for each pattern."""

    @abstractmethod
    def _draw(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> Cases:
        """That many exact cases of each pattern. Sorted by `number`, they are in the order of the patterns."""

    @abstractmethod
    def origin_curve(self, name: str) -> Curve:
        """`origins` or `cumulative_origins`, for the full likelihood."""

    @abstractmethod
    def expected_counts(self, values: Values, edges: np.ndarray) -> np.ndarray:
        """The expected cases for each period of origin and of event, at unbatched values."""

    def _pattern_terms(self, xp: Namespace, values: Values, arrays: Arrays, log_z: Array) -> Array:
        """What each case of a pattern adds."""
        if "expected_cases" in values or not self.is_full:
            # Two logs this far out would cancel to noise, which could pass for a good fit.
            log_z = xp.where(log_z < -1e9, -LOG_ZERO, log_z)
        if not self.is_full:
            return -log_z
        if "expected_cases" not in values:
            return -xp.exp(log_z) / arrays["count"]
        if self._by_row:
            expected = values["expected_cases"]
            return (xp.log(expected) - expected / self._group_counts)[..., self._group] - log_z
        return xp.log(values["expected_cases"]) - values["expected_cases"] / arrays["count"] - log_z

    def _expected_cases(self, values: Values) -> np.ndarray:
        """Of each pattern."""
        if "expected_cases" not in values:
            return self.arrays["count"]
        if self._by_row:
            return (values["expected_cases"] / self._group_counts)[..., self._group] * self.arrays["count"]
        return values["expected_cases"]

    def _by_group(self, each: np.ndarray) -> np.ndarray:
        """Sums over the patterns that share `expected_cases`."""
        return each @ np.eye(len(self._group_counts))[self._group] if self._by_row else each

    @abstractmethod
    def _rebuilt(self, cases: Cases, delay: FamilyDelay) -> Self:
        """With these in place of `_given` and `delay`."""

    def with_row_effect(self) -> Self:
        return self.with_group_effect(np.arange(self._given.number.max(initial=0) + 1))

    def with_group_effect(self, first_rows: np.ndarray) -> Self:
        """The rows of a group then share one integral over the plane."""
        if not isinstance(self.delay, FamilyDelay) or self.members is None:
            raise DataError(
                "`effect` and `group_effects` need a family for the delay and Poisson counts, as covariates do."
            )
        cases = replace(self._given, design=np.column_stack([self._given.design, first_rows[self._given.number]]))
        return self._rebuilt(cases, replace(self.delay, delay=replace(self.delay.delay, row_effect=True)))

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        own, log_z = self._terms(xp, values, arrays)
        return own + self._pattern_terms(xp, values, arrays, log_z)[..., self._pattern]

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        own, log_z = self._terms(xp, values, arrays)
        shared = self._pattern_terms(xp, values, arrays, log_z)
        return xp.sum(arrays["weight"] * own, axis=-1) + xp.sum(arrays["count"] * shared, axis=-1)

    def prefers_tape(self, draws: int) -> bool:
        return super().prefers_tape(draws) and draws * self.cost <= _MOST_RECORDED

    def _all_starts(self) -> Values:
        start = {"expected_cases": self._group_counts} if self.is_full else {}
        start |= self.shape.start() if self.shape else {}
        return start | {name: value for part in self._parts for name, value in part.start().items()}

    def start(self) -> Values:
        return self._all_starts()

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        own = self.shape.parameters if self.shape else ()
        return (*self._level, *own, *(item for part in self._parts for item in part.sampled(named)))

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        for part in self._parts:
            values = part.natural(xp, values, arrays)
        return values

    def read(self, given: Given) -> Values:
        own = {item.name for part in self._parts for item in part.parameters}
        values = {name: value for part in self._parts for name, value in part.read(given).items()}
        values |= {
            item.name: given.require(item)
            for item in self.parameters
            if item.name not in own and item not in self._level
        }
        if not any(item in self._level for item in self.parameters):
            return values
        # The level may be given as any of the rows that are proportional to it.
        for quantity in self._level_quantities():
            wanted = given.get(quantity.name, POSITIVE, quantity.labels)
            if not np.isnan(wanted).any():
                return values | {"expected_cases": wanted / quantity(values | {"expected_cases": np.ones(len(wanted))})}
        return values | {"expected_cases": given.require(self._level[0])}

    def effects(self) -> dict[str, list[tuple[str, int]]]:
        return self.delay.delay.effects() if isinstance(self.delay, FamilyDelay) else {}

    def compared(self) -> tuple[str, ...]:
        """Strata are tested for one delay; each keeps its own intensity."""
        return tuple(item.name for item in self.delay.parameters) if isinstance(self.delay, FamilyDelay) else ()

    @abstractmethod
    def _totals(self, values: Values) -> np.ndarray:
        """The expected origins of each pattern over the whole window."""

    def _level_quantities(self) -> list[Quantity]:
        return [
            Quantity.of(self._level[0], "the expected number of cases seen"),
            Quantity(
                "total_origins",
                lambda values: self._by_group(self._totals(values)),
                POSITIVE,
                "the expected total of seen and unseen origins",
                labels=self.labels,
                headline=True,
            ),
        ]

    def quantities(self) -> list[Quantity]:
        delays = [quantity for part in self._parts for quantity in part.quantities(self.arrays)]
        return [
            *(self.shape.quantities() if self.shape else []),
            *delays,
            *(self._level_quantities() if self.is_full else []),
        ]

    def curve(self, name: str, covariates: Mapping[str, Any] | None = None) -> Curve:  # type: ignore[override]
        return self.origin_curve(name) if "origins" in name else self.delay.curve(name, self.arrays, covariates)

    def origin_axes(self, title: str, ylabel: str, style: str = "line") -> Axes:
        return Axes(title, self.plane.clock.calendar_label("Time of origin"), ylabel, calendar=True, style=style)

    # Generating data

    def _counts(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        if not self.is_full:
            return self.arrays["count"].astype(np.int64)
        return np.asarray(rng.poisson(np.minimum(self._expected_cases(values), 1e15)))

    def simulate(self, values: Values, rng: np.random.Generator) -> Cases:
        counts = self._counts(values, rng)
        within_limit("simulated rows", counts.sum(), "Lower `expected_cases`.")
        return self._draw(values, counts, rng)

    def _replica(self, values: Values, rng: np.random.Generator) -> Cases:
        counts = self._counts(values, rng)
        if counts.sum() <= _MOST_SIMULATED or not self.is_full:
            return self._draw(values, counts, rng)
        cases = self._draw(values, rng.multinomial(_MOST_SIMULATED, counts / counts.sum()), rng)
        cases.weight[:] = rng.multinomial(counts.sum(), cases.weight / cases.weight.sum())
        return cases

    def _bins(self, which: str) -> np.ndarray:
        plane = self.plane
        ends = {"origin": (plane.start, plane.until), "event": (plane.start, plane.end)}
        if which == "delay":
            return np.linspace(0, min(plane.longest, 1.25 * self.cases.delay.max() or plane.longest), _BINS + 1)
        return np.linspace(*ends[which], _BINS + 1)

    def _histogram(self, cases: Cases, which: str) -> np.ndarray:
        edges = self._bins(which)
        places = np.searchsorted(edges[1:-1], getattr(cases, which).mean(axis=1) - self.plane.tolerance)
        return np.bincount(places, cases.weight, len(edges) - 1).astype(float)

    def _delay_of(self, cases: Cases) -> np.ndarray:
        """The middle of what each row allows."""
        return np.minimum(cases.delay, self.plane.span).mean(axis=1)

    def outcomes(self) -> np.ndarray:
        return self._delays

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each from a new case of the same pattern."""
        patterns = self._pattern.repeat(counts)
        cases = self._draw(values, np.bincount(patterns, minlength=len(self.designs)), rng)
        delays = np.empty(len(patterns))
        delays[np.argsort(patterns, kind="stable")] = self._delay_of(cases)[np.argsort(cases.number, kind="stable")]
        return delays

    def checks(self) -> list[Check]:
        def check(which: str, xlabel: str) -> Check:
            edges = self._bins(which)
            return Check(
                Axes(f"Cases by {xlabel.split(' (')[0].lower()}", xlabel, "Cases", calendar=which != "delay"),
                (edges[:-1] + edges[1:]) / 2,
                self._histogram(self.cases, which),
                lambda values, rng: self._histogram(self._replica(values, rng), which),
            )

        return [
            check("event", self.plane.clock.calendar_label("Time of event")),
            check("delay", f"Delay ({self.plane.clock.units})"),
        ]


def pick(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices drawn in proportion to exp(log_weights)."""
    shares = np.exp(log_weights - NUMPY.logsumexp(log_weights))
    return rng.choice(len(shares), count, p=shares / shares.sum())
