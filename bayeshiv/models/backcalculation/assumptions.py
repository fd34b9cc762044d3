"""The numbers in `incubation`, `treatment` and `survival` that are given as priors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from bayeshiv.core.outputs import Quantity, Row
from bayeshiv.core.parameters import Level, Parameter, Values, row_label
from bayeshiv.core.prior_plan import Slot
from bayeshiv.core.priors import NORMAL_ON_LINK, Prior, as_prior
from bayeshiv.errors import DataError
from bayeshiv.families import family_named
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import FRACTION, POSITIVE, REAL, Domain

type Path = tuple[Any, ...]

_DOMAINS = dict.fromkeys(("mean_stay", "primary", "kappa", "scale"), POSITIVE)
_DOMAINS |= dict.fromkeys(("entry", "share"), FRACTION) | dict.fromkeys(("location", "legs"), REAL)
#: A prior's range leaves out this much at each end.
TAIL = 0.0005


@dataclass(frozen=True, eq=False)
class Assumed:
    """One number. `path` leads to it through the arguments' keys and places."""

    path: Path
    name: str
    label: str
    domain: Domain
    prior: Prior

    @property
    def row(self) -> str:
        return row_label(self.name, None, self.label)

    @property
    def is_survival(self) -> bool:
        """Whether it acts after diagnosis, where the counts cannot see it."""
        return "survival" in self.path

    def serves(self, level: Level) -> bool:
        return self.path[1:2] != ("by_level",) or str(self.path[2]) == level

    @cached_property
    def quantiles(self) -> np.ndarray:
        """On the linked scale: the range's lower end, the 2.5%, 50% and 97.5% points, and the upper end."""
        shares = [TAIL, 0.025, 0.5, 0.975, 1 - TAIL]
        if self.prior.distribution == NORMAL_ON_LINK[self.domain] and set(self.prior.parameters) == {"mu", "sigma"}:
            return self.prior.parameters["mu"] + self.prior.parameters["sigma"] * special.ndtri(shares)
        from bayeshiv.mcmc.prior_math import draw_slot

        slot = Slot(Parameter(self.row, self.domain), 0, self.row, self.prior)
        return np.quantile(self.domain.link(draw_slot(slot, 100_000, np.random.default_rng(0))), shares)


