"""Stays that pass through hidden phases, so that their hazard can rise or fall (a Coxian distribution).

A subject enters a state at its first phase, and from each phase either leaves the state or goes on to the next. The
parameters keep the user's own rates, and add a shape:

- `rate[r->s]` is the number of such moves per unit of time spent in r, over a whole stay. So the mean stay and the
  chance of each next state follow from the rates as they do without phases.
- `late_share[r->s]` is the share of those moves that come after the first phase.
- `late_pace[r]` is the rate of leaving the second phase over that of leaving the first. Every Coxian stay can be
  written with its phases from the quickest to the slowest, so keeping this below 1 loses nothing, and leaves each stay
  one set of values.

Further phases repeat the last two. A hidden rate is a flow over the share of the stay that is spent in its phase, and
each flow is a multiple of one of the user's rates. So a hazard ratio multiplies `rate` exactly.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayeshiv.arguments import whole_number
from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError, listing
from bayeshiv.limits import within_limit
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE

from .graph import Graph
from .options import Block, Naming, Option
from .process import Process
from .recording import Recording

#: Added to each share and pace, so that a stay is still defined where an MLE puts one at 0.
_LEAST = 1e-12


@dataclass(frozen=True, eq=False)
class Phases(Option):
    """`counts` is the number of phases in each of the `states`. Where all are 1, the hidden graph is the user's own."""

    states: Graph
    counts: np.ndarray

    @classmethod
    def of(cls, graph: Graph, given: object) -> Phases:
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"`phases` must map states to their numbers of phases, such as {{2: 2}}, not {given!r}.")
        counts = {graph.index("phases", key): whole_number("phases", at, least=1) for key, at in (given or {}).items()}
        within_limit("states", graph.size + sum(counts.values()) - len(counts), "Give fewer `phases`.")
        phases = cls(graph, np.array([counts.get(state, 1) for state in range(graph.size)]))
        if endless := graph.names(graph.absorbing & (phases.counts > 1)):
            raise DataError(f"`phases` names state {listing(endless)}, which nobody leaves. Leave it out.")
        return phases

    def __bool__(self) -> bool:
        return bool(self.counts.max() > 1)

    # The hidden graph

    @cached_property
    def state_of(self) -> np.ndarray:
        return np.repeat(np.arange(self.states.size), self.counts)

    @cached_property
    def first(self) -> np.ndarray:
        """Each state's first phase."""
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def is_first(self) -> np.ndarray:
        return np.bincount(self.first, minlength=len(self.state_of)) > 0

    @cached_property
    def lumps(self) -> np.ndarray:
        """The matrix that adds up each state's phases."""
        return np.eye(self.states.size)[self.state_of]

    @cached_property
    def arcs(self) -> np.ndarray:
        """The transition, source and target of each hidden flow. Going on to the next phase has one for each exit."""
        found = []
        for move, (a, b) in enumerate(zip(self.states.source, self.states.target, strict=True)):
            own = self.first[a] + np.arange(self.counts[a])
            found += [(move, phase, self.first[b]) for phase in own] + [(move, phase, phase + 1) for phase in own[:-1]]
        return np.array(found, dtype=np.int64).T.copy()

    @cached_property
    def _merged(self) -> tuple[Graph, np.ndarray]:
        pairs = list(zip(*self.arcs[1:], strict=True))
        distinct = list(dict.fromkeys(pairs))
        names = tuple(self.states.states[state] for state in self.state_of)
        return Graph(names, *np.array(distinct).T.copy()), np.eye(len(distinct))[[*map(distinct.index, pairs)]]

    @property
    def graph(self) -> Graph:
        return self._merged[0]

    def hidden(self, recording: Recording) -> Recording:
        """For the paths between rows: only a state's first phase is ever entered."""
        exact, members = recording.exact[self.state_of] & self.is_first, recording.members[:, self.state_of]
        return Recording(self.graph, recording.codes, members, exact, (), None)

    # Values

    def _later(self, label: str, state: int) -> list[str]:
        return [label if self.counts[state] == 2 else f"{label}, {phase + 1}" for phase in range(1, self.counts[state])]

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        moves = [
            text for pair in zip(self.states.labels, self.states.source, strict=True) for text in self._later(*pair)
        ]
        stays = [text for state, label in enumerate(self.states.states) for text in self._later(label, state)]
        flat = Prior("Beta", alpha=1, beta=1)
        share, pace = (
            Parameter(name, FRACTION, flat, tuple(labels), attainable=True)
            for name, labels in (("late_share", moves), ("late_pace", stays))
        )
        # An exponential stay has a share and a pace that add up to 1. It is a saddle, so searches start beside it.
        return (
            Block(share, np.full(len(moves), 0.7), "the share of moves that come after an early phase of the stay"),
            Block(pace, np.full(len(stays), 0.5), "the pace of a stay's later phase against its earlier one"),
        )

    def _stays(self, xp: Namespace, named: Values) -> Iterator[tuple[dict[int, Array], Array, Array]]:
        """For each state with phases: each exit's chance of reaching each phase, and each phase's time and pace."""
        extra = self.counts - 1
        shares, paces = np.cumsum([0, *extra[self.states.source]]), np.cumsum([0, *extra])

        def products(name: str, first: int, last: int) -> Array:
            found = [xp.ones_like(named[name][..., :1])]
            for place in range(first, last):
                found.append(found[-1] * (_LEAST + (1 - _LEAST) * named[name][..., place : place + 1]))
            return xp.concatenate(found, axis=-1)

        for state in np.flatnonzero(extra):
            moves = np.flatnonzero(self.states.source == state).tolist()
            reached = {move: products("late_share", *shares[move : move + 2]) for move in moves}
            pace = products("late_pace", *paces[state : state + 2])
            rates = {move: named["rate"][..., move : move + 1] + 1e-300 for move in moves}
            total = sum(rates.values())
            yield reached, sum(rates[move] / total * reached[move] for move in moves) / pace, pace

    def multiples(self, xp: Namespace, named: Values) -> Array:
        """The rate of each of `arcs`, as a multiple of its transition's."""
        parts = dict.fromkeys(range(len(self.states.labels)), xp.ones_like(named["rate"][..., :1]))
        for reached, time, _ in self._stays(xp, named):
            share = time / xp.sum(time, axis=-1, keepdims=True)
            for move, own in reached.items():
                leaving = xp.concatenate([own[..., :-1] - own[..., 1:], own[..., -1:]], axis=-1)
                parts[move] = xp.concatenate([leaving / share, own[..., 1:] / share[..., :-1]], axis=-1)
        return xp.concatenate(list(parts.values()), axis=-1)

    def derived(self, xp: Namespace, named: Values) -> Values:
        return {"hidden_rate": named["rate"][..., self.arcs[0]] * self.multiples(xp, named)}

    def hidden_rates(self, rates: np.ndarray, named: Values) -> np.ndarray:
        """On `graph`, from the user's rates of shape (draws, any, transitions)."""
        return (rates[..., self.arcs[0]] * self.multiples(NUMPY, named)[:, None]) @ self._merged[1] if self else rates

    def quantities(self, naming: Naming) -> list[Quantity]:
        def variation(values: Values) -> np.ndarray:
            found = []
            for _, time, pace in self._stays(NUMPY, naming(values)):
                square = 2 * np.sum(np.cumsum(time[..., ::-1], axis=-1)[..., ::-1] / pace, axis=-1)
                found.append(np.sqrt(square / time.sum(axis=-1) ** 2 - 1))
            return np.stack(found, axis=-1)

        meaning, labels = "the stay's standard deviation over its mean", tuple(self.states.names(self.counts > 1))
        return [Quantity("stay_cv", variation, POSITIVE, meaning, labels=labels)]

    def _text(self) -> str:
        return listing(f"{self.counts[at]} in state {self.states.states[at]}" for at in np.flatnonzero(self.counts > 1))

    def lines(self) -> dict[str, str]:
        return {"Phases": f"{self._text()}; their rates are averages over a stay"}

    def sentence(self) -> str:
        return (
            f"Stays pass through hidden phases ({self._text()}), so that their hazards can rise or fall. A subject's "
            "first visit was taken as the start of a stay."
        )


