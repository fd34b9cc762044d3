"""The likelihood of one stratum, with every origin integrated out."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bayeshiv.arguments import check_options
from bayeshiv.components.delay import DELAY_CURVES, Delay, delay_axes
from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood
from bayeshiv.core.outputs import Axes, Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.errors import DataError
from bayeshiv.families import Family
from bayeshiv.families.base import LOG_ZERO
from bayeshiv.mle.ascent import climb
from bayeshiv.mle.surface import Surface, curvature, invert
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION
from bayeshiv.numerics.rows import collapse, run_starts, varying
from bayeshiv.numerics.tape import retraced
from bayeshiv.units import Clock

from .data import Records, lattice_step
from .design import Design
from .numerics.mesh import make_mesh, on_mesh
from .numerics.pieces import DENSITY, Integrals, cut
from .numerics.quadrature import NODES, Members, batches, chunks, integrate
from .numerics.sums import gathered_sums
from .origins import Estimated, Growth, Uniform, origin_axes
from .predictive import predictive_checks
from .simulate import simulate
from .subjects import future

#: Past this many distinct rows, a fit starts from the maximum for a sample of them.
_LARGE = 20_000
#: Past this many subjects, there are too many to simulate for a predictive check.
_MOST_EXPANDED = 2_000_000
#: The record for a gradient takes up to 6 kB a piece, so past this many it is kept for one chunk at a time.
_MOST_RECORDED = 50_000
#: A first mesh serves a row's own effect up to this size.
_USUAL_EFFECT = 1.5


class WindowLikelihood(Likelihood):
    """A subject's term is P(origin window, event window) / P(being sampled), each an integral over the origin."""

    # A family's two parameters are strongly correlated, which a diagonal mass matrix pays for threefold.
    sampler: Mapping[str, Any] = {"tune": 250, "target_accept": 0.8, "adaptation": "low_rank"}

    has_windows = True
    subjects_by_row = True

    def __init__(self, records: Records, delay: Delay, origins: Uniform, clock: Clock, single: Collection[str]) -> None:
        self.delay, self.origins, self.clock = delay, origins, clock
        self._given = records
        self.records, place = records.merged()
        self.members = (records.source, place, records.weight)
        #: Which of "origin" and "event" the table gives as one column.
        self.single = single
        self.parameters = (*delay.parameters, *origins.parameters)
        self.starts = 1 if len(self.records) > _LARGE else delay.starts
        self.sampler = {**self.sampler, **delay.sampler}
        rows = self.records
        self.truncated = bool(rows.truncated.any())
        kept, _, profile = collapse(varying([np.zeros(len(rows)), *rows.design.T]), rows.weight)
        integrals, divisor = self._integrals(profile)
        times = rows.times()
        step = lattice_step(times, 2000) if len(times) < 50_000 else None
        # A window of a rounding error's width would vanish on the lattice.
        widths = np.concatenate([integrals.last - integrals.first, integrals.high - integrals.low])
        lattice = (times[0], step) if step and not np.any((widths > 0) & (widths < step / 2**10)) else None
        if lattice and np.any(np.abs(np.round(at := (origins.edges[:-1] - times[0]) / step * 2**16) - at) > 1e-3):
            lattice = None
        self.pieces, links = cut(integrals, origins.edges, isinstance(origins, Growth), lattice)
        self.runs = batches(self.pieces)
        self.is_bounded = not (isinstance(origins, Growth) or np.any(integrals.low == integrals.high))
        self.arrays = {
            "weight": rows.weight,
            "design": rows.design[kept],
            "divisor": divisor,
            "link_piece": links.piece,
            "link_integral": links.integral,
            "link_starts": run_starts(links.integral),
            **origins.link_arrays(widths[links.integral], links.lag, links.bin),
        }

    def _integrals(self, profile: np.ndarray) -> tuple[Integrals, np.ndarray]:
        """One for each row and then the distinct divisors; also each row's divisor, which is −1 without one."""
        rows, edges = self.records, self.origins.edges
        first, last = rows.sampled_origins(edges) if len(edges) else (rows.origin_left, rows.origin_right)
        own = [rows.origin_left, rows.origin_right, *rows.seen, profile]
        divisor = np.full(len(rows), -1)
        if not self.truncated:
            return Integrals(*own), divisor
        sampled = [column[rows.truncated] for column in (first, last, rows.entry, rows.until, profile)]
        kept, _, place = collapse(varying(sampled), rows.weight[rows.truncated])
        divisor[rows.truncated] = len(rows) + place
        return Integrals(*(np.concatenate([a, b[kept]]) for a, b in zip(own, sampled, strict=True))), divisor

    # The likelihood

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        pieces = self._on_mesh(xp, values, arrays) if "node_piece" in arrays else self._adaptive(xp, values)
        links = arrays["link_piece"], self.origins.log_density(xp, values, arrays)
        integrals = gathered_sums(xp, pieces, *links, arrays["link_starts"], arrays["link_integral"])
        own = integrals[..., : arrays["weight"].shape[0]]
        if not self.truncated:
            return own
        divisor = xp.where(arrays["divisor"] < 0, 0.0, integrals[..., arrays["divisor"]])
        # Two logs this far out would cancel to noise, which could pass for a good fit.
        return xp.where(divisor < -1e9, LOG_ZERO, own - divisor)

    def _batched(self, values: Values, xp: Namespace = NUMPY) -> tuple[Members, np.ndarray | None, int]:
        """The delay, the origins' growth and the number of draws, as the integrals take them."""
        batch = next(iter(values.values())).shape[:-1]
        flat = {name: value.reshape(-1, 1, value.shape[-1]) for name, value in values.items()}
        draws, design = math.prod(batch), self.arrays["design"]
        growth = self.origins.growth(values, self.arrays)

        def members(profile: np.ndarray) -> Family:
            return self.delay.member(xp, flat, design.take(profile, axis=0) if design.size else None)

        return members, None if growth is None else np.broadcast_to(growth, (*batch, 1)).reshape(draws, 1), draws

    def _adaptive(self, xp: Namespace, values: Values) -> Array:
        batch = next(iter(values.values())).shape[:-1]
        draws = math.prod(batch)

        def logs(runs: list[tuple[int, slice]], own: Values) -> Array:
            return integrate(self.pieces, runs, *self._batched(own, xp), self.arrays["weight"].max())

        if xp is NUMPY or draws * len(self.pieces) <= _MOST_RECORDED:
            return logs(self.runs, values).reshape(*batch, -1)
        parts = [retraced(partial(logs, [chunk]), values) for chunk in chunks(self.runs, draws)]
        return np.concatenate(parts, axis=1).reshape(*batch, -1)

    def _on_mesh(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        def member(profile: Array) -> Family:
            return self.delay.member(xp, values, arrays["design"][profile] if self.delay.varies else None)

        densities = any(kind == DENSITY for kind, _ in self.runs)
        lower_tail = bool(np.isfinite(self.records.until).any())
        return on_mesh(xp, arrays, member, self.origins.growth(values, arrays), densities, lower_tail)

    def meshed(self, values: Values) -> Self:
        """A copy on a fixed mesh that is accurate at each of these draws."""
        mesh, place = make_mesh(self.pieces, self.runs, *self._batched(values))
        fixed = copy.copy(self)
        fixed.arrays = self.arrays | mesh | {"link_piece": place[self.arrays["link_piece"]]}
        return fixed

    def for_sampler(self, draws: Values | None = None, wide: bool = False) -> Self:
        outline = self.plausible(6.0 if wide else 4.5)
        if self.delay.row_effect:
            count, rows = len(next(iter(outline.values()))), int(self.records.source.max()) + 1
            outline = {name: np.tile(value, (3, 1)) for name, value in outline.items()}
            outline[ROW_EFFECT] = np.repeat([0.0, -_USUAL_EFFECT, _USUAL_EFFECT], count)[:, None] * np.ones(rows)
        if draws is not None:
            shared = [name for name in outline if name in draws]
            outline = {name: np.vstack([outline[name], draws[name][:, : outline[name].shape[1]]]) for name in shared}
        return self.meshed(outline)

    def with_row_effect(self) -> Self:
        if self.delay.row_effect:
            return self
        rows = replace(self._given, design=np.column_stack([self._given.design, self._given.source]))
        return type(self)(rows, replace(self.delay, row_effect=True), self.origins, self.clock, self.single)

    @property
    def cost(self) -> int:
        # Many pieces are integrated a chunk at a time, so their nodes are never all in memory.
        return max(min(len(self.pieces) * len(NODES), 100_000), super().cost)

    # Where to look

    @cached_property
    def _start(self) -> Values:
        rows = self.records
        if len(rows) > _LARGE:
            chosen = np.random.default_rng(0).choice(len(rows), _LARGE // 4, p=rows.weight / rows.weight.sum())
            sample = replace(rows[chosen], weight=np.ones(len(chosen)))
            surface, point, _ = WindowLikelihood(sample, self.delay, self.origins, self.clock, self.single)._mode
            return surface.values(point)
        mean = rows.weight @ rows.rough_delays() / max(rows.weight @ rows.has_event, 1)
        median = np.clip(mean, 1e-3 * self.delay.span, 2 * self.delay.span)
        return self.delay.start(median) | self.origins.start()

    def start(self) -> Values:
        return dict(self._start)

    @cached_property
    def _mode(self) -> tuple[Surface, np.ndarray, np.ndarray]:
        """The mode and covariance under a weak pull to the start, which exist even where the MLE does not."""
        surface = Surface(self)

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = surface.value_and_gradient(point)
            away = (point - surface.start) / 2
            return value - away @ away / 2, gradient - away / 2

        point = climb(objective, surface.start, surface.box)[0]
        return surface, point, invert(curvature(objective, point), np.ones(surface.size, dtype=bool))

    def plausible(self, reach: float) -> Values:
        """Draws that outline the likely posterior: its mode, and `reach` standard deviations out on each axis."""
        surface, point, covariance = self._mode
        steps = reach * covariance / np.sqrt(np.diag(covariance))[:, None]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / reach, 1)
        return surface.values(surface.box.clip(np.vstack([point, point + steps, point - steps])))

    def sampled_start(self) -> Values:
        surface, point, _ = self._mode
        start = surface.values(point)
        return (
            {quantity.name: quantity(start) for quantity in self.quantities()} | start | self.delay.sampled_start(start)
        )

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        return (*self.delay.sampled(named), *self.origins.parameters)

    @property
    def alternatives(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.delay.median_name,)

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        return self.delay.natural(xp, values)

    def read(self, given: Given) -> Values:
        return self.delay.read(given) | self.origins.read(given)

    # What a fit gives

    def quantities(self) -> list[Quantity]:
        return [*self.delay.quantities(), *self.origins.quantities()]

    def effects(self) -> dict[str, list[tuple[str, int]]]:
        return self.delay.effects()

    def compared(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.delay.parameters)

    @cached_property
    def longest(self) -> float:
        """The longest delay that this stratum could show, from the middle of an origin's window."""
        rows = self.records[self.records.has_origin]
        end = np.where(np.isfinite(rows.until), rows.until, rows.last_seen)
        origin = (rows.origin_left + np.minimum(rows.origin_right, np.maximum(end, rows.origin_left))) / 2
        return float(np.max(end - origin, initial=0.0)) or self.delay.span

    def curve(self, name: str, **options: Any) -> Curve:
        check_options(options, [] if name == "origin_cdf" else ["covariates", *["subject"] * (name in DELAY_CURVES)])
        if (row := options.pop("subject", None)) is not None:
            if options.get("covariates") is not None:
                raise DataError("A `subject` has covariates of their own, so leave `covariates` out.")
            return future(name, self._given[self._given.source == row], self.delay, self.origins, self.clock)
        if isinstance(self.origins, Estimated) and name == "origin_cdf":
            edges = self.origins.edges
            return Curve(self.origins.cdf, FRACTION, edges[np.isfinite(edges)], origin_axes(self.clock))
        if name == "relative_cdf":
            design = self.delay.profile(options.get("covariates"))

            def relative(values: Values, at: np.ndarray) -> np.ndarray:
                return self.delay.at_profile(NUMPY, values, design).relative_cdf(at, self.longest)

            return Curve(relative, FRACTION, np.linspace(0, self.longest, 81), self.relative_axes())
        curve = self.delay.curve(name, self.clock, self.longest, **options)
        # All strata share one range: far enough to show how families part, but a climbing hazard would dwarf the data.
        probability = curve.domain is FRACTION
        at = np.linspace(0, (2 if probability else 1) * max(self.delay.span, self.longest), 121)
        return replace(curve, at=at[0 if probability else 1 :])

    def relative_axes(self, style: str = "line") -> Axes:
        title = "Distribution of the delays short enough to be seen"
        return replace(delay_axes("cdf", self.clock, style=style), title=title, ylabel="Share of those delays")

    # Generating data

    @cached_property
    def design(self) -> Design:
        return Design.of(self.records, self.origins.edges, self.delay.span, self.clock, self.single)

    def simulated(self, values: Values, rng: np.random.Generator) -> Records:
        """New subjects, censored and truncated as this study would have."""
        return simulate(self.design, self.records.weight, self.delay, self.origins, values, rng)

    def _outcome(self, rows: Records) -> np.ndarray:
        """The time from the start of the origin's window until the event was seen or follow-up ended."""
        origin = [rows.origin_left, rows.origin_right] * isinstance(self.origins, Estimated)
        # Rounded, so that a draw which ends at a subject's own visit ties with it.
        followed = np.maximum(rows.last_seen - rows.origin_left, 0).round(11 - int(np.log10(self.delay.span)))
        return np.column_stack([followed, *origin, rows.event_left, rows.event_right])

    def outcomes(self) -> np.ndarray:
        return self._outcome(self.records)

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._outcome(simulate(self.design, counts, self.delay, self.origins, values, rng))

    def checks(self) -> list[Check]:
        if self.records.weight.sum() > _MOST_EXPANDED:
            return []
        return predictive_checks(self.records, self.simulated, self.clock, isinstance(self.origins, Estimated))