@dataclass(frozen=True, eq=False)
class Assumptions:
    """A `point` has one coordinate for each number: its distance from its prior's median, in standard deviations."""

    arguments: dict[str, Any]
    numbers: tuple[Assumed, ...]

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        plain = _plain(arguments)
        found = [_assumed(plain, path) for path in _paths(plain, ())]
        order = list(dict.fromkeys(item.name for item in found))
        return cls(plain if found else dict(arguments), tuple(sorted(found, key=lambda item: order.index(item.name))))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        found = []
        for name in dict.fromkeys(item.name for item in self.numbers):
            places = [at for at, item in enumerate(self.numbers) if item.name == name]
            priors, labels = zip(*((self.numbers[at].prior, self.numbers[at].label) for at in places), strict=True)
            domains = {self.numbers[at].domain for at in places}
            if len(domains) > 1:
                raise DataError(f"Two numbers called {name} have priors but different ranges. Fix one of them.")
            found.append(Parameter(name, domains.pop(), priors, labels, scale=self._spreads[places] / 2))
        return tuple(found)

    def rows(self) -> dict[str, Row]:
        quantities = [Quantity.of(item, "an assumption that was given a prior") for item in self.parameters]
        return {row.name: row for quantity in quantities for row in quantity.rows(None)}

    @cached_property
    def _centres(self) -> np.ndarray:
        return np.array([item.quantiles[2] for item in self.numbers])

    @cached_property
    def _spreads(self) -> np.ndarray:
        return np.array([np.ptp(item.quantiles[1:4]) / (2 * special.ndtri(0.975)) for item in self.numbers])

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {"assumed_centres": self._centres, "assumed_spreads": self._spreads}

    @property
    def bounds(self) -> np.ndarray:
        """Of the priors' ranges, shape (numbers, 2)."""
        ends = np.array([item.quantiles[[0, -1]] for item in self.numbers])
        return (ends - self._centres[:, None]) / self._spreads[:, None]

    def point(self, xp: Namespace, values: Values, arrays: Mapping[str, Array] | None = None) -> Array:
        linked = xp.concatenate([item.domain.linked(xp, values[item.name]) for item in self.parameters], axis=-1)
        return (linked - (arrays or self.arrays)["assumed_centres"]) / (arrays or self.arrays)["assumed_spreads"]

    def values(self, point: np.ndarray | float = 0.0) -> Values:
        edges = np.cumsum([item.size for item in self.parameters])[:-1]
        parts = np.split(self._centres + self._spreads * point, edges, axis=-1)
        return {item.name: item.domain.unlink(part) for item, part in zip(self.parameters, parts, strict=False)}

    def filled(self, point: np.ndarray | float = 0.0) -> dict[str, Any]:
        """The arguments with numbers in place of the priors."""
        found = _plain(self.arguments)
        for item, linked in zip(self.numbers, self._centres + self._spreads * point, strict=True):
            _at(found, item.path[:-1])[item.path[-1]] = float(item.domain.unlink(linked))
        entries = [item.path for item in self.numbers if item.name == "entry"]
        for path in {path[:-1] for path in entries}:
            _share_out(_at(found, path), [other[-1] for other in entries if other[:-1] == path])
        return found

    def with_priors(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """A cleaned form of the arguments, with the priors back in their places."""
        found = _plain(arguments) if self.numbers else dict(arguments)
        for item in self.numbers:
            _at(found, item.path[:-1])[item.path[-1]] = item.prior
        return found


def _share_out(entry: list[Any], drawn: list[int]) -> None:
    """The plain shares divide what the drawn ones leave. If there are none, the drawn ones are weights."""
    plain = [at for at, share in enumerate(entry) if at not in drawn and isinstance(share, int | float) and share]
    taken, rest = (sum(entry[at] for at in places) for places in (drawn, plain))
    for at in plain or drawn:
        entry[at] *= (1 - taken) / rest if plain else 1 / taken


def _is_prior(given: object) -> bool:
    return isinstance(given, Prior) or (isinstance(given, Mapping) and bool({"between", "distribution"} & set(given)))


def _plain(given: object, key: object = None) -> Any:
    """A copy in dicts and lists, with each uptake as pairs."""
    if isinstance(given, Mapping) and not _is_prior(given):
        if key == "uptake" and "data" not in given:
            return _plain(list(given.items()))
        return {str(name) if key == "by_level" else name: _plain(item, name) for name, item in given.items()}
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.dtype == object and given.ndim):
        return [_plain(item) for item in given]
    return given


def _at(given: Any, path: Path) -> Any:
    return _at(given[path[0]], path[1:]) if path else given


def _paths(given: object, path: Path) -> Iterator[Path]:
    if _is_prior(given):
        yield path
    elif isinstance(given, dict | list):
        for key, item in given.items() if isinstance(given, dict) else enumerate(given):
            yield from _paths(item, (*path, key))


def _assumed(arguments: Mapping[str, Any], path: Path) -> Assumed:
    where, steps = ".".join(map(str, path)), list(path[1:])
    parts: list[str] = []
    for key in ("by_level", "classes"):
        if steps[:1] == [key] and len(steps) > 1:
            parts, steps = [*parts, str(steps[1])], steps[2:]
    if steps[:1] == ["pathways"] and len(steps) > 1:
        parts, steps = [*parts, f"pathway {steps[1] + 1}"], steps[2:]
    name, *places = steps or [None]
    holder, domain = _at(arguments, path[:-1]), _DOMAINS.get(name)
    if isinstance(holder, dict) and "family" in holder:
        name, places, domain = path[-1], [], family_named(holder["family"]).domains.get(path[-1])
        parts.append("treated survival" if "survival" in path[1:] else path[0])
    elif name == "uptake" and len(places) > 1 and all(isinstance(place, int) for place in places):
        time = _at(arguments, path[: 1 - len(places)])[0]
        parts.append(f"time {places[0] + 1}" if _is_prior(time) else str(time))
        name, domain, places = ("uptake", FRACTION, places[2:]) if places[1] else ("uptake_time", REAL, places[2:])
    elif name == "legs" and places and isinstance(places[0], int):
        name, parts, places = "location", [*parts, f"leg {places[0] + 1}"], places[1:]
    if domain is None or not all(isinstance(place, int) for place in places):
        raise DataError(
            f"`{where}` cannot be a prior. Only a number of the stages, of a family or of `treatment` can be one."
        )
    label = ", ".join([*parts, *(f"stage {place + 1}" for place in places)]) or path[0]
    return Assumed(path, name, label, domain, as_prior(where, _at(arguments, path)).on(domain, f"`{where}`"))
