"""Where in its window an origin lies: evenly spread, under exponential growth, or by an estimated distribution."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from bayeshiv.arguments import whole_number
from bayeshiv.core.outputs import Axes, Quantity
from bayeshiv.core.parameters import Arrays, Given, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.files import Table
from bayeshiv.limits import within_limit
from bayeshiv.notes import Note
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import FRACTION, REAL
from bayeshiv.units import Clock

from .data import Records

ORIGIN_MODELS = ("uniform", "growth", "estimated")
_BINS = 6


def origin_axes(clock: Clock, style: str = "line") -> Axes:
    xlabel = clock.calendar_label("Calendar time")
    return Axes("Distribution of the origins", xlabel, "Probability of the origin by then", calendar=True, style=style)


@dataclass(frozen=True, eq=False)
class Uniform:
    """The origin's window is taken as given, and the origin is anywhere in it with equal chance."""

    #: The edges of the bins of an estimated distribution. A last bin that ends at inf holds "not during the study".
    edges: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return ()

    def start(self) -> Values:
        return {}

    def quantities(self) -> list[Quantity]:
        return []

    def read(self, given: Given) -> Values:
        return {parameter.name: given.require(parameter) for parameter in self.parameters}

    def growth(self, values: Values, arrays: Arrays) -> Array | None:
        """The slope of the log density within a piece, if it has one."""
        return None

    def link_arrays(self, width: np.ndarray, lag: np.ndarray, bins: np.ndarray) -> dict[str, np.ndarray]:
        """What `log_density` needs, given each link's window `width`, `lag` and bin."""
        return {"link_log_width": np.log(np.where(width > 0, width, 1.0))}

    def log_density(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """At the latest origin of each link."""
        return -arrays["link_log_width"]

    def log_weight(self, values: Values, times: np.ndarray) -> Array:
        """The log density up to a constant, for values of shape (draws, size) and times of shape (rows, cells)."""
        return 0.0

    def describe(self, clock: Clock) -> str:
        return "uniform in its window"


@dataclass(frozen=True, eq=False)
class Growth(Uniform):
    """Within its window the origin has a density proportional to exp(rate × time). `rate` None is estimated."""

    rate: float | None = None
    span: float = 1.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        prior = Prior("StudentT", nu=4, mu=0, sigma=2.5 / self.span)
        return (Parameter("growth_rate", REAL, prior, scale=3 / self.span, reach=30),) * (self.rate is None)

    def start(self) -> Values:
        return {parameter.name: np.zeros(1) for parameter in self.parameters}

    def quantities(self) -> list[Quantity]:
        return [Quantity.of(item, "the growth rate of the origins", "per time") for item in self.parameters]

    def growth(self, values: Values, arrays: Arrays) -> Array:
        return values["growth_rate"] if self.rate is None else arrays["growth_rate"]

    def link_arrays(self, width: np.ndarray, lag: np.ndarray, bins: np.ndarray) -> dict[str, np.ndarray]:
        own = {"link_width": width, "link_lag": lag, "growth_rate": np.array(self.rate or 0.0)}
        return super().link_arrays(width, lag, bins) | own

    def log_density(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        rate = self.growth(values, arrays)
        return -rate * arrays["link_lag"] - xp.log_exprel(-rate * arrays["link_width"]) - arrays["link_log_width"]

    def log_weight(self, values: Values, times: np.ndarray) -> Array:
        return (values["growth_rate"][..., None] if self.rate is None else self.rate) * (times - times[:, :1])

    def describe(self, clock: Clock) -> str:
        rate = "an estimated rate" if self.rate is None else f"{self.rate:g} {clock.per_unit}"
        return f"in its window with a density that grows exponentially, at {rate}"


@dataclass(frozen=True, eq=False)
class Estimated(Uniform):
    """All subjects draw their origins from one histogram over calendar time.

    `origin_hazard` is the chance of an origin in a bin, given none before it.
    """

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple("later" if end == np.inf else str(place) for place, end in enumerate(self.edges[1:], 1))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        bins = len(self.labels)
        # These priors make every division into shares equally likely.
        priors = tuple(Prior("Beta", alpha=1, beta=later) for later in range(bins - 1, 0, -1))
        return (Parameter("origin_hazard", FRACTION, priors, self.labels[:-1], attainable=True),) * (bins > 1)

    def start(self) -> Values:
        return {item.name: 1 / np.arange(item.size + 1, 1, -1) for item in self.parameters}

    def read(self, given: Given) -> Values:
        shares = given.get("origin_share", FRACTION, self.labels, edge=True)
        if not self.parameters or np.isnan(shares).all():
            return super().read(given)
        if np.isnan(shares).any() or not shares.sum() > 0:
            raise DataError(f"Give origin_share for each of the {len(shares)} bins; they are scaled to add up to 1.")
        return {"origin_hazard": (shares / np.maximum(np.cumsum(shares[::-1])[::-1], 1e-300))[:-1]}

    def log_shares(self, xp: Namespace, values: Values) -> Array:
        if not self.parameters:
            return xp.zeros_like(next(iter(values.values()))[..., :1])
        hazard = values["origin_hazard"]
        none = xp.zeros_like(hazard[..., :1])
        spared = xp.cumsum(xp.log(xp.maximum(1 - hazard, 1e-300)), axis=-1)
        taken = xp.log(xp.maximum(hazard, 1e-300))
        return xp.concatenate([taken, none], axis=-1) + xp.concatenate([none, spared], axis=-1)

    def shares(self, values: Values) -> np.ndarray:
        return np.exp(self.log_shares(NUMPY, values))

    def cdf(self, values: Values, at: np.ndarray) -> np.ndarray:
        passed = np.clip((at - self.edges[:-1, None]) / np.diff(self.edges)[:, None], 0, 1)
        return np.minimum(self.shares(values) @ passed, 1.0)

    def quantities(self) -> list[Quantity]:
        meaning = "the share of subjects with their origin in the bin"
        return [Quantity("origin_share", self.shares, FRACTION, meaning, labels=self.labels) for _ in self.parameters]

    def link_arrays(self, width: np.ndarray, lag: np.ndarray, bins: np.ndarray) -> dict[str, np.ndarray]:
        widths = np.diff(self.edges)
        return {"link_bin": bins, "link_log_width": np.log(np.where(np.isfinite(widths), widths, 1.0))[bins]}

    def log_density(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        return self.log_shares(xp, values)[..., arrays["link_bin"]] - arrays["link_log_width"]

    def log_weight(self, values: Values, times: np.ndarray) -> Array:
        bins = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.labels) - 1)
        return self.log_shares(NUMPY, values)[..., bins] - np.log(np.diff(self.edges))[bins]

    def describe(self, clock: Clock) -> str:
        edges = ", ".join(clock.text(edge) for edge in self.edges[np.isfinite(self.edges)])
        later = ", and a share with no origin by then" * bool(self.edges[-1] == np.inf)
        return f"drawn from an estimated histogram over calendar time, with edges {edges}{later}"


def read_edges(table: Table, bins: Any, records: Records) -> tuple[np.ndarray, list[Note]]:
    """The edges that `origin_bins` asks for, widened with a note to hold every origin."""
    notes = []
    first = records.origin_left.min()
    last = np.max(np.where(records.has_origin, records.origin_right, records.origin_left))
    later = not records.has_origin.all()
    if is_list_like(bins):
        given = list(bins)
        if given and isinstance(given[-1], float) and given[-1] == np.inf:
            given, later = given[:-1], True
        edges = np.array([table.moment("origin_bins", edge, end=False) for edge in given])
        if len(edges) < 2 or np.any(np.diff(edges) <= 0):
            raise DataError(f"`origin_bins` must be a number of bins, or two or more rising times; not {bins!r}.")
        if max(edges[0] - first, last - edges[-1]) > 1e-9 * (last - first):
            asked, held = (
                " to ".join(map(table.clock.text, ends))
                for ends in ((edges[0], edges[-1]), (min(edges[0], first), max(edges[-1], last)))
            )
            message = f"`origin_bins` runs from {asked}. To hold every origin, its outer bins were widened to {held}."
            notes.append(Note("check_design", message))
        edges[0], edges[-1] = min(edges[0], first), max(edges[-1], last)
    else:
        count = _BINS if bins is None else whole_number("origin_bins", bins, least=1)
        within_limit("states", count, "Lower `origin_bins`.")
        edges = np.linspace(first, last, count + 1)
        if table.clock.dated:  # whole seconds, which the saved arguments can write exactly
            edges[1:-1] = table.clock.from_microseconds(table.clock.show(edges[1:-1]).astype("int64"))
        if np.any(np.diff(edges) <= 0):
            raise DataError('All origins are at one time, so they have no distribution. Use origin_model="uniform".')
    within_limit("states", len(edges) - 1, "Give fewer `origin_bins`.")
    return np.append(edges, [np.inf] * later), notes
