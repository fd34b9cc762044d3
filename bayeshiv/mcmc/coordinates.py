"""The unbounded vector in which NUTS explores one stratum's posterior. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from bayeshiv.core.parameters import Arrays, Parameter, Values
from bayeshiv.core.prior_plan import PriorPlan, Slot
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.triangular import TimesUpper

from .prior_math import constrain, draw_slot, log_density, slot_support, unconstrain

_PEAK_WIDTH = 0.3
type Bend = Callable[[Namespace, Array, Values, Arrays], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Run:
    """Neighbouring elements of a parameter whose priors have one form, and so share a piece of the graph."""

    slots: list[Slot]
    first: int
    ends: tuple[bool, bool]

    def key(self, part: str) -> str:
        return f"prior_{self.first}_{part}"


class Sampled(Protocol):
    """What coordinates need of a likelihood."""

    @property
    def arrays(self) -> dict[str, np.ndarray]: ...

    def sampled_start(self) -> Values: ...

    def sampled_spreads(self) -> Values: ...


class Coordinates:
    """All numbers, those of the priors too, are inputs, so the graph depends only on the form."""

    def __init__(self, likelihood: Sampled, plan: PriorPlan, bent: Bend | None = None) -> None:
        self.likelihood, self.plan, self._bent = likelihood, plan, bent
        self.size = sum(parameter.size for parameter in plan.parameters)
        self.arrays = {name: np.asarray(array, order="C") for name, array in likelihood.arrays.items()}
        self.layout: list[tuple[Parameter, int, list[Run]]] = []
        first = 0
        for parameter in plan.parameters:
            self.layout.append((parameter, first, self._runs(plan.slots_of(parameter), first)))
            first += parameter.size
        self.arrays["prior_centre"] = self.start()
        self.arrays["prior_stretched"] = np.concatenate([[item.long_tailed] * item.size for item in plan.parameters])
        if spreads := likelihood.sampled_spreads():
            self.arrays["prior_root"] = self._root(spreads)

    def _root(self, spreads: Values) -> np.ndarray:
        """The Cholesky factor of a rough covariance of the unbounded vector. A value with no spreads keeps its step."""
        rows, rest = np.zeros((len(next(iter(spreads.values()))), self.size)), np.ones(self.size)
        for parameter, first, runs in self.layout:
            if parameter.name in spreads:
                own, steps = slice(first, first + parameter.size), [_step(slot) for run in runs for slot in run.slots]
                rows[:, own], rest[own] = spreads[parameter.name] / (steps or 1.0), 1e-6
        return np.linalg.cholesky(rows.T @ rows + np.diag(rest)).T.copy()

    def _runs(self, slots: list[Slot], first: int) -> list[Run]:
        runs: list[Run] = []
        previous = None
        for slot in slots:
            lower, upper = slot_support(slot)
            ends = (bool(np.isfinite(lower)), bool(np.isfinite(upper)))
            form = (slot.prior.distribution, tuple(slot.prior.parameters), slot.exponentiated, ends)
            if form != previous:
                runs.append(Run([], first + slot.place, ends))
            runs[-1].slots.append(slot)
            previous = form
        for run in runs:
            bounds = np.array([slot_support(slot) for slot in run.slots])
            self.arrays[run.key("from")], self.arrays[run.key("to")] = bounds.T.copy()
            self.arrays[run.key("step")] = np.array([_step(slot) for slot in run.slots])
            for name in run.slots[0].prior.parameters:
                self.arrays[run.key(name)] = np.array([slot.prior.parameters[name] for slot in run.slots])
        return runs

    def constrained(self, xp: Namespace, run: Run, free: Array, arrays: Arrays) -> tuple[Array, Array]:
        """A run's values on the scale of their prior, and the log slope of the map to them."""
        stepped = piece(xp, free, run.first, len(run.slots)) * arrays[run.key("step")]
        return constrain(xp, stepped, arrays[run.key("from")], arrays[run.key("to")], run.ends)

    def latent(self, xp: Namespace, place: int, free: Array, values: Values, arrays: Arrays) -> tuple[Array, Array]:
        """A latent parameter's values, and the log volume of the map to them. Only the first can be bent."""
        (parameter, first, _), earlier = self.layout[place], self.plan.parameters[:place]
        own = piece(xp, free, first, parameter.size)
        if self._bent is None or any(item.spread for item in earlier):
            return own, 0.0
        return self._bent(xp, own, values, arrays)

    def _evaluate(self, free: np.ndarray) -> tuple[Values, Values, Array]:
        """The sampled values, each one's log prior on the unbounded scale, and the log volume of `latent`."""
        volume: Array = 0.0
        values: Values = {}
        log_prior: Values = {}
        for place, (parameter, _, runs) in enumerate(self.layout):
            name = parameter.name
            if parameter.spread is not None:
                values[name], own = self.latent(NUMPY, place, free, values, self.arrays)
                volume += own
                log_prior[name] = stats.norm.logpdf(values[name], scale=parameter.spread(NUMPY, values, self.arrays))
                continue
            pieces = zip(*(self._evaluate_run(run, free) for run in runs), strict=True)
            values[name], log_prior[name] = (np.concatenate(parts, axis=-1) for parts in pieces)
        return values, log_prior, volume

    def _evaluate_run(self, run: Run, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, log_slope = self.constrained(NUMPY, run, free, self.arrays)
        density = np.stack([log_density(slot.prior, value[..., at]) for at, slot in enumerate(run.slots)], axis=-1)
        return np.log(value) if run.slots[0].exponentiated else value, density + log_slope

    def stretch(self, xp: Namespace, moved: Array, arrays: Arrays) -> tuple[Array, Array]:
        """From the sampler's own vector to the unbounded one, with the log of the map's volume."""
        stretched = arrays["prior_stretched"]
        if "prior_root" in self.arrays:
            moved = (TimesUpper() if xp.symbolic else np.matmul)(moved, arrays["prior_root"])
        if not self.arrays["prior_stretched"].any():
            return arrays["prior_centre"] + moved, 0.0
        bent = xp.where(stretched, moved, 0.0)
        free = arrays["prior_centre"] + xp.where(stretched, _PEAK_WIDTH * xp.sinh(bent), moved)
        return free, xp.sum(xp.log(xp.cosh(bent)), axis=-1)

    def read(self, moved: np.ndarray, density: np.ndarray) -> tuple[Values, Values, np.ndarray]:
        """The values, log priors and log-likelihood of the sampler's draws, given their log density."""
        free, volume = self.stretch(NUMPY, moved, self.arrays)
        values, log_prior, bent = self._evaluate(free)
        return values, log_prior, density - volume - bent - sum(term.sum(axis=-1) for term in log_prior.values())

    def first_values(self) -> Values:
        """The sampled values at `start`."""
        return self.read(np.zeros(self.size), np.zeros(()))[0]

    def start(self) -> np.ndarray:
        """The likelihood's own start, moved into the bulk of each prior that the user gave."""
        given = self.likelihood.sampled_start()
        rng = np.random.default_rng(0)
        free = np.zeros(self.size)
        for parameter, first, runs in self.layout:
            value = np.broadcast_to(given.get(parameter.name, np.nan), parameter.size)
            if parameter.spread is not None:
                free[first : first + parameter.size] = np.nan_to_num(value)
            for slot in (slot for run in runs for slot in run.slots):
                bounds = slot_support(slot)
                point = unconstrain(np.exp(value[slot.place]) if slot.exponentiated else value[slot.place], *bounds)
                if not (slot.is_default and np.isfinite(point)):
                    low, middle, high = np.quantile(unconstrain(draw_slot(slot, 400, rng), *bounds), [0.01, 0.5, 0.99])
                    point = np.clip(point, low, high) if np.isfinite(point) else middle
                free[first + slot.place] = point / _step(slot)
        return free


def _step(slot: Slot) -> float:
    """The parameter's own scale, unless the prior's range has changed what the unbounded scale means."""
    usual = slot_support(slot) == (slot.domain.lower, slot.domain.upper)
    return float(slot.parameter.scales[slot.place]) if usual else 1.0


def piece(xp: Namespace, free: Array, first: int, size: int) -> Array:
    piece = free[..., first : first + size]
    return pt.specify_shape(piece, size) if xp.symbolic else piece
