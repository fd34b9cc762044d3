"""The states and the transitions between them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError, unknown
from bayeshiv.files.cells import label_order, label_text
from bayeshiv.files.source import folded
from bayeshiv.limits import within_limit

#: As a user gives them: a state's number or name, one or several of those, and a pair of them or text such as "1->2".
type State = str | float
type States = State | Iterable[State]
type Move = str | Sequence[State]


def state_label(argument: str, state: object) -> str:
    """A state as text, as the table's cells are read."""
    if not isinstance(state, str | Real) or pd.isna(state) or not label_text(state):
        raise DataError(f"A state in `{argument}` must be a number or a name, not {state!r}.")
    return label_text(state)


def as_list(given: object) -> list[Any]:
    """The items of a collection; anything else is one item, and None is none."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        return list(given)
    return [] if given is None else [given]


def state_pair(argument: str, given: object) -> tuple[str, str]:
    """Two states, from a pair or from text.

    >>> state_pair("transitions", (1, "ill")), state_pair("transitions", "1->2")
    (('1', 'ill'), ('1', '2'))
    """
    parts = given.split("->") if isinstance(given, str) else given
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise DataError(f"`{argument}` takes pairs of states, such as [(1, 2), (2, 3)]; {given!r} is not a pair.")
    return state_label(argument, parts[0]), state_label(argument, parts[1])


@dataclass(frozen=True, eq=False)
class Graph:
    """Transition r leads from state `source[r]` to state `target[r]`."""

    states: tuple[str, ...]
    source: np.ndarray
    target: np.ndarray
    _stopped: dict[bytes, Graph] = field(default_factory=dict, repr=False)

    @classmethod
    def read(cls, transitions: object) -> Graph:
        """Numbered states are sorted, and named ones keep the order in which they first appear."""
        pairs = [state_pair("transitions", item) for item in as_list(transitions)]
        if not pairs:
            raise DataError("Give `transitions`: the direct moves that can happen, such as [(1, 2), (2, 3)].")
        spelling: dict[str, str] = {}
        for label in (label for pair in pairs for label in pair):
            spelling.setdefault(folded(label), label)
        within_limit("states", len(spelling), "Merge some states in `transitions`.")
        states = list(spelling.values())
        if all(label.lstrip("-").replace(".", "", 1).isdecimal() for label in states):
            states.sort(key=label_order)
        moves = [tuple(states.index(spelling[folded(label)]) for label in pair) for pair in pairs]
        for place, (move, pair) in enumerate(zip(moves, pairs, strict=True)):
            if move[0] == move[1]:
                raise DataError(f"`transitions` has {'->'.join(pair)}. Staying needs no transition: leave it out.")
            if move in moves[:place]:
                raise DataError(f"`transitions` lists {'->'.join(pair)} twice. Keep one.")
        source, target = np.array(moves, dtype=np.int64).T.copy()
        return cls(tuple(states), source, target)

    @property
    def size(self) -> int:
        return len(self.states)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(self.arrow(a, b) for a, b in zip(self.source, self.target, strict=True))

    def arrow(self, first: SupportsIndex, second: SupportsIndex) -> str:
        return f"{self.states[first]}->{self.states[second]}"

    def names(self, mask: np.ndarray) -> list[str]:
        return [self.states[place] for place in np.flatnonzero(mask)]

    def index(self, argument: str, state: object) -> int:
        label, known = state_label(argument, state), [folded(item) for item in self.states]
        if folded(label) not in known:
            raise DataError(unknown(f"state in `{argument}`:", label, self.states))
        return known.index(folded(label))

    def mask(self, argument: str, states: object) -> np.ndarray:
        """One state or several."""
        mask = np.zeros(self.size, dtype=bool)
        mask[[self.index(argument, state) for state in as_list(states)]] = True
        return mask

    def transition(self, argument: str, given: object) -> int:
        label = self.arrow(*(self.index(argument, state) for state in state_pair(argument, given)))
        if label not in self.labels:
            raise DataError(unknown(f"transition in `{argument}`:", label, self.labels))
        return self.labels.index(label)

    @cached_property
    def direct(self) -> np.ndarray:
        moves = np.zeros((self.size, self.size), dtype=bool)
        moves[self.source, self.target] = True
        return moves

    @cached_property
    def absorbing(self) -> np.ndarray:
        return ~self.direct.any(axis=1)

    @cached_property
    def reach(self) -> np.ndarray:
        """Whether a path of any length, 0 included, leads from each state to each."""
        return closure(self.direct)

    @cached_property
    def passing(self) -> np.ndarray:
        """The states that every subject leaves for good."""
        return np.any(self.reach & ~self.reach.T, axis=1)

    @cached_property
    def optional(self) -> np.ndarray:
        """The states of which the states before and after do not tell how often they were entered."""
        found = np.any(self.direct.T & self.reach, axis=1)
        for state, alone in enumerate(np.eye(self.size, dtype=bool)):
            before, after = self.reach[:, state] & ~alone, self.reach[state] & ~alone
            found[state] |= self.stopped(alone).reach[np.ix_(before, after)].any()
        return found

    def stopped(self, end: np.ndarray) -> Graph:
        """The graph with no way out of the states `end`."""
        if end.tobytes() not in self._stopped:
            kept = ~end[self.source]
            self._stopped[end.tobytes()] = Graph(self.states, self.source[kept], self.target[kept])
        return self._stopped[end.tobytes()]

    def is_certain(self, start: int, end: np.ndarray) -> bool:
        """Whether every subject in `start` gets to one of the states `end`."""
        graph = self.stopped(end)
        return not np.any(graph.reach[start] & ~graph.passing & ~end)


def closure(moves: np.ndarray) -> np.ndarray:
    reach = moves | np.eye(len(moves), dtype=bool)
    for _ in range(len(moves).bit_length()):
        reach = reach @ reach
    return reach
