"""How states come to be recorded: exact entries, sets of states and misclassification."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeshiv.arguments import number
from bayeshiv.errors import DataError
from bayeshiv.files.source import folded
from bayeshiv.limits import within_limit

from .graph import Graph, as_list, closure, state_label, state_pair


@dataclass(frozen=True, eq=False)
class Recording:
    """A *code* is what a row can say: first each state, then each set.

    Attributes
    ----------
    members
        Which states each code stands for, shape (codes, states).
    misreads
        The (true, seen) pairs.
    start
        The chance of each true state at a first visit, if the user gave them. If they are `estimated`, it is 1 for
        each state that can come first.
    blank
        With a marker: the last code, which stands for an empty cell and so for any state that has the marker.
    """

    graph: Graph
    codes: tuple[str, ...]
    members: np.ndarray
    exact: np.ndarray
    misreads: tuple[tuple[int, int], ...]
    start: np.ndarray | None
    estimated: bool = False
    blank: int | None = None

    @classmethod
    def read(
        cls,
        graph: Graph,
        exact_entry: object,
        state_sets: object,
        misclassification: object,
        start_probabilities: object,
        marker: object,
    ) -> Recording:
        exact = graph.mask("exact_entry", exact_entry)
        codes, members = _read_sets(graph, state_sets)
        blank = None
        if marker is not None:
            if exact.all():
                raise DataError("A `marker` is measured in the states outside `exact_entry`, and there are none.")
            label = "unknown"
            while label in map(folded, codes):
                label += "?"
            codes, members, blank = (*codes, label), np.vstack([members, ~exact]), len(codes)
        pairs = [state_pair("misclassification", item) for item in as_list(misclassification)]
        misreads = [(graph.index("misclassification", a), graph.index("misclassification", b)) for a, b in pairs]
        for true, seen in misreads:
            if true == seen or exact[true] or exact[seen]:
                why = "is a correct reading" if true == seen else "involves a state in `exact_entry`"
                raise DataError(f"`misclassification` has {graph.arrow(true, seen)}, which {why}. Leave it out.")
        estimated = isinstance(start_probabilities, str) and start_probabilities == "estimated"
        start = _first_states(graph, exact, blank) if estimated else _read_start(graph, start_probabilities)
        return cls(graph, codes, members, exact, tuple(dict.fromkeys(misreads)), start, estimated, blank)

    @property
    def taboo(self) -> np.ndarray:
        """The states that nobody passes through between rows, since the entry would have a row."""
        return self.exact & ~self.graph.absorbing

    @cached_property
    def leads(self) -> np.ndarray:
        """From each state: which can be seen at the next row, and then which can be entered at it."""
        reach = closure(self.graph.direct & ~self.taboo)
        return np.hstack([reach, reach @ self.graph.direct])

    @cached_property
    def possible(self) -> np.ndarray:
        """Which true states can give each code."""
        shows = np.eye(self.graph.size, dtype=bool)
        for true, seen in self.misreads:
            shows[seen, true] = True
        return self.members @ shows

    @property
    def first_is_modelled(self) -> bool:
        """Whether the likelihood has the chance of a first visit's state, and is not conditional on it."""
        return self.start is not None and (bool(self.misreads) or self.estimated or self.blank is not None)

    @property
    def first_is_misread(self) -> bool:
        return bool(self.misreads) and self.start is not None

    @cached_property
    def first_chances(self) -> np.ndarray:
        """The chance of each true state at a first visit, for each code and before any misreading."""
        if self.first_is_modelled:
            return np.tile(self.start, (len(self.codes), 1))  # type: ignore[arg-type]
        chances = self.members * (1.0 if self.start is None else self.start)
        chances = np.where(chances.any(axis=1, keepdims=True), chances, self.members)
        if self.blank is not None:
            chances[self.blank] = np.arange(self.graph.size) == np.argmax(self.members[self.blank])
        return chances / chances.sum(axis=1, keepdims=True)

    @property
    def ends(self) -> np.ndarray:
        """The codes that name an absorbing state."""
        return (self.members.sum(axis=1) == 1) & (self.members @ self.graph.absorbing)


def _read_sets(graph: Graph, state_sets: object) -> tuple[tuple[str, ...], np.ndarray]:
    if state_sets is not None and not isinstance(state_sets, Mapping):
        raise DataError(f"`state_sets` must map codes to states, such as {{23: [2, 3]}}, not {state_sets!r}.")
    within_limit("states", len(state_sets or {}), "Give fewer `state_sets`.")
    codes, members = list(graph.states), list(np.eye(graph.size, dtype=bool))
    for code, states in (state_sets or {}).items():
        label = state_label("state_sets", code)
        if folded(label) in map(folded, codes):
            raise DataError(f"`state_sets` uses {label!r}, which is already a state or a set. Choose another code.")
        codes.append(label)
        members.append(graph.mask("state_sets", states))
        if not members[-1].any():
            raise DataError(f"`state_sets` gives no states for {label!r}. List those that it may stand for.")
    return tuple(codes), np.array(members)


def _first_states(graph: Graph, exact: np.ndarray, blank: int | None) -> np.ndarray:
    """Those that can be left, and any other that only a marker shows."""
    states = ~graph.absorbing | (~exact & (blank is not None))
    if states.sum() < 2:
        raise DataError("Subjects can start in only one state, so there are no `start_probabilities` to estimate.")
    return states.astype(float)


def _read_start(graph: Graph, given: object) -> np.ndarray | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise DataError(
            f'`start_probabilities` must map states to chances, such as {{1: 0.9, 2: 0.1}}, or be "estimated"; '
            f"not {given!r}."
        )
    chances = np.zeros(graph.size)
    for state, chance in given.items():
        chances[graph.index("start_probabilities", state)] = number("start_probabilities", chance, least=0, most=1)
    if abs(chances.sum() - 1) > 1e-6:
        raise DataError(f"`start_probabilities` add up to {chances.sum():g}. Make them add up to 1.")
    return chances / chances.sum()
