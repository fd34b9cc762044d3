"""The likelihood of one group's counts."""

from __future__ import annotations

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayeshiv.arguments import check_options
from bayeshiv.components.count_noise import count_terms, draw_counts, excess, mixing_terms, saturated, size_of
from bayeshiv.components.walk import TREND_SD, Walk, scale_in, turned_steps
from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood, in_batches
from bayeshiv.core.outputs import Axes, Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL

from . import feedback
from .numerics.laplace import CEILING, Mode, Smoother
from .outputs import Outputs
from .tilting import tilted, tilting_arrays

_OVERDISPERSION_SD = 0.5
#: Past this many periods, a low-rank mass matrix costs more than it gains.
_LONG_SERIES = 120


class CountLikelihood(Likelihood):
    """Independent counts with means Σ_j P(diagnosed in i | infected in j) × infections_j × share reported_i.

    The working values are `infections` and `diagnoses` by period, `walk_scale`, and any `overdispersion`.
    """

    alternatives = ("precision",)
    inputs = ("incubation",)

    def __init__(self, outputs: Outputs, walk: Walk, overdispersed: bool, joint: bool) -> None:
        self.outputs, self.walk, self.overdispersed, self.joint = outputs, walk, overdispersed, joint
        short = walk.size <= _LONG_SERIES
        own = {"adaptation": "low_rank" if short else "diag", "maxdepth": 11}
        # Without `bent`, about one short series in twelve had a divergence at 0.99.
        self.unbent_sampler = own | {"target_accept": 0.997 if short else 0.99, "tune": 1000}
        quick = own | {"target_accept": 0.95 if overdispersed or outputs.varying else 0.9, "tune": 400}
        self.sampler = self.unbent_sampler if joint else quick
        #: Without `bent`, one draw in so many is kept: where an epidemic peaks would leave R-hat near its limit.
        self.thin = 3 if short else 2
        self.series, self.matrix = outputs.series, outputs.course.matrix
        self.counted = self.series.counted
        self.counts, self.reported = self.series.counts[self.counted], self.series.reported[self.counted]
        self.table_rows = rows = self.series.rows[self.counted - outputs.periods.before]
        self.members = (rows, np.arange(len(rows)), np.ones(len(rows)))
        self.log_exposure = np.log(self.series.at_risk) + np.log(outputs.periods.lengths)
        self.log_exposure -= self.log_exposure.max()
        infections = Parameter("infections", POSITIVE, labels=outputs.periods.labels, attainable=True)
        prior = Prior("HalfNormal", sigma=_OVERDISPERSION_SD)
        extra = Parameter("overdispersion", POSITIVE, prior, scale=0.5, attainable=True)
        self._noise, self.varying = (extra,) * overdispersed, outputs.varying
        assumed = self.varying.assumptions.parameters if self.varying else ()
        self.parameters, self.shared = (infections, *self._noise, *assumed), tuple(item.name for item in assumed)
        #: The numbers with priors, at the values that `matrix` has.
        self.assumed = self.varying.assumptions.values() if self.varying else {}
        self.recorded = (Parameter("walk_scale", POSITIVE), replace(infections, name="diagnoses"))

    @property
    def design(self) -> np.ndarray:
        """The chance of being in each count, by period of infection."""
        return self.matrix[self.counted] * self.reported[:, None]

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.counts, self.design, self.log_exposure, self.walk, self.overdispersed)

    @cached_property
    def likeliest_overdispersion(self) -> np.ndarray | None:
        """The empirical-Bayes estimate; None for Poisson counts."""
        return np.exp(self.smoother.choose()[0][1:]) if self.overdispersed else None

    def with_matrix(self, matrix: np.ndarray, guided: bool = True) -> CountLikelihood:
        """The same under one draw of the incubation. If `guided`, its sampler starts from this one's rough fit."""
        other = CountLikelihood(self.outputs, self.walk, self.overdispersed, joint=False)
        other.matrix = matrix
        if guided:
            settings, mode = self._guide
            other.__dict__["_guide"] = settings, other._sampler_smoother().mode(settings, mode.point)
        return other

    def at(self, point: np.ndarray, exact: bool = True) -> CountLikelihood:
        """The same at one point of the assumptions."""
        assert self.varying is not None
        course = self.varying.exact(point) if exact else self.varying.emulated(point)
        other = copy(self)
        other.outputs, other.matrix = replace(self.outputs, course=course), course.matrix
        other.assumed = self.varying.assumptions.values(point)
        for name, kind in vars(CountLikelihood).items():
            if isinstance(kind, cached_property):
                vars(other).pop(name, None)
        return other

    def _sampler_smoother(self) -> Smoother:
        return replace(self.smoother, trend_precision=TREND_SD**-2)

    @cached_property
    def _guide(self) -> tuple[np.ndarray, Mode]:
        """A rough fit under the default priors. It sets the sampler's coordinates, and not the posterior."""
        widths = np.array([self.walk.typical_scale, _OVERDISPERSION_SD][: 1 + self.overdispersed])
        return self._sampler_smoother().choose(
            log_prior=lambda settings: float(np.sum(settings - (np.exp(settings) / widths) ** 2 / 2)), tolerance=0.05
        )

    @cached_property
    def _coordinates(self) -> tuple[Values, np.ndarray]:
        settings, mode = self._guide
        return self.walk.coordinates(mode.information, mode.point, float(np.exp(settings[0])))

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        arrays = {
            "weight": np.ones(len(self.counts)),
            "counts": self.counts,
            "constants": saturated(self.counts),
            "counted": self.counted,
            "reported": self.reported,
            "log_exposure": self.log_exposure,
        }
        with np.errstate(divide="ignore"):  # a period that no count can see
            arrays["log_seen"] = np.maximum(np.log(self.design.sum(axis=0)), -1e30)
        if self.joint:
            arrays |= feedback.components(self.outputs.course) | {"not_before": np.tri(self.walk.size)}
        else:
            arrays |= {"matrix": self.matrix, "design": self.design, "form": np.array([self.walk.order, CEILING])}
        if self.varying:
            arrays |= self.varying.arrays
            designs = arrays["patterns"][:, self.counted] * self.reported[:, None]
            arrays["designs"] = designs.reshape(len(designs), -1)
        (settings, mode), (own, latent) = self._guide, self._coordinates
        return arrays | own | tilting_arrays(self.walk, mode, float(np.exp(settings[0])), latent, arrays | own)

    def bent(self, xp: Namespace, latent: Array, values: Values, arrays: Arrays) -> tuple[Array, Array]:
        return (latent, 0.0) if self.joint else tilted(xp, self.walk.latent.size, latent, values, arrays)

    @property
    def cost(self) -> int:
        return 10 * self.walk.size

    def with_row_effect(self) -> Self:
        return self

    def means(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """Of the counts."""
        means = values["diagnoses"][..., arrays["counted"]] * arrays["reported"]
        return means * xp.exp(values[ROW_EFFECT][..., self.table_rows]) if ROW_EFFECT in values else means

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        means = self.means(xp, values, arrays)
        size = size_of(values["overdispersion"]) if self.overdispersed else None
        terms = count_terms(xp, arrays["counts"], means, size, arrays["constants"])
        return terms if xp.symbolic else np.where((means == 0) & (arrays["counts"] > 0), -np.inf, terms)

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if self.joint or not xp.symbolic:
            return super().total(xp, values, arrays)
        from bayeshiv.numerics.kernel_op import KernelOp

        from .numerics.kernel import varying_loglik, walk_loglik

        size = size_of(values["overdispersion"]) if self.overdispersed else np.zeros(1)
        moving = [values["turned"], values["expected_cases"], size]
        moving += [self.varying.weights(xp, values, arrays)] if self.varying else []
        kernel, design = (varying_loglik, ["designs"]) if self.varying else (walk_loglik, ["log_seen", "design"])
        names = ("from_latent", "to_periods", "log_exposure", *design, "counted", "counts", "form")
        rest = arrays["constants"] + (mixing_terms(xp, arrays["counts"], size) if self.overdispersed else 0.0)
        return KernelOp(kernel, len(moving))(*moving, *(arrays[name] for name in names))[0][0] + xp.sum(rest)

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        typical = self.walk.typical_scale
        scale = Parameter("walk_scale", POSITIVE, Prior("HalfNormal", sigma=typical), scale=0.3)
        if "precision" in named:
            prior = Prior("LogNormal", mu=-2 * np.log(0.6 * typical), sigma=1.5)
            scale = Parameter("precision", POSITIVE, prior, scale=0.6)
        step = (1 + self.counts.sum()) ** -0.5
        total = Parameter("expected_cases", POSITIVE, Prior("LogNormal", mu=np.log(1000), sigma=3), scale=step)
        latent = [self.walk.latent]
        if self.joint:
            labels = tuple(map(str, range(1, feedback.COMPONENTS + 1)))
            latent.append(Parameter("incubation", REAL, labels=labels, spread=feedback.unit_spread))
        return (scale, total, *self.parameters[1:], *latent)

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        if "infections" in values:  # a posterior keeps its curves, since latent coordinates are no lasting format
            return values
        turned = turned_steps(xp, values, arrays)
        logs = self.walk.shape(xp, turned, arrays) + arrays["log_exposure"]
        logs = logs - xp.logsumexp(logs + arrays["log_seen"])[..., None] + xp.log(values["expected_cases"])
        infections = xp.exp(xp.minimum(logs, CEILING))
        if self.joint or self.varying:

            def convolved(part: Values) -> Array:
                return xp.sum(self.drawn_matrix(xp, part, arrays) * part["infections"][..., None, :], axis=-1)

            both = values | {"infections": infections}
            diagnoses = convolved(both) if xp.symbolic else in_batches(convolved, both, self.matrix.size)
            reached = xp.sum(diagnoses[..., arrays["counted"]] * arrays["reported"], axis=-1, keepdims=True)
            infections, diagnoses = (item * (values["expected_cases"] / reached) for item in (infections, diagnoses))
        else:
            diagnoses = infections @ arrays["matrix"].T
        kept: Values = {name: values[name] for name in ("overdispersion", "incubation", *self.shared) if name in values}
        kept |= {"turned": turned, "expected_cases": values["expected_cases"]} if xp.symbolic else {}
        return kept | {"walk_scale": scale_in(values), "infections": infections, "diagnoses": diagnoses}

    def drawn_matrix(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """P(diagnosed in period i | infected in period j), where that is sampled too."""
        if self.varying:
            return self.varying.matrix(xp, values, arrays)
        return feedback.matrix(xp, values["incubation"], arrays)

    def common_axes(self, latent: str) -> np.ndarray | None:
        return self.walk.axes(self.walk.shape(NUMPY, np.eye(self.walk.size - 1), self.arrays))

    def latent_walk(self, values: Values) -> np.ndarray:
        """The `walk` that gives the shape of these infections."""
        arrays, size = self.arrays, self.walk.size
        shapes = np.vstack([self.walk.shape(NUMPY, np.eye(size - 1), arrays), np.ones(size)])
        logs = np.log(np.maximum(values["infections"], 1e-300)) - self.log_exposure
        unit = turned_steps(NUMPY, values | {"walk": 1.0}, arrays)
        return (logs @ np.linalg.inv(shapes))[..., :-1] / unit

    def start(self) -> Values:
        settings, mode = self._guide
        names = ["walk_scale", "overdispersion"][: len(settings)]
        own = dict(zip(names, np.exp(settings)[:, None], strict=True))
        return self.outputs.with_diagnoses(mode.infections, self.matrix) | own | self.assumed

    def sampled_start(self) -> Values:
        total = np.array([self.counts.sum() + 0.5])
        return super().sampled_start() | {"walk": self._coordinates[1], "expected_cases": total}

    def read(self, given: Given) -> Values:
        values = super().read(given)
        # The likelihood does not need the walk's scale; for a summary of these values it is that of their steps.
        steps = np.diff(np.log(np.maximum(values["infections"], 1e-300)) - self.log_exposure, self.walk.order)
        own = {"walk_scale": np.sqrt(np.mean(steps**2, keepdims=True))}
        course = (
            self.varying.exact(self.varying.assumptions.point(NUMPY, values)) if self.varying else self.outputs.course
        )
        return values | own | self.outputs.with_diagnoses(values["infections"], course.matrix)

    def settings(self) -> list[Quantity]:
        """The rows that govern the fit and count nobody."""
        rows = [
            Quantity("walk_scale", lambda values: values["walk_scale"], POSITIVE, "the size of the walk's steps"),
            Quantity("precision", lambda values: values["walk_scale"] ** -2.0, POSITIVE, "the precision of the walk"),
        ]
        return rows + [Quantity.of(item, "the extra variation of the counts") for item in self._noise]

    def quantities(self) -> list[Quantity]:
        return [*self.outputs.quantities(), *self.settings()]

    def curve(self, name: str, **options: Any) -> Curve:
        if name == "cdf":
            raise DataError("A back-calculation estimates no delay, so it cannot serve as an incubation.")
        check_options(options, ["predictive"])
        return self.outputs.curve(name, **options)

    def checks(self) -> list[Check]:
        xlabel = self.outputs.curve("diagnoses").axes.xlabel
        axes = Axes("Reported diagnoses", xlabel, "Diagnoses in the period", calendar=True)
        return [Check(axes, self.outputs.periods.starts[self.counted], self.counts, self.replicate)]

    def outcomes(self) -> np.ndarray:
        return self.counts

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.replicate(values, rng)

    def replicate(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        means = self.means(NUMPY, values, {"counted": self.counted, "reported": self.reported})
        return draw_counts(means, excess(values.get("overdispersion")), rng)
