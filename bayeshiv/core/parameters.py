"""Parameters, their labels, and values that a user gives for them."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayeshiv.errors import DataError, listing, unknown
from bayeshiv.files.cells import label_text
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, Domain

from .priors import Prior

#: Each value has any leading batch axes, and a last axis as long as its parameter (1 for a scalar).
Values = dict[str, Array]
Arrays = Mapping[str, Array]
#: A level of `by`, or None without it.
Level = str | None


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar or vector that a fit estimates.

    Attributes
    ----------
    prior
        The default: one for all elements, or one each. None for a latent parameter, or one never sampled.
    labels
        The elements of a vector.
    scale
        A step that changes the fit noticeably, on the linked (log, logit or plain) scale.
    reach
        How many such steps from the start the MLE searches before it calls an end open.
    attainable
        Whether the edge of the range is a real value, as a rate of 0 is. An MLE there is a `boundary`.
    long_tailed
        Whether the posterior may be a narrow peak near the start beside a long plateau. The sampler then takes
        longer steps the further out it is.
    alias
        A name for exp(value), under which users may give values and priors.
    spread
        Makes it latent: Normal(0, spread(xp, values, arrays)), given the parameters listed before it.
    """

    name: str
    domain: Domain
    prior: Prior | tuple[Prior, ...] | None = None
    labels: tuple[str, ...] | None = None
    scale: float | np.ndarray = 1.0
    reach: float = 15.0
    attainable: bool = False
    alias: str | None = None
    spread: Callable[[Namespace, Values, Arrays], Array] | None = None
    long_tailed: bool = False

    @property
    def size(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def allows(self, value: Array) -> Array:
        """Whether each element is in the range, or on an edge that can be attained."""
        lower, upper = self.domain.lower, self.domain.upper
        if self.attainable:
            return (value >= lower) & (value <= upper) & (abs(value) < np.inf)
        return (value > lower) & (value < upper)

    @property
    def scales(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.scale, dtype=float), self.size)


def row_label(name: str, level: Level = None, label: str | None = None) -> str:
    """A row of a summary.

    >>> row_label("median", "adults"), row_label("rate", "men", "1->2"), row_label("shape")
    ('median[adults]', 'rate[men, 1->2]', 'shape')
    """
    parts = [part for part in (level, label) if part is not None]
    return f"{name}[{', '.join(parts)}]" if parts else name


def level_name(given: object, levels: Sequence[Level]) -> str:
    """The level that a value from the user's own column stands for.

    >>> level_name(1.0, ["1", "2"])
    '1'
    """
    return str(given) if str(given) in levels else label_text(given)


def for_level(level: Level) -> str:
    """The words that place a sentence in one stratum, if there are strata.

    >>> f"No MLE exists{for_level('adults')}."
    'No MLE exists for adults.'
    """
    return "" if level is None else f" for {level}"


def row_listing(rows: Sequence[str]) -> str:
    """Row labels for a sentence, grouped by what is in their brackets.

    >>> row_listing(["median[adults]", "mean[adults]", "mean[children]"])
    'median and mean for adults; mean[children]'
    """
    groups: dict[str, list[str]] = {}
    for row in rows:
        groups.setdefault(row.removeprefix(base_name(row))[1:-1], []).append(row)
    if all(len(own) == 1 for own in groups.values()):
        return listing(rows, 10)
    parts = [
        f"{listing(map(base_name, own))} for {label}" if label and len(own) > 1 else listing(own)
        for label, own in groups.items()
    ]
    return "; ".join(parts[:6]) + f"; and {sum(map(len, list(groups.values())[6:]))} more" * (len(parts) > 6)


def spellings(name: str, level: Level, label: str | None) -> list[str]:
    """The keys that can address one element, the most specific first."""
    options = [(level, label), (None, label), (level, None), (None, None)]
    return list(dict.fromkeys(row_label(name, *option) for option in options))


def base_name(key: object) -> str:
    return re.sub(r"\[.*", "", str(key), flags=re.DOTALL)


class Given:
    """Parameter values from a user, keyed like summary rows; `shape` serves every level, `shape[adults]` one."""

    def __init__(self, values: object) -> None:
        if not hasattr(values, "items"):
            raise DataError(f"Give parameter values as a dict such as {{'shape': 2.0}}, not {values!r}.")
        self._values = dict(values.items())
        self._valid: dict[str, None] = {}
        self._used: set[str] = set()
        self.level: Level = None

    def get(self, name: str, domain: Domain, labels: Sequence[str] | None = None, edge: bool = False) -> Array:
        """The value with its last axis, NaN where an element was not given. `edge` allows the range's ends."""
        result = np.full(len(labels or [0]), np.nan)
        for place, label in enumerate(labels or [None]):
            keys = spellings(name, self.level, label)
            self._valid.update(dict.fromkeys(reversed(keys)))
            self._used.update(keys)
            key = next((key for key in keys if key in self._values), None)
            if key is not None:
                result[place] = self._element(key, place, len(result), domain, edge)
        return result

    def flatten(self, name: str, shape: tuple[int, int]) -> None:
        """Let a parameter whose elements form a table be given as that table, or as one row for all."""
        for key in set(spellings(name, self.level, None)) & set(self._values):
            try:
                table = np.asarray(self._values[key], dtype=float)
                if table.shape != (shape[0] * shape[1],):
                    self._values[key] = np.broadcast_to(table, shape).ravel()
            except (TypeError, ValueError):
                raise DataError(f"{key} must be numbers in {shape[0]} rows of {shape[1]}, or one such row.") from None

    def _element(self, key: str, place: int, size: int, domain: Domain, edge: bool) -> float:
        given = self._values[key]
        try:
            value = float(np.broadcast_to(np.asarray(given, dtype=float), size)[place])
        except (TypeError, ValueError):
            raise DataError(f"{key} must be a number{f', or {size} of them' * (size > 1)}, not {given!r}.") from None
        on_edge = edge and np.isfinite(value) and value in (domain.lower, domain.upper)
        if not (on_edge or domain.lower < value < domain.upper):
            raise DataError(f"{key} must be {domain.name}, not {given!r}.")
        return value

    def require(self, parameter: Parameter) -> np.ndarray:
        value = self.get(parameter.name, parameter.domain, parameter.labels, parameter.attainable)
        if parameter.alias:
            value = np.where(np.isnan(value), np.log(self.get(parameter.alias, POSITIVE, parameter.labels)), value)
        if np.isnan(value).any():
            label = parameter.labels[int(np.argmax(np.isnan(value)))] if parameter.labels else None
            strays = [repr(key) for key in self._values if key not in self._used]
            hint = f" Given but not used so far: {', '.join(strays[:8])}." if strays else ""
            raise DataError(f"Give a value for {row_label(parameter.alias or parameter.name, None, label)}.{hint}")
        return value

    def finish(self, derived: Sequence[str]) -> None:
        """Refuse unknown keys. `derived` rows may come along, so that a summary's estimates can be passed whole."""
        for key in self._values:
            if key not in self._used and key not in derived:
                raise DataError(unknown("parameter", key, self._valid))
