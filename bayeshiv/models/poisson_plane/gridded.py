"""The Poisson plane on a grid of periods: the paper's discrete model, and the reporting triangle."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayeshiv.components.count_noise import draw_counts, terms_in_logs
from bayeshiv.core.outputs import Curve, Quantity
from bayeshiv.core.parameters import Arrays, Parameter, Values
from bayeshiv.errors import DataError
from bayeshiv.families.base import LOG_ZERO, lognormal_prior
from bayeshiv.limits import within_limit
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL
from bayeshiv.numerics.rows import collapse, run_starts, spread

from .cases import Cases, Plane
from .delays import FamilyDelay, FreeDelay, longest_counted, step_arrays
from .grid import Cells, Grid
from .intensity import Smooth, Wandering
from .likelihood import PlaneLikelihood, pick
from .periods import PERIOD_TITLES, by_calendar, over_periods, period_times

_SMALLER = "Raise `step`, or give a lower `max_delay`."
_OVERDISPERSION = Parameter("overdispersion", POSITIVE, lognormal_prior(0.3, 0.75), reach=5.5, attainable=True)


def _flat(xp: Namespace, table: Array) -> Array:
    return table.ravel() if xp.symbolic else table.reshape(*table.shape[:-2], -1)


def _padded(cells: Cells, *columns: np.ndarray) -> list[np.ndarray]:
    """Each column with a row for each case, filled up with −1."""
    sizes = np.bincount(cells.row)
    within_limit("grid cells", len(sizes) * int(sizes.max()), _SMALLER)
    tables = [np.full((len(sizes), sizes.max()), -1) for _ in columns]
    for table, column in zip(tables, columns, strict=True):
        table[cells.row, spread(sizes)[1]] = column
    return tables


class GridLikelihood(PlaneLikelihood):
    """Counts are Poisson, or negative binomial with variance mean + (overdispersion × mean)².

    For a random walk, the MLE has no prior to smooth with: it gives each period a free level, maximised out here.
    """

    def __init__(
        self,
        cases: Cases,
        plane: Plane,
        shape: Smooth | None,
        delay: FamilyDelay | FreeDelay,
        lag: FamilyDelay | None,
        grid: Grid,
        cells: Cells,
        overdispersed: bool,
    ) -> None:
        super().__init__(cases, plane, shape, delay, lag)
        self.grid, self.overdispersed, self.one_each = grid, overdispersed, cells.one_each
        self.periods = periods = grid.origin_periods
        self.reported = np.bincount(cells.period, (cases.weight / np.bincount(cells.row))[cells.row], periods)
        period, step, lags = _padded(cells, cells.period, cells.delay, cells.lag)
        rows, weight, row_of = collapse([period, step, lags, cases.design], cases.weight)
        self.members = None if overdispersed else (cases.number, row_of, cases.weight)
        self._given, self._given_cells, self._delays = cases, cells, self._delay_of(cases)[rows]
        period, step, lags, design = period[rows], step[rows], lags[rows], cases.design[rows]
        kinds, _, kind = collapse([np.zeros(len(rows)), design], weight)
        self.arrays |= {
            "step_times": grid.step * np.arange(grid.steps),
            **step_arrays("", grid.step, grid.steps, longest_counted(grid, plane)),
            **step_arrays("lag_", grid.step, grid.size, np.inf),
            "patterns": design[kinds],
            "middles": np.clip(grid.middles[:periods] - plane.start, 0, plane.until - plane.start),
            "log_exposure": np.log(np.maximum(grid.exposure[:periods], 1e-300) * np.diff(grid.edges)[:periods]),
            "period": np.maximum(period, 0),
            "cell": kind[:, None] * grid.steps + np.maximum(step, 0),
            "lag": np.maximum(lags, 0),
            "padding": np.where(period < 0, LOG_ZERO, 0.0),
        }
        if self.one_each:
            self.arrays |= {name: self.arrays[name][:, 0] for name in ("period", "cell", "lag")}
        limit = grid.size - 1 - lags[:, 0] * (plane.lag_model == "stratified")
        window = np.column_stack([period[:, 0], period.max(axis=1)])
        window = window if plane.likelihood == "truncated" else np.tile([0, periods - 1], (len(rows), 1))
        first = self._set_patterns(design, weight, limit, window)
        self._kinds, self._limits, self._windows = kind[first], limit[first], window[first]
        self._add_normaliser()
        self._cells = period[:, 0], step[:, 0], weight
        self._wandering = Wandering(self.reported, self.arrays["log_exposure"])
        if shape is None:
            self.arrays |= self._wandering.coordinates[0]
            self.parameters = self.parameters[self.is_full :]
            self.recorded += (Parameter("log_levels", REAL, labels=tuple(map(str, range(periods)))),)
            self.profiled = periods - (not self.is_full)
        if overdispersed:
            self._add_triangle()

    def _rebuilt(self, cases: Cases, delay: FamilyDelay) -> Self:
        return type(self)(cases, self.plane, self.shape, delay, self.lag, self.grid, self._given_cells, False)

    def _add_normaliser(self) -> None:
        width, lags = np.diff(self._windows).max() + 1, self.grid.size if self.lag else 1
        within_limit("grid cells", len(self._limits) * width * lags, _SMALLER)
        offset, lag = (item.ravel() for item in np.indices((width, lags)))
        period = self._windows[:, :1] + offset
        room = self._limits[:, None] - period - lag
        valid = (period <= self._windows[:, 1:]) & (room >= 0)
        used = valid.any(axis=0)
        self.arrays |= {
            "z_period": np.minimum(period, self.periods - 1)[:, used],
            "z_cell": (self._kinds[:, None] * self.grid.steps + np.clip(room, 0, self.grid.steps - 1))[:, used],
            "z_lag": lag[used][None].repeat(len(period), axis=0),
            "z_padding": np.where(valid, 0.0, LOG_ZERO)[:, used],
        }

    def _add_triangle(self) -> None:
        """Overdispersed counts need every cell, the empty ones too; a row is then a cell."""
        within_limit("grid cells", self.periods * self.grid.steps, _SMALLER)
        counts = np.zeros((self.periods, self.grid.steps))
        np.add.at(counts, self._cells[:2], self._cells[2])
        period, step = np.nonzero(self._visible)
        self.arrays |= {
            "period": period,
            "cell": step,
            "cell_count": counts[period, step],
            "weight": np.ones(len(step)),
        }
        self.parameters += (_OVERDISPERSION,)

    @property
    def _visible(self) -> np.ndarray:
        return np.add.outer(np.arange(self.periods), np.arange(self.grid.steps)) < self.grid.size

    @property
    def cost(self) -> int:
        sizes = [self.arrays[name].size for name in ("cell", "z_cell")]
        nodes = self.arrays["step_ends"].size * (12 if self.plane.death_rate else 1) + 8 * self.grid.steps
        return max(*sizes, nodes * len(self.arrays["patterns"]))

    # The likelihood

    def _tables(self, xp: Namespace, values: Values, arrays: Arrays) -> tuple[Array, Array, Array]:
        """The log intensity of each period, and the delay's log probabilities and log distribution function."""
        masses = self.delay.log_masses(xp, values, arrays)
        top = xp.constant(xp.max(masses, axis=-1, keepdims=True))
        cdf = _flat(xp, top + xp.log(xp.maximum(xp.cumsum(xp.exp(masses - top), axis=-1), 1e-300)))
        masses = _flat(xp, masses)
        if self.shape is not None:
            levels = self.shape.log_shape(xp, values, arrays["middles"], arrays["length"]) + arrays["log_exposure"]
        elif "log_levels" in values:
            levels = values["log_levels"] + arrays["log_exposure"]
        else:
            levels = self._free_levels(values, masses, cdf)
        return levels, masses, cdf

    def _free_levels(self, values: Values, masses: np.ndarray, cdf: np.ndarray) -> np.ndarray:
        if not self.one_each or len(self._limits) > 1 or self.lag:
            raise DataError(
                "With a random walk, the MLE frees each period's level, which needs one period for each origin and "
                "no covariates or `report`. Use sample() or npmle(), or choose another `intensity`."
            )
        seen = cdf[..., self.arrays["z_cell"][0]]
        levels = np.where(self.reported > 0, np.log(np.maximum(self.reported, 1e-300)) - seen, -600.0)
        period, counts = self.arrays["period"], self.arrays.get("cell_count")
        starts = run_starts(period)
        for _ in range(40 if self.overdispersed else 0):
            means = np.exp(levels[..., period] + masses[..., self.arrays["cell"]])
            damping = 1 / (1 + values["overdispersion"] ** 2 * means)
            slope = np.add.reduceat((counts - means) * damping, starts, axis=-1)
            bend = np.add.reduceat(means * (1 + values["overdispersion"] ** 2 * counts) * damping**2, starts, axis=-1)
            move = np.where(self.reported > 0, np.clip(slope / np.maximum(bend, 1e-300), -1, 1), 0)
            levels = levels + move
            if not np.abs(move).max() > 1e-9:
                break
        return levels

    def _terms(self, xp: Namespace, values: Values, arrays: Arrays) -> tuple[Array, Array]:
        levels, masses, cdf = self._tables(xp, values, arrays)
        own = levels[..., arrays["period"]] + masses[..., arrays["cell"]]
        seen = levels[..., arrays["z_period"]] + cdf[..., arrays["z_cell"]] + arrays["z_padding"]
        if self.lag is not None:
            lags = _flat(xp, self.lag.log_masses(xp, values, arrays))
            own, seen = own + lags[..., arrays["lag"]], seen + lags[..., arrays["z_lag"]]
        return own if self.one_each else xp.logsumexp(own + arrays["padding"]), xp.logsumexp(seen)

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if not self.overdispersed:
            return super().row_terms(xp, values, arrays)
        log_means, log_z = self._terms(xp, values, arrays)
        if "expected_cases" in values:
            log_means = log_means + xp.log(values["expected_cases"]) - xp.sum(log_z, axis=-1, keepdims=True)
        size, counts = 1 / values["overdispersion"] ** 2, arrays["cell_count"]
        # Without log(count!), like the Poisson form, so that the two can be compared.
        terms = terms_in_logs(xp, counts, log_means, size)
        return terms if "expected_cases" in values else terms + self._adjustment(np.exp(log_means), size)

    def _adjustment(self, means: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Cox and Reid's (1987) correction for the free levels, shared among each period's cells.

        Without it the MLE of the extra variance came out at half the truth on a triangle of 40 days by 7 delays.
        """
        period = self.arrays["period"]
        starts = run_starts(period)
        information, poisson = (
            np.add.reduceat(item + 1e-300, starts, axis=-1) for item in (means / (1 + means / size), means)
        )
        # Taken relative to the counts, so that it vanishes for Poisson ones. Revision 0 took it relative to the means.
        ratio = np.where(self.reported > 0, information / np.maximum(self.reported, 1e-300), 1.0)
        ratio = ratio if self.plane.revision else information / poisson
        return (-0.5 * np.log(ratio) / np.bincount(period))[..., period]

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        return (
            xp.sum(self.row_terms(xp, values, arrays), axis=-1)
            if self.overdispersed
            else super().total(xp, values, arrays)
        )

    def _extra(self) -> Values:
        return {"overdispersion": np.array([0.3])} if self.overdispersed else {}

    def start(self) -> Values:
        start = self._all_starts() | self._extra()
        return {parameter.name: start[parameter.name] for parameter in self.parameters}

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        walk = self._wandering.parameters if self.shape is None else ()
        return (*super().sampled(named), *walk, *[_OVERDISPERSION] * self.overdispersed)

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        values = super().natural(xp, values, arrays)
        if "walk" not in values or "log_levels" in values:
            return values
        return values | {"log_levels": self._wandering.log_levels(xp, values, arrays)}

    def common_axes(self, latent: str) -> np.ndarray | None:
        return self._wandering.axes

    def sampled_start(self) -> Values:
        start = self._all_starts() | self._extra()
        if isinstance(self.delay, FreeDelay):
            start["reverse_hazard"] = self.delay.first_hazards[1:]
        if self.shape is None:
            start |= self._wandering.coordinates[1]
        return {quantity.name: quantity(start) for quantity in self.delay.quantities(self.arrays)} | start

    def quantities(self) -> list[Quantity]:
        walk = [Quantity.of(self._wandering.parameters[0], "the walk's step on the log scale")] * (self.shape is None)
        spread = [Quantity.of(_OVERDISPERSION, "the overdispersion of counts")] * self.overdispersed
        return [*walk, *super().quantities(), *spread]

    def mle_quantities(self) -> list[Quantity]:
        """With free levels there is no walk, and a profile interval of their total would leave out their own error."""
        absent = ("walk_sd", "expected_cases", "total_origins") if self.shape is None else ()
        return [quantity for quantity in self.quantities() if quantity.name not in absent]

    # Origins

    def _log_means(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """For each pattern, the log mean origins of each period and the log probability of each delay."""
        levels, masses, _ = self._tables(NUMPY, values, self.arrays)
        if self.shape is None and "log_levels" not in values:
            scale = np.zeros(1)
        else:
            log_z = self._terms(NUMPY, values, self.arrays)[1]
            scale = np.log(self._expected_cases(values)) - log_z
        period = np.arange(self.periods)
        inside = (period >= self._windows[:, :1]) & (period <= self._windows[:, 1:])
        masses = masses.reshape(*masses.shape[:-1], -1, self.grid.steps)[..., self._kinds, :]
        return np.where(inside, scale[..., None] + levels[..., None, :], -np.inf), masses

    def _beyond(self, values: Values, masses: np.ndarray) -> np.ndarray:
        """For each pattern, the probability of a delay that counts but is longer than the study."""
        total = masses.sum(axis=-1, keepdims=True)
        if self.grid.reaches(self.plane.max_delay):
            return 0 * total
        counted = np.ones(1)
        if isinstance(self.delay, FamilyDelay) and np.isfinite(self.plane.max_delay):
            counted = self.delay.share_counted(values, self.arrays, self.grid)
            counted = counted[..., np.minimum(self._kinds, counted.shape[-1] - 1), None]
        return np.where(counted - total < 1e-12 * counted, 0, counted - total)

    def unreported(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pattern and period: the mean reported so far, the mean still to come, and the variance of that."""
        means, masses = (np.exp(item) for item in self._log_means(values))
        reach = np.minimum(self.grid.size - 1 - np.arange(self.periods), self.grid.steps - 1)
        later = np.concatenate([np.cumsum(masses[..., :0:-1], axis=-1)[..., ::-1], 0 * masses[..., :1]], axis=-1)
        seen, unseen = np.cumsum(masses, axis=-1)[..., reach], later[..., reach]
        if self.lag is not None:
            weights = np.exp(_flat(NUMPY, self.lag.log_masses(NUMPY, values, self.arrays)))[..., None, None, :]
            room = self.grid.size - 1 - np.add.outer(np.arange(self.periods), np.arange(self.grid.size))
            known = (
                np.cumsum(masses, axis=-1)[..., np.clip(room, 0, self.grid.steps - 1)] * (room >= 0) * weights
            ).sum(-1)
            seen, unseen = known, unseen + np.maximum(seen - known, 0)
        beyond = self._beyond(values, masses)
        squares = (masses**2).sum(axis=-1, keepdims=True) - np.cumsum(masses**2, axis=-1)[..., reach] + beyond**2
        rest = means * (unseen + beyond)
        return (
            means * seen,
            rest,
            rest + values.get("overdispersion", np.zeros(1))[..., None] ** 2 * means**2 * np.maximum(squares, 0),
        )

    def reporting_so_far(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """For each period, at unbatched values with one pattern: the odds that a case is still to come, and the
        sum of the squared shares that its cells have of what is reported."""
        masses = np.exp(self._tables(NUMPY, values, self.arrays)[1])
        reach = self.arrays["z_cell"][0]
        seen = np.maximum(np.cumsum(masses)[reach], 1e-100)
        whole = masses.sum() + self._beyond(values, masses[None]).item()
        return np.maximum(whole / seen - 1, 0), np.cumsum(masses**2)[reach] / seen**2

    def _totals(self, values: Values) -> np.ndarray:
        seen, rest, _ = self.unreported(values)
        return (seen + rest).sum(axis=-1)

    def period_times(self, name: str) -> np.ndarray:
        return period_times(name, self.grid, self.plane)[: self.periods]

    def spread_over(self, name: str, per_period: np.ndarray, at: np.ndarray) -> np.ndarray:
        return over_periods(name, per_period, self.grid, self.plane, at)

    def origin_curve(self, name: str) -> Curve:
        """The mean still to be reported. The fits add what is reported already, and the chance variation."""
        return Curve(
            lambda values, at: self.spread_over(name, self.unreported(values)[1].sum(axis=-2), at),
            POSITIVE,
            self.period_times(name),
            self.origin_axes(*PERIOD_TITLES[name]),
        )

    def expected_curve(self, name: str, **options: Any) -> Curve:
        curve = self.curve(name, **options)
        if name not in PERIOD_TITLES:
            return curve
        return replace(
            curve, function=lambda values, at: curve.function(values, at) + self.spread_over(name, self.reported, at)
        )

    def expected_counts(self, values: Values, edges: np.ndarray) -> np.ndarray:
        means, masses = self._log_means(values)
        return by_calendar(np.exp(means).T @ np.exp(masses), self.grid, edges)

    def expected(self, values: Values) -> GridLikelihood | None:
        if self.plane.lag_model or not self.one_each or self.overdispersed or self.shape is None:
            return None
        means, masses = self._log_means(values)
        within_limit("grid cells", means.size * self.grid.steps, _SMALLER)
        counts = np.exp(means[:, :, None] + masses[:, None, :]) * self._visible
        pattern, period, step = np.nonzero(counts > 1e-14)
        cases = replace(self._cases_at(period, step, 0 * step, pattern), weight=counts[pattern, period, step])
        cells = Cells(np.arange(len(step)), period, step, 0 * step)
        return GridLikelihood(cases, self.plane, self.shape, self.delay, None, self.grid, cells, False)

    # Generating data

    def _cases_at(self, period: np.ndarray, step: np.ndarray, lag: np.ndarray, pattern: np.ndarray) -> Cases:
        """Cases at the middle of their periods, or over the whole of them if the study has dates."""
        edges, dated = self.grid.edges, self.plane.clock.dated
        middles = np.clip(self.grid.middles, self.plane.start, None)

        def window(places: np.ndarray) -> np.ndarray:
            return np.column_stack([edges[places], edges[places + 1]] if dated else [middles[places]] * 2)

        report = window(period + step + lag) if self.plane.lag_model else None
        origin = np.clip(window(period), self.plane.start, self.plane.until)
        return Cases(origin, window(period + step), False, report, self.designs[pattern], np.ones(len(step)))

    def _draw(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> Cases:
        levels, _, cdf = self._tables(NUMPY, values, self.arrays)
        lags = _flat(NUMPY, self.lag.log_masses(NUMPY, values, self.arrays)) if self.lag else np.zeros(1)
        periods, cells, lag_of = (self.arrays[name] for name in ("z_period", "z_cell", "z_lag"))
        weights = levels[periods] + cdf[cells] + lags[lag_of] + self.arrays["z_padding"]
        pattern = np.repeat(np.arange(len(counts)), counts)
        node = np.concatenate([pick(row, count, rng) for row, count in zip(weights, counts, strict=True)])
        target = cdf[cells[pattern, node]] + np.log1p(-rng.random(len(node)))
        step = np.zeros(len(node), dtype=int)
        for kind, row in enumerate(cdf.reshape(-1, self.grid.steps)):
            own = self._kinds[pattern] == kind
            step[own] = np.searchsorted(row, target[own])
        lag = lag_of[pattern, node] + self.grid.size - 1 - self._limits[pattern]
        return self._cases_at(periods[pattern, node], step, lag, pattern)

    def _replica(self, values: Values, rng: np.random.Generator) -> Cases:
        if not self.overdispersed:
            return super()._replica(values, rng)
        period, step = self.arrays["period"], self.arrays["cell"]
        cases = replace(self._cases_at(period, step, 0 * step, 0 * step), weight=self._cell_counts(values, rng))
        return cases.take(cases.weight > 0)

    def _cell_counts(self, values: Values, rng: np.random.Generator) -> np.ndarray:
        (means,), (masses,) = self._log_means(values)
        cells = np.exp(means[self.arrays["period"]] + masses[self.arrays["cell"]])
        return draw_counts(cells, values["overdispersion"] ** 2, rng)

    def outcomes(self) -> np.ndarray:
        return self.arrays["cell_count"] if self.overdispersed else super().outcomes()

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._cell_counts(values, rng) if self.overdispersed else super().draw_outcomes(values, counts, rng)

    def row_names(self) -> list[str]:
        """A cell's period of origin, and its delay in periods."""
        origins = [self.plane.clock.text(label) for label in self.grid.labels]
        return [f"{origins[at]} + {step}" for at, step in zip(self.arrays["period"], self.arrays["cell"], strict=True)]

    def _delay_of(self, cases: Cases) -> np.ndarray:
        """In whole periods."""
        steps = self.grid.periods(cases.event).mean(axis=1) - self.grid.periods(cases.origin).mean(axis=1)
        return steps * self.grid.step

    def simulate(self, values: Values, rng: np.random.Generator) -> Cases:
        cases = self._replica(values, rng) if self.overdispersed else super().simulate(values, rng)
        cut = isinstance(self.delay, FamilyDelay) and np.isfinite(longest_counted(self.grid, self.plane))
        return self.grid.refined(cases, self.plane, rng) if cut else cases

    def _bins(self, which: str) -> np.ndarray:
        """Whole periods, so that no bin holds more of them than its neighbours."""
        edges = super()._bins(which)
        width = max(1, round((edges[1] - edges[0]) / self.grid.step))
        if which == "delay":
            return self.grid.step * (np.arange(0, edges[-1] / self.grid.step + width + 1, width) - 0.5)
        own = self.grid.edges[: self.periods + 1] if which == "origin" else self.grid.edges
        return np.unique(np.append(own[::-width], own[0]))

    def _histogram(self, cases: Cases, which: str) -> np.ndarray:
        if which != "delay":
            return super()._histogram(cases, which)
        delays = self._delay_of(cases)
        return super()._histogram(Cases.exact(0 * delays, delays, cases.design, cases.weight), which)