@dataclass(frozen=True, eq=False)
class InPhases:
    """A process on the hidden graph, asked and answered in the user's states. Subjects start in this `phase`.

    `average` has the user's own rates, and so the same mean stays and next states.
    """

    phases: Phases
    hidden: Process
    average: Process
    phase: int = 0

    def _start(self, start: int) -> int:
        return int(self.phases.first[start]) + self.phase

    def _each(self, states: np.ndarray) -> np.ndarray:
        return states[self.phases.state_of]

    def stopped(self, end: np.ndarray) -> Self:
        return replace(self, hidden=self.hidden.stopped(self._each(end)))

    def occupancy(self, start: int, times: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self.hidden.occupancy(self._start(start), times), self.phases.first, axis=-1)

    def stays(self, start: int, until: float = np.inf) -> np.ndarray:
        return np.add.reduceat(self.hidden.stays(self._start(start), until), self.phases.first, axis=-1)

    def density(self, start: int, end: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.hidden.density(self._start(start), self._each(end), times)

    def hazard(self, start: int, end: np.ndarray, at_risk: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self.hidden.hazard(self._start(start), self._each(end), self._each(at_risk), times)

    def median(self, start: int, end: np.ndarray) -> np.ndarray:
        return self.hidden.median(self._start(start), self._each(end))

    def mean(self, start: int, end: np.ndarray) -> np.ndarray:
        return self.hidden.mean(self._start(start), self._each(end))

    def chance(self, start: int, end: np.ndarray) -> np.ndarray:
        return self.hidden.chance(self._start(start), self._each(end))

    def scale_rates(self) -> np.ndarray:
        return self.average.scale_rates()

    def next_states(self) -> np.ndarray:
        return self.average.next_states()

    def mean_stays(self, states: np.ndarray) -> np.ndarray:
        return self.average.mean_stays(states)
