"""Values that are fixed, equal or taken from a publication, all named like the rows of a summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bayeshiv.arguments import number
from bayeshiv.core.parameters import row_label
from bayeshiv.errors import DataError, listing, unknown
from bayeshiv.files.source import folded

from .graph import as_list, state_pair


@dataclass(frozen=True)
class Slot:
    """One number of the model, under the name that users know it by. Slots of one name and label are one value."""

    name: str
    label: str | None = None

    def __str__(self) -> str:
        return row_label(self.name, None, self.label)


def key_text(argument: str, key: object) -> str:
    """A row name in a form for comparing; a transition stands for its rate.

    >>> key_text("fixed", (1, 2)), key_text("fixed", "hazard_ratio[1 -> 2, Age]")
    ('rate[1->2]', 'hazard_ratio[1->2,age]')
    """
    if not isinstance(key, str) or ("->" in key and "[" not in key):
        key = f"rate[{'->'.join(state_pair(argument, key))}]"
    text = folded(key)
    for mark in ("->", ",", "[", "]"):
        text = text.replace(f" {mark}", mark).replace(f"{mark} ", mark)
    return text


def _find(argument: str, key: object, slots: Sequence[Slot]) -> Slot:
    known = {key_text(argument, str(slot)): slot for slot in slots}
    if key_text(argument, key) not in known:
        raise DataError(unknown(f"name in `{argument}`:", key, known.values()))
    return known[key_text(argument, key)]


def mapping(argument: str, given: object) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        example = "0.4" if argument == "fixed" else "(0.4, 0.1)"
        raise DataError(
            f"`{argument}` must map row names to values, such as {{'rate[1->2]': {example}}}, not {given!r}."
        )
    return given or {}


def _value(slot: Slot, value: object, zero: bool = False) -> float:
    if slot.name == "marker_mean":
        return number(str(slot), value)
    if slot.name.startswith("late_"):
        return number(str(slot), value, above=0, most=1)
    if slot.name == "misclassification" and number(str(slot), value) >= 1:
        raise DataError(f"{slot} is a probability, so it must be below 1, not {value!r}.")
    return number(str(slot), value, least=0) if zero else number(str(slot), value, above=0)


def read_fixed(given: object, slots: Sequence[Slot]) -> dict[Slot, float]:
    """A rate of 0 is said by leaving its transition out, but a model's own named rates may be 0."""
    found = {_find("fixed", key, slots): value for key, value in mapping("fixed", given).items()}
    return {slot: _value(slot, value, zero=slot.name.endswith("_rate")) for slot, value in found.items()}


def read_published(given: object, slots: Sequence[Slot]) -> dict[Slot, tuple[float, float]]:
    found = {}
    for key, pair in mapping("published", given).items():
        slot = _find("published", key, slots)
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise DataError(
                f"`published` needs an estimate and its standard error for {slot}, not {pair!r}. "
                "Put a value with no error in `fixed`."
            )
        found[slot] = _value(slot, pair[0]), number(f"standard error of {slot}", pair[1], above=0)
    return found


def read_equal(argument: str, given: object, slots: Sequence[Slot]) -> list[list[Slot]]:
    groups = as_list(given)
    if groups and all(isinstance(item, str) for item in groups):
        groups = [groups]
    found = [list(dict.fromkeys(_find(argument, key, slots) for key in as_list(group))) for group in groups]
    for group in found:
        if len(group) < 2 or len({slot.name for slot in group}) > 1:
            raise DataError(
                f"Each group in `{argument}` needs two or more rows of one kind, such as "
                f"[['rate[1->2]', 'rate[2->3]']]; one has {listing(group) or 'none'}."
            )
    return found


def leaders(slots: Sequence[Slot], groups: list[list[Slot]]) -> dict[Slot, Slot]:
    """For each slot, the first of all those that it must equal."""
    leader = {slot: slot for slot in slots}
    for group in groups:
        merged = {leader[slot] for slot in group}
        first = min(merged, key=slots.index)
        leader = {slot: first if own in merged else own for slot, own in leader.items()}
    return leader
