"""The likelihood of one group's triangle."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from bayeshiv.components.count_noise import count_terms, draw_counts, excess, size_of
from bayeshiv.components.steps import Steps
from bayeshiv.core.likelihood import Likelihood, in_batches
from bayeshiv.core.outputs import Axes, Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE, REAL

from .calendar import Calendar
from .effects import LEVEL, NOISE, Structure
from .laplace import Mode, find_mode
from .numerics.kernel import total_and_gradient
from .prediction import carried_on, outlook_of, sums_ending, to_come
from .triangle import Triangle, exposures

CURVES = ("origins", "cdf")
_KERNEL = ("counts", "exposure", "lower", "upper", "band", "tally")
#: The growth rate is the mean over this many of the latest periods.
_LATELY = 7
#: Past this many cells, the posterior is near enough to normal for longer steps, which keep a daily nowcast quick.
_LARGE, _QUICKER = 2000, {"draws": 800, "target_accept": 0.6}


def _step_sds(values: Values, arrays: Arrays) -> Array:
    return values["effect_sd"] @ arrays["owners"] if "effect_sd" in values else arrays["step_sds"]


_STEPS = Steps(_step_sds)


class NowcastLikelihood(Likelihood):
    """A row is a cell of the triangle. The working values are `level`, `overdispersion` and each effect.

    The posterior holds `effect_sd` where the empirical-Bayes fit does, unless it is given a prior: sampling it takes
    NUTS at least twice as long.
    """

    alternatives = held = ("effect_sd",)
    unpooled = ("level",)

    def __init__(self, triangle: Triangle, calendar: Calendar) -> None:
        self.triangle, self.calendar = triangle, calendar
        self.sampler = {"tune": 100, "target_accept": 0.8} | (_QUICKER if triangle.counts.size > _LARGE else {})
        self.structure = structure = Structure(triangle)
        names = tuple(item.name for item in structure.effects)
        sds = tuple(lognormal_prior(item.sd, item.doubt) for item in structure.effects)
        self._scalars = (
            Parameter("level", POSITIVE, lognormal_prior(*LEVEL)),
            Parameter("overdispersion", POSITIVE, lognormal_prior(*NOISE), triangle.band_labels, attainable=True),
        )
        self._sds = Parameter("effect_sd", POSITIVE, sds, names)
        effects = (Parameter(item.name, REAL, labels=structure.labels(item)) for item in structure.effects)
        self.parameters = (*self._scalars, *effects)
        self._latent = _STEPS.parameter(len(structure.owner))
        self._origin, self._delay = np.nonzero(triangle.seen)

    # The empirical-Bayes fit, which also finds the abrupt steps and sets the sampler's coordinates

    @cached_property
    def mode(self) -> Mode:
        return find_mode(self.structure)

    @cached_property
    def outlook(self) -> dict[str, np.ndarray]:
        return outlook_of(self.structure, self.mode)

    def values_at(self, steps: np.ndarray, settings: np.ndarray, coupling: np.ndarray) -> Values:
        """The working values, from a `Mode`'s numbers."""
        sds, noise = np.split(np.exp(settings), [len(self.structure.effects)], axis=-1)
        return self.structure.values(steps, coupling) | {"effect_sd": sds, "overdispersion": noise}

    @cached_property
    def _turns(self) -> tuple[list[np.ndarray], np.ndarray]:
        """For each effect, the patterns of its steps that are independent in the posterior; and what is known of each.

        Turning independent normal steps leaves their prior as it is.
        """
        mode, turns, known = self.mode, [], []
        root = (mode.root / mode.widths)[:, 1:]
        for sd, place in zip(np.exp(mode.held), self.structure.places.values(), strict=False):
            variances, turn = linalg.eigh(root[:, place].T @ root[:, place])
            turns.append(turn)
            known.append(np.maximum(1 / variances - sd**-2, 0))
        return turns, np.concatenate(known)

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        structure, (turns, known), widths = self.structure, self._turns, self.mode.widths[1:]
        arrays = structure.arrays | self.triangle.for_kernel
        for item, turn in zip(structure.effects, turns, strict=True):
            arrays[f"to_{item.name}"] = ((item.matrix * widths[structure.places[item.name]]) @ turn).T.copy()
        return arrays | {
            "weight": np.ones(len(self._origin)),
            "constant": np.full(1, self.triangle.constant),
            "owners": np.eye(len(structure.effects))[:, structure.owner].copy(),
            "information": known,
            "coupling": self.mode.coupling,
            "step_sds": np.exp(self.mode.held)[structure.owner],
        }

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        return (*self._scalars, *[self._sds] * ("effect_sd" in named), self._latent)

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        turned = _STEPS.from_latent(xp, values, arrays)
        effects = {name: turned[..., place] @ arrays[f"to_{name}"] for name, place in self.structure.places.items()}
        scalars = {item.name: values[item.name] for item in self._scalars}
        return scalars | self.structure.coupled(effects, arrays["coupling"])

    def working_values(self, sampled: Values) -> Values:
        # A posterior keeps its effects, since latent coordinates are no lasting format.
        if "trend" in sampled:
            return {item.name: sampled[item.name] for item in self.parameters}
        return super().working_values(sampled)

    def common_axes(self, latent: str) -> np.ndarray:
        return linalg.block_diag(*self._turns[0])

    def start(self) -> Values:
        return self.values_at(self.mode.steps, self.mode.held, self.mode.coupling)

    def _for_sampler(self, steps: np.ndarray, settings: np.ndarray) -> Values:
        values = self.values_at(steps, settings, self.mode.coupling)
        turned = (steps / self.mode.widths)[..., 1:] @ self.common_axes("walk")
        return values | {"walk": _STEPS.to_latent(turned, values, self.arrays)}

    def sampled_start(self) -> Values:
        return self._for_sampler(self.mode.steps, self.mode.held)

    def sampled_spreads(self) -> Values:
        mode, count = self.mode, len(self.structure.effects)
        errors = np.diag(mode.setting_errors)[count:]
        moves = np.vstack([mode.root, np.zeros((len(errors), len(mode.steps)))])
        settings = np.vstack([np.zeros((len(mode.root), len(mode.held))), errors])
        start, near = (
            self.sampled_start(),
            self._for_sampler(mode.steps + 1e-5 * moves, mode.held + 1e-5 * settings),
        )
        return {x.name: (x.domain.link(near[x.name]) - x.domain.link(start[x.name])) / 1e-5 for x in self.sampled(())}

    def read(self, given: Given) -> Values:
        """Only `level` is needed. Other effects are 0, and the counts Poisson, unless they are given."""
        values = {"level": given.require(self._scalars[0])}
        for item in self.parameters[1:]:
            own = given.get(item.name, item.domain, item.labels, item.attainable)
            values[item.name] = np.nan_to_num(own)
        return values

    # The likelihood

    @property
    def cost(self) -> int:
        return 4 * self.triangle.counts.size

    def means(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """Of each row."""
        sums = self.structure.sums(xp, values, arrays)
        return self.structure.means(xp, sums, arrays)[..., self._delay, self._origin]

    def sizes(self, values: Values) -> Array:
        return size_of(values["overdispersion"])[..., self.triangle.band[self._delay]]

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        return count_terms(xp, self.outcomes(), self.means(xp, values, arrays), self.sizes(values))

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if not xp.symbolic:
            return self.row_terms(xp, values, arrays).sum(axis=-1)
        from bayeshiv.numerics.kernel_op import KernelOp

        inputs = self.structure.predictors(xp, values, arrays), size_of(values["overdispersion"])
        return (
            KernelOp(total_and_gradient, 2)(*inputs, *(arrays[name] for name in _KERNEL))[0][0] + arrays["constant"][0]
        )

    def loglik(self, values: Values) -> np.ndarray:
        """It reads no `arrays`, which would cost a fit."""
        return in_batches(lambda part: self.total(NUMPY, part, self.structure.arrays), values, self.cost)

    def outcomes(self) -> np.ndarray:
        return self.triangle.counts[self._origin, self._delay]

    def row_names(self) -> list[str]:
        first = self.calendar.count - self.triangle.size
        texts = {origin: self.calendar.text(first + origin) for origin in np.unique(self._origin).tolist()}
        return [f"{texts[origin]} + {delay}" for origin, delay in zip(self._origin, self._delay, strict=True)]

    def drawn_triangle(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        counts = np.zeros(self.triangle.counts.shape)
        with np.errstate(over="ignore"):  # prior draws go far out
            means = np.minimum(self.means(NUMPY, values, self.structure.arrays), 1e100)
        noise = excess(values["overdispersion"])[self.triangle.band[self._delay]]
        counts[self._origin, self._delay] = draw_counts(means, noise, rng)
        return counts

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.drawn_triangle(values, rng)[self._origin, self._delay]

    # What a fit gives

    def _delay_shares(self, values: Values) -> np.ndarray:
        """Of the cases reported within `max_delay`, at the present pace. The weekdays of origin weigh alike."""
        triangle, arrays = self.triangle, self.structure.arrays
        delays, shares = np.arange(triangle.max_delay + 1), arrays["knot_shares"]
        pace = (
            values["cohort_swing"][..., -1:] * arrays["early"]
            + values["swing"][..., triangle.size - 1 :: triangle.size]
        )
        log_odds = (self.structure.sums(NUMPY, values, arrays)["delay"][..., 0, :] + pace @ shares.T)[..., None, :]
        exposure = np.ones(len(delays))
        if triangle.weekday is not None:
            days = np.add.outer(np.arange(7), delays)
            by_delay = shares @ values["weekday_by_delay"].reshape(*pace.shape, 7)
            log_odds = log_odds + values["report_weekday"][..., days % 7] + by_delay[..., delays, days % 7]
            exposure = exposures(np.isin(np.arange(len(delays) + 7) % 7, triangle.closed_weekdays), days)
        odds = exposure * np.exp(np.clip(log_odds, -50, 50))
        reported = np.mean(odds * np.exp(-np.cumsum(np.log1p(odds), axis=-1)), axis=-2)
        return reported / reported.sum(axis=-1, keepdims=True)

    def _mean_delay(self, values: Values) -> np.ndarray:
        return self._delay_shares(values) @ np.arange(self.triangle.max_delay + 1.0)[:, None] * self.calendar.step

    def _growth_rate(self, values: Values) -> np.ndarray:
        back = min(_LATELY, self.triangle.size - 1)
        return -(values["trend"] + values["origin_walk"])[..., [-back]] / (back * self.calendar.step)

    def quantities(self) -> list[Quantity]:
        growth = f"the growth rate over the last {_LATELY} periods"
        return [
            Quantity("growth_rate", self._growth_rate, REAL, growth, "per time", headline=True),
            Quantity("mean_delay", self._mean_delay, POSITIVE, "the mean delay at present", "time", headline=True),
            Quantity.of(self._scalars[1], "the extra variation of the counts"),
        ]

    def mle_quantities(self) -> list[Quantity]:
        return [*self.quantities(), Quantity.of(self._sds, "the standard deviation of an effect's steps")]

    def _expected(self, width: int, values: Values, at: np.ndarray) -> np.ndarray:
        more = to_come(self.structure, carried_on(self.structure, values)).sum(axis=-2)
        recent = self.triangle.net[-self.triangle.max_delay :].sum(axis=1) + more
        return sums_ending(self.triangle, recent, self.calendar.ends_of_sums(width, at), width)

    def _cdf(self, values: Values, at: np.ndarray) -> np.ndarray:
        shares = np.minimum(np.cumsum(self._delay_shares(values), axis=-1), 1)
        place = np.floor(at / self.calendar.step + 1e-6).astype(int)
        return np.where(place < 0, 0.0, shares[..., np.clip(place, 0, self.triangle.max_delay)])

    def curve(self, name: str, width: int = 1) -> Curve:  # type: ignore[override]
        """Here "origins" is what is reported plus the mean of what is to come. The fits add chance to that."""
        calendar, clock = self.calendar, self.calendar.ticks.clock
        if name == "cdf":
            axes = Axes("The delay at present", f"Delay ({clock.units})", "Share reported by then", style="step")
            return Curve(self._cdf, FRACTION, calendar.step * np.arange(self.triangle.max_delay + 1), axes)
        at = calendar.starts(calendar.ends_of_sums(width))
        ylabel = "Cases in the period" if width == 1 else f"Cases in the {width} periods up to it"
        axes = Axes("Nowcast", clock.calendar_label("Start of the period of origin"), ylabel, calendar=True)
        return Curve(partial(self._expected, width), POSITIVE, at, axes)

    def _summed(self, by: str, counts: np.ndarray) -> np.ndarray:
        if by == "delay":
            return counts.sum(axis=0)
        return np.bincount(self.triangle.report.ravel(), counts.ravel())[self.triangle.first : self.triangle.size]

    def _replicate(self, by: str, values: Values, rng: np.random.Generator) -> np.ndarray:
        return self._summed(by, self.drawn_triangle(values, rng))

    def checks(self) -> list[Check]:
        triangle, calendar = self.triangle, self.calendar
        starts = calendar.starts(np.arange(triangle.first - triangle.size, 0) + calendar.count)
        xlabel = calendar.ticks.clock.calendar_label("Start of the period of report")
        shown = {
            "report": (Axes("Reports in each period", xlabel, "Cases", calendar=True), starts),
            "delay": (Axes("Reports by delay", "Delay (periods)", "Cases"), np.arange(triangle.max_delay + 1.0)),
        }
        return [Check(*shown[by], self._summed(by, triangle.counts), partial(self._replicate, by)) for by in shown]
