"""A staged model apart from its data: its parameters, and the rates that they give."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.parameters import Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError, listing
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE, REAL, Domain
from bayeshiv.units import Clock

from .constraints import Slot, leaders, read_equal, read_fixed, read_published
from .marker import Marker
from .numerics.sections import KINDS
from .options import Option
from .phases import InPhases, Phases
from .process import Process
from .recording import Recording
from .shapes import OwnShapes, SeparateShapes
from .terms import Terms

#: Rates times the study's span are held within e^± this, so that no result overflows.
_LOG_RANGE = 230.0
#: The imaginary step that gives the derivatives of derived values, exact to rounding.
_STEP = 2.0**-330
_DOMAINS = {"hazard_ratio": REAL, "misclassification": FRACTION}


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the kernel finds each value that it reads: among the parameters' and then the derived ones, or `fixed`.

    `effects` has the (hidden transition, term) of each hazard ratio, and `places` the start of each of its `KINDS`.
    """

    slots: np.ndarray
    fixed: np.ndarray
    effects: np.ndarray
    places: np.ndarray
    derives: bool


class Scheme:
    """The full vector is the rates, the log hazard ratios, the chances of misreading, the options' values, the shared
    shape, and a constant death rate that only `CompetingMortality` uses.

    Attributes
    ----------
    names
        The slot of each element of the full vector; None where the model has no such value.
    slots, fixed
        For each element, its place among the parameters' values, or else −1 and its value.
    places
        Where each kind of value lies in the full vector.
    declared
        The options' slots, each with its block and its place there.
    implied
        The groups of hazard ratios that are tied only because `equal` ties their rates.
    span
        The study's time span, which anchors default priors.
    since
        The time that results start from, unless the user gives another.
    """

    def __init__(
        self,
        recording: Recording,
        terms: Terms,
        clock: Clock,
        weibull: bool,
        span: float | None,
        since: float,
        arguments: Mapping[str, Any],
        options: Sequence[Option] = (),
    ) -> None:
        self.recording, self.graph, self.terms = recording, recording.graph, terms
        self.clock, self.weibull, self.since = clock, weibull, since
        graph, moves = self.graph, len(self.graph.labels)
        self.ratios = slice(moves, moves + len(terms.effects))
        self.misreads = slice(self.ratios.stop, self.ratios.stop + len(recording.misreads))
        self._take(options)
        self.names = self._names(arguments)
        known = list(dict.fromkeys(slot for slot in self.names if slot))
        shown = [slot for slot in known if slot not in self.declared or self.declared[slot][0].meaning]
        equal = read_equal("equal", arguments.get("equal"), shown)
        rates = [slot for slot in known if slot.name == "rate"]
        baselines = read_equal("equal_baselines", arguments.get("equal_baselines"), rates)
        effects, named = self._effects_of_equal_rates(equal), leaders(known, equal)
        self.implied = [group for group in effects if len({named[slot] for slot in group}) > 1]
        self.leader = leaders(known, [*equal, *effects, *baselines])
        self.held = self._shared("fixed", read_fixed(arguments.get("fixed"), shown))
        basic = [slot for slot in known if slot not in self.declared]
        self.published = self._shared("published", read_published(arguments.get("published"), basic))
        if both := [slot for slot in self.published if slot in self.held]:
            raise DataError(f"Both `fixed` and `published` name {listing(both)}. Keep one.")

        self.blocks: dict[str, list[Slot]] = {}
        for slot in known:
            if self.leader[slot] == slot and slot not in self.held:
                self.blocks.setdefault(slot.name, []).append(slot)
        free = [slot for block in self.blocks.values() for slot in block]
        if not free:
            raise DataError("`fixed` leaves nothing to estimate. Give a standard error in `published`, or fix less.")
        heads = [slot and self.leader[slot] for slot in self.names]
        self.slots = np.array([free.index(slot) if slot in free else -1 for slot in heads])
        self.fixed = np.array([self.held.get(slot, 0.0) if slot else 0.0 for slot in heads])
        self.in_logs = np.array([slot is not None and slot.name.endswith("_ratio") for slot in self.names])
        self.fixed[self.in_logs] = np.log(np.where(self.slots < 0, self.fixed, 1.0)[self.in_logs])
        self.fixed[-2] = self.fixed[-2] or 1.0
        self.check_misreads(self.fixed)

        self.span = span or self._published_span(free, heads[:moves])
        self.parameters = tuple(self._parameter(name, block) for name, block in self.blocks.items())
        self.endpoint = graph.mask("endpoint", arguments.get("endpoint"))
        if self.endpoint[self.origin] or np.any(self.endpoint & ~graph.reach[self.origin]):
            raise DataError(f"`endpoint` must name later states that a path leads to from {graph.states[self.origin]}.")
        if not self.endpoint.any():
            ends = graph.absorbing & graph.reach[self.origin]
            furthest = np.flatnonzero(graph.reach[self.origin] & (np.arange(graph.size) != self.origin))[-1]
            self.endpoint = ends if ends.any() else np.arange(graph.size) == furthest

    def _take(self, options: Sequence[Option]) -> None:
        self.options = tuple(options)
        self.marker = next((item for item in options if isinstance(item, Marker)), None)
        self.phases = next((item for item in options if isinstance(item, Phases)), Phases.of(self.graph, None))
        self.separate_shapes = any(isinstance(item, SeparateShapes) for item in options)
        blocks = [block for option in options for block in option.blocks]
        self.declared = {slot: (block, at) for block in blocks for at, slot in enumerate(block.slots)}
        self.places = {"rate": slice(0, self.ratios.start), "misclassification": self.misreads}
        edges = self.misreads.stop + np.cumsum([0, *(len(block.slots) for block in blocks)])
        self.places |= {block.name: slice(*edges[at : at + 2].tolist()) for at, block in enumerate(blocks)}

    @property
    def origin(self) -> int:
        """The first state that can be left."""
        return int(np.argmin(self.graph.absorbing))

    @property
    def shifted(self) -> np.ndarray:
        """Which transitions a row's own effect acts on: the stages whose rates are not fixed."""
        moves = range(len(self.graph.labels))
        return np.array(
            [(slot := self.names[at]) is not None and slot.name == "rate" and self.slots[at] >= 0 for at in moves]
        )

    @property
    def homogeneous(self) -> bool:
        return not self.weibull and not self.terms.periods

    def _names(self, arguments: Mapping[str, Any]) -> list[Slot | None]:
        labels, terms = self.graph.labels, self.terms
        return [
            *(Slot("rate", label) for label in labels),
            *(Slot("hazard_ratio", f"{labels[move]}, {terms.names[term]}") for move, term in terms.effects),
            *(Slot("misclassification", self.graph.arrow(*pair)) for pair in self.recording.misreads),
            *self.declared,
            Slot("shape") if self.weibull and not self.separate_shapes else None,
            None,
        ]

    def _effects_of_equal_rates(self, groups: list[list[Slot]]) -> list[list[Slot]]:
        """Equal rates stay equal for every subject and period, so they share the effects that they both have."""
        shared: dict[tuple[Slot, int], list[Slot]] = {}
        leader = leaders([slot for slot in self.names if slot], groups)
        for (move, term), slot in zip(self.terms.effects, self.names[self.ratios], strict=True):
            shared.setdefault((leader[self.names[move]], term), []).append(slot)  # type: ignore[arg-type]
        return list(shared.values())

    def _shared[T](self, argument: str, given: Mapping[Slot, T]) -> dict[Slot, T]:
        found: dict[Slot, T] = {}
        for slot, value in given.items():
            if found.setdefault(self.leader[slot], value) != value:
                raise DataError(f"`{argument}` gives {slot} another value than a row that it is tied to.")
        return found

    def _published_span(self, free: list[Slot], rates: list[Slot | None]) -> float:
        """With no data: the sum of the mean stays."""
        if missing := [slot for slot in free if slot not in self.published]:
            raise DataError(
                f"With no data, `published` needs an estimate and a standard error for {listing(missing)}, "
                "such as {'rate[1->2]': (0.46, 0.14)}." + " Give those of the phases in `fixed`." * bool(self.phases)
            )
        values = self.held | {slot: pair[0] for slot, pair in self.published.items()}
        exits = np.bincount(self.graph.source, [values[slot] for slot in rates if slot])
        return float(np.sum(1 / exits[exits > 0]))

    def linked_published(self, slot: Slot) -> tuple[float, float]:
        """A published estimate and its standard error, on the log or logit scale."""
        domain, (estimate, error) = FRACTION if slot.name == "misclassification" else POSITIVE, self.published[slot]
        return float(domain.link(estimate)), error / float(domain.slope(np.array(estimate)))

    def _parameter(self, name: str, block: list[Slot]) -> Parameter:
        if block[0] in self.declared:
            whole, own = self.declared[block[0]][0].parameter, [self.declared[slot][1] for slot in block]
            prior = tuple(whole.prior[at] for at in own) if isinstance(whole.prior, tuple) else whole.prior
            return replace(
                whole,
                prior=prior,
                labels=whole.labels and tuple(whole.labels[at] for at in own),
                scale=whole.scales[own],
            )
        domain = _DOMAINS.get(name, POSITIVE)
        priors = tuple(self._prior(slot, domain) for slot in block)
        labels = None if block[0].label is None else tuple(str(slot.label) for slot in block)
        if name == "hazard_ratio":
            scale = 1 / np.array([self._spread(slot) for slot in block])
            return Parameter("log_hazard_ratio", domain, priors, labels, scale, alias=name)
        if name == "shape":
            return Parameter(name, domain, priors, reach=4.0)
        return Parameter(name, domain, priors, labels, attainable=True)

    def _spread(self, slot: Slot) -> float:
        return float(self.terms.spreads[self.terms.effects[self.names[self.ratios].index(slot), 1]])

    def usual_misread(self, slot: Slot) -> float:
        """A chance that leaves a state read correctly about nine times in ten."""
        trues = np.array(self.recording.misreads)[:, 0]
        own = trues == trues[self.names[self.misreads].index(slot)]
        return float(0.1 * (1 - self.fixed[self.misreads][own].sum()) / own.sum())

    def _prior(self, slot: Slot, domain: Domain) -> Prior:
        if slot in self.published:
            mu, sigma = self.linked_published(slot)
            return Prior({REAL: "Normal", POSITIVE: "LogNormal", FRACTION: "LogitNormal"}[domain], mu=mu, sigma=sigma)
        if slot.name == "hazard_ratio":
            return Prior("Normal", mu=0, sigma=1.5 / self._spread(slot))
        if slot.name == "misclassification":
            return Prior("LogitNormal", mu=float(FRACTION.link(self.usual_misread(slot))), sigma=1.0)
        return lognormal_prior(1.0, 0.5) if slot.name == "shape" else lognormal_prior(2 / self.span, 2.0)

    def check_misreads(self, full: np.ndarray) -> None:
        totals = np.bincount([true for true, _ in self.recording.misreads], full[self.misreads], self.graph.size)
        if np.any(totals >= 1):
            state = self.graph.states[int(np.argmax(totals))]
            raise DataError(f"The chances of misreading state {state} add up to {totals.max():g}. Keep them below 1.")

    # From values

    def free(self, values: Values) -> np.ndarray:
        return np.concatenate([values[parameter.name] for parameter in self.parameters], axis=-1, dtype=float)

    @cached_property
    def _parts(self) -> dict[str, slice]:
        ends = np.cumsum([item.size for item in self.parameters]).tolist()
        return {item.name: slice(end - item.size, end) for item, end in zip(self.parameters, ends, strict=True)}

    def split(self, free: np.ndarray) -> Values:
        return {name: free[..., part] for name, part in self._parts.items()}

    def full(self, values: Values) -> np.ndarray:
        return np.where(self.slots >= 0, self.free(values)[..., self.slots], self.fixed)

    def named(self, xp: Namespace, full: Array) -> Values:
        """Each kind of value by its name, with those that the options derive."""
        named = {name: full[..., place] for name, place in self.places.items()}
        return named | {name: value for item in self.options for name, value in item.derived(xp, named).items()}

    def naming(self, values: Values) -> Values:
        return self.named(NUMPY, self.full(values))

    # For the kernel

    def derived(self, xp: Namespace, free: Array) -> Values:
        """The values that it reads after the parameters'."""
        named = self.named(xp, xp.where(self.slots >= 0, free[..., self.slots], self.fixed))
        return {name: value for name, value in named.items() if name not in self.places}

    def tangent(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters' values and then the derived ones, and the slopes of these in each of the former."""
        if self._line is None:
            return self._stepped(free)
        offset, slopes = self._line
        return offset + free.dot(slopes) if len(offset) > len(free) else free, slopes

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray] | None:
        is_linear = all(option.is_linear for option in self.options)
        return self._stepped(np.zeros(self.slots.max() + 1)) if is_linear else None

    def _stepped(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = free + _STEP * 1j * np.eye(len(free))
        moved = np.concatenate([moved, *self.derived(NUMPY, moved).values()], axis=1)
        return moved[0].real.copy(), moved.imag / _STEP

    @cached_property
    def layout(self) -> Layout:
        count, moves = self.slots.max() + 1, self.phases.arcs[0]
        derived, parts = self.derived(NUMPY, np.full(count, 0.5)), {}
        for name, value in derived.items():
            parts[name], count = np.array([count + np.arange(len(value)), 0 * value]), count + len(value)
        own = np.array([self.slots, self.fixed])
        parts |= {name: own[:, place] for name, place in self.places.items()}
        effect, arc = np.nonzero(self.terms.effects[:, :1] == moves)
        sections = [parts.get("hidden_rate", parts["rate"]), own[:, self.ratios][:, effect]]
        sections += [*(parts.get(name, own[:, :0]) for name in KINDS), own[:, -2:]]
        slots, fixed = np.hstack(sections)
        places = np.cumsum([part.shape[1] for part in sections])[1:-1]
        effects = np.column_stack([arc, self.terms.effects[effect, 1]])
        return Layout(slots.astype(np.int64), fixed, effects, places, bool(derived))

    # For results

    def shapes(self, full: np.ndarray) -> np.ndarray:
        """One for all transitions, or one for each."""
        return full[..., self.places.get("shape", slice(-2, -1))]

    def operational_rates(self, full: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Per unit of (t / span)^shape, shape (draws, rows of the design, transitions)."""
        moves = len(self.graph.labels)
        with np.errstate(divide="ignore"):
            logs = (self.shapes(full) * np.log(full[:, :moves] * self.span))[:, None]
        transitions, terms = self.terms.effects.T
        logs = logs + (full[:, None, self.ratios] * design[:, terms]) @ np.eye(moves)[transitions]
        return np.exp(np.clip(logs, -_LOG_RANGE, _LOG_RANGE))

    def setting(
        self, covariates: Mapping[str, Any] | None = None, since: object = None, phase: int = 0, row: int | None = None
    ) -> Setting:
        """For a subject with these covariates, from this time and phase on, and with any effect of this row."""
        since = self.since if since is None else number("since", since, least=0 if self.weibull else None)
        starts = np.append(since, self.terms.breakpoints[self.terms.breakpoints > since])
        design = self.terms.design(np.tile(self.terms.profile(covariates), (len(starts), 1)), starts)
        return Setting(self, design, since, starts[1:] - since, phase, row)

    def process(self, full: np.ndarray, setting: Setting, shift: np.ndarray | None = None) -> Process | InPhases:
        """`shift` is a row's own effect, for each draw."""
        rates, shape = self.operational_rates(full, setting.design), self.shapes(full) if self.weibull else None
        rates = rates if shift is None else rates * np.exp(shift[:, None, None] * self.shifted)
        kind = OwnShapes if self.separate_shapes else Process
        process = kind(self.graph, rates, shape, self.span, setting.since, setting.breaks)  # type: ignore[arg-type]
        if not self.phases:
            return process
        hidden = replace(
            process, graph=self.phases.graph, rates=self.phases.hidden_rates(rates, self.named(NUMPY, full))
        )
        return InPhases(self.phases, hidden, process, setting.phase)


@dataclass(frozen=True, eq=False)
class Setting:
    """A subject's covariates and starting time, with a design row for each period from then on."""

    scheme: Scheme
    design: np.ndarray
    since: float
    breaks: np.ndarray
    phase: int
    row: int | None

    def over(self, function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        """A function of a `Process`, and perhaps of times, as one of values with any batch axes."""

        def batched(values: Values, *times: np.ndarray) -> np.ndarray:
            full = self.scheme.full(values)
            shift = values[ROW_EFFECT][..., self.row].ravel() if self.row is not None and ROW_EFFECT in values else None
            process = self.scheme.process(full.reshape(-1, full.shape[-1]), self, shift)
            result = function(process, *(np.asarray(item, dtype=float)[None] for item in times))
            return result.reshape(*full.shape[:-1], *result.shape[1:])

        return batched
