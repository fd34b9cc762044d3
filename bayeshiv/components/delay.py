"""A delay as part of a model: its family's parameters, covariate effects, summary rows and curves."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.outputs import Axes, Curve, Quantity
from bayeshiv.core.parameters import Given, Parameter, Values
from bayeshiv.errors import DataError
from bayeshiv.families import Family
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE
from bayeshiv.units import Clock

from .predictor import Covariates

DELAY_CURVES = ("cdf", "survival", "density", "hazard")


def delay_axes(name: str, clock: Clock, longest: float | None = None, style: str = "line") -> Axes:
    """Labels for one of `DELAY_CURVES`; `longest` is the longest delay that the study could see."""
    title, ylabel = {
        "cdf": ("Distribution of the delay", "Probability of the event by then"),
        "survival": ("Survival", "Probability of no event yet"),
        "density": ("Density of the delay", f"Density ({clock.per_unit})"),
        "hazard": ("Hazard", f"Hazard ({clock.per_unit})"),
    }[name]
    return Axes(title, f"Time since the origin ({clock.units})", ylabel, style=style, shade_from=longest)


@dataclass(frozen=True, eq=False)
class Delay:
    """`span` is the study's time span, which anchors default priors. `prefix` tells two delays apart.

    With `row_effect`, a design has one more column: the row of the user's table, which picks its `ROW_EFFECT`.
    """

    family: type[Family]
    span: float
    covariates: Covariates | None = None
    prefix: str = ""
    noun: str = "delay"
    row_effect: bool = False

    #: The most starts that its MLE needs, and any settings that its sampler does.
    starts: ClassVar[int] = 5
    sampler: ClassVar[Mapping[str, Any]] = {}

    @property
    def varies(self) -> bool:
        """Whether it differs between the rows of a design."""
        return bool(self.covariates) or self.row_effect

    @property
    def ratio(self) -> str:
        return f"{self.family.acts_on}_ratio"

    @property
    def median_name(self) -> str:
        return f"{self.prefix}median"

    def _own(self) -> list[Parameter]:
        family, priors = self.family, self.family.default_priors(self.span)
        return [
            Parameter(
                self.prefix + name,
                domain,
                priors[name],
                scale=3 / self.span if domain.lower < 0 and family.dimensions[name] else 1.0,
                reach=self._reach(name),
                attainable=name in family.may_be_zero,
            )
            for name, domain in family.domains.items()
        ]

    def _reach(self, name: str) -> float:
        # A hazard that climbs steeply starts many powers of ten below its average.
        if self.family.acts_on == "hazard" and len(self.family.domains) > 1:
            return 20.0 if name in self.family.may_be_zero else 100.0
        return 15.0 if name == self.family.size else 8.0

    def _effects(self) -> list[Parameter]:
        return [self.covariates.parameter(self.ratio)] if self.covariates else []

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self._own(), *self._effects())

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        by_default = self.family.prior_on_median and self.prefix + self.family.size not in named
        return (self._median(), *self.beside) if self.median_name in named or by_default else self.parameters

    def _median(self) -> Parameter:
        return Parameter(self.median_name, POSITIVE, lognormal_prior(self.span / 2, 1.5))

    @property
    def beside(self) -> tuple[Parameter, ...]:
        """The parameters that go with one point of the distribution function, such as the median."""
        own = {parameter.name: parameter for parameter in self._own()}
        beside = [
            own.get(self.prefix + name) or Parameter(self.prefix + name, domain, prior)
            for name, (domain, prior) in self.family.beside_median(self.span).items()
        ]
        return (*beside, *self._effects())

    def natural(self, xp: Namespace, values: Values) -> Values:
        """`values` with the family's own parameters in place of a sampled median."""
        if self.median_name not in values:
            return values
        rest = dict(values)
        return self.through(xp, rest.pop(self.median_name), np.float64(0.5), rest)

    def through(self, xp: Namespace, time: Array, p: Array, values: Values) -> Values:
        """`values` with the family's own parameters in place of `beside`, if a share `p` has the event by `time`."""
        rest = dict(values)
        others = {name: rest.pop(self.prefix + name) for name in self.family.beside_median(self.span)}
        return rest | {self.prefix + name: value for name, value in self.family.through(xp, time, p, others).items()}

    def start(self, median: float) -> Values:
        own = {self.prefix + name: np.array([value]) for name, value in self.family.typical(median).items()}
        return own | {parameter.name: np.zeros(parameter.size) for parameter in self._effects()}

    def sampled_start(self, values: Values) -> Values:
        """For what is sampled and is neither a parameter nor a row."""
        return {}

    def read(self, given: Given) -> Values:
        """A user's values, with the median allowed in place of the family's scale or rate."""
        size = self.prefix + self.family.size
        median = given.get(self.median_name, POSITIVE)
        has_size = not np.isnan(given.get(size, self.family.domains[self.family.size], edge=True)).any()
        chosen = self.parameters if has_size or np.isnan(median).any() else (self._median(), *self.beside)
        return self.natural(NUMPY, {parameter.name: self.required(given, parameter) for parameter in chosen})

    def required(self, given: Given, parameter: Parameter) -> np.ndarray:
        """One of its parameters, from the row that a summary shows for it."""
        return given.require(parameter)

    def _bound(self, xp: Namespace, values: Values) -> Family:
        return self.family.bind(xp, {name: values[self.prefix + name] for name in self.family.domains})

    def member(self, xp: Namespace, values: Values, design: Array | None = None) -> Family:
        """The distribution at the reference profile, or for each row of a centred design."""
        member = self._bound(xp, values)
        if design is None:
            return member
        if self.row_effect:
            rows = design[:, -1].astype("int64")
            member = member.shifted(values[ROW_EFFECT][..., rows] if ROW_EFFECT in values else 0.0 * rows)
        return self._with_covariates(member, values, design)

    def _with_covariates(self, member: Family, values: Values, design: Array) -> Family:
        if not self.covariates:
            return member
        effects, terms = values[f"log_{self.ratio}"], len(self.covariates.terms)
        if member.xp.symbolic:  # a few columns: elementwise work fuses, where a BLAS call would not
            return member.shifted(sum(effects[place] * design[:, place] for place in range(terms)))
        return member.shifted(effects @ design[:, :terms].T)

    def at_profile(self, xp: Namespace, values: Values, profile: np.ndarray | None) -> Family:
        """The distribution for what `profile` gives, with no row's own effect."""
        member = self.member(xp, values)
        return member if profile is None else self._with_covariates(member, values, profile)

    def effects(self) -> dict[str, list[tuple[str, int]]]:
        found: dict[str, list[tuple[str, int]]] = {}
        for place, column in enumerate(self.covariates.column_of if self.covariates else ()):
            found.setdefault(column, []).append((f"log_{self.ratio}", place))
        return found

    def describe(self) -> str:
        return self.family.name

    def sentence(self) -> str:
        """What the report's methods add, after a space."""
        return ""

    def _own_rows(self) -> list[Quantity]:
        return [
            Quantity.of(parameter, f"the {name} parameter of the {self.noun}", self.family.dimensions[name])
            for name, parameter in zip(self.family.domains, self._own(), strict=True)
        ]

    def quantities(self, headline: bool = True) -> list[Quantity]:
        noun, family = self.noun, self.family
        rows = [
            *self._own_rows(),
            Quantity(
                self.median_name,
                lambda values: self.member(NUMPY, values).quantile(0.5),
                POSITIVE,
                f"the median {noun}",
                "time",
                headline=headline,
            ),
            Quantity(
                f"{self.prefix}mean",
                lambda values: self.member(NUMPY, values).mean(),
                POSITIVE,
                f"the mean {noun}",
                "time",
            ),
        ]
        if self.covariates:
            rows.append(
                Quantity(
                    self.ratio,
                    lambda values: np.exp(values[f"log_{self.ratio}"]),
                    POSITIVE,
                    f"the {family.acts_on} ratio",
                    labels=self.covariates.terms,
                    headline=True,
                )
            )
        return rows

    def profile(self, covariates: Mapping[str, Any] | None) -> np.ndarray | None:
        """The one-row design for a user's covariate values."""
        if self.covariates:
            return self.covariates.profile(covariates)[None]
        if covariates:
            raise DataError("This model has no covariates, so `covariates` cannot be given.")
        return None

    def curve(self, name: str, clock: Clock, longest: float, covariates: Mapping[str, Any] | None = None) -> Curve:
        """One of `DELAY_CURVES`, by default to half as far again as the `longest` delay the study could see."""
        design = self.profile(covariates)
        probability = name in ("cdf", "survival")
        at = np.linspace(0, 1.5 * longest, 121)[0 if probability else 1 :]

        def symbolic(xp: Namespace, values: Values, at: np.ndarray) -> Array:
            member = self.at_profile(xp, values, design)
            if name == "hazard":
                return xp.exp(member.log_density(at) - member.log_survival(at))
            return xp.exp(getattr(member, f"log_{name}")(at))

        return Curve(
            lambda values, at: getattr(self.at_profile(NUMPY, values, design), name)(at),
            FRACTION if probability else POSITIVE,
            at,
            delay_axes(name, clock, longest),
            symbolic=symbolic,
        )
